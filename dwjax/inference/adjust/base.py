"""A likelihood whose curvature has been corrected, so that its credible intervals cover."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.checks import is_concrete, require_float64
from dwjax._runtime.compilation import stage
from dwjax._runtime.tracing import plain
from dwjax._runtime.types import AnyArray, PyTree, Scalar, Vector
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import value_at
from dwjax.kernels.space import Coordinates, ParameterSpace
from dwjax.spatial.likelihood import Terms

# Log likelihoods as functions of the unconstrained vector, which is what a sampler takes.


class LogLikelihood(eqx.Module):
    """ℓ, an approximation to it, or an adjusted version."""

    @abc.abstractmethod
    def __call__(self, vector: Vector) -> Array:
        """The value at one vector."""

    def at(self, vectors: AnyArray) -> np.ndarray:
        """The values at rows of vectors."""
        return np.asarray(_at_each(vectors, self))

    @property
    def data_bytes(self) -> int:
        """The memory that one evaluation takes if it reads the data, and otherwise zero."""
        return 0

    @property
    def ridge_axes(self) -> np.ndarray | None:
        """The axes that `off_ridge` uses, as columns, or `None` if it is not available."""
        return None

    def off_ridge(self, vector: Vector, axis: int, earlier: PyTree) -> tuple[Array, PyTree]:
        """The vector's coordinate on one axis, less its conditional mean given the earlier axes.

        A sampler uses this to straighten a curved ridge. Call it for axes 1, 2, ... in turn, with
        `earlier` as `None` at first, and then as the second result of the previous call.
        """
        raise NotImplementedError


class ExactLikelihood(LogLikelihood):
    """ℓ itself."""

    terms: Terms
    space: ParameterSpace

    def __call__(self, vector: Vector) -> Array:
        return self.terms.value(self.space.kernel(vector))

    def at(self, vectors: AnyArray) -> np.ndarray:
        item_bytes = self.terms.working_bytes()
        return map_items(evaluate, vectors, self, item_bytes=item_bytes, max_batch=4, label="ℓ")

    @property
    def data_bytes(self) -> int:
        return self.terms.working_bytes()


@stage(calls=256)
def evaluate(vector: Vector, function: LogLikelihood) -> Array:
    """`function(vector)`, compiled."""
    return function(vector)


@stage(calls=256)
def evaluate_each(
    coordinates: Coordinates, functions: LogLikelihood, entries: dict[str, AnyArray]
) -> Array:
    """Each field's function at its own named values. Every array has a first axis over them."""
    return eqx.filter_vmap(lambda scale, function, named: function(scale.vector_of(named)))(
        coordinates, functions, entries
    )


@stage()
def _at_each(vectors: AnyArray, function: LogLikelihood) -> Array:
    return jax.vmap(function)(vectors)


# A likelihood whose curvature has been corrected, so that its credible intervals cover.


class Chains(NamedTuple):
    """Draws and the sampler's statistics, by chain and then by draw."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]


class Sampler(Protocol):
    """Draws unconstrained vectors from a posterior."""

    def __call__(self, function: LogLikelihood, centre: Vector, covariance: np.ndarray) -> Chains:
        """Run chains on this log likelihood, which has roughly this centre and covariance."""


class Sampled(NamedTuple):
    """Chains, the error of any approximation to ℓ that they used, and reasons to doubt them."""

    chains: Chains
    interpolation_error: float | None = None
    doubts: tuple[str, ...] = ()


class Adjustment(eqx.Module):
    """An adjusted likelihood. Matrices are in unconstrained coordinates, ordered as `fit.params`.

    It is a pytree. One that `vmap` returns has a first axis over the fields in each of its arrays.

    Attributes:
        fit: The fit that was adjusted.
        method: "auto", "robust", "C1" or "C2".
        matrix: C. For "auto", in which G varies, it is C1's matrix at the estimate.
        covariance: G⁻¹, the sampling covariance of the estimate.
        standard_error: The largest relative Monte Carlo error in J, or in G⁻¹ for C2.
        num_probes: The trace probes behind J, if it came from probes.
        num_simulations: The fields that were simulated, if any.
        num_failed: How many of them gave no estimate or score, and were left out.
        warnings: Reasons to doubt the adjustment.
    """

    fit: Fit
    matrix: np.ndarray
    covariance: np.ndarray
    standard_error: float
    num_probes: int
    num_simulations: int
    num_failed: int
    warnings: tuple[str, ...] = eqx.field(static=True)
    method: ClassVar[str]

    @property
    def score_covariance(self) -> np.ndarray | None:
        """J, or `None` for C2, which estimates G⁻¹ without it."""
        return None

    @property
    def refit_error(self) -> float | None:
        """For C2, the largest error found in the refits that maximised a polynomial in place of ℓ.

        It is in standard deviations, and is `None` if every refit maximised ℓ itself.
        """
        return None

    @property
    def interpolated(self) -> bool:
        """Whether an interpolant of ℓ passed its check, so that `log_prob` uses it."""
        return False

    @property
    def interpolation_error(self) -> float | None:
        """The largest error found in the interpolant of ℓ, if one was tried."""
        return None

    @property
    def widening(self) -> dict[str, float]:
        """Each parameter's standard deviation from G, as a multiple of that from H."""
        ratios = (
            self.covariance.diagonal(0, -2, -1) / self.fit.covariance.diagonal(0, -2, -1)
        ) ** 0.5
        return {name: plain(ratios[..., i]) for i, name in enumerate(self.fit.space.names)}

    def log_prob(self, params: Mapping[str, Scalar]) -> Array:
        """The adjusted log likelihood at named values, in the data's units. It holds no prior.

        A batch from `vmap` gives a value for each field, as `stack_adjustments` does.
        """
        require_float64()
        if self.fit.vector.ndim == 2:
            space, count = self.fit.space, len(self.fit.vector)
            return evaluate_each(space, self.function(), space.for_each(params, count))
        self.fit.require_one("log_prob")
        return evaluate(self.fit.space.unconstrain(params), self.function())

    @abc.abstractmethod
    def function(self) -> LogLikelihood:
        """The adjusted log likelihood of the unconstrained vector."""

    @abc.abstractmethod
    def log_prob_of(self, terms: Terms, kernel: Kernel) -> Array:
        """The adjusted log likelihood of the values in `terms`, in place of the fitted ones."""

    @abc.abstractmethod
    def draw(self, sampler: Sampler, interpolate: bool | None) -> Sampled:
        """Run the sampler on this likelihood, and check its draws."""

    def params_of(self, kernel: Kernel) -> dict[str, Scalar]:
        """The values that a kernel of the fitted form gives to the free parameters."""
        return {p.name: value_at(kernel, p.path) for p in self.fit.space.parameters}

    def moved(self, kernel: Kernel, vector: Vector) -> Kernel:
        """A kernel of the fitted form, with its free parameters at this vector."""
        return self.fit.space.moved(kernel, vector)

    def describe(self) -> str:
        """The method, what it was measured from, and how accurately."""
        if not self.num_simulations + self.num_probes:
            return f"{self._title()}, with J = H as for any true likelihood"
        work = self._simulated() if self.num_simulations else f"{self.num_probes} probes"
        work += f" ({self.num_failed} failed)" if self.num_failed else ""
        return f"{self._title()} from {work}, Monte Carlo error {self.standard_error:.1%}"

    def _title(self) -> str:
        return self.method

    def _simulated(self) -> str:
        return f"{self.num_simulations} simulations"

    def __repr__(self) -> str:
        if self.covariance.ndim > 2 or not is_concrete(self.covariance):
            return f"Adjustment({self.method} of {self.fit!r})"
        widening = ", ".join(f"{name} ×{ratio:.2g}" for name, ratio in self.widening.items())
        lines = [f"Adjustment({self.describe()}; widens {widening})"]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])
