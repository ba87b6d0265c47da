"""A likelihood whose curvature has been corrected, so that its credible intervals cover."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dwjax.adjustment.interpolant import (
    TOLERANCE,
    ExactLikelihood,
    GuardedInterpolant,
    Interpolant,
    at_each,
    call,
)
from dwjax.adjustment.quasi.tables import VaryingLikelihood
from dwjax.fitting.fit import Fit
from dwjax.runtime.checks import require_float64

_CHECKED_DRAWS, _TOLERATED_DRAWS = 32, 1
_SLACK = 10.0  # in the adjusted log likelihood


class Warped(eqx.Module):
    """θ ↦ ℓ(θ̂ + C (θ - θ̂)), for some way of computing ℓ."""

    likelihood: Any
    centre: Any
    matrix: Any

    def warp(self, vectors: Any) -> Any:
        """θ*, for one vector or for NumPy rows of them."""
        return self.centre + (vectors - self.centre) @ self.matrix.T

    def __call__(self, vector: Array) -> Array:
        return self.likelihood(self.warp(vector))


class Adjustment(eqx.Module):
    """An adjusted likelihood. Matrices are in unconstrained coordinates, ordered as `fit.params`.

    Attributes:
        fit: The fit that was adjusted.
        method: "auto", "C1" or "C2".
        matrix: C. For "auto", in which G varies, it is C1's matrix at the estimate.
        covariance: G⁻¹, the sampling covariance of the estimate.
        score_covariance: J, or `None` for C2, which does without.
        standard_error: The largest relative Monte Carlo error in J, or in G⁻¹ for C2.
        num_probes: The trace probes behind J, if it came from probes.
        num_simulations: The fields that were simulated, if any.
        num_failed: How many of them gave no estimate or score, and were left out.
        refit_error: For C2, the largest gap in standard deviations between a refit on shared nodes
            and its direct check; `None` if all were direct.
        warnings: Reasons to doubt the adjustment.
    """

    fit: Fit
    method: str = eqx.field(static=True)
    matrix: np.ndarray
    covariance: np.ndarray
    score_covariance: np.ndarray | None
    standard_error: float
    num_probes: int
    num_simulations: int
    num_failed: int
    refit_error: float | None
    varying: VaryingLikelihood | None
    interpolant: Interpolant | None
    interpolated: bool = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def interpolation_error(self) -> float | None:
        """The largest error found in the interpolant of ℓ, if one was tried.

        `interpolated` says whether it passed, and so whether `log_prob` uses it.
        """
        return None if self.interpolant is None else self.interpolant.error

    @property
    def widening(self) -> dict[str, float]:
        """Each parameter's standard deviation from G, as a multiple of that from H."""
        ratios = np.sqrt(np.diag(self.covariance) / np.diag(self.fit.covariance))
        return dict(zip(self.fit.space.names, ratios.tolist(), strict=True))

    def log_prob(self, params: Mapping[str, Any]) -> Array:
        """The adjusted log likelihood at named values, in the data's units. It holds no prior."""
        require_float64()
        return _call(self.fit.space.unconstrain(params), self._function())

    def _function(self) -> eqx.Module:
        if self.varying is not None:
            return self.varying
        likelihood: Any = ExactLikelihood(self.fit.likelihood.terms, self.fit.space)
        if self.interpolated:
            likelihood = GuardedInterpolant(self.interpolant, likelihood)  # type: ignore[arg-type]
        return Warped(likelihood, self.fit.vector, self.matrix)

    def __repr__(self) -> str:
        widening = ", ".join(f"{name} ×{ratio:.2g}" for name, ratio in self.widening.items())
        lines = [f"Adjustment({self.describe()}; widens {widening})"]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])

    def describe(self) -> str:
        """The method, what it was measured from, and how accurately."""
        name = "auto (G varies with θ)" if self.method == "auto" else self.method
        work = f"{self.num_probes} probes"
        if self.num_simulations:
            work = f"{self.num_simulations} {'refits' if self.method == 'C2' else 'simulations'}"
            work += " on shared nodes" if self.refit_error is not None else ""
            work += f" ({self.num_failed} failed)" if self.num_failed else ""
        return f"{name} from {work}, Monte Carlo error {self.standard_error:.1%}"


def ruled_out_draws(adjustment: Adjustment, draws: np.ndarray) -> list[str]:
    """A warning if "auto" has put unconstrained draws where ℓ itself rules them out.

    Its profiles add, which misses how two vague parameters interact in their effect on a third. And
    from a boundary they can start far from where the score is zero.
    """
    fit, varying, size = adjustment.fit, adjustment.varying, len(adjustment.fit.vector)
    if varying is None or (size < 3 and not fit.at_boundary):
        return []
    draws = draws.reshape(-1, size)
    draws = draws[np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int)]
    falls = varying.peak - ExactLikelihood(fit.likelihood.terms, fit.space).at(draws)
    # ℓ falls faster than the adjusted likelihood by at most the largest eigenvalue of H G⁻¹.
    steepest = max(np.linalg.eigvals(fit.information @ adjustment.covariance).real.max(), 1)
    allowed = steepest * (2 * (varying.peak - np.asarray(at_each(varying, draws))) + _SLACK)
    if (count := int(np.sum(falls > allowed))) <= _TOLERATED_DRAWS:
        return []
    return [
        f"The data rule out {count} of the {_CHECKED_DRAWS} draws that were checked, so these "
        "intervals are unreliable. This happens when several parameters are vague at once, as in a "
        "sum of like kernels, or when one is at a boundary. Fix one, or give firmer priors."
    ]


def passed(interpolant: Interpolant | None) -> bool:
    """Whether there is an interpolant and it is within tolerance."""
    return interpolant is not None and interpolant.error <= TOLERANCE


_call = jax.jit(call)
