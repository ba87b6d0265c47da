"""The periodogram and its expectation, on the full spectrum."""

from jax import Array
from jax.typing import ArrayLike

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.field import Field, as_field
from dwjax.domain.grid import Grid, require_grid
from dwjax.domain.taper import Taper
from dwjax.domain.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.linalg.fourier import full_spectrum
from dwjax.runtime.checks import require_float64
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import Cells
from dwjax.spectral.window import Window, make_window


def periodogram(field: Field | ArrayLike, taper: Taper = None, *, trend: TrendLike = None) -> Array:
    """I(ω) = (2π)^-d |δ| / Σg² · |Σ g x exp(-iω·s)|², in `fftn` order.

    With a `trend`, x is the least-squares residual.
    """
    require_float64()
    field = as_field(field)
    return _periodogram(
        make_window(field.grid, taper, resolve_trend(field, trend).trend), field.values
    )


def expected_periodogram(
    kernel: Kernel, grid: Grid, taper: Taper = None, *, trend: Trend = None
) -> Array:
    """Ī(ω), the exact mean of `periodogram` for a field with this kernel, in `fftn` order."""
    require_float64()
    require_complete(require_kernel(kernel))
    return full_expected_periodogram(make_window(require_grid(grid), taper, trend), kernel)


@stage()
def _periodogram(window: Window, values: Cells) -> Array:
    return full_spectrum(window.periodogram(values), window.grid.shape)


@stage()
def full_expected_periodogram(window: Window, kernel: Kernel) -> Array:
    """Ī through a window that is already made."""
    return full_spectrum(window.expected_periodogram(kernel), window.grid.shape)
