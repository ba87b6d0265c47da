"""How a field is seen: through a mask and a taper, with a trend projected out."""

import math
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.domain.taper import Taper, taper_weights
from dwjax.domain.trend import Trend, remove_trend, trend_basis
from dwjax.kernels import lattice
from dwjax.kernels.base import Kernel
from dwjax.kernels.lattice import irfftn, rfftn

# Below this share of white noise's power, a frequency has been wiped out by the projection.
_WIPED_OUT = 1e-6
_ROUNDING = 16 * sys.float_info.epsilon
_STRIDE = 4  # rows of lags to skip in estimating the rounding error
_LARGE_GRID, _STRIPS = 2**19, 4


class Window(eqx.Module):
    """The linear map x ↦ FFT(g (1 - QQᵀ) x), and its second moments. Spectra are half spectra.

    Attributes:
        grid: The lattice.
        weights: g, the mask times the taper.
        scale: (2π)^-d |δ| / Σg², which turns a squared transform into a periodogram.
        lag_weights: The blocks of `scale` · Σ_s g_s g_(s+u), with the first row halved.
        basis: Q, an orthonormal basis of the trend, with shape `(k, *grid.shape)`.
        basis_transforms: FFT(g q) for each column q.
        padded_basis_transforms: FFT(q) at twice the size, where a product with Σ does not wrap.
    """

    grid: Grid
    weights: Array
    scale: Array
    lag_weights: list[Array]
    basis: Array
    basis_transforms: Array
    padded_basis_transforms: Array

    def transform(self, values: Array) -> Array:
        """The Fourier transform of the tapered residuals. Unobserved cells are never read."""
        return rfftn(self.weights * remove_trend(values, self.grid.mask, self.basis))

    def adjoint(self, spectrum: Array) -> Array:
        """The transpose of `transform`, as a map from the full spectrum."""
        values = self.grid.size * self.weights * irfftn(spectrum, self.grid.shape)
        return remove_trend(values, self.grid.mask, self.basis)

    def periodogram(self, values: Array) -> Array:
        """I, of the residuals."""
        return self.scale * _power(self.transform(values))

    def expected_periodogram(self, kernel: Kernel) -> Array:
        """Ī, of the residuals: the expectation of `periodogram` under this kernel."""
        return self.expected_and_rounding(kernel)[0]

    def expected_and_rounding(self, kernel: Kernel, *, lean: bool = False) -> tuple[Array, Array]:
        """Ī, and the level below which it is lost in rounding.

        `lean` asks for the way that suits reverse-mode differentiation, where there is one.
        """
        shape, spacing = self.grid.shape, self.grid.spacing
        if lean and self.grid.size >= _LARGE_GRID and kernel.is_even() and not len(self.basis):
            folded, rounding = self._fold_in_strips(kernel)
            return 2 * rfftn(folded).real, rounding
        blocks = kernel.lag_blocks(shape, spacing)
        folded, rounding = _fold(blocks, self.lag_weights)
        lost = self._lost_to_trend(lattice.join_blocks(blocks)) if len(self.basis) else 0
        return 2 * rfftn(folded).real - lost, rounding

    def expected_without_trend(self, table: Array) -> Array:
        """Ī before the projection, for a covariance given by its lag table."""
        return 2 * rfftn(_fold(lattice.split_blocks(table), self.lag_weights)[0]).real

    def surviving_frequencies(self) -> Array:
        """False where the projection leaves nothing, as at frequency zero once a mean is gone."""
        return _power(self.basis_transforms).sum(0) < (1 - _WIPED_OUT) * jnp.sum(self.weights**2)

    def _fold_in_strips(self, kernel: Kernel) -> tuple[Array, Array]:
        """`_fold`, with the kernel evaluated again in the gradient rather than stored.

        That more than halves the gradient's memory, and with it the time that a CPU spends
        mapping fresh pages.
        """
        shape = self.grid.shape
        strips = math.gcd(shape[0], _STRIPS)

        @jax.checkpoint
        def fold_strip(strip: tuple[Array, list[Array]]) -> tuple[Array, Array]:
            rows, weights = strip
            return _fold(
                lattice.tabulate_even(kernel.covariance, shape, self.grid.spacing, rows), weights
            )

        whole = (jnp.arange(shape[0]), self.lag_weights)
        cut = jax.tree.map(lambda array: array.reshape(strips, -1, *array.shape[1:]), whole)
        folded, rounding = jax.lax.map(fold_strip, cut)
        return folded.reshape(shape), rounding.sum()

    def _lost_to_trend(self, table: Array) -> Array:
        """The periodogram of Σ - (1 - QQᵀ) Σ (1 - QQᵀ) = QRᵀ + RQᵀ, with R = (1 - QQᵀ/2) Σ Q."""
        padded = tuple(2 * size for size in self.grid.shape)
        first_column = jnp.fft.ifftshift(lattice.halve_first_row(table), range(1, table.ndim))
        eigenvalues = 2 * rfftn(first_column, padded).real

        def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            transform, padded_transform = column
            product = lattice.crop(irfftn(eigenvalues * padded_transform, padded), self.grid.shape)
            remainder = (product + remove_trend(product, self.grid.mask, self.basis)) / 2
            return total + (rfftn(self.weights * remainder) * transform.conj()).real, None

        columns = (self.basis_transforms, self.padded_basis_transforms)
        total, _ = jax.lax.scan(add_column, jnp.zeros(self.basis_transforms.shape[1:]), columns)
        return 2 * self.scale * total


def make_window(grid: Grid, taper: Taper = None, trend: Trend = None, basis: Any = None) -> Window:
    """The window for a grid, a taper, and a trend or the basis already made from it."""
    basis = trend_basis(grid, trend) if basis is None else basis
    return _build(grid, taper_weights(grid, taper), basis)


@jax.jit
def _build(grid: Grid, weights: Array, basis: Array) -> Window:
    padded = tuple(2 * size for size in grid.shape)
    scale = math.prod(step / (2 * math.pi) for step in grid.spacing) / jnp.sum(weights**2)
    overlaps = lattice.at_lags(irfftn(_power(rfftn(weights, padded)), padded), grid.shape)
    return Window(
        grid=grid,
        weights=weights,
        scale=scale,
        lag_weights=lattice.split_blocks(scale * lattice.halve_first_row(overlaps)),
        basis=basis,
        basis_transforms=jax.lax.map(lambda column: rfftn(weights * column), basis),
        padded_basis_transforms=jax.lax.map(lambda column: rfftn(column, padded), basis),
    )


def _fold(blocks: list[Array], weights: list[Array]) -> tuple[Array, Array]:
    """The weighted sum of a lag table's blocks, and the rounding error of its transform.

    Lags a whole grid apart have the same phase, so one FFT of the grid's size serves them all.
    """
    terms = [block * weight for block, weight in zip(blocks, weights, strict=True)]
    # As a second user of the table, this also stops XLA evaluating it anew for each mirror image.
    sample = jnp.abs(jax.lax.stop_gradient(blocks[-1][::_STRIDE])) * weights[-1][::_STRIDE]
    return sum(terms[1:], terms[0]), _ROUNDING * 2 * len(blocks) * _STRIDE * sample.sum()


def _power(transform: Any) -> Array:
    return transform.real**2 + transform.imag**2
