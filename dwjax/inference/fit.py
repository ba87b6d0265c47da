"""The maximum likelihood estimate."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete, require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.flags import option
from dwjax._runtime.remedies import calling, remedy
from dwjax._runtime.tracing import (
    array_module,
    each_at_its_own_pace,
    plain,
    require_concrete,
    select,
    undefined_tangents,
    while_loop,
)
from dwjax._runtime.types import PyTree, Scalar, Spacing, Vector
from dwjax.data.kinds import Data
from dwjax.inference.advice import fit_problems, mixed_units, velocity_directions
from dwjax.inference.optimize import TARGET_DISTANCE, Optimum, Search, maximize_likelihood
from dwjax.inference.start import plan_search
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import free_parameters
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import for_variables
from dwjax.response.transforms import Transform
from dwjax.spatial.density import checked_for_truncation
from dwjax.spatial.likelihood import Likelihood, Terms
from dwjax.spatial.matrices import inverse
from dwjax.whittle.terms import SpectralTerms

_CELLS_PER_PARAMETER = 5  # the fewest observed values that a fit accepts, beyond the trend's
_MOST_ADAPTATIONS = 3  # how often a likelihood may be remade to suit the latest estimate
_SAME_FORM = 1e-9  # a canonical form that is closer than this differs by rounding alone
_DEAR_BYTES = 2**26  # if one evaluation needs this much memory, the search stops early
_ROUGH_DISTANCE = 0.01  # how many standard deviations short of the maximum it then stops


class Fit(eqx.Module):
    """A maximum likelihood estimate.

    It is a pytree. One that `vmap` returns has a first axis over the fields in each of its arrays.
    One that was traced has no warnings about its values: see `converged` and `at_boundary`.

    Attributes:
        likelihood: What was maximised.
        log_likelihood: Its maximum.
        converged: Whether the search reached a maximum, perhaps on a boundary.
        at_bound: For each parameter, whether it ran to the edge of the search.
        vector: The estimate in unconstrained coordinates, in the order of `params`.
        information: H, in the same coordinates.
        warnings: Reasons to doubt the estimate.
        notes: Harmless facts about it.
        transforms: One for each variable if the likelihood is of transformed values, or else none.
        original: In that case, the data on their own scale.
    """

    likelihood: Likelihood
    space: ParameterSpace
    search: Search
    vector: np.ndarray
    log_likelihood: float
    information: np.ndarray
    converged: bool
    at_bound: np.ndarray
    warnings: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    transforms: tuple[Transform, ...] = eqx.field(static=True, default=())
    original: Data | None = None

    @property
    def data(self) -> Data:
        """The data as they were given, before any transform."""
        return self.likelihood.field if self.original is None else self.original

    @property
    def params(self) -> dict[str, Any]:
        """The estimates, in the data's units. An array of parameters is one item."""
        if self._is_one:
            named = self.space.constrain(np.asarray(self.vector))
            return self.space.gathered({name: float(value) for name, value in named.items()})
        # JAX would sort a plain dict by its keys, out of step with the rows of the matrices.
        return OrderedDict(self.space.gathered(self.space.constrain(self.vector)))

    @property
    def at_boundary(self) -> Any:
        """The names of the parameters that ran to the edge of the search.

        For a fit that is traced, or a batch, it is instead a flag for each parameter.
        """
        if not self._is_one:
            return self.at_bound
        return tuple(np.array(self.space.names)[np.asarray(self.at_bound)].tolist())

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
        self.require_one("observed_information")
        return jax.device_get(negative_hessian(self.likelihood.terms, self.space, self.vector))

    def require_one(self, step: str) -> None:
        """Raise if this is a batch of fits, which `step` does not take."""
        if self.vector.ndim > 1:
            raise ValueError(
                f"{step} takes one fit, and this is a batch of shape {self.vector.shape[:-1]}. "
                "Use jax.vmap, or take one out, as in `jax.tree.map(lambda x: x[0], batch)`."
            )

    @property
    def _is_one(self) -> bool:
        """Whether this is a single fit whose values can be looked at."""
        return is_concrete(self.vector) and self.vector.ndim == 1

    def __repr__(self) -> str:
        if not self._is_one:
            kind = f"a batch of shape {self.vector.shape[:-1]}"
            return (
                f"Fit({', '.join(self.space.names)}: {kind if self.vector.ndim > 1 else 'traced'})"
            )
        state = "" if self.converged else ", not converged"
        lines = [f"Fit({self.kernel!r}, log likelihood {self.log_likelihood:.3f}{state})"]
        lines += [f"note: {note}" for note in self.notes]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])


def fit(likelihood: Likelihood, kernel: Kernel, *, init: Mapping[str, float] | None = None) -> Fit:
    """Estimate the parameters that `kernel` leaves out.

    A Whittle likelihood of one variable can also be fitted under `jit`, `vmap` and `grad`. Nothing
    is then raised or warned about the values: a failure has `converged=False` and NaN estimates.

    Args:
        likelihood: A `DebiasedWhittle`, `Whittle`, `Vecchia` or `Gaussian`.
        kernel: Parameters that are given stay fixed.
        init: Starting values for some or all of the others. By default they come from the data.
    """
    with calling("fit"):
        result = fit_quietly(likelihood, kernel, init)
    warn(result.warnings)
    return result


def fit_quietly(
    likelihood: Likelihood,
    kernel: Kernel,
    init: Mapping[str, float] | None,
    distance: float | None = None,
) -> Fit:
    """`fit`, with its warnings recorded but not issued.

    The search may stop `distance` standard deviations short of the maximum.
    """
    require_float64()
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"fit takes a likelihood, as in dwjax.DebiasedWhittle(field), not {likelihood!r}."
        )
    require_traceable(likelihood, require_kernel(kernel), init and dict(init))
    likelihood = likelihood.ordered_for(kernel)
    return fit_in_space(likelihood, space_for(likelihood, kernel), init, distance)


def fit_in_space(
    likelihood: Likelihood,
    space: ParameterSpace,
    init: Mapping[str, float] | None = None,
    distance: float | None = None,
) -> Fit:
    """`fit_quietly`, for a kernel that has been checked against these data."""
    xp, scales = array_module(likelihood, space, init and dict(init)), likelihood.scales
    needed = scales.num_columns + _CELLS_PER_PARAMETER * len(space.names)
    if xp is np and scales.num_observed < needed:
        raise ValueError(
            f"Too few {likelihood.field.place_word}s: {scales.num_observed} are observed, and this "
            f"kernel and trend need at least {needed}. "
            + remedy("Fix some parameters, or use a simpler trend.", fill="Use a simpler trend.")
        )
    search = plan_search(likelihood, space)
    if init:
        start = space.unconstrain(space.constrain(search.start) | dict(init))
        search = Search(start, xp.minimum(search.lower, start), xp.maximum(search.upper, start))
    dear = likelihood.terms.working_bytes() > _DEAR_BYTES
    distance = distance or (_ROUGH_DISTANCE if dear else TARGET_DISTANCE)

    if xp is np:
        likelihood, optimum = _adapted_maximum(likelihood, space, search, distance)
        problems, notes = fit_problems(space, search, optimum)
        problems += likelihood.problems_at(space.with_params(space.constrain(optimum.vector)))
        notes += velocity_directions(likelihood.field, space)
    else:
        # A search from NaN fails at its first step.
        start = jnp.where(scales.num_observed < needed, jnp.nan, search.start)
        problem = (likelihood.terms, space, search._replace(start=start))
        optimum, problems, notes = _differentiable_maximum(problem, distance=distance), [], []
        # An eager fit would warn that this ℓ is inaccurate, and a traced one cannot.
        kernel, grid = space.kernel(optimum.vector), likelihood.field.index_grid
        checked = checked_for_truncation(
            jnp.ones(()), kernel, grid, density=likelihood.uses_density
        )
        optimum = _or_failure(optimum, jnp.isfinite(checked))
    return Fit(
        likelihood=likelihood,
        space=space,
        search=search,
        vector=cast(np.ndarray, optimum.vector),
        log_likelihood=plain(optimum.scoring.value),
        information=cast(np.ndarray, optimum.scoring.information),
        converged=plain(optimum.converged),
        at_bound=cast(np.ndarray, optimum.at_bound),
        warnings=(*mixed_units(likelihood.field.labels, space.template), *problems),
        notes=tuple(notes),
    )


def require_traceable(likelihood: Likelihood, *others: PyTree) -> None:
    """Raise if anything is traced, and this likelihood needs to look at values on the host."""
    data, operands = likelihood.field, (likelihood, others)
    if not isinstance(likelihood.terms, SpectralTerms):
        require_concrete(f"A fit of {type(likelihood).__name__}", operands)
    if len(data.variables) > 1:
        require_concrete("A fit of several variables", operands)
    if data.errors is not None:
        require_concrete("A fit with known errors", operands)


def _adapted_maximum(
    likelihood: Likelihood, space: ParameterSpace, search: Search, distance: float
) -> tuple[Likelihood, Optimum]:
    """The maximum, of a likelihood that is remade until it suits the kernel there."""
    likelihood = likelihood.suited_to(space.kernel(search.start))
    optimum = _maximum(likelihood.terms, space, search, distance)
    if not np.isfinite(optimum.scoring.value):
        start_kernel = space.with_params(space.constrain(search.start))
        raise ValueError(likelihood.undefined_at(start_kernel))
    for _ in range(_MOST_ADAPTATIONS):
        if (better := likelihood.suited_to(space.kernel(optimum.vector))) is likelihood:
            break
        likelihood = better
        optimum = _maximum(better.terms, space, search._replace(start=optimum.vector), distance)
    return likelihood, optimum


def _maximum(terms: Terms, space: ParameterSpace, search: Search, distance: Scalar) -> Optimum:
    """The maximum in the form that is reported, as with the longer of two ranges first.

    If the search ends in another form, a second one starts from the right form, and ends at once.
    """

    def search_from(carried: tuple[Vector, Optimum, Scalar]) -> tuple[Vector, Optimum, Scalar]:
        start, _, searches_left = carried
        optimum = maximize_likelihood(terms, space, search._replace(start=start), distance)
        defined = optimum.scoring.value > -np.inf
        canonical = space.canonical(select(defined, optimum.vector, np.zeros(len(start))))
        differs = defined & (((canonical - optimum.vector) ** 2).sum() > _SAME_FORM**2)
        return canonical, optimum, (searches_left - 1) * differs

    first: tuple[Vector, Optimum, Scalar] = (search.start, Optimum.nowhere(search.start), 2)
    return while_loop(lambda carried: carried[2] > 0, search_from, first)[1]


@eqx.filter_custom_jvp
def _differentiable_maximum(
    problem: tuple[Terms, ParameterSpace, Search], *, distance: float
) -> Optimum:
    """`_maximum`, with NaN in place of a search that failed."""
    optimum = each_at_its_own_pace(_maximum, *problem, distance)
    return _or_failure(optimum, optimum.converged)


def _or_failure(optimum: Optimum, sound: Scalar) -> Optimum:
    """The optimum if it is sound, and otherwise NaN and no flags."""
    return jax.tree.map(
        lambda x: x & sound if x.dtype.kind == "b" else jnp.where(sound, x, jnp.nan), optimum
    )


@_differentiable_maximum.def_jvp
def _by_implicit_function_theorem(
    primals: PyTree, tangents: PyTree, *, distance: float
) -> tuple[Optimum, Optimum]:
    """The score is zero at the estimate, whatever the data, so dθ̂ = (-∇²ℓ)⁻¹ d(∇ℓ).

    A parameter that is on a bound stays there.
    """
    [(terms, space, _)], [(terms_tangent, space_tangent, _)] = primals, tangents
    optimum = _differentiable_maximum(*primals, distance=distance)

    def value_and_score(terms: Terms, space: ParameterSpace) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: terms.value(space.kernel(x)))(optimum.vector)

    value_tangent, score_tangent = jnp.zeros(()), jnp.zeros_like(optimum.vector)
    if jax.tree.leaves((terms_tangent, space_tangent)):  # only `init` may have a tangent
        value_tangent, score_tangent = eqx.filter_jvp(
            value_and_score, (terms, space), (terms_tangent, space_tangent)
        )[1]
    free = jnp.outer(~optimum.at_bound, ~optimum.at_bound)
    curvature = jnp.where(free, negative_hessian(terms, space, optimum.vector), jnp.eye(len(free)))
    tangent = undefined_tangents(optimum, score_tangent)
    return optimum, tangent._replace(
        vector=(free * jnp.linalg.inv(curvature)) @ score_tangent,
        scoring=tangent.scoring._replace(value=value_tangent),
    )


def space_for(likelihood: Likelihood, kernel: Kernel) -> ParameterSpace:
    """`free_space`, for a kernel that is first checked against these data."""
    scales = likelihood.scales
    kernel = for_variables(require_kernel(kernel), len(scales.spreads), len(scales.steps))
    likelihood.check_kernel(kernel)
    return free_space(kernel, scales.steps)


def free_space(kernel: Kernel, steps: Spacing = ()) -> ParameterSpace:
    """The space of a kernel's free parameters, of which there must be some."""
    if any(parameter.role == "velocity" for parameter in free_parameters(require_kernel(kernel))):
        require_concrete("The spacing of a field whose velocity is estimated", steps)
    space = ParameterSpace(kernel, steps)
    if not space.names:
        raise ValueError(
            f"{kernel!r} has nothing to estimate, because a parameter that is given is fixed. "
            f"Leave out those you want estimated; starting values go in {option('init')}."
        )
    return space


@stage()
def negative_hessian(terms: Terms, space: ParameterSpace, vector: Vector) -> Array:
    """The compiled stage of `Fit.observed_information`: one row at a time, to bound memory."""
    gradient = jax.grad(lambda vector: terms.value(space.kernel(vector)))
    rows = jax.lax.map(lambda row: jax.jvp(gradient, (vector,), (row,))[1], jnp.eye(len(vector)))
    return -(rows + rows.T) / 2
