"""A small Hermitian matrix at each frequency, with the matrix's axes first.

There are far too many for LAPACK, so elimination runs across them all at once. A Hermitian A is
stored packed, as the real matrix Re A + Im A. That is linear and keeps inner products, so the sum
of the products of two packed matrices' entries is tr(AB).
"""

import operator
from collections.abc import Iterable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def packed(matrices: Array) -> Array:
    """Re A + Im A."""
    return matrices.real + matrices.imag


def unpacked(matrices: Array) -> Array:
    """A, from its symmetric and antisymmetric parts."""
    transposed = matrices.swapaxes(0, 1)
    return jax.lax.complex(matrices + transposed, matrices - transposed) / 2


def adjoint(matrices: Array) -> Array:
    """Aᴴ."""
    return matrices.swapaxes(0, 1).conj()


def product(left: Array, right: Array) -> Array:
    """AB."""
    return _total(left[:, k, None] * right[None, k] for k in range(len(right)))


def times(matrices: Array, vectors: Array) -> Array:
    """Az."""
    return _total(matrices[:, k] * vectors[None, k] for k in range(len(vectors)))


def diagonal(matrices: Array) -> Array:
    """The A_ii, as real vectors."""
    return jnp.stack([matrices[i, i].real for i in range(len(matrices))])


def identity_like(matrices: Array) -> np.ndarray:
    """An identity matrix that broadcasts against these."""
    return np.eye(len(matrices)).reshape(matrices.shape[:2] + (1,) * (matrices.ndim - 2))


def inverse_root(matrices: Array) -> tuple[Array, Array]:
    """The lower triangular W with WAWᴴ = 1, and the pivots, whose product is det A."""
    whitener = jnp.broadcast_to(identity_like(matrices), matrices.shape).astype(matrices.dtype)
    for k in range(len(matrices) - 1):
        factors = (_below(k, matrices) * matrices[:, k] * (1 / matrices[k, k].real)[None])[:, None]
        matrices, whitener = (x - factors * x[None, k] for x in (matrices, whitener))
    pivots = diagonal(matrices)
    return whitener * jax.lax.rsqrt(pivots)[:, None], pivots


def clipped_root(matrices: Array) -> Array:
    """The lower triangular L with LLᴴ = A, or something close if A is not quite semidefinite.

    At each step, negative variances become zero and correlations are cut back to 1.
    """
    columns = []
    for k in range(len(matrices)):
        sds = jnp.sqrt(jnp.maximum(diagonal(matrices), 0))
        column = _below(k - 1, matrices) * matrices[:, k]
        size = jnp.maximum(sds[k][None] * sds, jnp.abs(column))
        columns.append(column * (sds * (sds[k] > 0)[None] / jnp.where(size > 0, size, 1)))
        matrices = matrices - columns[-1][:, None] * columns[-1][None].conj()
    return jnp.stack(columns, axis=1)


def _below(row: int, matrices: Array) -> np.ndarray:
    return 1.0 * (np.arange(len(matrices)) > row).reshape((-1,) + (1,) * (matrices.ndim - 2))


def _total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)
