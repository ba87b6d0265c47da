"""Which observed places stand in for all of them. Cells are named by their flat index."""

import math

import numpy as np
from scipy.spatial import KDTree

from dwjax.linalg.lag_table import grid_shape, lag_zero, table_lags

NO_CELL = -1

_LAGS_FOR_METRIC = 200
_BLOCK_GROWTH = 1.25
_FINEST_BOXES = 2**14  # along the longest axis, in ordering scattered points
_QUERY_ROWS = 2**16
# Layers of the order, from coarse to fine: the share of cells at which each ends, and how many
# neighbours it gives. The coarse ones reach across a gap, whose nearest cells lie on one side.
Layers = tuple[tuple[float, int], ...]
LAYERS = ((1 / 256, 6), (1 / 64, 8), (1 / 16, 8), (1 / 4, 8), (1, 18))


class Neighbourhoods:
    """Observed places in order from coarse to fine.

    Args:
        names: An index for each place, by which results refer to it.
        points: Their positions, in a space where the kernel is round.
        ranking: Their order, if it is not to be found here.
    """

    def __init__(
        self, names: np.ndarray, points: np.ndarray, ranking: np.ndarray | None = None
    ) -> None:
        self.regular = ranking is not None
        ranking = _coarse_to_fine(points) if ranking is None else ranking
        self.order, self.points = names[ranking], points[ranking]

    @classmethod
    def scattered(cls, points: np.ndarray) -> "Neighbourhoods":
        """For points at any scale, named by their rows."""
        found = cls(
            np.arange(len(points)), points * (_FINEST_BOXES / (np.ptp(points, axis=0).max() or 1))
        )
        found.points = points[found.order]
        return found

    def earlier(self, count: int) -> np.ndarray:
        """For each place of `order`, the nearest of those before it, padded with `NO_CELL`."""
        found = np.full((len(self.order), count), NO_CELL, np.int32)
        start, candidates = 0, 2 * count if self.regular else count + count // 2
        # On a lattice this settles ties in the same way at every cell.
        hair = 1e-5 * np.ptp(self.points, axis=0).max() / len(self.order) if self.regular else 0
        nudge = hair * np.log(np.arange(self.points.shape[1]) + np.pi)
        while start < len(self.order):
            # Few of a block's candidates come after the place itself, so one query is enough.
            stop = min(max(math.ceil(_BLOCK_GROWTH * start), candidates), len(self.order))
            rows = start + np.argsort(self.order[start:stop])  # in raster order, for the cache
            ranks = nearest(self.points[:stop], self.points[rows] + nudge, min(candidates, stop))
            later = ranks >= rows[:, None]
            kept = np.argsort(later, axis=1, kind="stable")[:, :count]
            cells = np.where(later, NO_CELL, self.order[ranks])
            found[rows, : kept.shape[1]] = np.take_along_axis(cells, kept, axis=1)
            start = stop
        return found

    def around(self, points: np.ndarray, layers: Layers = LAYERS) -> np.ndarray:
        """For each of these positions, observed places near and far, padded with `NO_CELL`."""
        found = np.full((len(points), sum(count for _, count in layers)), NO_CELL, np.int32)
        start, column = 0, 0
        for share, count in layers:
            stop = min(max(math.ceil(share * len(self.order)), start + count), len(self.order))
            if count := min(count, stop - start):
                ranks = start + nearest(self.points[start:stop], points, count)
                found[:, column : column + count] = self.order[ranks]
            start, column = stop, column + count
        return found


def cell_positions(cells: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Where cells lie once the peak of the covariance in this lag table is round."""
    shape = grid_shape(table)
    return np.stack(np.unravel_index(cells, shape), axis=1) @ _metric(table, shape)


def lattice_ranking(indices: np.ndarray) -> np.ndarray:
    """Cells from coarse to fine by sublattices, so that most have like neighbourhoods."""
    combined = np.bitwise_or.reduce(indices, axis=1)
    step = np.where(combined > 0, combined & -combined, 2 * indices.max() + 2)
    odd = (indices // step[:, None]) % 2
    return np.lexsort((*odd.T, -odd.sum(1), -step))


def _metric(table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The map of cell indices that makes the peak of the covariance round, at constant volume."""
    flat = np.delete(table, origin := np.ravel_multi_index(lag_zero(table), table.shape))
    if not (count := min(_LAGS_FOR_METRIC, flat.size // 8)):
        return np.eye(len(shape))
    highest = np.argpartition(-flat, count)[: count + 1]
    heights = flat[highest] - flat[highest].min()
    indices = np.unravel_index(highest + (highest >= origin), table.shape)
    lags = np.stack([lag[i] for lag, i in zip(table_lags(shape), indices, strict=True)])
    heights = np.where(lags[0] == 0, heights / 2, heights)  # these come with their mirror images
    # A cell's own width keeps the spread positive along an axis with no correlation.
    spread = (lags * heights) @ lags.T / (heights.sum() or 1) + np.eye(len(shape)) / 12
    variances, axes = np.linalg.eigh(spread)
    scales = np.sqrt(np.exp(np.log(variances).mean()) / variances)
    # Rounded, so that rounding error in the table does not reorder cells at equal distances.
    return np.round(axes * scales @ axes.T, 2)


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which every beginning is spread evenly: a cheap stand-in for max-min order.

    Boxes are halved again and again, and each time a point goes first in the boxes that had none.
    """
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


def nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """The rows of this many points nearest to each query."""
    tree = KDTree(points, balanced_tree=False)
    blocks = np.array_split(queries, len(queries) // _QUERY_ROWS + 1)
    found = [tree.query(block, count, workers=-1)[1].astype(np.int32) for block in blocks]
    return np.concatenate(found).reshape(len(queries), count)
