"""A check on the two places where an infinite sum over lags is cut short."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels import lattice
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel

_WORTH_REPORTING = 1e-3


def truncation_problems(kernel: Kernel, grid: Grid, *, density: bool = False) -> list[str]:
    """Say so if a covariance found from a density, or a density found from one, is inaccurate.

    Either sum is repeated for a grid twice as large, which reaches twice as far.
    """
    if not (density or has_part(kernel, SpectralKernel)):
        return []
    error = float(_change_on_doubling(kernel, grid, density))
    if error <= _WORTH_REPORTING:
        return []
    what, unit = ("spectral density", "itself") if density else ("covariance", "the variance")
    return [
        f"The kernel has not died away within three lengths of the grid, so its {what} is off by "
        f"about {error:.2g} of {unit}. Use a shorter range, or a kernel given by its covariance "
        "with DebiasedWhittle."
    ]


@partial(jax.jit, static_argnums=2)
def _change_on_doubling(kernel: Kernel, grid: Grid, density: bool) -> Array:
    doubled = tuple(2 * size for size in grid.shape)
    if density:
        first = kernel.aliased_density(grid.shape, grid.spacing)
        second = kernel.aliased_density(doubled, grid.spacing)[(slice(None, None, 2),) * grid.ndim]
        return jnp.max(jnp.abs(first / second - 1))
    first, second = (kernel.lag_table(shape, grid.spacing) for shape in (grid.shape, doubled))
    inner = (slice(grid.shape[0]), *(slice(size, 3 * size) for size in grid.shape[1:]))
    return jnp.max(jnp.abs(first - second[inner])) / lattice.at_lag_zero(second)
