"""The score for a kernel's parameters: that of the pseudo-observations, at their fixed point."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dwjax.adjustment.variability import Meter, require_finite
from dwjax.domain.data import Data
from dwjax.domain.errors import weighted_residuals
from dwjax.families.base import Family
from dwjax.fitting.fit import space_for
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Likelihood, Scoring, expand
from dwjax.likelihoods.detrended import Detrended
from dwjax.likelihoods.gaussian import DenseTerms, Gaussian
from dwjax.likelihoods.vecchia import Vecchia
from dwjax.linalg.layouts import layout_of
from dwjax.linalg.vecchia_factor import SingularCovariance
from dwjax.propagation.cavities import MOST_DENSE
from dwjax.propagation.pseudo_observations import Observed, Propagation, PseudoObservations
from dwjax.runtime.compilation import compile_ahead
from dwjax.runtime.types import Vector

_ERROR_IN_J = 0.1


class Evaluation(NamedTuple):
    """The fixed point at one vector, and the scoring with its pseudo-observations held still."""

    vector: np.ndarray
    pseudo: PseudoObservations
    scoring: Scoring

    @property
    def evidence(self) -> float:
        """EP's approximation to the log likelihood of the data."""
        return float(self.scoring.value + self.pseudo.correction)


class Scorer:
    """Evaluates one set of data at any parameters, starting from the nearest earlier fixed point.

    Args:
        detrended: The data on the latent field's scale, with their trend.
        family: On that scale too, with its arguments in the order of the observed values.
        kernel: Parameters that are given stay fixed.
        vecchia: Whether to use Vecchia's likelihood even if the data are few.

    Attributes:
        scales: Those of the data, but with a spread that is typical of the latent field.
        working: The Gaussian likelihood. Only its places and its neighbours are used.
    """

    def __init__(
        self, detrended: Detrended, family: Family, kernel: Kernel, vecchia: bool = False
    ) -> None:
        self.data = data = detrended.field
        observed, values = np.flatnonzero(data.mask), data.values[data.mask]
        columns = np.asarray(detrended.basis)[:, data.mask].T
        self.observed = Observed(layout_of(data), observed, values, columns, family)
        rough, variances = family.rough(values)
        spread = family.spread(rough - columns @ (rough @ columns), variances)
        self.scales = detrended.scales._replace(spreads=(spread,))
        # Equal errors keep the choice of neighbours from depending on the values.
        errors = np.full(len(values), np.sqrt(variances.mean()))
        evenly = self.as_data(PseudoObservations(rough, errors**2))
        kind = Vecchia if vecchia or len(values) > MOST_DENSE else Gaussian
        working = kind(evenly, trend=detrended.named_trend)
        self.space = space_for(working, kernel)
        self.evaluations: list[Evaluation] = []
        self._work_with(working)

    def __call__(self, vector: np.ndarray, tolerance: float) -> Evaluation:
        pseudo = self.pseudo_observations(vector, tolerance)
        scoring = jax.device_get(expand(self._holding(pseudo).terms, self.space, vector).scoring)
        if not all(np.isfinite(part).all() for part in scoring):
            raise SingularCovariance(self.kernel_at(vector))
        self.evaluations.append(Evaluation(vector, pseudo, scoring))
        return self.evaluations[-1]

    def pseudo_observations(self, vector: np.ndarray, tolerance: float) -> PseudoObservations:
        """The fixed point, to a tolerance in standard deviations of the score."""
        covariance = self.observed.layout.covariance(self.kernel_at(vector))
        # A mismatch that is the same at each of n values moves the score by √n times as much.
        tolerance /= np.sqrt(len(self.observed.values))
        start = self.nearest(vector).pseudo if self.evaluations else self.propagation.rough
        return self.propagation.converge(covariance, start, tolerance)

    def nearest(self, vector: np.ndarray) -> Evaluation:
        """Of the evaluations so far, the latest of those whose kernel is most like this one."""

        def distance(own: Evaluation) -> float:
            return float((step := own.vector - vector) @ own.scoring.information @ step)

        return min(reversed(self.evaluations), key=distance)

    def kernel_at(self, vector: Vector) -> Kernel:
        """The kernel, with plain numbers for its parameters."""
        return self.space.with_params(
            {n: float(x) for n, x in self.space.constrain(vector).items()}
        )

    def adapt_to(self, vector: np.ndarray) -> bool:
        """Choose the neighbours again if this kernel's anisotropy calls for it, and say whether."""
        better = self.working.suited_to(self.kernel_at(vector))
        if changed := better is not self.working:
            self._work_with(better)
        return changed

    def variability(self, at: Evaluation, key: Array) -> np.ndarray:
        """J for the pseudo-observations, as if they were Gaussian.

        What Vecchia's approximation adds to it arises at the large scales, where many values of any
        family act together as a Gaussian one would.
        """
        if not isinstance(working := self._holding(at.pseudo), Vecchia):
            return np.asarray(at.scoring.information)
        return require_finite(
            Meter(working, self.space, key)(at.vector, _ERROR_IN_J).estimate
        ).matrix

    def as_data(self, pseudo: PseudoObservations) -> Data:
        """The pseudo-observations, as data with known errors."""
        values, errors = np.full((2, *self.data.shape), np.nan)
        values[self.data.mask], errors[self.data.mask] = pseudo.values, np.sqrt(pseudo.variances)
        return self.data.with_values(values).with_errors(errors)

    def _work_with(self, working: Likelihood) -> None:
        metric = working.metric if isinstance(working, Vecchia) else np.eye(len(self.scales.steps))
        self.working, self.propagation = working, Propagation(self.observed, metric)
        terms = self._holding(self.propagation.rough).terms
        compile_ahead(lambda: expand(terms, self.space, np.zeros(len(self.space.names))))

    def _holding(self, pseudo: PseudoObservations) -> Likelihood:
        """The working likelihood, with these values and errors in its terms."""
        terms, basis = self.working.terms, self.observed.columns
        # Weighting keeps the huge values of uninformative pseudo-observations out of the trend.
        residuals = weighted_residuals(pseudo.values, basis, np.sqrt(pseudo.variances))[0]
        if isinstance(terms, DenseTerms):
            terms = replace(terms, residuals=residuals, errors=np.sqrt(pseudo.variances))
        else:
            columns = np.column_stack([basis, residuals])
            terms = replace(terms, columns=columns, error_variances=pseudo.variances)  # type: ignore[call-arg]
        return eqx.tree_at(lambda working: working.terms, self.working, terms)
