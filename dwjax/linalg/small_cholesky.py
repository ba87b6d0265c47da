"""Cholesky factors of many small matrices, with the batch as the last axis.

On a CPU, plain elimination across the batch is vectorised, where LAPACK takes one matrix at a time.
Its program grows with the matrices' size, so larger ones go to the library after all.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_LARGEST_UNROLLED = 32

Factor = list[Array] | Array


def factorise(matrices: Array) -> Factor:
    """L for matrices of shape `(k, k, batch)`. It is NaN where one is not positive definite."""
    if len(matrices) > _LARGEST_UNROLLED:
        return jnp.linalg.cholesky(jnp.moveaxis(matrices, -1, 0))
    columns = []
    while len(matrices):
        columns.append(column := matrices[0] / jnp.sqrt(matrices[0, :1]))
        matrices = matrices[1:, 1:] - column[1:, None] * column[None, 1:]
    return columns


def forward(factor: Factor, right: Array) -> Array:
    """L⁻¹ r, for r of shape `(k, batch)`."""
    if not isinstance(factor, list):
        return solve_triangular(factor, right.T[..., None], lower=True)[..., 0].T
    solution = []
    for column in factor:
        solution.append(right[:1] / column[:1])
        right = right[1:] - column[1:] * solution[-1]
    return jnp.concatenate(solution)


def backward(factor: Factor, right: Array) -> Array:
    """L⁻ᵀ r."""
    if not isinstance(factor, list):
        return solve_triangular(factor, right.T[..., None], lower=True, trans=1)[..., 0].T
    solution = right[:0]
    for index, column in reversed(list(enumerate(factor))):
        entry = (right[index] - jnp.sum(column[1:] * solution, axis=0)) / column[0]
        solution = jnp.concatenate([entry[None], solution])
    return solution
