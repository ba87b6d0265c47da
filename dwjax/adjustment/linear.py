"""The paper's adjustments, which hold G at the estimate: ℓ(θ̂ + C (θ - θ̂)), with CᵀHC = G."""

from typing import ClassVar

import numpy as np
from jax import Array

from dwjax.adjustment import interpolant as interpolation
from dwjax.adjustment.base import Adjustment, Sampled, Sampler
from dwjax.adjustment.functions import ExactLikelihood, LogLikelihood
from dwjax.adjustment.interpolant import GuardedInterpolant, Interpolant, interpolate_fit
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Terms
from dwjax.runtime.types import AnyArray, Matrix, Vector


class Warped(LogLikelihood):
    """θ ↦ ℓ(θ̂ + C (θ - θ̂)), for some way of computing ℓ."""

    likelihood: LogLikelihood
    centre: Vector
    matrix: Matrix

    def warp(self, vectors: AnyArray) -> AnyArray:
        """θ*, for one vector or for NumPy rows of them."""
        return self.centre + (vectors - self.centre) @ self.matrix.T

    def __call__(self, vector: Vector) -> Array:
        return self.likelihood(self.warp(vector))

    @property
    def reads_data(self) -> bool:
        return self.likelihood.reads_data


class LinearAdjustment(Adjustment):
    """An adjustment by one matrix C, with a polynomial for ℓ if one was tried."""

    interpolant: Interpolant | None

    @property
    def interpolated(self) -> bool:
        return self.interpolant is not None and self.interpolant.accurate

    @property
    def interpolation_error(self) -> float | None:
        return None if self.interpolant is None else self.interpolant.error

    def function(self) -> LogLikelihood:
        if self.interpolant is not None and self.interpolated:
            return self._warped(GuardedInterpolant(self.interpolant, self._exact))
        return self._warped(self._exact)

    def log_prob_of(self, terms: Terms, kernel: Kernel) -> Array:
        vector = self.fit.space.unconstrain(self.params_of(kernel))
        return terms.value(self.moved(kernel, self._warped(self._exact).warp(vector)))

    def draw(self, sampler: Sampler, interpolate: bool | None) -> Sampled:
        """Sample on an interpolant that holds at the draws, or else exactly.

        A prior can pull the draws away from the first one, so a second is built around them.
        """
        interpolant = None if interpolate is False else self.interpolant
        if interpolant is None and interpolate:
            interpolant = interpolate_fit(self.fit)
        for is_last in (False, True):
            if interpolant is None:
                break
            warped = self._warped(interpolant)
            chains = sampler(warped, self.fit.vector, self.covariance)
            visited = np.asarray(warped.warp(chains.draws.reshape(-1, len(self.matrix))))
            if (error := interpolant.error_at(visited, self._exact)) <= interpolation.TOLERANCE:
                return Sampled(chains, error)
            if not is_last:
                spread = np.atleast_2d(np.cov(visited.T))
                interpolant = interpolation.interpolate(self._exact, visited.mean(0), spread)
        return Sampled(sampler(self._warped(self._exact), self.fit.vector, self.covariance))

    @property
    def _exact(self) -> ExactLikelihood:
        return ExactLikelihood(self.fit.likelihood.terms, self.fit.space)

    def _warped(self, likelihood: LogLikelihood) -> Warped:
        return Warped(likelihood, self.fit.vector, self.matrix)


class C1(LinearAdjustment):
    """G = H J⁻¹ H, with J measured at the estimate."""

    variability: np.ndarray
    method: ClassVar[str] = "C1"

    @property
    def score_covariance(self) -> np.ndarray:
        return self.variability


class C2(LinearAdjustment):
    """G⁻¹ is the covariance of refits, and the observed information takes the place of H."""

    node_error: float | None
    method: ClassVar[str] = "C2"

    @property
    def refit_error(self) -> float | None:
        return self.node_error

    def _simulated(self) -> str:
        return f"{self.num_simulations} refits" + " on shared nodes" * (self.node_error is not None)


class Unadjusted(LinearAdjustment):
    """C = 1, which lets a fit be sampled as an adjustment is."""

    method: ClassVar[str] = "none"

    @classmethod
    def of(cls, fit: Fit) -> "Unadjusted":
        """The fit's own likelihood."""
        return cls(fit, np.eye(len(fit.vector)), fit.covariance, 0.0, 0, 0, 0, (), None)

    def draw(self, sampler: Sampler, interpolate: bool | None) -> Sampled:
        return super().draw(sampler, interpolate is not False)
