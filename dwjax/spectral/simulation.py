"""Gaussian random fields, drawn by circulant embedding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid, require_grid
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.runtime.batching import map_items
from dwjax.runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.memory import require_memory
from dwjax.spectral.embedding import (
    WORTH_REPORTING,
    Embedding,
    embed,
    full_size,
    sampling_embedding,
)
from dwjax.spectral.truncation import truncation_problems


def simulate(kernel: Kernel, grid: Grid, *, key: KeyLike, num: int | None = None) -> Any:
    """Draw one zero-mean Gaussian field, or `num` of them stacked, with NaN outside the mask.

    The embedding grows until it is valid. If none is, a warning gives the error in the covariance.
    A kernel that is traced by `jit` or `vmap` cannot choose a size: it gets twice the grid, and the
    draws are NaN if that is not valid.
    """
    require_float64()
    require_complete(require_kernel(kernel))
    require_grid(grid)
    key = as_key(key)
    count = 1 if num is None else require_count("num", num)
    require_memory(
        8 * grid.size * (count + 16), f"Simulating {count} field(s)", "Draw fewer or smaller ones."
    )
    indices = np.arange(-(-count // 2))
    with jax.ensure_compile_time_eval():
        if is_concrete((kernel, grid)):
            chosen = sampling_embedding(kernel, grid)
            warn(chosen.problems() + truncation_problems(kernel, grid))
            embedding = chosen.embedding
        else:
            embedding = _valid_or_nan(kernel, grid)
    if is_concrete((embedding, key, jnp.zeros(()))):
        pairs = map_items(
            _draw_pair,
            indices,
            embedding,
            grid,
            key,
            item_bytes=embedding.working_bytes,
            max_batch=1 if num is None else 32,
            steps=1,
            label="simulating",
        )
    else:
        pairs = jax.vmap(lambda index: _draw_pair(index, embedding, grid, key))(indices)
    fields = pairs.reshape(-1, *grid.shape)
    return fields[0] if num is None else fields[:count]


def _draw_pair(index: Array, embedding: Embedding, grid: Grid, key: Array) -> Array:
    pair = embedding.sample_pair(jax.random.fold_in(key, index))
    # NaN eigenvalues would otherwise be clipped to zero.
    return jnp.where(grid.mask[None] & ~jnp.isnan(embedding.eigenvalues.ravel()[0]), pair, jnp.nan)


def _valid_or_nan(kernel: Kernel, grid: Grid) -> Embedding:
    eigenvalues = embed(kernel, grid, full_size(grid.shape)).eigenvalues
    valid = jnp.maximum(-eigenvalues, 0).sum() <= WORTH_REPORTING * eigenvalues.sum()
    return Embedding(jnp.where(valid, eigenvalues, jnp.nan), grid.shape)
