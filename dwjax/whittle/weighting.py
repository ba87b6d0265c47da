"""The Fourier transform of a weighted field, and the mean of its square."""

import math
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax._runtime.types import Cells, Shape
from dwjax.data.grid import Grid
from dwjax.spatial.circulant import full_size
from dwjax.spatial.fourier import HalfSpectrum, irfftn, power, rfftn
from dwjax.spatial.lag_table import from_periodic, halve_first_row, split_blocks

ROUNDING = 16 * sys.float_info.epsilon  # the relative error allowed for a sum and its FFT
_STRIDE = 4  # rows of lags to skip in estimating the rounding error


class Weighting(eqx.Module):
    """The linear map x ↦ FFT(g x).

    Attributes:
        weights: g, the mask times the taper.
        scale: (2π)^-d |δ| / Σg², which turns a squared transform into a periodogram.
        lag_weights: The blocks of `scale` · Σ_s g_s g_(s+u), with the first row halved.
    """

    weights: Array
    scale: Array
    lag_weights: list[Array]

    @classmethod
    def of(cls, grid: Grid, weights: Array) -> "Weighting":
        """The map for these weights."""
        scale = math.prod(step / (2 * math.pi) for step in grid.spacing) / jnp.sum(weights**2)
        spectrum = power(rfftn(weights, full_size(grid.shape)))
        return cls(weights, scale, _lag_weights(spectrum, scale, grid.shape))

    def paired_with(self, other: "Weighting") -> "Weighting":
        """The weighting for the cross-periodogram of this variable and another."""
        shape, scale = self.weights.shape, jnp.sqrt(self.scale * other.scale)
        ours, theirs = (rfftn(each.weights, full_size(shape)) for each in (self, other))
        return Weighting(self.weights, scale, _lag_weights(ours * theirs.conj(), scale, shape))

    def transform(self, values: Cells) -> HalfSpectrum:
        """FFT(g x)."""
        return rfftn(self.weights * values)

    def adjoint(self, spectrum: HalfSpectrum) -> Array:
        """The transpose of `transform`, as a map from the full spectrum."""
        return self.weights.size * self.weights * irfftn(spectrum, self.weights.shape)

    def expected(self, blocks: list[Array]) -> tuple[HalfSpectrum, Array]:
        """Ī for the covariance with these blocks of lags, and the level of its rounding error."""
        half, rounding = self.one_sided(blocks)
        return 2 * half.real, rounding

    def of_errors(self, variances: Array) -> Array:
        """Ī of independent errors with these variances, which is the same at every frequency."""
        return self.scale * jnp.sum(self.weights**2 * variances)

    def one_sided(self, blocks: list[Array]) -> tuple[HalfSpectrum, Array]:
        """The same, summed over just the half of the lags that a table holds."""
        folded, rounding = _fold(blocks, self.lag_weights)
        return rfftn(folded), rounding

    def one_sided_entry(self, table: Array, transposed: Array) -> tuple[HalfSpectrum, Array]:
        """`one_sided` for an entry of a cross table."""
        return self.one_sided(split_blocks(table))


def _lag_weights(spectrum: HalfSpectrum, scale: Array, shape: Shape) -> list[Array]:
    overlaps = from_periodic(irfftn(spectrum, full_size(shape)), shape)
    return split_blocks(scale * halve_first_row(overlaps))


def _fold(blocks: list[Array], weights: list[Array]) -> tuple[Array, Array]:
    """The weighted sum of a lag table's blocks, and the rounding error of its transform.

    Lags a whole grid apart have the same phase, so one FFT of the grid's size serves them all.
    """
    terms = [block * weight for block, weight in zip(blocks, weights, strict=True)]
    # The rounding error is estimated from a sample of the terms. Using the table a second time here
    # also makes XLA store it, instead of evaluating the kernel again for each mirror image.
    sample = jnp.abs(jax.lax.stop_gradient(blocks[-1][::_STRIDE])) * weights[-1][::_STRIDE]
    return sum(terms[1:], terms[0]), ROUNDING * 2 * len(blocks) * _STRIDE * sample.sum()
