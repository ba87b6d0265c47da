"""The spectral density of a field on a lattice, and the error of finding it with a finite sum."""

import math

import jax.numpy as jnp
from jax import Array

from dwjax._runtime.checks import is_concrete, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import Scalar, Shape, Spacing
from dwjax.data.grid import Grid
from dwjax.kernels.base import Kernel, Sum, has_part
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.spectral import SpectralKernel, WithDensity
from dwjax.spatial.circulant import periodic_spectrum
from dwjax.spatial.fourier import HalfSpectrum, half_shape
from dwjax.spatial.lag_table import aliased, lag_table, lag_zero, restricted

_PERIODS = 4  # grid lengths over which a covariance is summed; more allow longer ranges, at a cost


def aliased_density(kernel: Kernel, shape: Shape, spacing: Spacing) -> HalfSpectrum:
    """Σ_k f(ω + 2πk/δ). With no formula for f, sum the covariance over 4 grid lengths."""
    scale = math.prod(step / (2 * math.pi) for step in spacing)
    if isinstance(kernel, Sum):
        first, *others = (aliased_density(part, shape, spacing) for part in kernel.parts)
        return sum(others, first)
    if isinstance(kernel, Nugget):
        return jnp.full(half_shape(shape), scale * kernel.variance)
    if isinstance(kernel, WithDensity):
        return aliased(kernel.spectral_density, shape, spacing)
    table = lag_table(kernel, tuple(_PERIODS * size for size in shape), spacing)
    return scale * periodic_spectrum(table, shape)


# The error of converting between a covariance and a spectral density with a finite sum.

_WORTH_REPORTING = 1e-3  # a smaller limit would refuse ranges that the sum handles well enough


def truncation_problems(kernel: Kernel, grid: Grid, *, density: bool = False) -> list[str]:
    """Say so if a covariance found from a density, or a density found from one, is inaccurate."""
    return _problems(float(_truncation_error(kernel, grid, density)), density)


def checked_for_truncation(
    value: Array, kernel: Kernel, grid: Grid, *, density: bool = False
) -> Array:
    """A log likelihood, with a warning if it has such an error. Traced, it is then NaN."""
    error = _truncation_error(kernel, grid, density)
    if is_concrete(error):
        warn(_problems(float(error), density))
        return value
    # Multiplying, unlike `where`, makes the gradient NaN too.
    return value * jnp.where(error > _WORTH_REPORTING, jnp.nan, 1)


def _truncation_error(kernel: Kernel, grid: Grid, density: bool) -> Scalar:
    """The change when the finite sum is repeated for a grid twice as large, if there is one."""
    if density:
        parts = kernel.parts if isinstance(kernel, Sum) else (kernel,)
        is_summed = not all(isinstance(part, Nugget | WithDensity) for part in parts)
    else:
        is_summed = has_part(kernel, SpectralKernel)
    return _change_on_doubling(density, kernel, grid) if is_summed else 0.0


def _problems(error: float, density: bool) -> list[str]:
    if error <= _WORTH_REPORTING:
        return []
    what, unit = ("spectral density", "itself") if density else ("covariance", "the variance")
    return [
        f"The kernel has not died away within three lengths of the grid, so its {what} is off by "
        f"about {error:.2g} of {unit}. Use a shorter range, or a kernel given by its covariance "
        "with DebiasedWhittle."
    ]


@stage(static=1)
def _change_on_doubling(density: bool, kernel: Kernel, grid: Grid) -> Array:
    doubled = tuple(2 * size for size in grid.shape)
    if density:
        first = aliased_density(kernel, grid.shape, grid.spacing)
        second = aliased_density(kernel, doubled, grid.spacing)[(slice(None, None, 2),) * grid.ndim]
        return jnp.max(jnp.abs(first / second - 1))
    first, second = (lag_table(kernel, shape, grid.spacing) for shape in (grid.shape, doubled))
    return jnp.max(jnp.abs(first - restricted(second, grid.shape))) / second[lag_zero(second)]
