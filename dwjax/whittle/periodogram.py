"""The periodogram and its expectation, on the full spectrum."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import Cells
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid, JointGrid
from dwjax.data.kinds import as_gridded
from dwjax.data.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.variables import GridLike, errors_of, grid_for
from dwjax.spatial.fourier import full_spectrum
from dwjax.spatial.hermitian import unpacked
from dwjax.whittle.joint_window import JointWindow, window_for
from dwjax.whittle.taper import Taper
from dwjax.whittle.window import Window


def periodogram(
    field: Field | Fields | ArrayLike, taper: Taper = None, *, trend: TrendLike = None
) -> Array:
    """I(ω) = (2π)^-d |δ| / Σg² · |Σ g x exp(-iω·s)|², in `fftn` order.

    With a `trend`, x is the least-squares residual. For `Fields`, two more axes at the end hold
    the Hermitian matrix J Jᴴ, where |J_i|² is variable i's own periodogram.
    """
    require_float64()
    field = as_gridded(field)
    window = window_for(field.grid, taper, field.resolve_trend(trend).trend)
    return _periodogram(window, field.values)


def expected_periodogram(
    kernel: Kernel, grid: GridLike, taper: Taper = None, *, trend: Trend = None
) -> Array:
    """Ī(ω), the exact mean of `periodogram` for a field with this kernel, in `fftn` order.

    For several variables, `grid` is one for them all, a list of them, or `fields.grid`. A `Field`
    or `Fields` in its place brings its known errors too.
    """
    require_float64()
    require_complete(require_kernel(kernel))
    window = window_for(grid_for(kernel, grid), taper, trend, errors=errors_of(grid))
    return full_expected_periodogram(window, kernel)


@stage()
def _periodogram(window: Window | JointWindow, values: Cells) -> Array:
    return _in_full(window.periodogram(values), window.grid)


@stage(debuggable=True)
def full_expected_periodogram(window: Window | JointWindow, kernel: Kernel) -> Array:
    """Ī through a window that is already made."""
    return _in_full(window.expected_periodogram(kernel), window.grid)


def _in_full(half: Array, grid: Grid) -> Array:
    if not isinstance(grid, JointGrid):
        return full_spectrum(half, grid.shape)
    return jnp.moveaxis(full_spectrum(unpacked(half), grid.shape), (0, 1), (-2, -1))
