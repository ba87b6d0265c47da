"""The error of converting between a covariance and a spectral density with a finite sum."""

import jax.numpy as jnp
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel
from dwjax.linalg.lag_table import lag_table, lag_zero, restricted
from dwjax.runtime.compilation import stage
from dwjax.spectral.density import aliased_density

_WORTH_REPORTING = 1e-3


def truncation_problems(kernel: Kernel, grid: Grid, *, density: bool = False) -> list[str]:
    """Say so if a covariance found from a density, or a density found from one, is inaccurate.

    Either sum is repeated for a grid twice as large, which reaches twice as far.
    """
    if not (density or has_part(kernel, SpectralKernel)):
        return []
    error = float(_change_on_doubling(density, kernel, grid))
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
