"""Blocks of nearby values, each with the neighbours that stand in for all the other values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dwjax.linalg.covariances import Covariance
from dwjax.linalg.layouts import Layout
from dwjax.linalg.neighbours import nearest
from dwjax.linalg.vecchia_factor import SingularCovariance
from dwjax.runtime.memory import require_memory

MOST_DENSE = 500  # values, which make a single block
# A block has about `_BLOCK` values. For cavities it is joined by the `_RING` nearest to each of
# them, and for the likelihood by the `_EARLIER` nearest to its centre from the blocks before it.
_BLOCK, _RING, _EARLIER = 64, 11, 96
# To show the large scales, the data are thinned to one value in 16 and to one in 128. A block takes
# the 20 and the 10 of those that are nearest to its centre.
_DISTANT = {16: 20, 128: 10}
JITTER = 1e-12  # of the field's variance


class Block(NamedTuple):
    """Places among the observed values: neighbours from earlier blocks, its own, and later ones."""

    rows: np.ndarray
    own: slice

    @classmethod
    def of(cls, earlier: np.ndarray, own: np.ndarray, later: np.ndarray) -> "Block":
        return cls(np.hstack([earlier, own, later]), slice(len(earlier), len(earlier) + len(own)))


def surrounded_blocks(layout: Layout, observed: np.ndarray, metric: np.ndarray) -> list[Block]:
    """Blocks of all the values, with neighbours on all sides."""
    if (count := len(observed)) <= MOST_DENSE:
        return [Block(np.arange(count), slice(0, count))]
    positions = layout.positions(observed, metric)
    parts, numbers = _partition(positions)
    rings, blocks = nearest(KDTree(positions), positions, _RING), []
    for number, far in enumerate(_distant(layout, observed, metric, parts)):
        around = np.union1d(rings[parts[number]], far)
        earlier, later = around[numbers[around] < number], around[numbers[around] > number]
        blocks.append(Block.of(earlier, parts[number], later))
    needed = 8 * sum(len(block.rows) ** 2 for block in blocks)
    require_memory(needed, f"A family for {len(observed):,} values", "Crop or thin the data.")
    return blocks


def sequential_blocks(layout: Layout, observed: np.ndarray, metric: np.ndarray) -> list[Block]:
    """Blocks of all the values, with neighbours only from the blocks before them."""
    if (count := len(observed)) <= MOST_DENSE:
        return [Block(np.arange(count), slice(0, count))]
    positions = layout.positions(observed, metric)
    parts, numbers = _partition(positions)
    centres = np.array([positions[own].mean(axis=0) for own in parts])
    around, blocks = nearest(KDTree(positions), centres, min(5 * _EARLIER, count)), []
    for number, far in enumerate(_distant(layout, observed, metric, parts)):
        near = around[number, numbers[around[number]] < number][:_EARLIER]
        earlier = np.union1d(near, far[numbers[far] < number])
        blocks.append(Block.of(earlier, parts[number], earlier[:0]))
    return blocks


def lower_factor(signal: np.ndarray, noise: np.ndarray, covariance: Covariance) -> np.ndarray:
    """The lower triangular Cholesky factor of a block's signal plus its noise."""
    matrix = signal.copy(order="F")
    np.einsum("ii->i", matrix)[:] += noise + JITTER
    lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        raise SingularCovariance(covariance.kernel)
    return np.asarray(lower)


def _distant(
    layout: Layout, observed: np.ndarray, metric: np.ndarray, parts: list[np.ndarray]
) -> np.ndarray:
    """For each part, a row of values from thinned sets, which show the large scales."""
    positions = layout.positions(observed, metric)
    order = np.searchsorted(observed, layout.coarse_to_fine(observed, metric))
    centres, found = np.array([positions[own].mean(axis=0) for own in parts]), []
    for thinning, count in _DISTANT.items():
        spread = order[: max(len(order) // thinning, count)]
        found.append(spread[nearest(KDTree(positions[spread]), centres, count)])
    return np.hstack(found)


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
    own = positions[rows]
    order = np.argsort(own[:, np.argmax(np.ptp(own, axis=0))], kind="stable")
    for side in np.split(rows[order], [len(rows) * (count // 2) // count]):
        yield from _compact_parts(side, positions)
