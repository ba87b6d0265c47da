"""Log likelihoods as functions of the unconstrained vector, which is what a sampler takes."""

import abc

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Terms
from dwjax.runtime.batching import map_items
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, PyTree, Vector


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


@stage()
def _at_each(vectors: AnyArray, function: LogLikelihood) -> Array:
    return jax.vmap(function)(vectors)
