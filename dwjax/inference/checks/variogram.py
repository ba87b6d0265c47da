"""The empirical semivariogram by direction, and a kernel's at the same lags.

A map's two axes share a panel, with four directions. Any other axis, such as time or depth, has a
panel of its own. Large data are sampled, so the cost hardly grows with their size.

Known errors are taken out: each pair's half squared difference is lowered by what its two errors
add on average, and the pairs are weighted by their precision. That needs `spread`, the sd of the
residuals apart from the errors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwjax.data.grid import Grid
from dwjax.inference.checks.scattered import PointResiduals, semivariances
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.lag_table import all_lags, cross_table

# In the plane of a map, as steps along its two axes. Each is 45° on from the one before.
DIRECTIONS = ((1, 0), (1, 1), (0, 1), (-1, 1))

# A curve at points has a bin for about this many pairs. More pairs give a steadier but coarser
# curve.
_PAIRS_PER_BIN = 40
# But it has enough bins to show a shape, and no more than a panel can show apart.
_FEWEST_BINS = 4
_MOST_BINS = 20
# A bin with fewer pairs than this is too noisy to draw.
_FEWEST_PAIRS = 3
# On a grid, pairs start from a sample of at most this many cells, which trades noise for time.
_MOST_CELLS = 2**16
# At points, at most this many pairs are sampled, for the same reason.
_MOST_PAIRS = 2**20
# A kernel's curve at points is drawn through this many distances. More make it smoother and slower.
_MODEL_DISTANCES = 40
# At each distance the kernel is averaged over the directions of this many of the sector's pairs.
_MODEL_LAGS = 12


class Curve(NamedTuple):
    """The semivariogram in one direction.

    Attributes:
        direction: One of `DIRECTIONS`, or `(1,)` along a single axis.
        distances: The mean distance in each bin.
        semivariances: Half the mean squared difference in each bin.
        counts: How many pairs each bin has.
        model_distances: Where a kernel's curve is drawn.
        model_lags: The lags over which the kernel is averaged at each of those distances. They
            point as the data's pairs do.
    """

    direction: tuple[int, ...]
    distances: np.ndarray
    semivariances: np.ndarray
    counts: np.ndarray
    model_distances: np.ndarray
    model_lags: np.ndarray


def on_grid(
    residuals: np.ndarray,
    grid: Grid,
    axes: tuple[int, ...],
    cutoff: float,
    errors: np.ndarray,
    spread: float,
) -> Iterator[Curve]:
    """The curves along a grid's lines, within one or two axes, out to a share of their length."""
    cells = np.flatnonzero(grid.mask)
    if len(cells) > _MOST_CELLS:
        cells = np.sort(np.random.default_rng(0).choice(cells, _MOST_CELLS, replace=False))
    starts = np.array(np.unravel_index(cells, grid.shape))
    for direction in DIRECTIONS if len(axes) == 2 else ((1,),):
        step = np.zeros(grid.ndim, int)
        step[list(axes)] = direction
        lag = step * grid.spacing
        length = np.linalg.norm(lag)
        reach = cutoff * max(grid.extent[axis] for axis in axes) / length
        longest = min(max(int(reach), 1), np.min(np.array(grid.shape)[step != 0]) - 1)
        rows = []
        # The short lags say the most about a kernel, so they are taken closer together.
        multiples = np.unique(
            np.round(np.linspace(1, max(longest, 1) ** 0.5, _MOST_BINS) ** 2).astype(int)
        )
        for multiple in multiples[multiples <= longest]:
            ends = starts + multiple * step[:, None]
            inside = np.all((ends >= 0) & (ends < np.array(grid.shape)[:, None]), axis=0)
            others = np.ravel_multi_index(tuple(ends[:, inside]), grid.shape)
            first, second = (x[grid.mask.flat[others]] for x in (cells[inside], others))
            if len(first) >= _FEWEST_PAIRS:
                halves, weights = _half_squares(residuals, errors, spread, first, second)
                rows.append((multiple, np.average(halves, weights=weights), len(first)))
        if rows:
            multiples, halves, counts = np.transpose(rows)
            distances, lags = length * multiples, multiples[:, None, None] * lag
            yield Curve(direction, distances, halves, counts, distances, lags)


def at_points(
    sample: PointResiduals, axes: tuple[int, ...], cutoff: float, spread: float
) -> Iterator[Curve]:
    """The curves in bins of distance within one or two axes, from pairs close along the others."""
    positions = np.asarray(sample.sites.positions)
    columns = np.arange(positions.shape[1])  # on the sphere, the first three make the chord
    within = np.isin(columns if sample.degrees is None else np.maximum(columns - 2, 0), axes)
    first, second = _pairs(_slabs(positions[:, ~within]))
    lags = sample.lags(first, second)
    distances = np.linalg.norm(lags[:, axes], axis=1)
    longest = cutoff * sample.sites.extents()[list(axes)].max()
    near = distances <= longest
    first, second, lags, distances = first[near], second[near], lags[near], distances[near]
    halves, weights = _half_squares(sample.residuals, sample.errors, spread, first, second)
    directions: tuple[tuple[int, ...], ...] = ((1,),)
    sectors = np.zeros(len(first), int)
    if (on_sphere := sample.degrees is not None and axes == (0,)) or len(axes) == 2:
        x, y = (sample.east_and_north(first, second) if on_sphere else lags[:, axes]).T
        directions, sectors = DIRECTIONS, np.round(np.arctan2(y, x) / (np.pi / 4)).astype(int) % 4
    num_pairs = len(first)
    if len(directions) > 1 and not within.all():
        # Two stations count as one pair however many dates they share, or the bins would be noisy.
        num_pairs = min(num_pairs, len(np.unique(positions[:, within], axis=0)) ** 2 // 4)
    num_bins = int(np.clip(num_pairs / len(directions) / _PAIRS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
    bins = np.ceil(distances / longest * num_bins).astype(int)  # bin 0 holds repeats at one place
    for sector, direction in enumerate(directions):
        in_sector = np.flatnonzero(sectors == sector)
        counts = np.bincount(bins[in_sector])
        if not (used := counts >= _FEWEST_PAIRS).any() or not distances[in_sector].any():
            continue
        totals = np.bincount(bins[in_sector], weights[in_sector])[used]
        means = [
            np.bincount(bins[in_sector], (weights * x)[in_sector])[used] / totals
            for x in (distances, halves)
        ]
        apart = in_sector[distances[in_sector] > 0]
        typical = apart[np.linspace(0, len(apart) - 1, _MODEL_LAGS).astype(int)]
        model_distances = longest * np.linspace(0.01, 1, _MODEL_DISTANCES) ** 2
        model_lags = np.repeat(lags[None, typical], _MODEL_DISTANCES, axis=0)
        model_lags[..., axes] *= (model_distances[:, None] / distances[typical])[..., None]
        yield Curve(direction, means[0], means[1], counts[used], model_distances, model_lags)


def of_kernel(kernel: Kernel, curves: list[Curve], grid: Grid, variable: int) -> list[np.ndarray]:
    """One variable's semivariogram under the kernel, at each curve's `model_distances`."""
    lags = np.concatenate([curve.model_lags for curve in curves])
    if has_part(kernel, SpectralKernel):  # it is known only in a table of the grid's lags
        table = all_lags(np.asarray(cross_table(kernel, grid.shape, grid.spacing)[0, 0]))
        middle = np.array(table.shape) // 2
        indices = middle + np.round(lags / grid.spacing).astype(int)
        gamma = table[tuple(middle)] - table[tuple(np.moveaxis(indices, -1, 0))]
    else:
        gamma = semivariances(kernel, lags, variable)
    return np.split(gamma.mean(1), np.cumsum([len(curve.model_lags) for curve in curves])[:-1])


def _half_squares(
    residuals: np.ndarray,
    errors: np.ndarray,
    spread: float,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of flat indices, an unbiased estimate of its semivariance, and its weight."""
    halves = (residuals.flat[first] - residuals.flat[second]) ** 2 / 2
    added = (errors.flat[first] ** 2 + errors.flat[second] ** 2) / 2
    return halves - added, (1 + added / spread**2) ** -2


def _slabs(others: np.ndarray) -> np.ndarray:
    """A label for each point, shared by those that are close in these coordinates.

    Where coordinates repeat, as stations and dates do, close means equal. Otherwise they are cut
    into about √n boxes.
    """
    if not others.size:
        return np.zeros(len(others), int)
    labels = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    if labels.max() < len(labels) / 2:
        return labels
    sides = np.ptp(others, axis=0)
    boxes = len(others) ** (0.5 / min(others.shape[1], 2)) * (1 - 1e-9)
    cells = ((others - others.min(0)) / np.where(sides > 0, sides, 1) * boxes).astype(int)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _pairs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of every pair with one label, or of a random sample if there are too many."""
    order = np.argsort(labels, kind="stable")
    later = np.searchsorted(labels[order], labels[order], "right") - np.arange(len(order)) - 1
    ends = np.cumsum(later)
    if ends[-1] > _MOST_PAIRS:
        numbers = np.sort(np.random.default_rng(0).integers(ends[-1], size=_MOST_PAIRS))
    else:
        numbers = np.arange(ends[-1])
    first = np.searchsorted(ends, numbers, "right")
    return order[first], order[first + ends[first] - numbers]
