"""Cholesky factors of many small matrices, with the batch as the last axis.

On a CPU, plain elimination across the batch is vectorised, where LAPACK takes one matrix at a time.
Its program grows with the matrices' size, so larger ones go to the library after all.
Each step is `stored`, or XLA would compute it afresh inside every later one.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier as stored
from jax.scipy.linalg import solve_triangular

_LARGEST_UNROLLED = 32

Factor = list[Array] | Array


def factorise(matrices: Array) -> Factor:
    """L for matrices of shape `(k, k, batch)`. It is NaN where one is not positive definite.

    As a list, it has each column from the diagonal down, with the diagonal inverted.
    """
    if len(matrices) > _LARGEST_UNROLLED:
        return jnp.linalg.cholesky(jnp.moveaxis(matrices, -1, 0))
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
        return solve_triangular(factor, right.T[..., None], lower=True)[..., 0].T
    solution: list[Array] = []
    for j, column in enumerate(factor):
        known = sum(factor[i][j - i] * entry for i, entry in enumerate(solution))
        solution.append(stored((right[j] - known) * column[0]))
    return jnp.stack(solution)


def backward(factor: Factor, right: Array) -> Array:
    """L⁻ᵀ r."""
    if not isinstance(factor, list):
        return solve_triangular(factor, right.T[..., None], lower=True, trans=1)[..., 0].T
    solution: list[Array] = []
    for j, column in reversed(list(enumerate(factor))):
        known = sum(column[i] * entry for i, entry in enumerate(solution, 1))
        solution.insert(0, stored((right[j] - known) * column[0]))
    return jnp.stack(solution)
