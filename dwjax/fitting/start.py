"""Starting values and search bounds, taken from the data so that they scale with them."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from dwjax.domain.grid import Grid
from dwjax.domain.trend import remove_trend
from dwjax.kernels.parameters import Parameter, ParameterSpace, value_at
from dwjax.likelihoods.base import Likelihood

_CELLS_SAMPLED = 2**15
_OTHER_REACH = 10.0  # on the unconstrained scale


class Search(NamedTuple):
    """Unconstrained vectors: where to start, and how far to go."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class _Roughness(NamedTuple):
    ranges: np.ndarray  # per axis
    at_one_cell: float  # the semivariogram at lags of one and two cells
    at_two_cells: float


def plan_search(likelihood: Likelihood, space: ParameterSpace) -> Search:
    """Starting values from the semivariogram, and bounds past which the data can say nothing."""
    grid, scale = likelihood.field.grid, likelihood.scale
    roughness = _roughness(likelihood)
    one, two = roughness.at_one_cell, roughness.at_two_cells
    counts = Counter(parameter.role for parameter in space.parameters)
    lengths = [p for p in space.parameters if p.role == "length" and not _is_per_axis(p)]

    def start_and_bounds(parameter: Parameter) -> tuple[float, float, float] | None:
        match parameter.role:
            case "length":
                return _length(parameter, lengths, roughness, grid, space)
            case "amplitude":
                return scale / math.sqrt(counts["amplitude"]), 1e-4 * scale, 1e4 * scale
            case "variance":
                nugget = np.clip(2 * one - two, 0.1 * one, 0.9 * one)
                return nugget / counts["variance"], 1e-12 * scale**2, 1e2 * scale**2
            case "smoothness":
                return np.clip(math.log2(two / one) / 2, 0.3, 1.0), 0.05, 50.0
        return None

    rows = []
    for parameter in space.parameters:
        values = start_and_bounds(parameter)
        if values is not None and parameter.lower < values[1] and values[2] < parameter.upper:
            rows.append(parameter.unconstrain(np.array(values)))
        elif parameter.role == "angle":
            rows.append(np.array([0.0, -np.inf, np.inf]))
        else:
            unbounded = math.isinf(parameter.lower) and math.isinf(parameter.upper)
            reach = np.inf if unbounded else _OTHER_REACH
            rows.append(np.array([float(unbounded), -reach, reach]))
    start, lower, upper = np.array(rows).T
    return Search(np.clip(start, lower, upper), lower, upper)


def length_unit(parameter: Parameter, space: ParameterSpace) -> float:
    """The distance that a length of 1 stands for: a per-axis range multiplies its kernel's own."""
    if not _is_per_axis(parameter):
        return 1.0
    return float(getattr(value_at(space.template, parameter.path[:-2]).kernel, "rho", None) or 1.0)


def _is_per_axis(parameter: Parameter) -> bool:
    return isinstance(parameter.path[-1], int)


def _length(
    parameter: Parameter,
    lengths: list[Parameter],
    roughness: _Roughness,
    grid: Grid,
    space: ParameterSpace,
) -> tuple[float, float, float]:
    if _is_per_axis(parameter):
        axis = int(parameter.path[-1]) % grid.ndim
        # Equal ranges would leave an angle with no effect, and so no gradient.
        start = roughness.ranges[axis] * 1.05**-axis
    else:
        # The parts of a sum start apart, or nothing would ever separate them.
        offset = lengths.index(parameter) - (len(lengths) - 1) / 2
        start = np.exp(np.log(roughness.ranges).mean()) * 4.0**offset
    unit = length_unit(parameter, space)
    return start / unit, 0.1 * min(grid.spacing) / unit, 20 * max(grid.extent) / unit


def _roughness(likelihood: Likelihood) -> _Roughness:
    grid, variance = likelihood.field.grid, likelihood.scale**2
    residuals = likelihood.field.values
    if len(likelihood.basis):
        residuals = np.where(
            grid.mask, remove_trend(residuals, grid.mask, likelihood.basis), np.nan
        )
    ranges, shortest = [], []
    for axis, (size, step) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        stride = math.ceil((grid.size / _CELLS_SAMPLED) ** (1 / max(grid.ndim - 1, 1)))
        lines = np.moveaxis(residuals, axis, 0)
        lines = np.array(lines[(slice(None), *[slice(None, None, stride)] * (grid.ndim - 1))])
        lags = 2 ** np.arange(max(2, size.bit_length() - 1))
        semivariogram = np.array([_semivariance(lines, int(lag), variance) for lag in lags])
        half_way = np.interp(variance / 2, np.maximum.accumulate(semivariogram), lags)
        ranges.append(1.2 * step * half_way)
        shortest.append(semivariogram[:2])
    one, two = np.maximum(np.mean(shortest, axis=0), 1e-10 * variance)
    return _Roughness(np.array(ranges), one, two)


def _semivariance(lines: np.ndarray, lag: int, default: float) -> float:
    steps = lines[lag:] - lines[:-lag]
    steps = steps[~np.isnan(steps)]
    return float(np.mean(steps**2)) / 2 if len(steps) else default
