"""Starting values and search bounds, taken from the data so that they scale with them."""

import math
from collections import Counter
from functools import cache

import numpy as np

from dwjax._runtime.tracing import array_module, select
from dwjax._runtime.types import AnyArray, Scalar
from dwjax.data.scales import Roughness, Scales, typical_roughness
from dwjax.inference.optimize import Search
from dwjax.kernels.parameters import Parameter, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Likelihood

_OTHER_REACH = 10.0  # the bound, on the unconstrained scale, for a parameter with no known role
_NEAR_ONE = 1 - 1e-6  # the bound on a correlation; at 1 the covariance would be singular


def plan_search(likelihood: Likelihood, space: ParameterSpace) -> Search:
    """Starting values from the semivariogram, and bounds past which the data can say nothing."""
    scales, each = likelihood.scales, likelihood.detrended.roughness()
    xp = array_module(scales, each, space)
    counts = Counter((parameter.role, parameter.variables) for parameter in space.parameters)
    owners = list(dict.fromkeys(_owner(p) for p in space.parameters if p.role == "length"))
    correlations = cache(likelihood.detrended.correlations)
    drift = cache(likelihood.detrended.drift)

    def start_and_bounds(parameter: Parameter) -> tuple[Scalar, Scalar, Scalar] | None:
        scale, roughness = (
            scales.spread(parameter.variables),
            typical_roughness(each, parameter.variables),
        )
        one, two = roughness.at_one_step, roughness.at_two_steps
        count = counts[parameter.role, parameter.variables]
        match parameter.role:
            case "length":
                return _length(parameter, owners, roughness, scales, space)
            case "amplitude":
                return scale / math.sqrt(count), 1e-4 * scale, 1e4 * scale
            case "variance":
                nugget = xp.clip(2 * one - two, 0.1 * one, 0.9 * one)
                return nugget / count, 1e-12 * scale**2, 1e2 * scale**2
            case "smoothness":
                return xp.clip(xp.log2(two / one) / 2, 0.3, 1.0), 0.05, 50.0
            case "correlation":
                return _partial(correlations(), *parameter.variables), -_NEAR_ONE, _NEAR_ONE
            case "velocity":
                fastest = fastest_velocity(parameter, scales)
                return drift()[int(parameter.path[-1])] * parameter.unit, -fastest, fastest
        return None

    rows = []
    for parameter in space.parameters:
        row: AnyArray = _start_and_bounds_without_data(parameter)
        if (values := start_and_bounds(parameter)) is not None:
            if parameter.lower < 0 and parameter.role in ("amplitude", "variance", "length"):
                values = (values[0], -values[2], values[2])  # it may change its sign
            allowed = (parameter.lower < values[1]) & (values[2] < parameter.upper)
            with np.errstate(invalid="ignore", divide="ignore"):
                row = select(allowed, parameter.unconstrain(xp.array(values)), row)
        rows.append(row)
    start, lower, upper = xp.array(rows).T
    return Search(xp.clip(start, lower, upper), lower, upper)


def _start_and_bounds_without_data(parameter: Parameter) -> np.ndarray:
    """On the unconstrained scale, for a parameter whose role gives it no size that it may take."""
    if parameter.role == "angle":
        return np.array([0.0, -np.inf, np.inf])
    unbounded = math.isinf(parameter.lower) and math.isinf(parameter.upper)
    reach = np.inf if unbounded else _OTHER_REACH
    return np.array([float(unbounded), -reach, reach])


def fastest_velocity(parameter: Parameter, scales: Scales) -> float:
    """Half the grid's extent in one time step. Much faster, no feature would be seen twice."""
    return scales.extents[int(parameter.path[-1]) + 1] / scales.steps[0] / 2


def length_limits(parameter: Parameter, space: ParameterSpace, scales: Scales) -> np.ndarray:
    """The shortest step and the longest extent, as values of this length."""
    xp = array_module(scales.steps, space)
    steps, extents = xp.array([scales.steps[parameter.axes], scales.extents[parameter.axes]])
    return xp.stack([steps.min(), extents.max()]) / _length_unit(parameter, space)


def _partial(correlations: np.ndarray, i: int, j: int) -> float:
    """The partial correlation of variables i and j, given the variables before i."""
    root = np.linalg.cholesky(correlations)
    return float(root[j, i] / np.linalg.norm(root[j, i:]))


def _length_unit(parameter: Parameter, space: ParameterSpace) -> Scalar:
    """The distance that a length of 1 stands for: a per-axis range multiplies its kernel's own."""
    if not _is_per_axis(parameter):
        return 1.0
    rho = getattr(value_at(space.template, parameter.path[:-2]).kernel, "rho", None)
    return 1.0 if rho is None else rho


def _is_per_axis(parameter: Parameter) -> bool:
    return isinstance(parameter.path[-1], int)


def _owner(parameter: Parameter) -> tuple[str | int, ...]:
    """The part of the kernel that a range belongs to. Its ranges along all axes share this."""
    return parameter.path[:-1] if _is_per_axis(parameter) or parameter.along else parameter.path


def _length(
    parameter: Parameter,
    owners: list[tuple[str | int, ...]],
    roughness: Roughness,
    scales: Scales,
    space: ParameterSpace,
) -> tuple[Scalar, Scalar, Scalar]:
    if _is_per_axis(parameter):
        axis = int(parameter.path[-1]) % len(scales.steps)
        # Equal ranges would leave an angle with no effect, and so no gradient.
        start = roughness.ranges[axis] * 1.05**-axis
    else:
        xp = array_module(roughness)
        start = xp.exp(xp.log(roughness.ranges[parameter.axes]).mean())
    # The parts of a sum start at different ranges, since equal ones would stay equal.
    start *= 4.0 ** (owners.index(_owner(parameter)) - (len(owners) - 1) / 2)
    step, extent = length_limits(parameter, space, scales)
    return start / _length_unit(parameter, space), 0.1 * step, 20 * extent
