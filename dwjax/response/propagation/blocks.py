"""Blocks of nearby values, each with the neighbours that stand in for all the other values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from dwjax._runtime.memory import require_memory
from dwjax.spatial.cholesky import cholesky_factor
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.layouts import Layout
from dwjax.spatial.likelihood import Scoring
from dwjax.spatial.vecchia.neighbours import nearest

MOST_DENSE = 500  # values, which make a single block
_BLOCK = 64  # values in a block: larger blocks are closer to exact, and cost more for each value
_RING = 11  # for cavities, a block is joined by this many neighbours of each of its values
_EARLIER = 96  # for the likelihood, by this many from earlier blocks: fewer would bias the score
# To show the large scales, the data are thinned to one value in 16 and to one in 128. A block takes
# the 20 and the 10 of those that are nearest to its centre.
_DISTANT = {16: 20, 128: 10}
JITTER = 1e-12  # of the field's variance


class Neighbourhood(NamedTuple):
    """A block with its neighbours, as places among the observed values.

    `rows` has the neighbours from earlier blocks, the block itself at `core`, and the later ones.
    """

    rows: np.ndarray
    core: slice

    @classmethod
    def of(cls, earlier: np.ndarray, core: np.ndarray, later: np.ndarray) -> "Neighbourhood":
        return cls(np.hstack([earlier, core, later]), slice(len(earlier), len(earlier) + len(core)))


def surrounded_blocks(
    layout: Layout, observed: np.ndarray, metric: np.ndarray
) -> list[Neighbourhood]:
    """Blocks of all the values, with neighbours on all sides."""
    if (count := len(observed)) <= MOST_DENSE:
        return [Neighbourhood(np.arange(count), slice(0, count))]
    positions = layout.positions(observed, metric)
    parts, numbers = _partition(positions)
    rings, blocks = nearest(KDTree(positions), positions, _RING), []
    for number, far in enumerate(_distant(layout, observed, metric, parts)):
        around = np.union1d(rings[parts[number]], far)
        earlier, later = around[numbers[around] < number], around[numbers[around] > number]
        blocks.append(Neighbourhood.of(earlier, parts[number], later))
    needed = 8 * sum(len(block.rows) ** 2 for block in blocks)
    require_memory(needed, f"A family for {len(observed):,} values", "Crop or thin the data.")
    return blocks


def sequential_blocks(
    layout: Layout, observed: np.ndarray, metric: np.ndarray
) -> list[Neighbourhood]:
    """Blocks of all the values, with neighbours only from the blocks before them."""
    if (count := len(observed)) <= MOST_DENSE:
        return [Neighbourhood(np.arange(count), slice(0, count))]
    positions = layout.positions(observed, metric)
    parts, numbers = _partition(positions)
    centres = np.array([positions[part].mean(axis=0) for part in parts])
    around, blocks = nearest(KDTree(positions), centres, min(5 * _EARLIER, count)), []
    for number, far in enumerate(_distant(layout, observed, metric, parts)):
        near = around[number, numbers[around[number]] < number][:_EARLIER]
        earlier = np.union1d(near, far[numbers[far] < number])
        blocks.append(Neighbourhood.of(earlier, parts[number], earlier[:0]))
    return blocks


def lower_factor(signal: np.ndarray, noise: np.ndarray, covariance: Covariance) -> np.ndarray:
    """The lower triangular Cholesky factor of a block's signal plus its noise."""
    matrix = signal.copy(order="F")
    np.einsum("ii->i", matrix)[:] += noise + JITTER
    return cholesky_factor(matrix, covariance.kernel, overwrite=True)


def _distant(
    layout: Layout, observed: np.ndarray, metric: np.ndarray, parts: list[np.ndarray]
) -> np.ndarray:
    """For each part, a row of values from thinned sets, which show the large scales."""
    positions = layout.positions(observed, metric)
    order = np.searchsorted(observed, layout.coarse_to_fine(observed, metric))
    centres, picks = np.array([positions[part].mean(axis=0) for part in parts]), []
    for thinning, count in _DISTANT.items():
        spread = order[: max(len(order) // thinning, count)]
        picks.append(spread[nearest(KDTree(positions[spread]), centres, count)])
    return np.hstack(picks)


def _partition(positions: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The values of each block, and the block of each value."""
    parts = list(_compact_parts(np.arange(len(positions)), positions))
    numbers = np.empty(len(positions), int)
    numbers[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return parts, numbers


def _compact_parts(rows: np.ndarray, positions: np.ndarray) -> Iterator[np.ndarray]:
    """Cut across the longest side, again and again, into parts of about `_BLOCK` values."""
    if (count := round(len(rows) / _BLOCK)) <= 1:
        yield rows
        return
    places = positions[rows]
    order = np.argsort(places[:, np.argmax(np.ptp(places, axis=0))], kind="stable")
    for side in np.split(rows[order], [len(rows) * (count // 2) // count]):
        yield from _compact_parts(side, positions)


# The Gaussian likelihood of the pseudo-observations, by Vecchia's approximation in blocks.
#
# Given their variances, pseudo-observations are far from Gaussian: a presence has both a high value
# and a small variance. Any error of approximation then biases the score. With the usual 20
# neighbours the bias is half a standard deviation for under a thousand rare presences. So each
# block of values is conditioned on a hundred or so earlier ones, and few data make a single, exact
# block.
#
# With LLᵀ the covariance of a block's neighbours and then the block, and S = L⁻¹ dC L⁻ᵀ for a
# change dC, the score and the information are sums over S that leave out the pairs of two
# neighbours.


def block_scoring(
    covariances: list[Covariance],
    step: float,
    blocks: list[Neighbourhood],
    sites: np.ndarray,
    columns: np.ndarray,
    variances: np.ndarray,
) -> tuple[Scoring, np.ndarray, np.ndarray]:
    """The scoring, and the trend's generalised least-squares coefficients with their covariance.

    The scoring has the restricted ℓ, its score, and the information as if the trend were known.

    Args:
        covariances: The kernel's, and then that with each parameter in turn raised by `step`.
        blocks: From `sequential_blocks`.
        sites: The flat indices of the values.
        columns: A row for each: the trend's columns, and then the value.
        variances: The variances of their errors.
    """
    count, width, scale = len(covariances) - 1, columns.shape[1], covariances[0].sds.item()
    growths = [(each.sds.item() / scale) ** 2 for each in covariances]
    noises = np.array([each.noise.item() for each in covariances]) * growths
    products, changes = np.zeros((width, width)), np.zeros((count, width, width))
    log_root, traces, information = 0.0, np.zeros(count), np.zeros((count, count))
    signals = (each.signal_matrices(sites[block.rows] for block in blocks) for each in covariances)
    for (rows, core), signal, *moved in zip(blocks, *signals, strict=True):
        size = core.stop - core.start
        lower = lower_factor(signal, noises[0] + variances[rows] / scale**2, covariances[0])
        whitener = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
        white, parts = whitener.T @ columns[rows] / scale, np.empty((count, size, len(rows)))
        for index, matrix in enumerate(moved):
            change = growths[index + 1] * matrix - signal
            np.einsum("ii->i", change)[:] += noises[index + 1] - noises[0]
            parts[index] = (
                blas.dsymm(1 / step, change, whitener[:, -size:], lower=True).T @ whitener
            )
        log_root -= np.log(whitener.diagonal()[-size:]).sum()
        products += white[-size:].T @ white[-size:]
        traces += np.trace(parts[..., -size:], axis1=1, axis2=2)
        # A pair within the block stands twice in these rows of S, and any other pair once.
        parts[..., -size:] /= 2
        changes += white[-size:].T @ parts @ white
        parts[..., -size:] *= np.sqrt(2)
        information += (flat := parts.reshape(count, size * len(rows))) @ flat.T

    covariance = np.linalg.inv(products[:-1, :-1])
    residual = np.append(-covariance @ products[:-1, -1], 1)
    score = changes @ residual @ residual + np.sum(changes[:, :-1, :-1] * covariance, axis=(1, 2))
    deviance = residual @ products @ residual - np.linalg.slogdet(covariance)[1]
    deviance += (
        2 * log_root + len(sites) * np.log(scale**2) + (len(sites) - width + 1) * np.log(2 * np.pi)
    )
    scoring = Scoring(np.asarray(-deviance / 2), score - traces / 2, information)
    return scoring, -residual[:-1], covariance
