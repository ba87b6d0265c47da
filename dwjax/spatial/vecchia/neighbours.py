"""An order of places from coarse to fine, and the nearest earlier neighbours of each."""

import math

import numpy as np
from scipy.spatial import KDTree

NO_CELL = -1  # pads a list of neighbours that is too short

_BLOCK_GROWTH = 1.25  # faster growth builds fewer trees, but wastes more candidates on later places
_FINEST_BOXES = 2**14  # along the longest axis, in ordering scattered points
_QUERY_ROWS = 2**16  # at a time, which bounds the memory of the distances that are thrown away
_WORTH_THREADS = 2**12  # fewer queries do not repay the start of threads
# The errors, over the field's sd, that divide the classes of precision. They are not round numbers,
# so that rounding error does not split the values that have one round error between two classes.
_CLASS_LIMITS = 1.1 * 4.0 ** np.arange(-4, 3)


def precision_classes(errors: np.ndarray) -> np.ndarray:
    """A rank for each known error, given over the field's sd. It rises as the error quadruples."""
    return np.searchsorted(_CLASS_LIMITS, errors)


def nearest_earlier(
    order: np.ndarray, points: np.ndarray, count: int, on_lattice: np.ndarray | None = None
) -> np.ndarray:
    """For each place, the names of the nearest earlier ones, padded with `NO_CELL`.

    Args:
        order: The names of the places, from coarse to fine.
        points: Their positions, in a space where the kernel is isotropic.
        count: How many neighbours to find.
        on_lattice: If the places are cells of a lattice, the rising ranks of those to search for.
    """
    ranks = np.arange(len(order)) if on_lattice is None else on_lattice
    neighbours = np.full((len(ranks), count), NO_CELL, np.int32)
    start, candidates, nudge = 0, count + count // 2, np.zeros(points.shape[1])
    if on_lattice is not None:
        # A tiny shift of the queries breaks ties in the same way at every cell.
        shift = 1e-5 * np.ptp(points, axis=0).max() / len(order)
        candidates, nudge = 2 * count, shift * np.log(np.arange(points.shape[1]) + np.pi)
    while start < len(order):
        # One tree serves a block of places. The blocks are short, so that few of the candidates
        # that a query returns come later than the place itself.
        stop = min(max(math.ceil(_BLOCK_GROWTH * start), candidates), len(order))
        rows = np.arange(*np.searchsorted(ranks, [start, stop]))
        rows = rows[np.argsort(order[ranks[rows]])]  # nearby queries in turn reuse the cache
        if len(rows):
            tree = KDTree(points[:stop], balanced_tree=False)
            near = nearest(tree, points[ranks[rows]] + nudge, min(candidates, stop))
            later = near >= ranks[rows, None]
            kept = np.argsort(later, axis=1, kind="stable")[:, :count]
            names = np.where(later, NO_CELL, order[near])
            neighbours[rows, : kept.shape[1]] = np.take_along_axis(names, kept, axis=1)
        start = stop
    return neighbours


def lattice_ranking(indices: np.ndarray) -> np.ndarray:
    """Cells from coarse to fine by sublattices, so that most have like neighbourhoods."""
    combined = np.bitwise_or.reduce(indices, axis=1)
    step = np.where(combined > 0, combined & -combined, 2 * indices.max() + 2)
    odd = (indices // step[:, None]) % 2
    return np.lexsort((*odd.T, -odd.sum(1), -step))


def nearest(tree: KDTree, queries: np.ndarray, count: int, within: float = np.inf) -> np.ndarray:
    """The rows of this many points nearest to each query. `tree.n` stands for those not found."""
    workers = -1 if len(queries) > _WORTH_THREADS else 1
    neighbours = [
        tree.query(block, count, distance_upper_bound=within, workers=workers)[1].astype(np.int32)
        for block in np.array_split(queries, len(queries) // _QUERY_ROWS + 1)
    ]
    return np.concatenate(neighbours).reshape(len(queries), count)


def scattered_ranking(points: np.ndarray) -> np.ndarray:
    """An order in which the first places, however many, are spread evenly over all of them.

    It is a cheap stand-in for the max-min order. Boxes double in width again and again, and each
    time the most central point in a box goes on to the next round. Those that last longest come
    first, and those that drop out together are shuffled.
    """
    points = points * (_FINEST_BOXES / (np.ptp(points, axis=0).max() or 1))
    shuffled = np.random.default_rng(0).permutation(len(points))
    points = (points - points.min(axis=0))[shuffled]
    levels = np.zeros(len(points), int)
    leaders, width = np.arange(len(points)), 1.0
    while len(leaders) > 1:
        width *= 2
        boxes = (points[leaders] // width).astype(int)
        off_centre = np.sum((points[leaders] - width * (boxes + 0.5)) ** 2, axis=1)
        ranking = np.argsort(off_centre, kind="stable")
        names = np.ravel_multi_index(tuple(boxes[ranking].T), boxes.max(axis=0) + 1)
        leaders = leaders[ranking[np.unique(names, return_index=True)[1]]]
        levels[leaders] += 1
    return shuffled[np.argsort(-levels, kind="stable")]
