"""Cholesky factors of many small matrices, with the batch as the last axis.

Plain elimination across the batch is vectorised, where LAPACK takes one matrix at a time. Unrolled,
it runs several times as fast as in a loop, but takes seconds to compile. Each unrolled step passes
through an optimisation barrier, `stored`. Without one, XLA would fuse the step into every later
step that uses it, and so compute it many times. On a GPU each barrier ends a kernel, so the batches
there must be large.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as stored

_LARGEST_UNROLLED = 32  # rows; the unrolled program grows with their square

Factor = list[Array] | Array


def factorise(matrices: Array, unrolled: bool) -> Factor:
    """The columns of L, for matrices of shape `(k, k, batch)`; NaN unless positive definite.

    Unrolled they are a list, each from the diagonal down and with the diagonal inverted.
    """
    if not unrolled or len(matrices) > _LARGEST_UNROLLED:
        return jax.lax.scan(_eliminate, matrices, jnp.arange(len(matrices)))[1]
    columns: list[Array] = []
    for j in range(len(matrices)):
        column = matrices[j, j:]
        for i, earlier in enumerate(columns):
            column = column - earlier[j - i :] * earlier[j - i][None]
        column = stored(column)
        inverse = stored(1 / jnp.sqrt(column[:1]))
        is_diagonal = jnp.arange(len(column))[:, None] == 0
        columns.append(stored(jnp.where(is_diagonal, inverse, column * inverse)))
    return columns


def forward(factor: Factor, right: Array) -> Array:
    """L⁻¹ r, for r of shape `(k, batch)`."""
    if not isinstance(factor, list):
        return jax.lax.scan(_forward_step, right, (jnp.arange(len(right)), factor))[1]
    solution: list[Array] = []
    for j, column in enumerate(factor):
        known = sum(factor[i][j - i] * entry for i, entry in enumerate(solution))
        solution.append(stored((right[j] - known) * column[0]))
    return jnp.stack(solution)


def backward(factor: Factor, right: Array) -> Array:
    """L⁻ᵀ r."""
    if not isinstance(factor, list):
        steps = (jnp.arange(len(right)), factor, right)
        return jax.lax.scan(_backward_step, jnp.zeros_like(right), steps, reverse=True)[0]
    solution: list[Array] = []
    for j, column in reversed(list(enumerate(factor))):
        known = sum(column[i] * entry for i, entry in enumerate(solution, 1))
        solution.insert(0, stored((right[j] - known) * column[0]))
    return jnp.stack(solution)


def _eliminate(matrices: Array, j: Array) -> tuple[Array, Array]:
    below = jnp.arange(len(matrices))[:, None] >= j
    column = jnp.where(below, matrices[j] / jnp.sqrt(matrices[j, j])[None], 0)
    return matrices - column[:, None] * column[None], column


def _forward_step(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
    j, column = step
    entry = rest[j] / column[j]
    return rest - column * entry[None], entry


def _backward_step(solution: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
    j, column, right = step
    entry = (right - jnp.sum(column * solution, axis=0)) / column[j]
    return solution + (jnp.arange(len(solution)) == j)[:, None] * entry[None], None
