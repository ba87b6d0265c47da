"""Each point given a few earlier ones: the rows of Vecchia's inverse Cholesky factor.

A pattern lists a point's neighbours and then the point. With C = LLᵀ their covariance, the row is
b = L⁻ᵀe for e the last unit vector, so that b · x is the standardised residual. For a change dC,

    u = L⁻¹ dC b,    db = -L⁻ᵀ (u - ½ u_last e),    H_jk = u_j · u_k - ½ u_j,last u_k,last,

where H is that conditional density's Fisher information.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as stored

from dwjax.data.points import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.spatial.vecchia.neighbours import NO_CELL

# Cholesky factors of many small matrices, with the batch as the last axis.
#
# On a CPU, plain elimination across the batch is vectorised, where LAPACK takes one matrix at a
# time. Unrolled, it runs several times as fast as in a loop, but takes seconds to compile. Each
# unrolled step passes through an optimisation barrier, `stored`. Without one, XLA would fuse the
# step into every later step that uses it, and so compute it many times.

_LARGEST_UNROLLED = 32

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


# Each point given a few earlier ones: the rows of Vecchia's inverse Cholesky factor.

# A kernel is evaluated for a whole chunk of patterns at once, because a Matérn must first tabulate
# its Bessel function. The matrices are then factorised in batches that fit in the CPU's cache.
_CHUNK_PAIRS, _BATCH_ENTRIES = 2**19, 2**16
# With no more patterns than this in a chunk, unrolling would take longer to compile than it saves.
_FEW_PATTERNS = 1024


def in_chunks(patterns: np.ndarray, devices: int = 1) -> np.ndarray:
    """Split the patterns along a new first axis, padding the last chunk with `NO_CELL`."""
    count, size = patterns.shape
    batch, share = _batch(size), -(-count // devices)
    chunk = batch * min(max(_CHUNK_PAIRS // (batch * size**2 // 2), 1), -(-share // batch))
    padding = -count % (chunk * devices)
    return np.pad(patterns, [(0, padding), (0, 0)], constant_values=NO_CELL).reshape(
        -1, chunk, size
    )


def pair_covariances(
    kernel: Kernel, sites: Sites, patterns: Array, error_variances: Array | None = None
) -> Array:
    """The covariances of each pattern's pairs and then its variances, as `(entry, pattern)`.

    Two points at one place do not share their noise. `error_variances` has one for each site.
    """
    first, second = np.tril_indices(patterns.shape[1], -1)
    places, present = jnp.asarray(sites.positions)[patterns.T], patterns.T != NO_CELL
    pairs = without_nuggets(kernel).covariance(sites.lags(places[first] - places[second]))
    zero = sites.lags(jnp.zeros((1, places.shape[-1])))
    variances = jnp.broadcast_to(kernel.covariance(zero), present.shape)
    if error_variances is not None:
        variances += jnp.asarray(error_variances)[patterns.T]
    return jnp.concatenate([jnp.where(present[first] & present[second], pairs, 0), variances])


def matrices_of(entries: Array) -> Array:
    """`pair_covariances` as matrices of shape `(k, k, pattern)`."""
    size = int(np.sqrt(2 * len(entries)))
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = np.arange(len(entries) - size)
    return entries[places + places.T + np.diag(np.arange(len(entries) - size, len(entries)))]


def rows_of(entries: Array) -> Array:
    """The row b for each pattern, with shape `(pattern, k)`, from `pair_covariances`."""
    unrolled = entries.shape[-1] > _FEW_PATTERNS
    return _unbatched(jax.lax.map(partial(_rows, unrolled), _batched(entries)))


def rows_and_changes(entries: Array, changes: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The rows b, their derivatives db along each of a stack of changes dC, and the total H.

    `counts` says how often each pattern occurs.
    """
    unrolled = entries.shape[-1] > _FEW_PATTERNS

    def of_batch(batch: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entries, changes, counts = batch
        factor, rows = _factor_and_rows(entries, unrolled)
        whitened, moved = jax.lax.map(lambda change: _changed(factor, rows, change), changes)
        whitened = whitened.at[:, -1].multiply(np.sqrt(0.5))
        return rows, moved, jnp.einsum("jab,kab->jk", whitened * counts[None, None], whitened)

    size = _batch(int(np.sqrt(2 * len(entries))))
    rows, moved, information = jax.lax.map(
        of_batch, tuple(_batched(x, size) for x in (entries, changes, counts))
    )
    return _unbatched(rows), jax.vmap(_unbatched, 1)(moved), information.sum(0)


def unwhiten(rows: Array, patterns: Array, noise: Array) -> Array:
    """The values whose standardised residuals are this noise, which has a row for each pattern."""

    def place(values: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, pattern, white = step
        return values.at[pattern[-1]].set((white - row[:-1] @ values[pattern[:-1]]) / row[-1]), None

    return jax.lax.scan(place, jnp.zeros_like(noise), (rows, patterns, noise))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rows(unrolled: bool, entries: Array) -> Array:
    return _factor_and_rows(entries, unrolled)[1]


@_rows.defjvp
def _rows_jvp(unrolled: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, rows = _factor_and_rows(*primals, unrolled)
    return rows, _changed(factor, rows, *tangents)[1]


def _factor_and_rows(entries: Array, unrolled: bool) -> tuple[Factor, Array]:
    matrices = matrices_of(entries)
    factor = factorise(matrices, unrolled)
    return factor, backward(factor, jnp.zeros(matrices.shape[1:]).at[-1].set(1))


def _changed(factor: Factor, rows: Array, change: Array) -> tuple[Array, Array]:
    """The u and db of the formulas above, for one change dC."""
    whitened = forward(factor, jnp.sum(matrices_of(change) * rows[None], axis=1))
    halved = np.append(np.ones(len(rows) - 1), 0.5)[:, None]
    return whitened, -backward(factor, halved * whitened)


def _batch(size: int) -> int:
    return 2 ** max((_BATCH_ENTRIES // size**2).bit_length() - 1, 0)


def _batched(array: Array, size: int | None = None) -> Array:
    size = size or _batch(int(np.sqrt(2 * len(array))))
    return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, size), -2, 0)


def _unbatched(rows: Array) -> Array:
    return rows.swapaxes(1, 2).reshape(-1, rows.shape[1])
