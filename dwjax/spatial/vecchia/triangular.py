"""Solve Wx = noise in JAX, for Vecchia's sparse triangular factor W.

Each place waits for its earlier neighbours. Places that do not wait for one another are solved for
together, in a block, so the loop has hundreds of steps and not one for each place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray
from dwjax.spatial.vecchia.neighbours import NO_CELL


def independent_blocks(patterns: np.ndarray) -> np.ndarray:
    """The rows of `patterns` in blocks of one width, each of which needs only earlier blocks.

    Short blocks are padded with `NO_CELL`.
    """
    depth = np.zeros(len(patterns) + 1, int)  # the last entry is that of `NO_CELL`
    for pattern in patterns:
        depth[pattern[-1]] = depth[pattern[:-1]].max() + 1
    depth = depth[patterns[:, -1]]
    width = -(-len(patterns) // (2 * depth.max()))
    levels = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
    padded = [np.pad(level, (0, -len(level) % width), constant_values=NO_CELL) for level in levels]
    return np.concatenate(padded).reshape(-1, width)


def accumulated(innovations: Array, patterns: AnyArray, weights: AnyArray) -> Array:
    """The field in which each value is its innovation plus the weighted sum of its neighbours.

    Differentiating through the loop would copy the whole field at every step. As the solution of a
    linear system, it needs just one more loop, backwards.

    Args:
        innovations: One for each place.
        patterns: In blocks, as `independent_blocks` orders them.
        weights: Those of each pattern's neighbours, and zero for any `NO_CELL` among them.
    """
    places, neighbours = patterns[..., -1], patterns[..., :-1]

    def residuals(field: Array) -> Array:
        return field.at[places].add(-jnp.sum(weights * field[neighbours], axis=-1))

    def forwards(field: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        solved, others, weight = block
        return field.at[solved].add(jnp.sum(weight * field[others], axis=-1)), None

    def backwards(field: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        solved, others, weight = block
        return field.at[others].add(weight * field[solved][:, None]), None

    blocks = jnp.asarray(places), jnp.asarray(neighbours), jnp.asarray(weights)
    return jax.lax.custom_linear_solve(
        residuals,
        jnp.append(innovations, 0),  # `NO_CELL` points to this last entry, which stays zero
        lambda _, right: jax.lax.scan(forwards, right, blocks)[0],
        lambda _, right: jax.lax.scan(backwards, right, blocks, reverse=True)[0],
    )[:-1]
