"""The score for a kernel's parameters: that of the pseudo-observations, at their fixed point."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dwjax._runtime.types import Vector
from dwjax.data.errors import weighted_residuals
from dwjax.data.kinds import Data
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.variables import for_variables
from dwjax.response.family import Family
from dwjax.response.misfit import HeldOutValues, misfit_warnings
from dwjax.response.propagation.blocks import block_scoring, sequential_blocks
from dwjax.response.propagation.likelihood import Propagated
from dwjax.response.propagation.pseudo_observations import Observed, Propagation, PseudoObservations
from dwjax.response.propagation.space import latent_space
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.layouts import layout_of
from dwjax.spatial.likelihood import Scoring
from dwjax.spatial.vecchia.likelihood import STRETCH_TOLERATED

_DIFFERENCE = 1e-5  # the step over which a covariance is differentiated
# A value whose cavity has this many times the field's sd all but decides a column of the trend, as
# the only member of a class does. The others cannot predict it, so it is no check on the model.
_UNPREDICTABLE = 2.0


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

    Attributes:
        scales: The data's scales, but with a spread that is typical of the latent field.
        rough: A likelihood of the values' rough guesses at the field, which give starting values.
    """

    def __init__(self, detrended: Detrended, family: Family, kernel: Kernel) -> None:
        self.data = data = detrended.field
        observed, values = np.flatnonzero(data.mask), data.values[data.mask]
        columns = np.asarray(detrended.basis)[:, data.mask].T
        self.observed = Observed(layout_of(data), observed, values, columns, family)
        rough, variances = family.rough(values)
        spread = family.spread(rough - columns @ (rough @ columns), variances)
        self.scales = detrended.scales._replace(spreads=(spread,))
        evenly = self.as_data(PseudoObservations(rough, np.full(len(values), variances.mean())))
        self.rough = Propagated(evenly, trend=detrended.named_trend, family=family)
        kernel = for_variables(require_kernel(kernel), 1, len(self.scales.steps))
        self.rough.check_kernel(kernel)
        self.space = latent_space(kernel, family, self.scales.steps)
        self.evaluations: list[Evaluation] = []
        self._choose_neighbours(np.eye(len(self.scales.steps)))

    def __call__(self, vector: np.ndarray, tolerance: float) -> Evaluation:
        """To a tolerance in standard deviations of the score."""
        if self.evaluations:
            near = self.nearest(vector)
            if np.array_equal(near.vector, vector) and near.pseudo.mismatch <= self._gap(tolerance):
                return near
        moves = _DIFFERENCE * np.eye(
            len(vector) + 1 - len(self.observed.family.free), len(vector), -1
        )
        covariances = [self.covariance_at(vector + move) for move in moves]
        pseudo = self._fixed_point(vector, tolerance, covariances[0])
        scoring = self._as_gaussian(pseudo, covariances)[0]
        if self.observed.family.free:
            scoring = self._with_family_scores(scoring, vector, covariances[0], pseudo)
        if not all(np.isfinite(part).all() for part in scoring):
            raise SingularCovariance(self.kernel_at(vector))
        self.evaluations.append(Evaluation(vector, pseudo, scoring))
        return self.evaluations[-1]

    def trend_estimate(self, vector: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the coefficients of the trend's orthonormal basis."""
        covariance = self.covariance_at(vector)
        pseudo = self._fixed_point(vector, tolerance, covariance)
        return self._as_gaussian(pseudo, [covariance])[1:]

    def held_out(self, vector: np.ndarray, tolerance: float = 1.0) -> HeldOutValues:
        """Each value with its prediction from the others."""
        covariance = self.covariance_at(vector)
        pseudo = self._fixed_point(vector, tolerance, covariance)
        return self.propagation.held_out(covariance, pseudo, self.params_at(vector))

    def misfit_at(self, vector: np.ndarray) -> list[str]:
        """A warning if the values do not fit the family with these parameters."""
        held_out, [sd] = self.held_out(vector), self.covariance_at(vector).sds
        rows = np.flatnonzero(held_out.spread < _UNPREDICTABLE * sd)
        return misfit_warnings(held_out.of_rows(rows)) if len(rows) > len(self.space.names) else []

    def _with_family_scores(
        self,
        of_kernel: Scoring,
        vector: np.ndarray,
        covariance: Covariance,
        pseudo: PseudoObservations,
    ) -> Scoring:
        """At the fixed point, the score for a family's parameter is found with the cavities held.

        The values' own scores give a rough information, which `Objective` corrects as it does the
        kernel's.
        """
        family, values, mean, sd = self.propagation.held_out(
            covariance, pseudo, self.params_at(vector)
        )
        nodes = family.tilted(values, (mean, sd**2))

        def log_masses(move: np.ndarray) -> np.ndarray:
            moved = self.observed.family.given(self.params_at(vector + move))
            return moved.tilted(values, (mean, sd**2), nodes).log_mass

        moves = _DIFFERENCE * np.eye(len(vector))[len(of_kernel.score) :]
        scores = np.array([log_masses(move) - log_masses(-move) for move in moves])
        scores /= 2 * _DIFFERENCE
        return of_kernel._replace(
            score=np.append(of_kernel.score, scores.sum(axis=1)),
            information=block_diag(of_kernel.information, scores @ scores.T),
        )

    def _as_gaussian(
        self, pseudo: PseudoObservations, covariances: list[Covariance]
    ) -> tuple[Scoring, np.ndarray, np.ndarray]:
        """`block_scoring` of the pseudo-observations."""
        basis, variances = self.observed.columns, pseudo.variances
        # Weighting keeps the huge values of uninformative pseudo-observations out of the trend.
        residuals = weighted_residuals(pseudo.values, basis, np.sqrt(variances))[0]
        data = self.observed.sites, np.column_stack([basis, residuals]), variances
        scoring, rest, covariance = block_scoring(covariances, _DIFFERENCE, self.blocks, *data)
        return scoring, (pseudo.values - residuals) @ basis + rest, covariance

    def _fixed_point(
        self, vector: np.ndarray, tolerance: float, covariance: Covariance
    ) -> PseudoObservations:
        start = self.nearest(vector).pseudo if self.evaluations else self.propagation.rough
        params = self.params_at(vector)
        return self.propagation.converge(covariance, start, self._gap(tolerance), params)

    def _gap(self, tolerance: float) -> float:
        """The mismatch of the moments that moves the score by at most this many of its sds."""
        # A mismatch that is the same at each of n values moves the score by about 2n times as much.
        # Where each value says little, the score's sd can be as small as √n / 10.
        return tolerance / (20 * np.sqrt(len(self.observed.values)))

    def nearest(self, vector: np.ndarray) -> Evaluation:
        """Of the evaluations so far, the latest of those whose kernel is most like this one."""

        def distance(earlier: Evaluation) -> float:
            return float((step := earlier.vector - vector) @ earlier.scoring.information @ step)

        return min(reversed(self.evaluations), key=distance)

    def params_at(self, vector: Vector) -> dict[str, float]:
        """The kernel's parameters and the family's, as plain numbers."""
        return {name: float(value) for name, value in self.space.constrain(vector).items()}

    def kernel_at(self, vector: Vector) -> Kernel:
        """The kernel, with plain numbers for its parameters."""
        return self.space.with_params(self.params_at(vector))

    def covariance_at(self, vector: Vector) -> Covariance:
        """The covariance of the latent field at the data's places."""
        return self.observed.layout.covariance(self.kernel_at(vector))

    def adapt_to(self, vector: np.ndarray) -> bool:
        """Choose the neighbours again if this kernel's anisotropy calls for it, and say whether."""
        metric = self.covariance_at(vector).metric()
        stretch = np.linalg.cond(metric @ np.linalg.inv(self.metric))
        if changed := len(self.blocks) > 1 and stretch >= STRETCH_TOLERATED:
            self._choose_neighbours(metric)
        return bool(changed)

    def as_data(self, pseudo: PseudoObservations) -> Data:
        """The pseudo-observations, as data with known errors."""
        values, errors = np.full((2, *self.data.shape), np.nan)
        values[self.data.mask], errors[self.data.mask] = pseudo.values, np.sqrt(pseudo.variances)
        return self.data.with_values(values).with_errors(errors)

    def _choose_neighbours(self, metric: np.ndarray) -> None:
        self.metric, self.propagation = metric, Propagation(self.observed, metric)
        self.blocks = sequential_blocks(self.observed.layout, self.observed.sites, metric)
