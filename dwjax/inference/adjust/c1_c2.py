"""The paper's adjustments, which hold G at the estimate: ℓ(θ̂ + C (θ - θ̂)), with CᵀHC = G."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.remedies import remedy
from dwjax._runtime.types import AnyArray, Matrix, PyTree, Vector
from dwjax.inference.adjust import interpolant as interpolation
from dwjax.inference.adjust.base import (
    Adjustment,
    Chains,
    ExactLikelihood,
    LogLikelihood,
    Sampled,
    Sampler,
)
from dwjax.inference.adjust.interpolant import GuardedInterpolant, Interpolant, interpolate_fit
from dwjax.inference.adjust.quasi.tabulation import profiled_likelihood
from dwjax.inference.adjust.snapshots import snapshot_likelihood, takes_snapshots
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.spatial.likelihood import Terms

# The largest error in ℓ that tables may have at the draws. For scale, J's Monte Carlo error changes
# ℓ by 0.2 at three standard deviations.
_TABLE_TOLERANCE = 0.5
_WORTH_A_TRY = 1.0  # a polynomial with a larger error in ℓ is not worth the time of its chains
_QUICK_EXACT_BYTES = 2**19  # of one evaluation; beyond it, sampling ℓ itself takes minutes
_CHECKED_DRAWS = 32  # at which tables are compared with ℓ; each costs an evaluation


class Warped(LogLikelihood):
    """θ ↦ ℓ(θ̂ + C (θ - θ̂)), for some way of computing ℓ."""

    likelihood: LogLikelihood
    centre: Vector
    matrix: Matrix

    def warp(self, vectors: AnyArray) -> AnyArray:
        """θ* = θ̂ + C (θ - θ̂), for one vector or for NumPy rows of them."""
        return self.centre + (vectors - self.centre) @ self.matrix.T

    def __call__(self, vector: Vector) -> Array:
        return self.likelihood(self.warp(vector))

    @property
    def data_bytes(self) -> int:
        return self.likelihood.data_bytes

    @property
    def ridge_axes(self) -> np.ndarray | None:
        axes = self.likelihood.ridge_axes
        return None if axes is None else np.linalg.solve(self.matrix, axes)

    def off_ridge(self, vector: Vector, axis: int, earlier: PyTree) -> tuple[Array, PyTree]:
        return self.likelihood.off_ridge(self.warp(vector), axis, earlier)


class LinearAdjustment(Adjustment):
    """An adjustment by one matrix C, with a polynomial for ℓ if one could be tried."""

    interpolant: Interpolant | None
    may_interpolate: bool = eqx.field(static=True)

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
        """Sample on a polynomial; if that is inaccurate at the draws, on tables; then on ℓ.

        For an array of parameters, snapshots take the place of the tables.
        """
        self.fit.require_one("sample")
        if self.may_interpolate if interpolate is None else interpolate:
            first = self.interpolant if self.interpolant else interpolate_fit(self.fit)
            others = self._on_snapshots if takes_snapshots(self.fit) else self._on_tables
            if sampled := self._on_polynomials(sampler, first) or others(sampler):
                return sampled
        return Sampled(self._run(sampler, self._exact)[0])

    def _on_polynomials(self, sampler: Sampler, interpolant: Interpolant | None) -> Sampled | None:
        """If the prior pulls the draws out of the polynomial's region, rebuild it around them."""
        for is_last in (False, True):
            if interpolant is None or interpolant.error > _WORTH_A_TRY:
                break
            chains, visited = self._run(sampler, replace(interpolant, accurate=True))
            if (error := interpolant.error_at(visited, self._exact)) <= interpolation.TOLERANCE:
                return Sampled(chains, error)
            if not is_last:
                spread = np.atleast_2d(np.cov(visited.T))
                interpolant = interpolation.interpolate(self._exact, visited.mean(0), spread)
        return None

    def _on_tables(self, sampler: Sampler) -> Sampled | None:
        tables = profiled_likelihood(self.fit)
        chains, visited = self._run(sampler, tables)
        return self._if_good_enough(chains, self._error_of(tables, visited))

    def _on_snapshots(self, sampler: Sampler) -> Sampled | None:
        """If the draws go where the first snapshots do not reach, take more around them."""
        visited = None
        for _ in range(2):
            snapshots = snapshot_likelihood(self.fit, visited)
            chains, visited = self._run(sampler, snapshots)
            if (error := self._error_of(snapshots, visited)) <= _TABLE_TOLERANCE:
                break
        return self._if_good_enough(chains, error)

    def _error_of(self, stand_in: LogLikelihood, visited: np.ndarray) -> float:
        checked = visited[np.linspace(0, len(visited) - 1, _CHECKED_DRAWS).astype(int)]
        errors = self._exact.at(checked) - stand_in.at(checked)
        return float(np.nan_to_num(np.ptp(errors) / 2, nan=np.inf, posinf=np.inf))

    def _if_good_enough(self, chains: Chains, error: float) -> Sampled | None:
        if error <= _TABLE_TOLERANCE:
            return Sampled(chains, error)
        if self._exact.data_bytes <= _QUICK_EXACT_BYTES:
            return None
        doubt = (
            f"The best stand-in for ℓ is off by {error:.2g} at some draws, so these intervals are "
            "unreliable. Fix a parameter that the data say little about"
        ) + remedy(
            ", or pass interpolate=False to sample ℓ itself, which may take an hour.", shell="."
        )
        return Sampled(chains, error, (doubt,))

    def _run(self, sampler: Sampler, likelihood: LogLikelihood) -> tuple[Chains, np.ndarray]:
        """The chains, and θ* at each draw."""
        warped = self._warped(likelihood)
        chains = sampler(warped, self.fit.vector, self.covariance)
        return chains, np.asarray(warped.warp(chains.draws.reshape(-1, len(self.matrix))))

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
        return cls(fit, np.eye(len(fit.vector)), fit.covariance, 0.0, 0, 0, 0, (), None, True)
