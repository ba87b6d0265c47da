"""Reasons to doubt an estimate, each with a remedy that applies to the kernel at hand."""

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.geo.coordinates import as_numbers
from dwjax.data.geo.labels import Labels
from dwjax.data.observations import Observations
from dwjax.inference.optimize import Optimum, Search
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, Sum, has_part
from dwjax.kernels.isotropic import Exponential, Matern, Nugget
from dwjax.kernels.parameters import Parameter, all_parameters, free_parameters
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.space_time import Gneiting
from dwjax.spatial.matrices import inverse, is_positive_definite

# A parameter is vague if the sd of its logarithm exceeds this. That sd comes from the information
# matrix H, without the sandwich, so the true one is larger still.
_VAGUE_SD = 1.0


def fit_problems(
    space: ParameterSpace, search: Search, optimum: Optimum
) -> tuple[list[str], list[str]]:
    """Warnings about the way in which the optimiser ended, and notes on what is harmless."""
    params, information = space.constrain(optimum.vector), np.asarray(optimum.scoring.information)
    problems, notes = [], []
    if not optimum.converged:
        problems.append(
            f"The fit did not converge. Try other starting values with {option('init')}, fix a "
            f"parameter, or if the kernel is very smooth, {more_noise(space.template)}."
        )
    for index in np.flatnonzero(optimum.at_bound):
        parameter, high = space.parameters[index], optimum.vector[index] >= search.upper[index]
        if space.variances[index] and not high:
            notes.append(f"The estimate of {parameter.name} is zero, so it could be left out.")
            continue
        problems.append(
            f"The estimate of {parameter.name} ran to a boundary, {params[parameter.name]:.3g}, so "
            f"the data do not determine it. {_at_boundary(parameter, bool(high), space.template)}"
        )
    if not is_positive_definite(information):
        amplitudes = [p.name for p in space.parameters if p.role == "amplitude"]
        problems.append(
            "The information matrix is not positive definite: the data cannot tell some of "
            f"{', '.join(space.names)} apart. Fix one"
            + ("; a product of kernels has one amplitude." if len(amplitudes) > 1 else ".")
        )
        return problems, notes
    vague = (np.diag(inverse(information)) > _VAGUE_SD**2) & ~optimum.at_bound
    notes += [
        f"The data cannot tell {name} from zero."
        for name in np.array(space.names)[vague & space.variances]
    ]
    # An array's entry that may be negative has a scale of the user's, on which 1 means nothing.
    vague &= [not (parameter.shape and parameter.lower < 0) for parameter in space.parameters]
    if (vague := vague & ~space.variances).any():
        problems.append(
            f"The data say little about {', '.join(np.array(space.names)[vague])}, so the estimate "
            "is uncertain by a factor of three or more, and a posterior will lean on the prior. "
            + _fix_or_simplify()
        )
    return problems, notes


def mixed_units(labels: Labels | None, kernel: Kernel) -> list[str]:
    """Say so if one range is to serve axes in different units."""
    units = {unit for unit in labels.axis_units if unit} if labels else set()
    ranges = [p for p in all_parameters(kernel) if p.role == "length"]
    if len(units) < 2 or not ranges or separates_axes(kernel):
        return []
    return [
        f"The kernel has one range for axes in different units ({', '.join(sorted(units))}), so "
        "the model is almost surely wrong. Use Anisotropic, with one range for each axis."
    ]


def separates_axes(kernel: Kernel) -> bool:
    """Whether the kernel gives some axes a range of their own."""
    return has_part(kernel, Anisotropic) or has_part(kernel, Gneiting)


def velocity_directions(data: Observations, space: ParameterSpace) -> list[str]:
    """Which way each free component of a velocity points."""
    return [
        f"A positive {p.name} moves features towards {_forwards(data, int(p.path[-1]) + 1)}."
        for p in space.parameters
        if p.role == "velocity"
    ]


def _forwards(data: Observations, axis: int) -> str:
    """The direction of a positive lag along one axis, in the data's own coordinates."""
    if not data.gridded:
        return f"higher {data.frame.names[data.frame.lag_order[axis]]}"
    towards, labels = f"higher indices along axis {axis}", data.labels
    if labels is None or (dim := labels.dims[axis]) not in labels.coords:
        return towards
    falling = np.median(np.diff(as_numbers(labels.coords[dim]))) < 0
    return f"{'lower' if falling else 'higher'} {dim}, which is {towards}"


def more_noise(kernel: Kernel) -> str:
    """How to give this kernel more white noise, so that its spectrum has no values near zero."""
    return "fix the Nugget at a larger value" if has_part(kernel, Nugget) else "add a small Nugget"


def smoother_kernel(kernel: Kernel) -> str:
    """Advice for data that have less power at the highest frequencies than this kernel allows."""
    if any(parameter.role == "smoothness" for parameter in free_parameters(kernel)):
        return (
            "The smoothness is estimated already, so it differs from scale to scale, as in a "
            "resampled or blurred image. Put a smooth kernel of short range in the Nugget's place, "
            "as in `+ Matern(nu=2.5)`, or thin the grid."
        )
    if has_part(kernel, Matern) or has_part(kernel, Exponential):
        return "Try a smoother one, or free ν with `Matern()`."
    return "Leave out the Nugget, or thin the grid if it was resampled or blurred."


def _at_boundary(parameter: Parameter, high: bool, kernel: Kernel) -> str:
    noisy = has_part(kernel, Nugget)
    match parameter.role, high:
        case "length", True:
            return "A range far beyond the data suggests a trend, so " + remedy(
                f"raise {option('trend')}.", fit=f"raise {option('trend')} in the likelihood."
            )
        case "length", False:
            subject = "that part" if has_part(kernel, Sum) else "the field"
            return (
                f"A range far below the spacing of the data means that {subject} is close to white "
                "noise."
            )
        case "correlation", _:
            return "There one variable is a copy of the others. In a part of a sum, fix it at ±1."
        case "smoothness", True:
            return f"Fix it, or use SquaredExponential{'' if noisy else ' with a Nugget'}."
        case "smoothness", False if not noisy:
            return "Noise drags it down, so add a Nugget."
    return _fix_or_simplify()


def _fix_or_simplify() -> str:
    return remedy(
        "Fix a parameter by giving its value to the kernel, or use a simpler kernel.",
        shell='Fix a parameter in --kernel, as in "matern(nu=1.5)", or use a simpler kernel.',
    )
