"""Measure the sampling covariance of the estimate, and adjust the likelihood to match it."""

from dataclasses import replace
from typing import TypedDict

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete, require_count, require_float64, warn
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.tracing import (
    array_module,
    each_at_its_own_pace,
    require_concrete,
    undefined_tangents,
)
from dwjax._runtime.types import PyTree
from dwjax.data.kinds import Data
from dwjax.data.replicates import Replicates
from dwjax.inference.adjust.base import Adjustment, LogLikelihood
from dwjax.inference.adjust.c1_c2 import C1, C2, Warped
from dwjax.inference.adjust.interpolant import Interpolant, interpolate_fit
from dwjax.inference.adjust.polynomial import DEGREES
from dwjax.inference.adjust.quasi.adjustment import QuasiAdjustment, RobustAdjustment
from dwjax.inference.adjust.quasi.tabulation import blank_tables, quasi_likelihood
from dwjax.inference.adjust.refits import Refits, refit_directly, refit_on_shared_nodes
from dwjax.inference.adjust.score_covariance import ROUGH_ERROR, Meter, require_finite
from dwjax.inference.adjust.simulated import Simulator, adjustable, field_source
from dwjax.inference.fit import Fit, require_traceable
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.matrices import (
    MatrixEstimate,
    inverse,
    is_positive_definite,
    power,
    sample_covariance,
)
from dwjax.whittle.terms import SpectralTerms

_DEFAULT_REFITS = 500  # for C2; they give G⁻¹ to about 6%
_DEFAULT_SCORES = 1000  # from a user's simulator; they give J to 4.5%, as the probes do
# With an array among more parameters than this, "auto" is C1. The profiles take time in proportion
# to their number, and miss how two vague entries interact, as neighbours in an array do.
_MOST_PROFILED = 6


class _Shared(TypedDict):
    """The fields that every kind of adjustment has."""

    fit: Fit
    matrix: np.ndarray
    covariance: np.ndarray
    standard_error: float
    num_probes: int
    num_simulations: int
    num_failed: int
    warnings: tuple[str, ...]


def adjust(
    fit: Fit,
    method: str = "auto",
    *,
    key: KeyLike = 0,
    num_simulations: int | None = None,
    simulator: Simulator | None = None,
    interpolate: bool = True,
    progress: bool | None = None,
) -> Adjustment:
    """Correct a Whittle likelihood for the dependence between frequencies that it ignores.

    "C1" with trace probes also works under `jit` and `vmap`, wherever `fit` does. A failure then
    gives NaN. The result has no derivative: one that is asked for is NaN.

    Args:
        fit: A fit of `DebiasedWhittle`, `Whittle` or `Vecchia`. Vecchia's J is taken as H unless
            the nugget is large or the field is very smooth.
        method: "C1" and "C2" are the paper's, which hold G at its value at the estimate. "auto"
            lets G vary with θ, which small grids and long ranges need. "robust" is "auto" with J
            from the data, and never less than the model's, for uneven or heavy-tailed fields.
            For more than six parameters that include an array, both give way to C1, with a note.
        key: A JAX key or an integer.
        num_simulations: The paper's M. Without it J comes from trace probes, to the accuracy of
            1000 simulations, and C2 makes 500 refits.
        simulator: `simulator(key, kernel)`, written in JAX, returns one field with that covariance.
            Give it for a field that is not Gaussian. By default it is called 1000 times.
        interpolate: Whether checked polynomials may stand in for ℓ.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    check_adjust_options(method, num_simulations, simulator)
    if not isinstance(fit, Fit):
        raise TypeError(f"adjust takes the result of dwjax.fit, not {type(fit).__name__}.")
    fit.require_one("adjust")
    likelihood, key = adjustable(fit), as_key(key)
    require_traceable(likelihood, fit, key)
    if method != "C1":
        require_concrete(f'adjust(fit, "{method}")', fit, key)
    if num_simulations or simulator:
        require_concrete("An adjustment from simulations", fit, key)
    require_one_field(method, likelihood.field)
    if method == "robust" and not isinstance(likelihood.terms, SpectralTerms):
        raise ValueError(
            "The robust adjustment needs a Whittle likelihood, and so a grid. "
            "For heavy tails at points, give a `simulator`."
        )
    count = num_simulations or (None if simulator is None or method == "C2" else _DEFAULT_SCORES)
    meter = Meter(likelihood, fit.space, key, count, simulator, method == "robust")
    with showing_progress(progress):
        chosen = method_for(method, fit.space)
        adjustment = METHODS[chosen](fit, meter, interpolate)
    if chosen != method:
        adjustment = _in_place_of(method, adjustment)
    warn(adjustment.warnings)
    return adjustment


def check_adjust_options(
    method: str, num_simulations: int | None, simulator: Simulator | None
) -> None:
    """Raise for options that `adjust` cannot take."""
    if method not in METHODS:
        raise ValueError(f"Unknown adjustment {method!r}. Use one of {', '.join(METHODS)}.")
    if num_simulations is not None:
        require_count("num_simulations", num_simulations, minimum=10)
    if simulator is not None and not callable(simulator):
        raise TypeError(f"simulator must be a function of (key, kernel), not {simulator!r}.")


def method_for(method: str, space: ParameterSpace) -> str:
    """The method that is used when this one is asked for: C1, if profiles would not serve."""
    has_array = any(parameter.shape for parameter in space.parameters)
    too_many = has_array and len(space.names) > _MOST_PROFILED
    return "C1" if too_many and METHODS.get(method) is _quasi else method


def _in_place_of(method: str, adjustment: Adjustment) -> Adjustment:
    """C1, with a note of why it was used, and a warning where it cannot do that method's job."""
    fit = adjustment.fit
    note = (
        f'The adjustment is C1{" with the robust J" * (method == "robust")}, because "{method}" '
        f"follows a profile for each parameter, and with {len(fit.vector)} that is slow and "
        "unreliable. C1 holds G at the estimate, so it is rougher for entries that the data say "
        "little about."
    )
    doubts = (
        f"C1 is unreliable for an estimate on a boundary, as for {', '.join(fit.at_boundary)}. Use "
        "a shorter array, or a smooth function of entries that have no bounds.",
    ) * bool(fit.at_boundary)
    fit = replace(fit, notes=(*fit.notes, note))
    return replace(adjustment, fit=fit, warnings=adjustment.warnings + doubts)


def require_one_field(method: str, data: Data) -> None:
    """Raise if these are replicates, and the method takes none."""
    if method == "robust" and isinstance(data, Replicates):
        raise ValueError(
            "The robust adjustment measures J from blocks of one field, and takes no replicates. "
            "Adjust each by itself, or for heavy tails give a `simulator`."
        )


def likely_function(method: str | None, size: int) -> LogLikelihood | None:
    """A placeholder shaped like the function that the sampler will get, to compile it early."""
    if method in ("auto", "robust"):
        return blank_tables(size)
    return (
        Warped(Interpolant.blank(size), np.zeros(size), np.eye(size)) if size in DEGREES else None
    )


def _quasi(fit: Fit, meter: Meter, interpolate: bool) -> Adjustment:
    measured = meter(fit.vector)
    estimate = require_finite(measured.estimate)
    tables, problems = quasi_likelihood(fit, meter, measured)
    shared = _shared(fit, meter, estimate, measured.covariance, measured.problems + problems)
    kind = RobustAdjustment if meter.robust else QuasiAdjustment
    return kind(**shared, variability=estimate.matrix, tables=tables)


def _c1(fit: Fit, meter: Meter, interpolate: bool) -> Adjustment:
    """The paper's Algorithm 1, or the same with probes."""
    if is_concrete((fit, meter.key)):
        measured = meter(fit.vector, alone=True)
        estimate = require_finite(measured.estimate)
        shared = _shared(fit, meter, estimate, measured.covariance, measured.problems)
        interpolant = interpolate_fit(fit) if interpolate else None
    else:
        estimate, covariance, matrix = _probed_without_derivative((fit, meter.key))
        shared = _Shared(
            fit=fit,
            matrix=matrix,
            covariance=covariance,
            standard_error=estimate.error,
            num_probes=estimate.draws,
            num_simulations=0,
            num_failed=0,
            warnings=(),
        )
        interpolant = None  # `sample` makes one when it is needed
    return C1(
        **shared, interpolant=interpolant, may_interpolate=interpolate, variability=estimate.matrix
    )


def _probed(fit: Fit, key: Array) -> tuple[MatrixEstimate, np.ndarray, np.ndarray]:
    """J, G⁻¹ and C. The last two are NaN if J is not positive definite."""
    measured = Meter(adjustable(fit), fit.space, key)(fit.vector, alone=True)
    definite = is_positive_definite(measured.estimate.matrix)
    covariance = array_module(definite).where(definite, measured.covariance, np.nan)
    return measured.estimate, covariance, _matrix(fit.information, covariance)


@eqx.filter_custom_jvp
def _probed_without_derivative(operands: tuple[Fit, Array]) -> PyTree:
    return each_at_its_own_pace(_probed, *operands)


@_probed_without_derivative.def_jvp
def _no_derivative(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    results, [(fit_tangent, _)] = _probed_without_derivative(*primals), tangents
    return results, undefined_tangents(results, fit_tangent.vector)


def _matrix(curvature: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """C = H^-½ G^½."""
    return power(curvature, -0.5) @ power(inverse(covariance), 0.5)


def _c2(fit: Fit, meter: Meter, interpolate: bool) -> Adjustment:
    """The paper's Algorithm 2."""
    key, count = meter.key, meter.num_simulations or _DEFAULT_REFITS
    source, problems = field_source(fit.likelihood, fit.kernel, meter.simulator)
    refits = None
    if interpolate and not fit.at_boundary:
        rough = Meter(meter.likelihood, fit.space, key)(fit.vector, ROUGH_ERROR).covariance
        refits = refit_on_shared_nodes(fit, source, key, count, rough)
    refits = refits or Refits(refit_directly(fit, source, key, np.arange(count)), None)
    estimate = require_finite(sample_covariance(refits.vectors))

    curvature = fit.observed_information()
    if not is_positive_definite(curvature):
        curvature = fit.information
        problems.append(
            "The observed information is not positive definite, so C2 uses the expected "
            "information. The estimate is not a clean maximum: fix a parameter."
        )
    shared = _shared(
        fit, meter._replace(num_simulations=count), estimate, estimate.matrix, problems, curvature
    )
    interpolant = interpolate_fit(fit) if interpolate else None
    return C2(
        **shared, interpolant=interpolant, may_interpolate=interpolate, node_error=refits.error
    )


def _shared(
    fit: Fit,
    meter: Meter,
    estimate: MatrixEstimate,
    covariance: np.ndarray,
    problems: list[str],
    curvature: np.ndarray | None = None,
) -> _Shared:
    """The common fields. If `curvature` is given, it takes H's place in C."""
    count = meter.num_simulations or 0
    if failed := count and count - estimate.draws:
        problems = [
            *problems,
            f"{failed} of {count} simulated fields gave no estimate or score, or ran to a "
            "boundary, and were left out. Intervals may be too narrow."
            + (
                ' Where the range is long for the grid, use method "auto".'
                * (curvature is not None)
            ),
        ]
    curvature = fit.information if curvature is None else curvature
    return _Shared(
        fit=fit,
        matrix=_matrix(curvature, covariance),
        covariance=covariance,
        standard_error=estimate.error,
        num_probes=0 if count else estimate.draws,
        num_simulations=count,
        num_failed=failed,
        warnings=tuple(problems),
    )


METHODS = {"auto": _quasi, "robust": _quasi, "C1": _c1, "C2": _c2}
