"""Gaussian random fields, drawn by circulant embedding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.memory import require_memory
from dwjax._runtime.types import AnyArray, Shape
from dwjax.data.grid import Grid
from dwjax.data.points import Points
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import GridLike, errors_of, grid_for, require_variables
from dwjax.spatial.circulant import full_size
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.embedding import WORTH_REPORTING, Draws, embed, sampling_embedding
from dwjax.spatial.layouts import layout_of
from dwjax.spatial.source import Source, error_pair

_MOST_TRACED_CELLS = 2**21  # a traced draw compiles every embedding up to this size


def simulate(
    kernel: Kernel, grid: GridLike | Points, *, key: KeyLike, num: int | None = None
) -> AnyArray:
    """Draw one zero-mean Gaussian field, or `num` of them stacked, with NaN outside the mask.

    Given `Points` in place of a grid, it draws a value at each, whatever values they hold. With a
    kernel for several variables, a draw has a first axis over them, and `grid` is one for them all,
    a list of them, or `fields.grid`. If a `Field`, `Fields` or `Points` with known errors is given,
    errors of those sizes are added.

    The embedding grows until it is valid. If none is, a warning gives the error in the covariance.
    A kernel that `jit` or `vmap` traces cannot warn, so its draws are NaN if no embedding up to 16
    times the grid (and two million cells) is valid.
    """
    require_float64()
    require_complete(require_kernel(kernel))
    key, errors = as_key(key), errors_of(grid)
    count = 1 if num is None else require_count("num", num)
    if isinstance(grid, Points):
        require_variables(kernel, 1, grid.num_axes)
    else:
        grid = grid_for(kernel, grid)
    size = grid.mask.size
    require_memory(
        8 * size * (count + 16), f"Simulating {count} field(s)", "Draw fewer or smaller ones."
    )
    indices = np.arange(-(-count // 2))
    if isinstance(grid, Points):
        pairs = _draw_at_points(kernel, grid, key, indices)
    elif not is_concrete((kernel, grid)):
        pairs = _draw_from_first_valid(kernel, grid, key, indices, _traced_sizes(grid.shape))
    else:
        chosen = sampling_embedding(kernel, grid)
        warn(chosen.problems() + truncation_problems(kernel, grid))
        source = chosen.source()
        if is_concrete(key):
            pairs = map_items(
                _draw_pair,
                indices,
                source,
                grid,
                key,
                item_bytes=source.working_bytes,
                max_batch=1 if num is None else 32,
                steps=1,
                label="simulating",
            )
        else:
            pairs = _draw_pairs(indices, source, grid, key)
    if errors is not None:
        added = _error_pairs(indices, jnp.broadcast_to(errors, pairs.shape[2:]), key)
        pairs = pairs + (np.asarray(added) if isinstance(pairs, np.ndarray) else added)
    fields = pairs.reshape(-1, *pairs.shape[2:])
    return fields[0] if num is None else fields[:count]


@stage()
def _error_pairs(indices: np.ndarray, errors: Array, key: Array) -> Array:
    return jax.vmap(lambda index: error_pair(jax.random.fold_in(key, index), errors))(indices)


def _draw_pair(index: Array, source: Draws, grid: Grid, key: Array) -> Array:
    pair = source.sample_pair(jax.random.fold_in(key, index))
    return jnp.where(grid.mask[None], pair, jnp.nan)


def _draw_pairs(indices: np.ndarray, source: Draws, grid: Grid, key: Array) -> Array:
    return jax.vmap(lambda index: _draw_pair(index, source, grid, key))(indices)


def _draw_at_points(kernel: Kernel, points: Points, key: Array, indices: np.ndarray) -> AnyArray:
    if not is_concrete((kernel, points)):
        raise TypeError(
            "At points, the kernel and the coordinates must be known outside jit and vmap."
        )
    source = layout_of(ordered_for(points, kernel)).source(points, kernel)[0]
    if not is_concrete(key):
        return jax.vmap(lambda index: _point_pair(index, source, key))(indices)
    return map_items(
        _point_pair,
        indices,
        source,
        key,
        item_bytes=source.working_bytes,
        steps=1,
        label="simulating",
    )


def _point_pair(index: Array, source: Source, key: Array) -> Array:
    return source.sample_pair(jax.random.fold_in(key, index))


def _traced_sizes(shape: Shape) -> list[Shape]:
    first, *larger = (tuple(factor * m for m in full_size(shape)) for factor in (1, 2, 4, 8))
    return [first, *(size for size in larger if math.prod(size) <= _MOST_TRACED_CELLS)]


def _draw_from_first_valid(
    kernel: Kernel, grid: Grid, key: Array, indices: np.ndarray, sizes: list[Shape]
) -> Array:
    if not sizes:
        return jnp.full((len(indices), 2, *grid.mask.shape), jnp.nan)
    embedding = embed(kernel, grid, sizes[0])
    return jax.lax.cond(
        embedding.negative_share() <= WORTH_REPORTING,
        lambda: _draw_pairs(indices, embedding.draws(), grid, key),
        lambda: _draw_from_first_valid(kernel, grid, key, indices, sizes[1:]),
    )
