"""How much rougher the data are near each target than elsewhere.

If the kernel is right everywhere, the squared innovations average 1 everywhere. Their moving
average is therefore a local factor on the variance. Deep in a gap a narrow window is empty, so
wider ones take over, and in the end the factor is 1.

A map with local kernels has a sharper measure, from the steps between adjacent cells.
"""

import numpy as np
from scipy import sparse

from dwjax.spatial.layouts import Layout

_WIDTH = 6.0  # the sd of the Gaussian window, in typical distances between neighbours
_WIDENING = 4  # from one window to the next
_PRIOR_SHARE = 0.05  # of the fullest window: the weight that is given to the next wider one
_MOST_BINS = 2**22  # or as many as there are sites
_MAP_WIDTHS = (96.0, 24.0, 6.0, 2.0)  # the sds of the windows on a map, in cells
# Each of those windows works on square blocks with this side. Larger blocks would blur it more.
_BLOCK_SIDES = (32, 8, 2, 1)
_STEP_SHARE = 0.05  # the weight of each wider window in the next, for the steps
_SPREAD_SHARE = 0.003  # and for the spread, which looks farther for data, to the edges of a gap
_SPREAD_POWER = 0.25  # the spread's weight in its geometric mean with the steps
_LEAST_ROUGHNESS = 0.01  # which keeps an sd from vanishing where the data are flat


def local_roughness(
    layout: Layout, observed: np.ndarray, innovations: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The factor on the sd at each target, from the innovations of its own variable.

    Several models' innovations may be given as rows, and then share much of the work.
    """
    rows = np.atleast_2d(innovations)
    roughness = np.empty((len(rows), len(targets)))
    for variable in np.unique(targets // layout.size):
        known, wanted = (values // layout.size == variable for values in (observed, targets))
        sites = observed[known] % layout.size, targets[wanted] % layout.size
        roughness[:, wanted] = _moving_rms(layout, rows[:, known], *sites)
    return roughness.reshape(*innovations.shape[:-1], len(targets))


def local_steps(values: np.ndarray) -> np.ndarray:
    """The mean absolute step between adjacent cells near each cell of a map, over that of all."""
    total, count = np.zeros((2, *values.shape))
    for ends in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        steps = np.abs(values[ends[0]] - values[ends[1]])
        present, steps = ~np.isnan(steps), np.fmax(steps, 0)
        for end in ends:  # A step counts for the cells at both of its ends.
            total[end] += steps
            count[end] += present
    if not total.any():
        return np.ones(values.shape)
    [means] = _moving_means([total / 4], count / 4, _STEP_SHARE)
    return np.maximum(means * count.sum() / total.sum(), _LEAST_ROUGHNESS)


def map_roughness(values: np.ndarray, targets: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """The factor on the sd at each target of a map that has NaN in its gaps.

    It is a geometric mean of the local steps and of the spread of the nearby values about the
    forecast. The spread is large where a gap hides an edge between two smooth areas.
    """
    centre, present = np.nanmean(values), ~np.isnan(values)
    centred, forecast = np.nan_to_num(values - centre), forecast - centre
    moments = _moving_means([centred, centred**2], present.astype(float), _SPREAD_SHARE)
    mean, square = (each.flat[targets] for each in moments)
    spread = np.sqrt(np.maximum(square - 2 * mean * forecast + forecast**2, 0))
    spread = np.hypot(spread / (np.nanstd(values) or 1), _LEAST_ROUGHNESS)
    return local_steps(values).flat[targets] ** (1 - _SPREAD_POWER) * spread**_SPREAD_POWER


def _moving_means(totals: list[np.ndarray], count: np.ndarray, share: float) -> np.ndarray:
    """Each total over the count, in ever narrower windows that are shrunk towards the last.

    A wide window works on the means of blocks of cells, with zeros beyond the map's edges.
    """
    blocks, step = [np.array([count, *totals])], 1
    for wider in _BLOCK_SIDES[-2::-1]:
        blocks.insert(0, _coarsened(blocks[0], wider // step))
        step = wider
    means = blocks[0][1:].sum(axis=(1, 2), keepdims=True) / blocks[0][0].sum()
    for width, side, maps in zip(_MAP_WIDTHS, _BLOCK_SIDES, blocks, strict=True):
        maps = _blurred(maps, width / side)
        maps[1:] += _refined(share * means, step // side, maps.shape)
        means, step = maps[1:] / (maps[0] + share), side
    return means


def _blurred(maps: np.ndarray, sd: float) -> np.ndarray:
    """Each of some maps under a Gaussian window that is cut off at three sds."""
    from scipy.ndimage import correlate1d

    lags = np.arange(-round(3 * sd), round(3 * sd) + 1)
    taps, height = np.exp(-0.5 * (lags / sd) ** 2), maps.shape[1]
    taps /= taps.sum()
    # Down the columns a banded matrix, which adds whole rows, is three times as fast as a filter.
    down = sparse.dia_array((np.outer(taps, np.ones(height)), lags), (height, height)).tocsr()
    blurred = np.empty(maps.shape)
    for each, out in zip(maps, blurred, strict=True):
        correlate1d(down @ each, taps, output=out, mode="constant")
    return blurred


def _coarsened(maps: np.ndarray, side: int) -> np.ndarray:
    """For each of some maps, the means of square blocks with this side."""
    count, height, width = maps.shape
    sums = np.zeros((count, -(-height // side), -(-width // side)))
    for row, column in np.ndindex(side, side):
        part = maps[:, row::side, column::side]
        sums[:, : part.shape[1], : part.shape[2]] += part
    return sums / side**2


def _refined(maps: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """From the centres of such blocks to every cell of maps of this shape."""
    for axis in (2, 1):  # Bilinear interpolation, one axis at a time, beats SciPy's `zoom` by far.
        places = ((np.arange(shape[axis]) + 0.5) / side - 0.5).clip(0, maps.shape[axis] - 1)
        before, maps = (maps.take(x(places).astype(int), axis) for x in (np.floor, np.ceil))
        maps -= before
        maps *= (places % 1).reshape(-1, *[1] * (2 - axis))
        maps += before
    return maps


def _moving_rms(
    layout: Layout, innovations: np.ndarray, sites: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """From the widest window to the narrowest, each shrunk towards the one before."""
    known, wanted = layout.in_steps(sites), layout.in_steps(targets)
    corner, step = known.min(axis=0), 1.0
    known, wanted, sides = known - corner, wanted - corner, np.ptp(known, axis=0)
    while np.prod(sides / step + 1) > max(_MOST_BINS, layout.size):
        step *= 1.25
    widths = [_WIDTH]
    while _WIDENING * widths[-1] < sides.max() / 4:
        widths.append(_WIDENING * widths[-1])
    variances = np.ones(len(wanted))
    for width in reversed(widths):
        total, count, full = _window_sums(
            innovations**2, known, wanted, width, step * width / _WIDTH
        )
        variances = (total + _PRIOR_SHARE * full * variances) / (count + _PRIOR_SHARE * full)
    return np.sqrt(variances)


def _window_sums(
    squares: np.ndarray, known: np.ndarray, wanted: np.ndarray, width: float, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """At each wanted place, the window's sums of squares and its count; and the largest count.

    They are found on a raster with bins of this step. For the finest window on a lattice, the bins
    are its cells.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates

    # A margin lets the window fade out beyond the data.
    margin = np.round(np.where(known.max(axis=0) > 2 * width, 2 * width / step, 0))
    cells = np.round(known / step + margin).astype(int)
    shape = tuple(cells.max(axis=0) + margin.astype(int) + 1)
    bins = np.ravel_multi_index(tuple(cells.T), shape)
    places, at_places = (wanted / step + margin).T, []
    for weights in (*squares, np.ones(len(bins))):
        sums = np.bincount(bins, weights, np.prod(shape)).reshape(shape)
        sums = gaussian_filter(sums, width / step, mode="constant")
        at_places.append(map_coordinates(sums, places, order=1, mode="nearest"))
    return np.array(at_places[:-1]), at_places[-1], sums.max()


def variogram_exponent(values: np.ndarray) -> float:
    """The power of the lag with which a map's variogram rises, from one cell to two.

    It is 1 for a field as rough as an exponential kernel's, and 2 for a differentiable one.
    """

    def semivariance(lag: int) -> float:
        down, across = values[lag:] - values[:-lag], values[:, lag:] - values[:, :-lag]
        return np.nanmean(down**2) + np.nanmean(across**2)

    return float(np.log2(semivariance(2) / semivariance(1)))
