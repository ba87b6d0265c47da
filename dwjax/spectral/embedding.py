"""Circulant embedding: the covariance matrix of a grid as a corner of a periodic one."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from dwjax.domain.grid import Grid
from dwjax.kernels import lattice
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel
from dwjax.runtime.keys import complex_normal
from dwjax.runtime.memory import device_memory
from dwjax.spectral.cutoff import cutoff_eigenvalues, enclosing_lags

# Sizes come from a short ladder, as multiples of the grid's, so that few are ever compiled.
_TIGHT_FACTORS = (1.125, 1.25, 1.5)
_GROWN_FACTORS = (3, 4, 6, 8, 12, 16)
_SMALL_GRID_FACTORS = (24, 32, 48, 64, 128)
# For a cut-off embedding they are multiples of the grid's diagonal, added to the grid.
_CUTOFF_FACTORS = (1.125, 1.5, 2, 3, 4, 6, 8)
_SMALL_GRID = 2**13  # cells; below this, a tight size saves less than its compilation costs
_MAX_GROWN_CELLS = 2**26
_MAX_SMALL_GRID_CELLS = 2**22
_BYTES_PER_CELL = 96
# A correlation this small, between opposite edges, may be wrong.
_NEGLIGIBLE_CORRELATION = 1e-5
# Clipped eigenvalues act as a nugget, which matters to a smooth kernel at a far lower level.
_NEGLIGIBLE_SHARE = 1e-10
WORTH_REPORTING = 1e-6


class Embedding(eqx.Module):
    """A circulant matrix whose leading block is the covariance matrix of a grid.

    Attributes:
        eigenvalues: In `fftn` order, with the embedding's shape. Some may be negative.
        shape: The shape of the grid.
    """

    eigenvalues: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def working_bytes(self) -> int:
        """About the memory that filtering one array of noise takes."""
        return _BYTES_PER_CELL * self.eigenvalues.size

    def filter(self, noise: Array) -> Array:
        """Two real fields from one array of complex noise, filtered by √|Λ|."""
        amplitudes = jnp.sqrt(jnp.abs(self.eigenvalues) / self.eigenvalues.size)
        both = lattice.crop(lattice.fftn(amplitudes * noise), self.shape)
        return jnp.stack([both.real, both.imag])

    def sample_pair(self, key: Array) -> Array:
        """Two independent Gaussian fields. Negative eigenvalues count as zero."""
        noise = complex_normal(key, self.eigenvalues.shape)
        return self.filter(jnp.where(self.eigenvalues > 0, noise, 0))

    def transform(self, values: Array) -> Array:
        """The half spectrum of a field that is padded to the embedding's size."""
        return lattice.rfftn(values, self.eigenvalues.shape)

    def half_eigenvalues(self) -> Array:
        """The eigenvalues at the frequencies of `transform`."""
        return lattice.crop(self.eigenvalues, lattice.half_shape(self.eigenvalues.shape))


class SamplingEmbedding(NamedTuple):
    """An embedding to draw from, and the most by which any covariance of the draws is off."""

    embedding: Embedding
    error: float  # relative to the variance

    def problems(self) -> list[str]:
        """What a user should be told about fields drawn from it."""
        if self.error <= WORTH_REPORTING:
            return []
        return [
            f"No circulant embedding up to size {self.embedding.eigenvalues.shape} is valid for "
            f"this kernel, so simulated covariances are off by up to {self.error:.2g} of the "
            "variance. The range is long for this grid: use a shorter one, or a larger grid."
        ]


def sampling_embedding(kernel: Kernel, grid: Grid) -> SamplingEmbedding:
    """The smallest embedding on the ladder without negative eigenvalues, or else the best one.

    Each one is exact on the grid's lags, so the only error is from dropping negative eigenvalues.
    """
    best = None
    for embedding, share in _candidates(kernel, grid):
        if not np.isfinite(share):
            raise ValueError(f"{kernel!r} is not finite at every lag, or has no variance.")
        if best is None or share < best.error:
            best = SamplingEmbedding(embedding, float(share))
        if share <= _NEGLIGIBLE_SHARE:
            break
    assert best is not None
    return best


def embed(kernel: Kernel, grid: Grid, size: tuple[int, ...]) -> Embedding:
    """The embedding with this even size. At `full_size` it is exact for any kernel."""
    table = kernel.lag_table((size[0] // 2 + 1, *(m // 2 for m in size[1:])), grid.spacing)
    # The last row, like the first, is its own mirror image.
    table = lattice.halve_first_row(table).at[-1].multiply(0.5)
    first_column = jnp.fft.ifftshift(table, range(1, table.ndim))
    padding = [(0, size[0] - len(table))] + [(0, 0)] * (table.ndim - 1)
    return Embedding(2 * lattice.fftn(jnp.pad(first_column, padding)).real, grid.shape)


def full_size(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A size at which no lag of the grid wraps around."""
    return tuple(_fast_size(2 * size) for size in shape)


def tight_size(kernel: Kernel, grid: Grid) -> tuple[int, ...]:
    """The smallest size on the ladder that pads the grid by the kernel's reach."""
    if grid.size > _SMALL_GRID:
        reach = np.asarray(_reach(kernel, grid))
        for factor in _TIGHT_FACTORS:
            size = tuple(_fast_size(factor * cells) for cells in grid.shape)
            if np.all(np.subtract(size, grid.shape) >= reach):
                return size
    return full_size(grid.shape)


@partial(jax.jit, static_argnums=1)
def lag_table(kernel: Kernel, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Array:
    """`Kernel.lag_table`, compiled."""
    return kernel.lag_table(shape, spacing)


def _candidates(kernel: Kernel, grid: Grid) -> Iterator[tuple[Embedding, Any]]:
    """Embeddings from the smallest up, each with the share of its eigenvalues that is negative."""
    for size in dict.fromkeys([tight_size(kernel, grid), full_size(grid.shape)]):
        yield _embed_and_judge(kernel, grid, size)
    limit = min(_MAX_GROWN_CELLS, device_memory() // (2 * _BYTES_PER_CELL))
    plain = set(_grown_sizes(grid.shape, _GROWN_FACTORS, limit))
    plain |= set(_grown_sizes(grid.shape, _SMALL_GRID_FACTORS, min(limit, _MAX_SMALL_GRID_CELLS)))
    cut = set(_cutoff_sizes(kernel, grid, limit))
    for size in sorted(plain | cut, key=lambda size: (math.prod(size), size)):
        if size in plain:
            yield _embed_and_judge(kernel, grid, size)
        if size in cut:
            reach = tuple(m - n for m, n in zip(size, grid.shape, strict=True))
            table = np.asarray(lag_table(kernel, reach, grid.spacing))
            for eigenvalues in cutoff_eigenvalues(table, grid.shape, size):
                yield Embedding(jnp.asarray(eigenvalues), grid.shape), negative_share(eigenvalues)


def _grown_sizes(
    shape: tuple[int, ...], factors: tuple[int, ...], limit: int
) -> Iterator[tuple[int, ...]]:
    for factor in factors:
        # Beyond the first steps it is the shortest axes that hold an embedding back.
        cells = factor * math.prod(shape) ** (1 / len(shape))
        size = tuple(_fast_size(max(2 * n, cells if n > 1 else 0)) for n in shape)
        if math.prod(size) <= limit:
            yield size


def _cutoff_sizes(kernel: Kernel, grid: Grid, limit: int) -> Iterator[tuple[int, ...]]:
    # A spectral kernel's table costs 4^d times its size, and is not accurate at such ranges.
    if grid.size == 1 or has_part(kernel, SpectralKernel):
        return
    lags = enclosing_lags(np.asarray(lag_table(kernel, grid.shape, grid.spacing)), grid.shape)
    for factor in _CUTOFF_FACTORS:
        size = tuple(_fast_size(cells) for cells in grid.shape + factor * lags)
        if math.prod(size) <= limit:
            yield size


def _fast_size(cells: float) -> int:
    return 2 * next_fast_len(math.ceil(cells / 2 - 1e-9), real=True)


@partial(jax.jit, static_argnums=2)
def _embed_and_judge(kernel: Kernel, grid: Grid, size: tuple[int, ...]) -> tuple[Embedding, Array]:
    embedding = embed(kernel, grid, size)
    return embedding, negative_share(embedding.eigenvalues)


def negative_share(eigenvalues: Any) -> Any:
    """Dropping negative eigenvalues changes no covariance by more than their share of the sum."""
    return abs(eigenvalues.clip(max=0).sum()) / eigenvalues.sum()


@jax.jit
def _reach(kernel: Kernel, grid: Grid) -> Array:
    """Along each axis, the longest lag in cells at which the correlation is not negligible."""
    table = kernel.lag_table(grid.shape, grid.spacing)
    matters = jnp.abs(table) > _NEGLIGIBLE_CORRELATION * lattice.at_lag_zero(table)
    reach = []
    for axis, lags in enumerate(lattice.table_lags(grid.shape)):
        others = tuple(other for other in range(table.ndim) if other != axis)
        reach.append(jnp.max(jnp.where(matters.any(others), np.abs(lags), 0)))
    return jnp.stack(reach)
