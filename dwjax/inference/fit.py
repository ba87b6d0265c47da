"""The maximum likelihood estimate."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.remedies import calling, remedy
from dwjax._runtime.types import Spacing, Vector
from dwjax.data.kinds import Data
from dwjax.inference.advice import fit_problems, mixed_units, velocity_directions
from dwjax.inference.optimize import TARGET_DISTANCE, Search, maximize_likelihood
from dwjax.inference.start import plan_search
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import for_variables
from dwjax.response.transforms import Transform
from dwjax.spatial.likelihood import Likelihood, Terms
from dwjax.spatial.matrices import inverse

_CELLS_PER_PARAMETER, _MOST_ADAPTATIONS = 5, 3
# If one evaluation needs this much memory, the search stops within 0.01 sd of the maximum.
_DEAR_BYTES, _ROUGH_DISTANCE = 2**26, 0.01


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
    converged: bool = eqx.field(static=True)
    at_boundary: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    transforms: tuple[Transform, ...] = eqx.field(static=True, default=())
    original: Data | None = None

    @property
    def data(self) -> Data:
        """The data as they were given, before any transform."""
        return self.likelihood.field if self.original is None else self.original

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
        lines += [f"note: {note}" for note in self.notes]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])


def fit(likelihood: Likelihood, kernel: Kernel, *, init: Mapping[str, float] | None = None) -> Fit:
    """Estimate the parameters that `kernel` leaves out.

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
    likelihood = likelihood.ordered_for(require_kernel(kernel))
    space, scales = space_for(likelihood, kernel), likelihood.scales
    needed = scales.num_columns + _CELLS_PER_PARAMETER * len(space.names)
    if scales.num_observed < needed:
        raise ValueError(
            f"Too few {likelihood.field.place_word}s: {scales.num_observed} are observed, and this "
            f"kernel and trend need at least {needed}. "
            + remedy("Fix some parameters, or use a simpler trend.", fill="Use a simpler trend.")
        )
    search = plan_search(likelihood, space)
    if init:
        start = space.unconstrain(space.constrain(search.start) | dict(init))
        search = Search(start, np.minimum(search.lower, start), np.maximum(search.upper, start))

    likelihood = likelihood.suited_to(space.kernel(search.start))
    dear = likelihood.terms.working_bytes() > _DEAR_BYTES
    distance = distance or (_ROUGH_DISTANCE if dear else TARGET_DISTANCE)
    optimum = maximize_likelihood(likelihood.terms, space, search, distance)
    if not np.isfinite(optimum.scoring.value):
        start_kernel = space.with_params(space.constrain(search.start))
        raise ValueError(likelihood.undefined_at(start_kernel))
    for _ in range(_MOST_ADAPTATIONS):
        if (better := likelihood.suited_to(space.kernel(optimum.vector))) is likelihood:
            break
        likelihood = better
        optimum = maximize_likelihood(
            likelihood.terms, space, search._replace(start=optimum.vector), distance
        )
    canonical = space.canonical(optimum.vector)
    if not np.allclose(canonical, optimum.vector, rtol=0, atol=1e-9):
        optimum = maximize_likelihood(
            likelihood.terms, space, search._replace(start=canonical), distance
        )

    at_boundary = tuple(np.array(space.names)[optimum.at_bound].tolist())
    estimate = space.with_params(space.constrain(optimum.vector))
    problems, notes = fit_problems(space, search, optimum)
    return Fit(
        likelihood=likelihood,
        space=space,
        search=search,
        vector=np.asarray(optimum.vector),
        log_likelihood=float(optimum.scoring.value),
        information=np.asarray(optimum.scoring.information),
        converged=bool(optimum.converged),
        at_boundary=at_boundary,
        warnings=(
            *mixed_units(likelihood.field.labels, space.template),
            *problems,
            *likelihood.problems_at(estimate),
        ),
        notes=(*notes, *velocity_directions(likelihood.field, space)),
    )


def space_for(likelihood: Likelihood, kernel: Kernel) -> ParameterSpace:
    """`free_space`, for a kernel that is first checked against these data."""
    scales = likelihood.scales
    kernel = for_variables(require_kernel(kernel), len(scales.spreads), len(scales.steps))
    likelihood.check_kernel(kernel)
    return free_space(kernel, scales.steps)


def free_space(kernel: Kernel, steps: Spacing = ()) -> ParameterSpace:
    """The space of a kernel's free parameters, of which there must be some."""
    space = ParameterSpace(require_kernel(kernel), steps)
    if not space.names:
        raise ValueError(
            f"{kernel!r} has nothing to estimate, because a parameter that is given is fixed. "
            "Leave out those you want estimated; starting values go in `init`."
        )
    return space


@stage()
def negative_hessian(terms: Terms, space: ParameterSpace, vector: Vector) -> Array:
    """The compiled stage of `Fit.observed_information`: one row at a time, to bound memory."""
    gradient = jax.grad(lambda vector: terms.value(space.kernel(vector)))
    rows = jax.lax.map(lambda row: jax.jvp(gradient, (vector,), (row,))[1], jnp.eye(len(vector)))
    return -(rows + rows.T) / 2
