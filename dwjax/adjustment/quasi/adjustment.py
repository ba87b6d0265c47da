"""The quasi-likelihood as an `Adjustment`."""

from functools import partial
from typing import ClassVar

import numpy as np
from jax import Array

from dwjax.adjustment.base import Adjustment, Sampled, Sampler
from dwjax.adjustment.functions import ExactLikelihood, LogLikelihood
from dwjax.adjustment.quasi.other_values import log_prob_of_others
from dwjax.adjustment.quasi.tables import TabulatedLikelihood
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Terms

_CHECKED_DRAWS, _TOLERATED_DRAWS = 32, 1
_VAGUE_SD = 0.1  # an axis with a larger sd on the unconstrained scale is poorly determined
_SLACK = 10.0  # a margin in the adjusted log likelihood, before a draw counts as ruled out


class QuasiAdjustment(Adjustment):
    """G varies with θ, and the likelihood is read from tables."""

    variability: np.ndarray
    tables: TabulatedLikelihood
    method: ClassVar[str] = "auto"

    @property
    def score_covariance(self) -> np.ndarray:
        return self.variability

    def function(self) -> LogLikelihood:
        return self.tables

    def log_prob_of(self, terms: Terms, kernel: Kernel) -> Array:
        return log_prob_of_others(
            self.fit,
            self.tables,
            self.variability,
            terms,
            self.params_of(kernel),
            partial(self.moved, kernel),
        )

    def draw(self, sampler: Sampler, interpolate: bool | None) -> Sampled:
        axes = self.tables.axes
        chains = sampler(self.tables, self.tables.reference, axes @ axes.T)
        return Sampled(chains, doubts=self.ruled_out(chains.draws))

    def ruled_out(self, draws: np.ndarray) -> tuple[str, ...]:
        """A warning if ℓ itself is far lower at some of these draws than the tables imply.

        The tables add up the effects of the profiles, which misses how two poorly determined
        parameters interact in their effect on a third. And if the estimate is on a boundary, the
        profiles may start far from where the score is zero. Only those two cases are checked.
        """
        fit, tables, size = self.fit, self.tables, len(self.fit.vector)
        vague = np.abs(tables.axes[~tables.linear]).max(0, initial=0) > _VAGUE_SD
        bounded = np.isin(fit.space.names, fit.at_boundary) & ~tables.linear
        if (size < 3 or vague.sum() < 2) and not bounded.any():
            return ()
        draws = draws.reshape(-1, size)
        draws = draws[np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int)]
        falls = tables.peak - ExactLikelihood(fit.likelihood.terms, fit.space).at(draws)
        # ℓ falls faster than the adjusted likelihood by at most the largest eigenvalue of H G⁻¹.
        steepest = max(np.linalg.eigvals(fit.information @ self.covariance).real.max(), 1)
        allowed = steepest * (2 * (tables.peak - tables.at(draws)) + _SLACK)
        if (count := int(np.sum(falls > allowed))) <= _TOLERATED_DRAWS:
            return ()
        return (
            f"The data rule out {count} of the {_CHECKED_DRAWS} draws that were checked, so these "
            "intervals are unreliable. This happens when several parameters are vague at once, as "
            "in a sum of like kernels, or when one is at a boundary. Fix one, or give firmer "
            "priors.",
        )

    def _title(self) -> str:
        return "auto (G varies with θ)"


class RobustAdjustment(QuasiAdjustment):
    """The same, with J enlarged to what blocks of the data show."""

    method: ClassVar[str] = "robust"

    def _title(self) -> str:
        return "robust: J from blocks of the data, and at least that"
