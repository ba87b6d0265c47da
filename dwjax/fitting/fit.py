"""The maximum likelihood estimate."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.fitting.optimize import Optimum, maximize
from dwjax.fitting.start import Search, plan_search
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, has_part, require_kernel
from dwjax.kernels.parameters import ParameterSpace, all_parameters
from dwjax.likelihoods.base import Likelihood, Scoring, Terms
from dwjax.linalg.matrices import inverse, is_positive_definite
from dwjax.runtime.checks import require_float64, warn

_CELLS_PER_PARAMETER = 5
_VAGUE_SD = 1.0  # of a log parameter, from H, which understates it


class Fit(eqx.Module):
    """A maximum likelihood estimate.

    Attributes:
        likelihood: What was maximised.
        log_likelihood: Its maximum.
        converged: Whether the search reached a maximum, perhaps on a boundary.
        at_boundary: The names of parameters that ran to the edge of the search.
        vector: The estimate in unconstrained coordinates, in the order of `params`.
        information: H, in the same coordinates.
        warnings: Reasons to doubt the estimate.
    """

    likelihood: Likelihood
    space: ParameterSpace
    search: Search
    vector: np.ndarray
    log_likelihood: float
    information: np.ndarray
    converged: bool = eqx.field(static=True)
    at_boundary: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def params(self) -> dict[str, float]:
        """The estimates, in the data's units."""
        return {name: float(value) for name, value in self.space.constrain(self.vector).items()}

    @property
    def kernel(self) -> Kernel:
        """The kernel with the estimates in place."""
        return self.space.with_params(self.params)

    @property
    def covariance(self) -> np.ndarray:
        """H⁻¹. For a Whittle likelihood it is too small: `adjust` gives the right one."""
        return inverse(self.information)

    def observed_information(self) -> np.ndarray:
        """Minus the Hessian of ℓ at the estimate, in unconstrained coordinates."""
        return np.asarray(negative_hessian(self.likelihood.terms, self.space, self.vector))

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        lines = [f"Fit({self.kernel!r}, log likelihood {self.log_likelihood:.3f}{state})"]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])


def fit(likelihood: Likelihood, kernel: Kernel, *, init: Mapping[str, float] | None = None) -> Fit:
    """Estimate the parameters that `kernel` leaves out.

    Args:
        likelihood: A `DebiasedWhittle`, `Whittle` or `Gaussian`.
        kernel: Parameters that are given stay fixed.
        init: Starting values for some or all of the others. By default they come from the data.
    """
    result = fit_quietly(likelihood, kernel, init)
    warn(result.warnings)
    return result


def fit_quietly(likelihood: Likelihood, kernel: Kernel, init: Mapping[str, float] | None) -> Fit:
    """`fit`, with its warnings recorded but not issued."""
    require_float64()
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"fit takes a likelihood, as in dwjax.DebiasedWhittle(field), not {likelihood!r}."
        )
    space = free_space(kernel)
    needed = len(likelihood.basis) + _CELLS_PER_PARAMETER * len(space.names)
    if likelihood.field.grid.num_observed < needed:
        raise ValueError(
            f"Too few cells: {likelihood.field.grid.num_observed} are observed, and this kernel "
            f"and trend need at least {needed}. Check the mask, or fix some parameters."
        )
    search = plan_search(likelihood, space)
    if init:
        start = space.unconstrain(space.constrain(search.start) | dict(init))
        search = Search(start, np.minimum(search.lower, start), np.maximum(search.upper, start))

    optimum = jax.device_get(climb(likelihood.terms, space, search))
    if not np.isfinite(optimum.scoring.value):
        start_kernel = space.with_params(space.constrain(search.start))
        raise ValueError(likelihood.undefined_at(start_kernel))
    canonical = space.canonical(optimum.vector)
    if not np.allclose(canonical, optimum.vector, rtol=0, atol=1e-9):
        optimum = jax.device_get(climb(likelihood.terms, space, search._replace(start=canonical)))

    at_boundary = tuple(np.array(space.names)[optimum.at_bound].tolist())
    estimate = space.with_params(space.constrain(optimum.vector))
    return Fit(
        likelihood=likelihood,
        space=space,
        search=search,
        vector=optimum.vector,
        log_likelihood=float(optimum.scoring.value),
        information=optimum.scoring.information,
        converged=bool(optimum.converged),
        at_boundary=at_boundary,
        warnings=(
            *_mixed_units(likelihood, space),
            *_problems(space, optimum, at_boundary),
            *likelihood.problems_at(estimate),
        ),
    )


def free_space(kernel: Kernel) -> ParameterSpace:
    """The space of a kernel's free parameters, of which there must be some."""
    space = ParameterSpace(require_kernel(kernel))
    if not space.names:
        raise ValueError(
            f"{kernel!r} has nothing to estimate, because a parameter that is given is fixed. "
            "Leave out those you want estimated; starting values go in `init`."
        )
    return space


@jax.jit
def climb(terms: Terms, space: ParameterSpace, search: Search) -> Optimum:
    """The compiled stage of `fit`."""
    optimum = maximize(lambda vector: terms.scoring(space, vector), *search)  # type: ignore[arg-type]
    stalled = optimum.converged & held_at_zero(space, optimum.scoring)
    return optimum._replace(at_bound=optimum.at_bound | stalled)


def variances(space: ParameterSpace) -> np.ndarray:
    """Which parameters are variances that can reach zero."""
    return np.array([p.role == "variance" and p.lower == 0 for p in space.parameters])


def held_at_zero(space: ParameterSpace, scoring: Scoring) -> Array:
    """The variances that a scoring step on the linear scale would make negative.

    ℓ is flat in their logs, so the search may stop short of its bound.
    """
    return (scoring.score < -scoring.information.diagonal()) & variances(space)


@jax.jit
def negative_hessian(terms: Terms, space: ParameterSpace, vector: Array) -> Array:
    """The compiled stage of `Fit.observed_information`: one row at a time, to bound memory."""
    gradient = jax.grad(lambda vector: terms.value(space.kernel(vector)))
    rows = jax.lax.map(lambda row: jax.jvp(gradient, (vector,), (row,))[1], jnp.eye(len(vector)))
    return -(rows + rows.T) / 2


def _mixed_units(likelihood: Likelihood, space: ParameterSpace) -> list[str]:
    labels = likelihood.field.labels
    units = {unit for unit in labels.axis_units if unit} if labels else set()
    ranges = [p for p in all_parameters(space.template) if p.role == "length"]
    if len(units) < 2 or not ranges or has_part(space.template, Anisotropic):
        return []
    return [
        f"The kernel has one range for axes in different units ({', '.join(sorted(units))}), so "
        "the model is almost surely wrong. Use Anisotropic, with one range for each axis."
    ]


def _problems(space: ParameterSpace, optimum: Any, at_boundary: tuple[str, ...]) -> list[str]:
    params, information = space.constrain(optimum.vector), optimum.scoring.information
    problems = []
    if not optimum.converged:
        problems.append(
            "The fit did not converge. Try other starting values with `init`, fix a parameter, "
            "or add a nugget if the kernel is very smooth."
        )
    for parameter in space.parameters:
        if parameter.name in at_boundary:
            problems.append(
                f"The estimate of {parameter.name} ran to a boundary, {params[parameter.name]:.3g}"
                f", so the data do not determine it. {_BOUNDARY_ADVICE.get(parameter.role, _FIX)}"
            )
    if not is_positive_definite(information):
        problems.append(
            "The information matrix is not positive definite: the data cannot tell some of "
            f"{', '.join(space.names)} apart. Fix one; a product of kernels has one amplitude."
        )
        return problems
    sds = dict(zip(space.names, np.sqrt(np.diag(inverse(information))), strict=True))
    if vague := [name for name, sd in sds.items() if sd > _VAGUE_SD and name not in at_boundary]:
        problems.append(
            f"The data say little about {', '.join(vague)}, so the estimate is uncertain by a "
            f"factor of three or more, and a posterior will lean on the prior. {_FIX}"
        )
    return problems


_FIX = "Fix a parameter, or use a simpler kernel."
_BOUNDARY_ADVICE = {
    "length": "A range far beyond the grid suggests a trend, so raise `trend`; one far below a "
    "cell means that the field is close to white noise.",
    "variance": "A nugget near zero can be left out.",
    "smoothness": "Fix it; for a very smooth field use SquaredExponential with a Nugget.",
}
