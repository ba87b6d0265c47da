"""Kernels for space and time. A lag is (t, h): time first, and then the part in space."""

import math
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from dwjax.data.observations import Observations
from dwjax.kernels.base import Kernel, Value, has_part, require_kernel
from dwjax.kernels.isotropic import Matern, with_closed_form
from dwjax.kernels.parameters import declared, parameter

SomeData = TypeVar("SomeData", bound=Observations)


class SpaceTime(Kernel):
    """A kernel that takes axis 0 for time."""


def ordered_for(data: SomeData, kernel: Kernel) -> SomeData:
    """The data, with the axes of their lags in the order that this kernel takes them.

    The columns of points stay as they are. Only what the kernel sees of them changes.
    """
    return data.with_time_first(has_part(kernel, SpaceTime))


class Gneiting(SpaceTime):
    """σ² ψ^(-d/2) M(|h| / ψ^(β/2)), with ψ = 1 + |t / τ|^(2α), after Gneiting (2002).

    M is the Matérn correlation with `rho` and `nu`, and d is the number of axes in space.

    Args:
        rho: The range in space.
        sigma: The amplitude.
        nu: The smoothness in space.
        timescale: τ, the range in time.
        alpha: The smoothness in time, above 0 and up to 1.
        beta: From 0 to 1. At 0 the kernel is a product of one in time and one in space. Above
            that, small features die away sooner than large ones.
    """

    rho: Value = declared("length", along="space")
    sigma: Value = parameter("amplitude")
    nu: Value = parameter("smoothness")
    timescale: Value = declared("length", along="time")
    alpha: Value = declared("other", upper=1.0, ends=(1.0,))
    beta: Value = declared("other", upper=1.0, ends=(0.0, 1.0))
    even: ClassVar[bool] = True

    def __init__(
        self,
        rho: Value = None,
        sigma: Value = None,
        nu: Value = None,
        timescale: Value = None,
        alpha: Value = None,
        beta: Value = None,
    ) -> None:
        self.rho, self.sigma, self.nu = rho, sigma, with_closed_form(nu)
        self.timescale, self.alpha, self.beta = timescale, alpha, beta

    def covariance(self, lags: Array) -> Array:
        if lags.shape[-1] < 2:
            raise ValueError("Gneiting needs time and at least one axis in space.")
        time, space = lags[..., 0], lags[..., 1:]
        scaled = jnp.abs(jnp.where(time == 0, 1, time)) / self.timescale
        psi = 1 + jnp.where(time == 0, 0, scaled ** (2 * self.alpha))
        shrunk = space * psi[..., None] ** (-self.beta / 2)
        in_space = Matern(self.rho, self.sigma, self.nu).covariance(shrunk)
        return in_space * psi ** (-space.shape[-1] / 2)


class Advected(SpaceTime):
    """k(t, h - v t): a field that is carried along at the velocity v while it changes.

    Args:
        kernel: k, the covariance that an observer who moves with the flow would see. It takes
            time too, as `Gneiting` does, or `Anisotropic` with a range for every axis.
        velocity: One component for each axis in space, each a number or `None`, in the spacing's
            units of distance per unit of time. A positive one moves features towards higher
            indices. Results call them `velocity_0` (along axis 1), `velocity_1` and so on. For
            points they follow the columns other than time, and are positive towards higher values.
    """

    kernel: Kernel
    velocity: tuple[Value, ...] = declared("velocity", per="axis", lower=-math.inf)

    def __init__(self, kernel: Kernel, velocity: Sequence[Value] = (None, None)) -> None:
        if not hasattr(velocity, "__len__"):
            raise TypeError(
                f"velocity has a component for each axis in space, as in (0, None), not {velocity}."
            )
        self.kernel, self.velocity = require_kernel(kernel, batched=True), tuple(velocity)

    def covariance(self, lags: Array) -> Array:
        if lags.shape[-1] != len(self.velocity) + 1:
            raise ValueError(
                f"The velocity has {len(self.velocity)} component(s), and after time the grid has "
                f"{lags.shape[-1] - 1} axes. Give one for each, as in "
                f"velocity={(None,) * (lags.shape[-1] - 1)}."
            )
        time = lags[..., 0]
        moved = [lags[..., axis] - speed * time for axis, speed in enumerate(self.velocity, 1)]
        return self.kernel.covariance(jnp.stack([time, *moved], axis=-1))
