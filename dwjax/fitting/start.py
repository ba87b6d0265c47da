"""Starting values and search bounds, taken from the data so that they scale with them."""

import math
from collections import Counter

import numpy as np

from dwjax.domain.scales import Roughness, Scales
from dwjax.fitting.optimize import Search
from dwjax.kernels.parameters import Parameter, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Likelihood

_OTHER_REACH = 10.0  # on the unconstrained scale


def plan_search(likelihood: Likelihood, space: ParameterSpace) -> Search:
    """Starting values from the semivariogram, and bounds past which the data can say nothing."""
    scales, roughness = likelihood.scales, likelihood.roughness()
    scale = scales.spread
    one, two = roughness.at_one_step, roughness.at_two_steps
    counts = Counter(parameter.role for parameter in space.parameters)
    owners = list(dict.fromkeys(_owner(p) for p in space.parameters if p.role == "length"))

    def start_and_bounds(parameter: Parameter) -> tuple[float, float, float] | None:
        match parameter.role:
            case "length":
                return _length(parameter, owners, roughness, scales, space)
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


def _owner(parameter: Parameter) -> tuple[str | int, ...]:
    """The same for the ranges of one part along its several axes."""
    return parameter.path[:-1] if _is_per_axis(parameter) else parameter.path


def _length(
    parameter: Parameter,
    owners: list[tuple[str | int, ...]],
    roughness: Roughness,
    scales: Scales,
    space: ParameterSpace,
) -> tuple[float, float, float]:
    if _is_per_axis(parameter):
        axis = int(parameter.path[-1]) % len(scales.steps)
        # Equal ranges would leave an angle with no effect, and so no gradient.
        start = roughness.ranges[axis] * 1.05**-axis
    else:
        start = np.exp(np.log(roughness.ranges).mean())
    # The parts of a sum start apart, or nothing would ever separate them.
    start *= 4.0 ** (owners.index(_owner(parameter)) - (len(owners) - 1) / 2)
    unit = length_unit(parameter, space)
    return start / unit, 0.1 * min(scales.steps) / unit, 20 * max(scales.extents) / unit
