"""Ī for an even kernel on a large grid, at half the cost of the general way.

The weighted covariance, wrapped onto the grid, is real and symmetric, and so is its transform. So
half of its rows are transformed, and then half of the columns. Lags are laid out with the grid's
last axis first, which leaves only one transposition.
"""

import math
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel
from dwjax.linalg.fourier import HalfSpectrum, negated, rfftn
from dwjax.linalg.lag_table import split_blocks, table_lags, tabulate_even
from dwjax.runtime.types import Shape
from dwjax.spectral.weighting import ROUNDING, Weighting

_STRIP_CELLS = 2**18


class EvenWeighting(eqx.Module):
    """A `Weighting`'s lag weights, cut into strips of rows.

    A gradient evaluates each strip again rather than stores it. That more than halves its memory,
    and with it the time that a CPU spends mapping fresh pages.

    Attributes:
        rows: For each strip, lags -j, for some j up to half of the last axis, and then each n - j.
        lag_weights: The blocks at those lags.
    """

    rows: Array
    lag_weights: list[Array]

    @classmethod
    def of(cls, grid: Grid, weighting: Weighting) -> "EvenWeighting":
        """The same weights, rearranged."""
        shape, count = _last_first(grid.shape), grid.shape[-1] // 2 + 1
        each = math.ceil(count / math.ceil(grid.size / _STRIP_CELLS))
        near = np.arange(each * math.ceil(count / each)).reshape(-1, each)
        # The inverse transform that ends `expected` reverses these lags.
        rows = np.concatenate([-near, shape[0] - near], axis=1)
        table = weighting.overlaps()
        for axis, lags in enumerate([rows.ravel(), *table_lags(shape)[1:]], start=-1):
            table = jnp.take(table, lags % table.shape[axis], axis=axis, mode="clip")
        table = jnp.moveaxis(table, -1, 0)
        # Rows beyond the half only fill the last strip.
        needed = np.tile(near, 2) < count
        blocks = split_blocks(table * needed.reshape(-1, *(1,) * (grid.ndim - 1)))
        return cls(jnp.asarray(rows), [block.reshape(*rows.shape, *shape[1:]) for block in blocks])

    def expected(self, kernel: Kernel, grid: Grid) -> tuple[HalfSpectrum, Array]:
        """Ī, and the level of its rounding error."""
        shape, spacing = _last_first(grid.shape), _last_first(grid.spacing)

        def covariance(lags: Array) -> Array:
            axes = (*range(1, grid.ndim), 0)
            return kernel.covariance(jnp.stack([lags[..., axis] for axis in axes], axis=-1))

        @jax.checkpoint
        def fold_strip(strip: EvenWeighting) -> tuple[Array, Array]:
            blocks = tabulate_even(covariance, shape, spacing, jnp.abs(strip.rows))
            terms = map(jnp.multiply, blocks, strip.lag_weights)
            near, far = jnp.split(reduce(jnp.add, terms), 2)
            # As a second user of the table, this stops XLA evaluating it anew for each image.
            return near + far, blocks[-1][0].ravel() @ strip.lag_weights[-1][0].ravel()

        folded, some_terms = jax.lax.map(fold_strip, self)
        half = folded.reshape(-1, *shape[1:])[: shape[0] // 2 + 1]
        columns = jnp.moveaxis(jax.vmap(rfftn)(half), 0, -1)
        spectrum = jnp.fft.irfft(columns, shape[0])
        # Unless the kernel changes sign, the peak is the sum of the terms' sizes.
        largest = jnp.maximum(shape[0] * spectrum.max(), some_terms.max())
        expected = shape[0] * _halved_last(spectrum, grid.shape)
        return expected, ROUNDING * jax.lax.stop_gradient(largest)


def _last_first(each_axis: tuple) -> tuple:
    return (each_axis[-1], *each_axis[:-1])


def _halved_last(spectrum: Array, shape: Shape) -> HalfSpectrum:
    """A real, even spectrum's usual half, from its half along the last axis but one."""
    kept = shape[-1] // 2 + 1
    mirrored = negated(spectrum[..., (shape[-2] - 1) // 2 : 0 : -1, :], range(len(shape) - 2))
    mirrored = jnp.concatenate([mirrored[..., :1], mirrored[..., :-kept:-1]], axis=-1)
    return jnp.concatenate([spectrum[..., :kept], mirrored], axis=-2)
