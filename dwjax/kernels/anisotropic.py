"""Geometric anisotropy: a kernel stretched along each axis, and turned in two dimensions."""

import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from dwjax._runtime.tracing import select
from dwjax.kernels.base import Kernel, Value, parts_of, require_kernel
from dwjax.kernels.parameters import declared, parameter
from dwjax.kernels.space import with_first_at_one


@jax.tree_util.register_static
class Unturned(float):
    """An angle fixed at zero. As structure, not a traced value, it keeps the kernel even."""


class Anisotropic(Kernel):
    """`kernel` with one range per axis and, in two dimensions, turned by an angle.

    Args:
        kernel: An isotropic kernel. If its range is left out it is 1, so that `ranges` take its
            place; if it is given, `ranges` multiply it.
        ranges: One per axis, each a number or `None`. Results call them `range_0`, `range_1`, ...
        angle: In radians, from axis 0 towards axis 1: `range_0` holds along (cos, sin) in index
            order. Give 0 to keep the ranges along the axes. If it is estimated with both ranges,
            `range_0` is the longer and the angle lies in (-π/2, π/2].
    """

    kernel: Kernel
    ranges: tuple[Value, ...] = declared("length", name="range", per="axis")
    angle: Value = parameter("angle", lower=-math.inf)

    def __init__(
        self, kernel: Kernel, ranges: Sequence[Value] = (None, None), angle: Value = None
    ) -> None:
        if not hasattr(ranges, "__len__"):
            raise TypeError(f"Anisotropic takes one range per axis, as in (3, None), not {ranges}.")
        is_zero = isinstance(angle, numbers.Real) and angle == 0
        if len(ranges) != 2 and not (angle is None or is_zero):
            raise ValueError(f"An angle needs two axes, and there are {len(ranges)} ranges.")
        self.kernel = with_first_at_one(require_kernel(kernel, batched=True), "length")
        self.ranges = tuple(ranges)
        self.angle = Unturned(0) if is_zero or len(ranges) != 2 else angle

    def covariance(self, lags: Array) -> Array:
        if lags.shape[-1] != len(self.ranges):
            raise ValueError(
                f"Anisotropic has {len(self.ranges)} ranges and the grid has {lags.shape[-1]} "
                f"axes. Give one range per axis, as in ranges={(None,) * lags.shape[-1]}."
            )
        components = [lags[..., axis] for axis in range(lags.shape[-1])]
        if not isinstance(self.angle, Unturned):
            (u, v), cos, sin = components, jnp.cos(self.angle), jnp.sin(self.angle)
            components = [cos * u + sin * v, cos * v - sin * u]
        scaled = [part / length for part, length in zip(components, self.ranges, strict=True)]
        return self.kernel.covariance(jnp.stack(scaled, axis=-1))

    def is_even(self) -> bool:
        return isinstance(self.angle, Unturned) and self.kernel.is_even()

    def canonical(self, params: dict[str, float]) -> dict[str, float]:
        if "angle" not in params:
            return params
        params = dict(params)
        both_free = "ranges_0" in params and "ranges_1" in params and self.kernel.is_even()
        if both_free:
            first, second, angle = params["ranges_0"], params["ranges_1"], params["angle"]
            params["ranges_0"], params["ranges_1"], params["angle"] = select(
                first < second, (second, first, angle + math.pi / 2), (first, second, angle)
            )
        params["angle"] = math.pi / 2 - (math.pi / 2 - params["angle"]) % math.pi
        return params


def anisotropic_parts(kernel: Kernel) -> list[Anisotropic]:
    """The `Anisotropic` kernels that this one is built from."""
    return [part for part in parts_of(kernel) if isinstance(part, Anisotropic)]
