"""The quasi-likelihood as an `Adjustment`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import Scalar, Vector
from dwjax.inference.adjust.base import Adjustment, ExactLikelihood, LogLikelihood, Sampled, Sampler
from dwjax.inference.adjust.quasi.tables import TabulatedLikelihood
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.spatial.likelihood import Terms
from dwjax.whittle.terms import SpectralTerms

_CHECKED_DRAWS = 32  # each costs one evaluation of ℓ
_TOLERATED_DRAWS = 1  # how many of them ℓ may rule out before there is a warning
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
    """The quasi-likelihood, with J enlarged to what blocks of the data show."""

    method: ClassVar[str] = "robust"

    def _title(self) -> str:
        return "robust: J from blocks of the data, and at least that"


# The quasi-likelihood of values x other than the fitted ones, such as residuals from a mean.
#
# Q is tabulated for the fitted values alone. With ℓₓ the likelihood of the others, theirs is taken
# as
#
#     Qₓ(θ + s) = Q(θ) + ℓₓ(θ' + s) - ℓ(θ'),    θ' ≈ θ̂ + J⁻¹H (θ - θ̂).
#
# The shift s accounts exactly for a change of overall scale. At θ̂ + s the gradient is the values'
# own quasi-score, H J⁻¹ ∇ℓₓ. θ' follows the ridge and levels off, so that the difference of the two
# ℓ is bounded in θ, and Qₓ is as proper as Q.

_FARTHEST = 8.0  # standard deviations from θ̂, at which θ' levels off
_LONGEST_MOVE = 1.0  # the same limit on the unconstrained scale, for a vague parameter
_LEAST_VARIANCE = 0.1  # the share of each variance that θ' keeps, so that ℓ stays defined
_FREE_SCALE_TOLERANCE = 0.02  # on the equality in `_scale_shift`, which holds only at a maximum


def log_prob_of_others(
    fit: Fit,
    tables: TabulatedLikelihood,
    variability: np.ndarray,
    others: Terms,
    params: Mapping[str, Scalar],
    kernel_at: Callable[[Vector], Kernel],
) -> Array:
    """Qₓ at these parameters. `kernel_at` gives the kernel that ℓₓ is to see."""
    shift = _scale_shift(fit, others)
    vector = jnp.asarray(fit.space.unconstrain(params)) - shift
    point = _FARTHEST * jnp.tanh(tables.standardised(vector) / _FARTHEST)
    move = _solve(variability, fit.information) @ jnp.linalg.solve(tables.whitener, point)
    move /= jnp.sqrt(1 + jnp.sum(jnp.where(tables.linear, 0, move) ** 2) / _LONGEST_MOVE**2)
    relative = jnp.where(tables.linear, jnp.maximum(1 + move, _LEAST_VARIANCE), 1)
    near = jnp.where(tables.linear, jnp.log(relative), move) + tables.reference
    fitted = fit.likelihood.terms.value(fit.space.kernel(near))
    return tables(vector) + (others.value(kernel_at(near + shift)) - fitted)


def _scale_shift(fit: Fit, others: Terms) -> Array:
    """The shift s, or zero if fixed parameters keep the kernel from scaling as a whole."""
    direction = fit.space.scale_powers
    fitted = fit.likelihood.terms
    if not (isinstance(fitted, SpectralTerms) and isinstance(others, SpectralTerms)):
        return jnp.zeros(len(direction))
    weights = fitted.linear_form(fit.space.kernel(fit.vector))[1]
    quadratic, other = (-weights @ terms.statistic() for terms in (fitted, others))
    # If this direction scales the whole kernel, the information along it equals ℓ's quadratic
    # term, ½ Σ I / Ī, at the estimate. That equality is the test of whether it does.
    miss = jnp.abs(direction @ fit.information @ direction / quadratic - 1)
    return jnp.where(miss < _FREE_SCALE_TOLERANCE, jnp.log(other / quadratic), 0) * direction


def _solve(matrix: np.ndarray, right: np.ndarray) -> Array:
    """A linear solve that stays finite if ℓ hardly depends on a parameter, as on a zero nugget."""
    scales = 1 / jnp.sqrt(jnp.maximum(jnp.diag(matrix), 1e-100))[:, None]
    return scales * (jnp.linalg.pinv(scales * matrix * scales.T, hermitian=True) @ (scales * right))
