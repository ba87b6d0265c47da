"""Circulant embedding: the covariance matrix of a grid as a corner of a periodic one."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.keys import complex_normal
from dwjax._runtime.memory import device_memory
from dwjax._runtime.types import Shape
from dwjax.data.grid import Grid
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial import hermitian
from dwjax.spatial.circulant import (
    BlockCirculant,
    Circulant,
    cross_spectra,
    each_entry,
    full_size,
    periodic_spectrum,
)
from dwjax.spatial.fourier import HalfSpectrum, crop, fast_size, fftn, full_spectrum, multiplicity
from dwjax.spatial.lag_table import (
    LagTable,
    along_axis,
    as_cross_table,
    correlations,
    cross_table,
    grid_shape,
    lag_table,
    table_lags,
)

# Each size of embedding needs its own compiled programs, so sizes come from these short lists of
# multiples of the grid's size.
_TIGHT_FACTORS = (1.125, 1.25, 1.5)
_GROWN_FACTORS = (3, 4, 6, 8, 12, 16)
_SMALL_GRID_FACTORS = (24, 32, 48, 64, 128)
# For a cut-off embedding they are multiples of the grid's diagonal, added to the grid.
_CUTOFF_FACTORS = (1.125, 1.5, 2, 3, 4, 6, 8)
_SMALL_GRID = 2**13  # cells; below this, a tight size saves less than its compilation costs
_MAX_GROWN_CELLS = 2**26  # no embedding grows beyond this, to bound time and memory
_MAX_SMALL_GRID_CELLS = 2**22  # the same, for the largest factors
_BYTES_PER_CELL = 96  # about the working memory of a draw, for each cell of the embedding
# A tight embedding wraps around, and may correlate opposite edges of the grid by up to this much.
_NEGLIGIBLE_CORRELATION = 1e-5
# The share of negative eigenvalues that may be set to zero. The limit is far stricter, because that
# acts as a nugget, and even a tiny nugget changes a smooth kernel's spectrum.
_NEGLIGIBLE_SHARE = 1e-10
WORTH_REPORTING = 1e-6  # a smaller error in the covariance, over the variance, gets no warning


class Draws(eqx.Module):
    """Gaussian fields on a grid, from a root of an embedding's eigenvalues at all frequencies."""

    root: Array
    shape: Shape = eqx.field(static=True)

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return _BYTES_PER_CELL * self.root.size

    def sample_pair(self, key: Array) -> Array:
        """Two independent fields, or stacks of variables, from one array of complex noise."""
        if self.root.ndim == len(self.shape):
            both = crop(fftn(self.root * complex_normal(key, self.root.shape)), self.shape)
        else:
            spectra = hermitian.times(self.root, complex_normal(key, self.root.shape[1:]))
            both = jax.lax.map(lambda spectrum: crop(fftn(spectrum), self.shape), spectra)
        return jnp.stack([both.real, both.imag])


class Embedding(Circulant):
    """A circulant that holds a grid's covariance, used to draw fields."""

    @property
    def working_bytes(self) -> int:
        """About the memory that filtering one array of noise takes."""
        return _BYTES_PER_CELL * math.prod(self.size)

    def filter(self, noise: Array, signs: HalfSpectrum) -> Array:
        """Two real fields from one array of complex noise, filtered by `signs` √|Λ|."""
        amplitudes = signs * jnp.sqrt(jnp.abs(self.eigenvalues) / math.prod(self.size))
        both = crop(fftn(full_spectrum(amplitudes, self.size) * noise), self.shape)
        return jnp.stack([both.real, both.imag])

    def draws(self) -> Draws:
        """Where fields come from. Negative eigenvalues count as zero."""
        root = jnp.sqrt(jnp.maximum(self.eigenvalues, 0) / math.prod(self.size))
        return Draws(full_spectrum(root, self.size), self.shape)

    def negative_share(self) -> Array:
        """The most that dropping negative eigenvalues changes a covariance, over the variance."""
        counted = multiplicity(self.size) * self.eigenvalues
        return jnp.abs(counted.clip(max=0).sum()) / counted.sum()


class JointEmbedding(BlockCirculant, Embedding):
    """The same for several variables, which each draw stacks."""

    @property
    def working_bytes(self) -> int:
        return _BYTES_PER_CELL * math.prod(self.size) * len(self.eigenvalues) ** 2 // 2

    def draws(self) -> Draws:
        root = hermitian.clipped_root(self.eigenvalues / math.prod(self.size))
        # A forward transform reverses the lags, and the conjugate turns them back.
        return Draws(full_spectrum(root.conj(), self.size), self.shape)

    def negative_share(self) -> Array:
        root, counts = hermitian.clipped_root(self.eigenvalues), multiplicity(self.size)[None, None]
        changes = jnp.abs(hermitian.product(root, hermitian.adjoint(root)) - self.eigenvalues)
        change, total = (
            jnp.sum(counts * x, tuple(range(2, x.ndim))) for x in (changes, self.eigenvalues.real)
        )
        return jnp.max(change / jnp.sqrt(jnp.outer(jnp.diag(total), jnp.diag(total))))


@jax.tree_util.register_static
class EmbeddingPlan(NamedTuple):
    """How to embed a kernel: the period, and a way to cut its covariance off, if any."""

    size: Shape
    cut_off: Callable[[LagTable, Shape, Shape], HalfSpectrum] | None = None

    def __call__(self, kernel: Kernel, grid: Grid) -> Embedding:
        if self.cut_off is None:
            return embed(kernel, grid, self.size)
        reach = tuple(m - n for m, n in zip(self.size, grid.shape, strict=True))
        table, cut_off = lag_table(kernel, reach, grid.spacing), self.cut_off
        if table.ndim == grid.ndim:
            return Embedding(cut_off(table, grid.shape, self.size), self.size, grid.shape)

        def even_part(entry: LagTable) -> HalfSpectrum:
            sign = jnp.where(entry.sum() < 0, -1, 1)
            return sign * cut_off(sign * entry, grid.shape, self.size)

        # Only the even part of each cross-covariance is cut off. Entries that are multiples of one
        # another, as a `Coregional`'s are, remain so.
        even = each_entry(even_part, (table + table.swapaxes(0, 1)) / 2)
        odd = cross_spectra(table, self.size).imag
        return JointEmbedding(jax.lax.complex(even, odd), self.size, grid.shape)


class SamplingEmbedding(NamedTuple):
    """An embedding to draw from, and the most by which any covariance of the draws is off."""

    embedding: Embedding
    error: float  # relative to the variance

    def source(self) -> Draws:
        """The source of draws, whose square root of the eigenvalues is computed once."""
        return _draws_of(self.embedding)

    def problems(self) -> list[str]:
        """What a user should be told about fields drawn from it."""
        if self.error <= WORTH_REPORTING:
            return []
        return [
            f"No circulant embedding up to size {self.embedding.size} is valid for "
            f"this kernel, so simulated covariances are off by up to {self.error:.2g} of the "
            "variance. The range is long for this grid: use a shorter one, or a larger grid."
        ]


def sampling_embedding(kernel: Kernel, grid: Grid) -> SamplingEmbedding:
    """The smallest embedding tried that has no negative eigenvalues, or else the best one.

    Each one is exact on the grid's lags, so the only error is from dropping negative eigenvalues.
    """
    best = None
    for recipe in _recipes(kernel, grid):
        embedding, share = _embed_and_judge(recipe, kernel, grid)
        error = float(share)
        if not np.isfinite(error) and best is None:
            raise ValueError(f"{kernel!r} is not finite at every lag, or has no variance.")
        if best is None or error < best.error:
            best = SamplingEmbedding(embedding, error)
        if error <= _NEGLIGIBLE_SHARE:
            break
    assert best is not None
    return best


def embed(kernel: Kernel, grid: Grid, size: Shape) -> Embedding:
    """The embedding with this even size. At `full_size` it is exact for any kernel."""
    table = lag_table(kernel, (size[0] // 2 + 1, *(m // 2 for m in size[1:])), grid.spacing)
    # The last row, like the first, is its own mirror image.
    if table.ndim == grid.ndim:
        return Embedding(periodic_spectrum(table.at[-1].multiply(0.5), size), size, grid.shape)
    return JointEmbedding(cross_spectra(table.at[:, :, -1].multiply(0.5), size), size, grid.shape)


def tight_size(kernel: Kernel, grid: Grid) -> Shape:
    """The smallest listed size that pads the grid by the lag at which correlation dies out."""
    if grid.size > _SMALL_GRID:
        reach = np.asarray(_reach(kernel, grid))
        for factor in _TIGHT_FACTORS:
            size = tuple(fast_size(factor * cells) for cells in grid.shape)
            if np.all(np.subtract(size, grid.shape) >= reach):
                return size
    return full_size(grid.shape)


def _recipes(kernel: Kernel, grid: Grid) -> Iterator[EmbeddingPlan]:
    """The embeddings to try, from the smallest to the largest."""
    yield from map(EmbeddingPlan, dict.fromkeys([tight_size(kernel, grid), full_size(grid.shape)]))
    limit = min(_MAX_GROWN_CELLS, device_memory() // (2 * _BYTES_PER_CELL)) // len(grid.each) ** 2
    plain = set(_grown_sizes(grid.shape, _GROWN_FACTORS, limit))
    plain |= set(_grown_sizes(grid.shape, _SMALL_GRID_FACTORS, min(limit, _MAX_SMALL_GRID_CELLS)))
    cut = set(_cutoff_sizes(kernel, grid, limit))
    for size in sorted(plain | cut, key=lambda size: (math.prod(size), size)):
        if size in plain:
            yield EmbeddingPlan(size)
        if size in cut:
            yield from (EmbeddingPlan(size, method) for method in (flattened, faded))


def _grown_sizes(shape: Shape, factors: tuple[int, ...], limit: int) -> Iterator[Shape]:
    for factor in factors:
        # A long range needs the same period along every axis, so short axes are padded the most.
        cells = factor * math.prod(shape) ** (1 / len(shape))
        size = tuple(fast_size(max(2 * n, cells if n > 1 else 0)) for n in shape)
        if math.prod(size) <= limit:
            yield size


def _cutoff_sizes(kernel: Kernel, grid: Grid, limit: int) -> Iterator[Shape]:
    # A spectral kernel's table costs 4^d times its size, and is not accurate at such ranges.
    if grid.size == 1 or has_part(kernel, SpectralKernel):
        return
    lags = enclosing_lags(
        correlations(cross_table(kernel, grid.shape, grid.spacing)).trace(), grid.shape
    )
    for factor in _CUTOFF_FACTORS:
        size = tuple(fast_size(cells) for cells in grid.shape + factor * lags)
        if math.prod(size) <= limit:
            yield size


@stage()
def _embed_and_judge(recipe: EmbeddingPlan, kernel: Kernel, grid: Grid) -> tuple[Embedding, Array]:
    embedding = recipe(kernel, grid)
    return embedding, embedding.negative_share()


@stage()
def _draws_of(embedding: Embedding) -> Draws:
    return embedding.draws()


@stage()
def _reach(kernel: Kernel, grid: Grid) -> Array:
    """Along each axis, the longest lag in cells at which the correlation is not negligible."""
    table = as_cross_table(lag_table(kernel, grid.shape, grid.spacing), grid.ndim)
    matters = jnp.any(jnp.abs(correlations(table)) > _NEGLIGIBLE_CORRELATION, axis=(0, 1))
    reach = []
    for axis, lags in enumerate(table_lags(grid.shape)):
        others = tuple(other for other in range(grid.ndim) if other != axis)
        reach.append(jnp.max(jnp.where(matters.any(others), np.abs(lags), 0)))
    return jnp.stack(reach)


# Cut-off embeddings, for ranges too long for the plain one (after Gneiting and others, 2006).
#
# The covariance is kept on the grid's own lags and brought to a constant beyond them. What is left
# without the constant has bounded support, so it can be made periodic, and the constant goes back
# in as the eigenvalue at frequency zero. Nothing promises that the eigenvalues come out positive:
# the caller checks them.

_BISECTIONS = 30  # they find the constant to about 1e-9 of the variance


def flattened(table: LagTable, shape: Shape, size: Shape) -> HalfSpectrum:
    """The eigenvalues after the covariance is levelled off beyond the grid's own lags.

    Covariances smaller than any on the grid are mapped along a parabola to a constant. The map acts
    on the covariance and not on the lag, so it follows the kernel's contours, whatever their shape.
    It suits rough kernels, at any range. If the embedding leaves no room, the table is unchanged.

    Args:
        table: The lag table for `size - shape`, beyond which a lag would wrap onto the grid's own.
        shape: The shape of the grid.
        size: The shape of the embedding.
    """
    used, outermost = jnp.ones(table.shape, bool), jnp.zeros(table.shape, bool)
    for lag, cells, longest in zip(_lags(table), shape, grid_shape(table), strict=True):
        used &= lag < cells
        outermost |= (lag >= longest - 1) & (cells > 1)
    top, floor = jnp.where(used, table, jnp.inf).min(), jnp.where(outermost, table, -jnp.inf).max()
    constant = jnp.where(floor < top, (top + floor) / 2, 0)
    bent = jnp.maximum(table - floor, 0) ** 2 / (2 * (top - floor))
    eigenvalues = periodic_spectrum(
        jnp.where((table >= top) | (floor >= top), table - constant, bent), size
    )
    return _plus_constant(eigenvalues, constant, size)


def faded(table: LagTable, shape: Shape, size: Shape) -> HalfSpectrum:
    """The eigenvalues after the covariance is blended into a constant beyond the grid's lags.

    The blend has three continuous derivatives, which smooth kernels need, and the constant is the
    one that minimises the negative eigenvalues. The arguments are those of `flattened`. The result
    is NaN if the embedding leaves no room for the blend.
    """
    reach = grid_shape(table)
    radius = jnp.sqrt(sum((lag / n) ** 2 for lag, n in zip(_lags(table), reach, strict=True)))
    inner = np.linalg.norm((np.array(shape) - 1) / reach)
    progress = jnp.clip((radius - inner) / (1 - inner if inner < 1 else np.nan), 0, 1)
    window = 1 - progress**4 * (35 - progress * (84 - progress * (70 - 20 * progress)))
    windowed = periodic_spectrum(table * window, size)
    per_constant = _plus_constant(-periodic_spectrum(window, size), jnp.ones(()), size)

    # The size of the negative eigenvalues' sum is convex in the constant, so bisect on its slope.
    def bisect(_: Array, bounds: Array) -> Array:
        constant = bounds.mean()
        slope = jnp.sum(
            multiplicity(size) * per_constant * (windowed + constant * per_constant < 0)
        )
        return jnp.where(jnp.stack([slope >= 0, slope <= 0]), constant, bounds)

    bounds = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.array([-1, 1]) * table.max())
    return windowed + bounds.mean() * per_constant


def enclosing_lags(table: np.ndarray, shape: Shape) -> np.ndarray:
    """About how many cells, along each axis, the contour through the grid's longest lag spans.

    The kernel's anisotropy is rounded to half octaves, so that similar kernels get the same sizes.
    """
    axes = np.flatnonzero(np.greater(shape, 1))
    profiles = [np.minimum.accumulate(along_axis(table, int(axis))) for axis in axes]
    level = max(profile[-1] for profile in profiles)
    ranges = np.maximum([np.interp(-level, -p, np.arange(len(p))) for p in profiles], 0.5)
    stretch = 2 ** (np.round(2 * np.log2(ranges / ranges.max())) / 2)
    lags = np.zeros(len(shape))
    lags[axes] = stretch * np.linalg.norm(np.take(shape, axes) / stretch)
    return lags


def _lags(table: LagTable) -> list[Array]:
    sizes = (jnp.abs(lags) for lags in table_lags(grid_shape(table)))
    return jnp.meshgrid(*sizes, indexing="ij", sparse=True)


def _plus_constant(eigenvalues: HalfSpectrum, constant: Array, size: Shape) -> HalfSpectrum:
    return eigenvalues.at[(0,) * len(size)].add(constant * np.prod(size))
