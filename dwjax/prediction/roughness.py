"""How much rougher the data are near each target than the kernel says.

If the kernel is right everywhere, the squared innovations average 1 everywhere. Their moving
average is therefore a local factor on the variance.
"""

import numpy as np

from dwjax.linalg.layouts import Layout

_WIDTH = 6.0  # the sd of the Gaussian window, in typical distances between neighbours
_PRIOR_SHARE = 0.05  # of the fullest window: the weight that is given to a factor of 1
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
    """Sums are smoothed on a raster of bins, which for a lattice are its cells."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    known, wanted = layout.in_steps(sites), layout.in_steps(targets)
    corner, step = known.min(axis=0), 1.0
    while np.prod(np.ptp(known, axis=0) / step + 1) > max(_MOST_BINS, layout.size):
        step *= 1.25
    # A margin lets the windows fade out beyond the data.
    margin = np.where(np.ptp(known, axis=0) > 2 * _WIDTH * step, 2 * _WIDTH, 0) / step
    known, wanted = ((rows - corner) / step + np.round(margin) for rows in (known, wanted))
    shape = tuple(np.round(known.max(axis=0) + margin).astype(int) + 1)
    bins = np.ravel_multi_index(tuple(np.round(known).astype(int).T), shape)
    total, count = (
        gaussian_filter(
            np.bincount(bins, weights, np.prod(shape)).reshape(shape),
            _WIDTH / step,
            mode="constant",
        )
        for weights in (innovations**2, np.ones(len(bins)))
    )
    prior = _PRIOR_SHARE * count.max()
    factors = np.sqrt((total + prior) / (count + prior))
    return np.asarray(map_coordinates(factors, wanted.T, order=1, mode="nearest"))
