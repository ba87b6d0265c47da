"""What every kernel can do, and the sums and products of kernels."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_float64
from dwjax._runtime.types import Shape
from dwjax.kernels.parameters import (
    Parameter,
    Parametrised,
    check_values,
    is_opaque,
    require_complete,
    value_at,
    whole_parameters,
)

# A number, or None for a parameter that is to be estimated. Formulas only ever see numbers.
Value: TypeAlias = Any


class Kernel(Parametrised):
    """A stationary covariance function. To write your own, subclass it and define `covariance`.

    Each field of the subclass is a parameter: fixed if given, estimated if `None`. It is positive
    unless declared otherwise with `dwjax.parameter`, which also declares arrays. A field may
    instead hold a function or any Equinox module, such as a neural network, which `fit` leaves
    alone.

    A kernel for p variables returns shape `(..., p, p)`. Entry (i, j) at lag u is the covariance of
    variable i at s + u with variable j at s, so the matrix at -u must be the transpose.
    """

    # True if flipping any one axis of a lag leaves the covariance as it is, which saves work.
    even: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_values(self)

    @abc.abstractmethod
    def covariance(self, lags: Array) -> Array:
        """The covariance at lags of shape `(..., d)`, in the units of the grid's spacing."""

    def __call__(self, lags: ArrayLike) -> Array:
        """The covariance at lags of shape `(..., d)`, after checking the input."""
        require_float64()
        require_complete(require_kernel(self))
        lags = jnp.asarray(lags, dtype=float)
        if lags.ndim == 0:
            raise ValueError("Lags have shape (..., d), so a lag in one dimension is [u], not u.")
        for part in parts_of(self):
            part.check_axes(lags.shape[-1])
        return jax.tree.map(_on_device, self).covariance(lags)

    def is_even(self) -> bool:
        """Whether one orthant of lags determines the covariance."""
        return self.even

    def check_axes(self, ndim: int) -> None:
        """Raise if the values that are given make no covariance in this many dimensions."""

    def canonical(self, params: dict[str, float]) -> dict[str, float]:
        """Where several values of the free fields give one covariance, choose those to report."""
        return params

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum((*_parts(self, Sum), *_parts(other, Sum)))

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product((*_parts(self, Product), *_parts(other, Product)))

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(pairs := given.get("correlation"), tuple) and pairs[0] is None:
            del given["correlation"]
        texts = [f"{name}={_text(value)}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(texts)})"


class Noise(Kernel):
    """Noise. Added to a kernel for several variables, it is independent between the variables."""


class Combination(Kernel):
    """Kernels combined lag by lag."""

    parts: tuple[Kernel, ...]
    combine: ClassVar[Callable[[Array, Array], Array]]

    def covariance(self, lags: Array) -> Array:
        return self.merge([part.covariance(lags) for part in self.parts])

    def merge(self, values: list[Array]) -> Array:
        """The parts' covariances at the same lags, combined. Some may be matrices."""
        widest, narrowest = (pick(values, key=jnp.ndim) for pick in (max, min))
        if len({jnp.shape(value) for value in values if jnp.ndim(value) == jnp.ndim(widest)}) > 1:
            raise ValueError("The kernel's parts are for different numbers of variables.")
        if jnp.ndim(narrowest) < jnp.ndim(widest):
            count = widest.shape[-1]
            values = [
                x if x.ndim == widest.ndim else jnp.tensordot(x, self.spread(part, count), 0)
                for part, x in zip(self.parts, values, strict=True)
            ]
        return reduce(type(self).combine, values)

    @abc.abstractmethod
    def spread(self, part: Kernel, count: int) -> np.ndarray:
        """The matrix that multiplies a part for one variable, to extend it to `count` variables."""

    def is_even(self) -> bool:
        return all(part.is_even() for part in self.parts)


class Sum(Combination):
    """The covariance of a sum of independent fields. Written with `+`."""

    combine = operator.add

    def spread(self, part: Kernel, count: int) -> np.ndarray:
        if not isinstance(part, Noise):
            raise ValueError(
                f"{type(part).__name__} is for one variable, and the rest of the sum is for "
                "several. Wrap each part but a Nugget, as in Coregional(Exponential())."
            )
        return np.eye(count)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination):
    """The covariance of a product of independent fields. Written with `*`."""

    combine = operator.mul

    def spread(self, part: Kernel, count: int) -> np.ndarray:
        return np.ones((count, count))

    def __repr__(self) -> str:
        return " * ".join(f"({p!r})" if isinstance(p, Sum) else repr(p) for p in self.parts)


def require_kernel(kernel: object, *, batched: bool = False) -> Kernel:
    """`kernel`, if it is one. Unless `batched`, it must not be a batch of kernels."""
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise TypeError(f"Pass a kernel, not its class: write {kernel.__name__}().")
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected a kernel such as dwjax.Matern(), not {kernel!r}.")
    if not batched:
        for parameter in extra_axes(kernel):
            if not may_be_an_array(kernel, parameter):
                refuse_batch(kernel, parameter)
    return kernel


def extra_axes(kernel: Kernel) -> dict[Parameter, Shape]:
    """The parameters that have axes in front of those declared, and the shape of these axes."""
    if not any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(kernel)):
        return {}
    shapes = {p: np.shape(value_at(kernel, p.path)) for p in whole_parameters(kernel)}
    extra = {p: shape[: len(shape) - len(p.shape)] for p, shape in shapes.items()}
    return {parameter: shape for parameter, shape in extra.items() if shape}


def may_be_an_array(kernel: Kernel, parameter: Parameter) -> bool:
    """Whether the parameter is in a user's own kernel, and has not been declared with a shape."""
    return not parameter.shape and not type(owner_of(kernel, parameter)).__module__.startswith(
        "dwjax."
    )


def owner_of(kernel: Kernel, parameter: Parameter) -> Kernel:
    """The part of the kernel that has this parameter as a field."""
    last_field = max(index for index, step in enumerate(parameter.path) if isinstance(step, str))
    return value_at(kernel, parameter.path[:last_field])


def refuse_batch(kernel: Kernel, parameter: Parameter) -> None:
    """Raise, because this parameter has axes that only `WhittleField` would take, as a batch."""
    value = value_at(kernel, parameter.path)
    wanted = f"have shape {parameter.shape}" if parameter.shape else "be one number"
    raise ValueError(
        f"{type(kernel).__name__}: {parameter.name} must {wanted}, and has shape "
        f"{np.shape(value)}. For one range per axis, use Anisotropic; for many values, use "
        "jax.vmap."
    )


def _on_device(leaf: object) -> object:
    """A formula may use the methods of JAX's arrays, which those of NumPy lack."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def _parts(kernel: Kernel, combination: type[Combination]) -> tuple[Kernel, ...]:
    require_kernel(kernel, batched=True)
    return kernel.parts if isinstance(kernel, combination) else (kernel,)


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, np.ndarray | jax.Array) and value.ndim and is_concrete(value):
        return f"[{', '.join(map(_text, np.asarray(value)))}]"
    if is_opaque(value):
        return getattr(value, "__name__", f"{type(value).__name__}(...)")
    try:
        return f"{value:.6g}"
    except (TypeError, ValueError):
        return repr(value)


def parts_of(kernel: Kernel) -> Iterator[Kernel]:
    """The kernel and all those that it is built from."""
    yield kernel
    for node in jax.tree.leaves(
        kernel, is_leaf=lambda n: n is not kernel and isinstance(n, Kernel)
    ):
        if isinstance(node, Kernel):
            yield from parts_of(node)


def has_part(kernel: Kernel, kind: type) -> bool:
    """Whether the kernel is of this class, or is built from one that is."""
    return any(isinstance(part, kind) for part in parts_of(kernel))
