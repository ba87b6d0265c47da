"""Rough sizes of a data set, from which starting values, bounds and default priors follow."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dwjax._runtime.tracing import array_module
from dwjax._runtime.types import AnyArray, Scalar, Spacing
from dwjax.data.points import Sites

# Starting values need only be rough, so on large data they come from about this many values.
_CELLS_SAMPLED = 2**15
_POINTS_SAMPLED = 2**12
_FEWEST_POINTS = 8  # thinning stops here, since fewer points give no useful semivariance
_MANY_VALUES = 2**16  # from here on, refinements for small data are skipped to save time

Value = TypeVar("Value")


class Scales(NamedTuple):
    """How finely and how far the data were sampled, and how much they vary.

    Attributes:
        steps: The typical distance between neighbours, along each axis.
        extents: The length of each axis.
        spreads: For each variable, the root mean square of its residuals from the trend.
        num_observed: How many values there are.
        num_columns: How many coefficients the trend has.
    """

    steps: Spacing
    extents: Spacing
    spreads: tuple[float, ...]
    num_observed: int
    num_columns: int

    @property
    def is_large(self) -> bool:
        """Whether the values are so many that a refinement for small data is not worth its time."""
        return self.num_observed >= _MANY_VALUES

    def spread(self, variables: Sequence[int] = ()) -> float:
        """The geometric mean of the spreads of these variables, or by default of them all."""
        return _typical(self.spreads, variables)


class Roughness(NamedTuple):
    """One variable's semivariogram: a range for each axis, and its values at one and two steps."""

    ranges: np.ndarray
    at_one_step: float
    at_two_steps: float

    def less(self, noise: float, variance: float) -> "Roughness":
        """Without errors of this mean variance, as far as the data can tell what that leaves."""
        if not noise:
            return self
        steps = np.array([self.at_one_step, self.at_two_steps])
        return Roughness(self.ranges, *np.maximum(steps - noise, 0.1 * min(steps[0], variance)))


def typical_roughness(each: Sequence[Roughness], variables: Sequence[int] = ()) -> Roughness:
    """The geometric mean of the roughness of these variables, or by default of them all."""
    return Roughness(*(_typical(values, variables) for values in zip(*each, strict=True)))


def _typical(values: Sequence[Value], variables: Sequence[int]) -> Value:
    chosen = [values[index] for index in variables] or values
    return chosen[0] if len(chosen) == 1 else np.exp(np.log(chosen).mean(0))  # type: ignore[arg-type]


def grid_roughness(residuals: np.ndarray, spacing: Spacing, variance: float) -> Roughness:
    """The roughness of residuals on a grid, which are NaN in the gaps.

    Along each axis the range is 1.2 times the lag at which the semivariogram reaches half of the
    variance, as it roughly is for a Matérn kernel.
    """
    stride = math.ceil((residuals.size / _CELLS_SAMPLED) ** (1 / max(residuals.ndim - 1, 1)))
    xp, ranges, shortest = array_module(residuals, spacing, variance), [], []
    for axis, (size, step) in enumerate(zip(residuals.shape, spacing, strict=True)):
        lines = xp.moveaxis(residuals, axis, 0)
        lines = xp.array(lines[(slice(None), *[slice(None, None, stride)] * (lines.ndim - 1))])
        lags = 2 ** np.arange(max(2, size.bit_length() - 1))
        semivariogram = xp.array([_semivariance(lines, int(lag), variance) for lag in lags])
        half_way = xp.interp(variance / 2, xp.maximum.accumulate(semivariogram), lags)
        ranges.append(1.2 * step * half_way)
        shortest.append(semivariogram[:2])
    one, two = xp.maximum(xp.array(shortest).mean(0), 1e-10 * variance)
    return Roughness(xp.array(ranges), one, two)


def _semivariance(lines: AnyArray, lag: int, default: Scalar) -> Scalar:
    xp, steps = array_module(lines, default), lines[lag:] - lines[:-lag]
    count = xp.count_nonzero(~xp.isnan(steps))
    return xp.where(count > 0, xp.nansum(steps**2) / (2 * xp.maximum(count, 1)), default)


def point_steps(sites: Sites) -> Spacing:
    """What stands in for a grid's spacing along each axis.

    It is the median distance to the nearest other place, measured with each axis scaled to a length
    of 1, and then scaled back.
    """
    distances = _neighbour_pairs(sites, 8)[0]
    nearest = np.where(distances > 0, distances, np.inf).min(1)
    step = np.median(nearest[np.isfinite(nearest)]) if np.isfinite(nearest).any() else 1.0
    return tuple((step * sites.extents()).tolist())


def point_roughness(sites: Sites, residuals: np.ndarray, variance: float) -> Roughness:
    """The roughness of residuals at points, from the semivariance of nearest neighbours.

    Thinning the points at random moves the neighbours apart, which gives the longer lags.
    """
    lags: list[float] = []
    semivariogram, stride = [], 1
    order = np.random.default_rng(0).permutation(len(residuals))
    while len(rows := order[::stride]) > _FEWEST_POINTS or len(lags) < 2:
        distances, (first, second) = _neighbour_pairs(sites[rows], 1)
        lags.append(np.median(distances))
        semivariogram.append(np.mean((residuals[rows[first]] - residuals[rows[second]]) ** 2) / 2)
        stride = min(stride * 2 ** len(sites.extents()), max(len(residuals) // 2, 1))
    rising = np.maximum.accumulate(np.maximum(semivariogram, 1e-10 * variance))
    half_way = np.interp((variance + rising[0]) / 2, rising, np.maximum(lags, max(lags) / 1e3))
    return Roughness(1.2 * max(half_way, 1e-6) * sites.extents(), *rising[:2])


def _neighbour_pairs(sites: Sites, count: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    from scipy.spatial import KDTree

    positions = sites.mapped(np.diag(1 / sites.extents()))
    chosen = np.arange(0, len(positions), len(positions) // _POINTS_SAMPLED + 1)
    ranks = range(2, min(count + 2, len(positions) + 1))
    distances, others = KDTree(positions, balanced_tree=False).query(positions[chosen], list(ranks))
    return distances, (chosen[:, None], others)
