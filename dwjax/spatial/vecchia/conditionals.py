"""Each point given a few earlier ones: the rows of Vecchia's inverse Cholesky factor.

A pattern lists a point's neighbours and then the point. With C = LLᵀ their covariance, the row is
b = L⁻ᵀe for e the last unit vector, so that b · x is the standardised residual. For a change dC,

    u = L⁻¹ dC b,    db = -L⁻ᵀ (u - ½ u_last e),    H_jk = u_j · u_k - ½ u_j,last u_k,last,

where H is that conditional density's Fisher information.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.devices import hardware
from dwjax._runtime.hardware import CPU, Hardware
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.spatial.vecchia.neighbours import NO_CELL
from dwjax.spatial.vecchia.small_cholesky import Factor, backward, factorise, forward

# With no more patterns than this in a chunk, unrolling would take longer to compile than it saves.
_FEW_PATTERNS = 1024


def largest_batch(size: int, settings: Hardware) -> int:
    """The most patterns of this size to factorise at once. It is a power of two."""
    return 2 ** max((settings.vecchia_batch_entries // size**2).bit_length() - 1, 0)


def in_chunks(patterns: np.ndarray, devices: int = 1) -> np.ndarray:
    """Split the patterns along a new first axis, padding the last chunk with `NO_CELL`.

    A kernel is evaluated for a whole chunk at once, because a Matérn must first tabulate its Bessel
    function. A chunk is a whole number of a CPU's batches, so that it can move between devices.
    """
    count, size = patterns.shape
    batch, share = largest_batch(size, CPU), -(-count // devices)
    most_batches = max(hardware().vecchia_chunk_pairs // (batch * size**2 // 2), 1)
    chunk = batch * min(most_batches, -(-share // batch))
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
    size = _pattern_size(entries)
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = np.arange(len(entries) - size)
    return entries[places + places.T + np.diag(np.arange(len(entries) - size, len(entries)))]


def rows_of(entries: Array) -> Array:
    """The row b for each pattern, with shape `(pattern, k)`, from `pair_covariances`."""
    unrolled = entries.shape[-1] > _FEW_PATTERNS
    batches = _batched(entries, _batch_size(entries))
    return _unbatched(jax.lax.map(partial(_rows, unrolled), batches))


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

    size = _batch_size(entries)
    rows, moved, information = jax.lax.map(
        of_batch, tuple(_batched(x, size) for x in (entries, changes, counts))
    )
    return _unbatched(rows), jax.vmap(_unbatched, 1)(moved), information.sum(0)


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


def _batch_size(entries: Array) -> int:
    """How many of these patterns to factorise at once. It divides their number."""
    count, most = entries.shape[-1], largest_batch(_pattern_size(entries), hardware())
    return count if count <= most else math.gcd(count, most)


def _pattern_size(entries: Array) -> int:
    return math.isqrt(2 * len(entries))


def _batched(array: Array, size: int) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, size), -2, 0)


def _unbatched(rows: Array) -> Array:
    return rows.swapaxes(1, 2).reshape(-1, rows.shape[1])
