"""The periodogram and its expectation, on the full spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.field import as_field
from dwjax.domain.grid import Grid, require_grid
from dwjax.domain.taper import Taper
from dwjax.domain.trend import Trend
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.runtime.checks import require_float64
from dwjax.spectral.window import Window, make_window


def periodogram(field: Any, taper: Taper = None, *, trend: Trend = None) -> Array:
    """I(ω) = (2π)^-d |δ| / Σg² · |Σ g x exp(-iω·s)|², in `fftn` order.

    With a `trend`, x is the least-squares residual.
    """
    require_float64()
    field = as_field(field)
    return _periodogram(make_window(field.grid, taper, trend), field.values)


def expected_periodogram(
    kernel: Kernel, grid: Grid, taper: Taper = None, *, trend: Trend = None
) -> Array:
    """Ī(ω), the exact mean of `periodogram` for a field with this kernel, in `fftn` order."""
    require_float64()
    require_complete(require_kernel(kernel))
    return _expected_periodogram(make_window(require_grid(grid), taper, trend), kernel)


def full_spectrum(half: Any, shape: tuple[int, ...]) -> Array:
    """All frequencies of a real, even spectrum, from its `rfftn` half."""
    missing = negated(half, range(len(shape) - 1))[..., (shape[-1] - 1) // 2 : 0 : -1]
    return jnp.concatenate([half, missing], axis=-1)


def negated(spectrum: Any, axes: range) -> Any:
    """The spectrum at -ω along these axes."""
    for axis in axes:
        spectrum = spectrum.take(-np.arange(spectrum.shape[axis]) % spectrum.shape[axis], axis)
    return spectrum


def multiplicity(shape: tuple[int, ...]) -> np.ndarray:
    """How many frequencies each one in the half spectrum stands for; broadcasts against it."""
    self_paired = 2 * np.arange(shape[-1] // 2 + 1) % shape[-1] == 0
    return np.where(self_paired, 1.0, 2.0).reshape((1,) * (len(shape) - 1) + (-1,))


@jax.jit
def _periodogram(window: Window, values: Array) -> Array:
    return full_spectrum(window.periodogram(values), window.grid.shape)


@jax.jit
def _expected_periodogram(window: Window, kernel: Kernel) -> Array:
    return full_spectrum(window.expected_periodogram(kernel), window.grid.shape)
