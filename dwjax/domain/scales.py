"""Rough sizes of a data set, from which starting values, bounds and default priors follow."""

import math
from typing import NamedTuple

import numpy as np

from dwjax.runtime.types import Spacing

_CELLS_SAMPLED = 2**15


class Scales(NamedTuple):
    """How finely and how far the data were sampled, and how much they vary.

    Attributes:
        steps: The typical distance between neighbours, along each axis.
        extents: The length of each axis.
        spread: The root mean square of the residuals from the trend.
        num_observed: How many values there are.
        num_columns: How many of them the trend uses up.
    """

    steps: Spacing
    extents: Spacing
    spread: float
    num_observed: int
    num_columns: int


class Roughness(NamedTuple):
    """From the semivariogram: a range for each axis, and its values at one and two steps."""

    ranges: np.ndarray
    at_one_step: float
    at_two_steps: float


def grid_roughness(residuals: np.ndarray, spacing: Spacing, variance: float) -> Roughness:
    """The roughness of residuals on a grid, which are NaN in the gaps."""
    stride = math.ceil((residuals.size / _CELLS_SAMPLED) ** (1 / max(residuals.ndim - 1, 1)))
    ranges, shortest = [], []
    for axis, (size, step) in enumerate(zip(residuals.shape, spacing, strict=True)):
        lines = np.moveaxis(residuals, axis, 0)
        lines = np.array(lines[(slice(None), *[slice(None, None, stride)] * (lines.ndim - 1))])
        lags = 2 ** np.arange(max(2, size.bit_length() - 1))
        semivariogram = np.array([_semivariance(lines, int(lag), variance) for lag in lags])
        half_way = np.interp(variance / 2, np.maximum.accumulate(semivariogram), lags)
        ranges.append(1.2 * step * half_way)
        shortest.append(semivariogram[:2])
    one, two = np.maximum(np.mean(shortest, axis=0), 1e-10 * variance)
    return Roughness(np.array(ranges), one, two)


def _semivariance(lines: np.ndarray, lag: int, default: float) -> float:
    steps = lines[lag:] - lines[:-lag]
    steps = steps[~np.isnan(steps)]
    return float(np.mean(steps**2)) / 2 if len(steps) else default
