"""How much rougher the data are near each target than the kernel says.

If the kernel is right everywhere, the squared innovations average 1 everywhere. Their moving
average is therefore a local factor on the variance. Deep in a gap a narrow window is empty, so
wider ones take over, and in the end the factor is 1.
"""

import numpy as np

from dwjax.linalg.layouts import Layout

_WIDTH = 6.0  # the sd of the Gaussian window, in typical distances between neighbours
_WIDENING = 4  # from one window to the next
_PRIOR_SHARE = 0.05  # of the fullest window: the weight that is given to the next wider one
_MOST_BINS = 2**22  # or as many as there are sites


def local_roughness(
    layout: Layout, observed: np.ndarray, innovations: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The factor on the sd at each target, from the innovations of its own variable."""
    roughness = np.empty(len(targets))
    for variable in np.unique(targets // layout.size):
        known, wanted = (values // layout.size == variable for values in (observed, targets))
        sites = observed[known] % layout.size, targets[wanted] % layout.size
        roughness[wanted] = _moving_rms(layout, innovations[known], *sites)
    return roughness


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
    """At each wanted place, the window's sum of squares and its count; and the largest count.

    They are found on a raster with bins of this step. For the finest window on a lattice, the bins
    are its cells.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates

    # A margin lets the window fade out beyond the data.
    margin = np.round(np.where(known.max(axis=0) > 2 * width, 2 * width / step, 0))
    cells = np.round(known / step + margin).astype(int)
    shape = tuple(cells.max(axis=0) + margin.astype(int) + 1)
    bins = np.ravel_multi_index(tuple(cells.T), shape)
    sums = (np.bincount(bins, x, np.prod(shape)).reshape(shape) for x in (squares, 0 * squares + 1))
    total, count = (gaussian_filter(x, width / step, mode="constant") for x in sums)
    places = (wanted / step + margin).T
    found = (map_coordinates(x, places, order=1, mode="nearest") for x in (total, count))
    return next(found), next(found), count.max()
