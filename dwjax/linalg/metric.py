"""The distance that a covariance sees, by which neighbours are chosen.

The nearest values should be the most correlated ones, whatever the units of the axes and whatever
the kernel. So the metric is measured: it is the linear map of lags that turns one contour of the
variogram into a sphere. For geometric anisotropy that is exact.
"""

import itertools
from collections.abc import Callable

import numpy as np

from dwjax.runtime.types import Spacing

# The variogram is read at these multiples of the step between neighbouring values.
_MULTIPLES = np.geomspace(2.0**-10, 2.0**14, 97)
_USUAL_MULTIPLE = 2.0
# A higher contour would lie where the correlation has died away, and so would have no shape.
_HIGHEST_CONTOUR = 0.5
_LARGEST_COSINE = 0.995


def neighbour_metric(variogram: Callable[[np.ndarray], np.ndarray], steps: Spacing) -> np.ndarray:
    """The linear map of lags, with determinant 1, that makes this variogram round.

    Args:
        variogram: One minus the correlation without any nugget, at lags given as rows.
        steps: The typical distance between neighbours along each axis.
    """
    ndim = len(steps)
    if ndim == 1:
        return np.eye(1)

    def profiles(directions: np.ndarray) -> np.ndarray:
        lags = directions[:, None] * _MULTIPLES[None, :, None]
        values = np.nan_to_num(variogram(lags.reshape(-1, ndim))).reshape(lags.shape[:2])
        return np.log(np.maximum.accumulate(np.maximum(values, 1e-14), axis=1))

    def distances(rising: np.ndarray) -> np.ndarray:
        """The multiple of each direction at which its profile reaches the contour."""
        return np.exp([np.interp(contour, profile, np.log(_MULTIPLES)) for profile in rising])

    along_axes = profiles(np.diag(steps))
    usual = along_axes[:, np.searchsorted(_MULTIPLES, _USUAL_MULTIPLE)]
    contour = min(usual.mean(), np.log(_HIGHEST_CONTOUR))
    semi_axes = np.array(steps) * distances(along_axes)

    # On the contour uᵀAu = 1, so the two diagonals of each pair of axes give its entry of A.
    cosines, axes = np.eye(ndim), np.diag(semi_axes)
    for i, j in itertools.combinations(range(ndim), 2):
        plus, minus = distances(profiles(np.array([axes[i] + axes[j], axes[i] - axes[j]]))) ** -2
        cosines[i, j] = cosines[j, i] = (plus - minus) / (plus + minus)
    values, vectors = np.linalg.eigh(cosines)
    root = vectors * np.sqrt(np.maximum(values, 1 - _LARGEST_COSINE)) @ vectors.T
    # Rounded, so that rounding error does not reorder places that are equally far away.
    scales = 2 ** np.round(np.log2(semi_axes) - np.log2(semi_axes).mean(), 2)
    metric = np.round(root, 3) / scales
    return metric / np.linalg.det(metric) ** (1 / ndim)
