"""The bounds that the tiles of one layer share, and a distribution that keeps to them.

Each tile chooses its own transform, but a tile is too small to judge the bounds: its temperatures
may all happen to be positive. So a bound holds if any tile shows it and no tile's data pass it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)

# How many sds a normal's mean is above the bound that clips it. Beyond these, the chance of one
# side of the bound is below 1e-11.
_HEIGHTS = np.linspace(-7, 7, 1401)


class ValueRange(NamedTuple):
    """The least and the greatest value in a tile or a layer, and the bounds that it shows."""

    least: float = math.inf
    most: float = -math.inf
    bounds: Bounds = UNBOUNDED

    @property
    def reached(self) -> list[float]:
        """The bounds that some values equal, as zero does in rain."""
        return [x for x in self.bounds if math.isfinite(x) and x in (self.least, self.most)]


def joint_range(ranges: list[ValueRange]) -> ValueRange:
    """The range of all the tiles' values, with the tightest of their bounds that all respect."""
    ranges = [ValueRange(), *ranges]
    least, most = min(tile.least for tile in ranges), max(tile.most for tile in ranges)
    lowers, uppers = zip(*(tile.bounds for tile in ranges), strict=True)
    lower, upper = max(x for x in lowers if x <= least), min(x for x in uppers if x >= most)
    return ValueRange(least, most, (lower, upper))


def with_moments(mean: np.ndarray, sd: np.ndarray, layer: ValueRange) -> Marginals:
    """A distribution within a layer's bounds, for cells of which only these moments are known.

    If the data reach a bound, it is the clipped normal that has them, so that a desert stays dry.
    Above one bound that they do not reach it is the lognormal. Otherwise it is a normal, clipped.
    """
    lower, upper = layer.bounds
    if (reached := np.array(layer.reached)).size:
        bound = reached[np.abs(mean - reached[:, None]).argmin(axis=0)]
        side = np.where(bound == lower, 1, -1)
        height, spread = _before_clipping(np.maximum(side * (mean - bound), 0), sd)
        return Marginals(bound + side * height, spread, Transform(lower=lower, upper=upper))
    if math.isinf(lower) or math.isfinite(upper):
        return Marginals(mean, sd, Transform(lower=lower, upper=upper))
    height = np.maximum(mean - lower, np.maximum(1e-9 * sd, 1e-300))
    variance = np.log1p((sd / height) ** 2)
    return Marginals(np.log(height) - variance / 2, np.sqrt(variance), Transform("power", 0, lower))


def _before_clipping(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of the normal whose positive part has these moments."""
    chance, density = ndtr(_HEIGHTS), np.exp(-(_HEIGHTS**2) / 2) / math.sqrt(2 * math.pi)
    means = _HEIGHTS * chance + density
    sds = np.sqrt(chance + _HEIGHTS * means - means**2)
    is_clipped = mean < _HEIGHTS[-1] * sd
    ratio = np.divide(mean, sd, out=np.zeros_like(mean), where=is_clipped)
    heights = np.interp(ratio, means / sds, _HEIGHTS)
    spread = sd / np.interp(heights, _HEIGHTS, sds)
    return np.where(is_clipped, heights * spread, mean), np.where(is_clipped, spread, sd)
