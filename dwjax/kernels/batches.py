"""Tell an array of parameters in one kernel from a batch of kernels, as a plate makes."""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dwjax._runtime.types import AnyArray, Shape
from dwjax.kernels.base import Kernel, extra_axes, may_be_an_array, owner_of
from dwjax.kernels.parameters import Parameter, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.spectral import SpectralKernel


class KernelBatch(NamedTuple):
    """A kernel, and the shape of the batch in each of its parameters that holds one."""

    kernel: Kernel
    axes: dict[Parameter, Shape]

    @property
    def shape(self) -> Shape:
        """The shape of the whole batch, which is () for a single kernel."""
        return np.broadcast_shapes(*self.axes.values())

    def columns(self, shape: Shape) -> list[Array]:
        """Each batched parameter, broadcast to a batch of this shape, which is then made flat."""
        return [
            jnp.broadcast_to(value_at(self.kernel, p.path), shape + p.shape).reshape(
                math.prod(shape), *p.shape
            )
            for p in self.axes
        ]

    def member(self, row: list[AnyArray]) -> Kernel:
        """The single kernel that has one row of those columns."""
        if not self.axes:
            return self.kernel
        return eqx.tree_at(lambda k: [value_at(k, p.path) for p in self.axes], self.kernel, row)

    def first(self) -> Kernel:
        """The first member, which has the form of them all."""
        return self.member(
            [value_at(self.kernel, p.path)[(0,) * len(shape)] for p, shape in self.axes.items()]
        )


def batch_axes(kernel: Kernel, ndim: int) -> dict[Parameter, Shape]:
    """The parameters that hold a batch, each with the shape of its batch.

    An array that a user's kernel has not declared is no batch if the kernel's formula, given the
    whole array, makes one covariance of it.
    """
    return {
        parameter: shape
        for parameter, shape in extra_axes(kernel).items()
        if not (may_be_an_array(kernel, parameter) and _is_one(owner_of(kernel, parameter), ndim))
    }


def shape_at(kernel: Kernel, lags: Shape) -> Shape:
    """The shape that the kernel's formula gives for lags of this shape. Nothing is computed."""
    leaves, structure = jax.tree.flatten(kernel)
    return _shape_at(structure, tuple(map(_without_values, leaves)), lags)


def _is_one(kernel: Kernel, ndim: int) -> bool:
    try:
        count, *matrix = shape_at(kernel, (1, ndim))
    except (TypeError, ValueError, IndexError):  # the formula cannot take the whole array
        return False
    return count == 1 and (not matrix or matrix == [matrix[0]] * 2)


def _without_values(leaf: Any) -> Hashable:
    if eqx.is_array(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    return jax.ShapeDtypeStruct((), float) if isinstance(leaf, float) else leaf


@lru_cache(maxsize=256)
def _shape_at(structure: PyTreeDef, leaves: tuple[Hashable, ...], lags: Shape) -> Shape:
    def formula(kernel: Kernel, lags: Array) -> Array:
        space = ParameterSpace(kernel)
        kernel = space.with_params(dict.fromkeys(space.names, jnp.ones(())))
        is_spectral = isinstance(kernel, SpectralKernel)
        return jnp.asarray(
            kernel.spectral_density(lags) if is_spectral else kernel.covariance(lags)  # type: ignore[attr-defined]
        )

    kernel = jax.tree.unflatten(structure, leaves)
    return eqx.filter_eval_shape(formula, kernel, jax.ShapeDtypeStruct(lags, float)).shape
