"""Measure the sampling covariance of the estimate, and adjust the likelihood to match it."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dwjax.adjustment import probes
from dwjax.adjustment.base import Adjustment, passed
from dwjax.adjustment.interpolant import interpolate_fit
from dwjax.adjustment.quasi.anchor import anchored_search
from dwjax.adjustment.quasi.profiles import Profiler
from dwjax.adjustment.quasi.tables import QuasiLikelihood
from dwjax.adjustment.quasi.tabulation import tabulate
from dwjax.adjustment.refits import Refits, refit_directly, refit_on_shared_nodes
from dwjax.adjustment.replicates import Simulator, field_source, simulated_score_covariance
from dwjax.fitting.fit import Fit
from dwjax.likelihoods.base import Scoring
from dwjax.likelihoods.whittle import SpectralTerms
from dwjax.linalg.matrices import (
    MatrixEstimate,
    inverse,
    is_positive_definite,
    power,
    sample_covariance,
    sandwich,
)
from dwjax.runtime.checks import require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.progress import showing_progress
from dwjax.spectral.embedding import tight_size

METHODS = ("auto", "C1", "C2")
_DEFAULT_REFITS, _DEFAULT_SCORES = 500, 1000
_SHARE_AT_KNOTS = 1 / 4  # of the draws at the estimate; common random numbers cancel most noise
_KNOT_ERROR = 0.25  # past which a knot gets more than that share
_KNOTS_REACH = 5.0  # standard deviations
_DEAR_PROBES = 2**16  # cells; on larger grids the knots would take most of the time
_ROUGH_ERROR = 0.15  # in a J that only has to place the nodes


class _Measurement(NamedTuple):
    """G⁻¹, the curvature of ℓ that it is to replace, and how it was found."""

    covariance: np.ndarray
    curvature: np.ndarray
    estimate: MatrixEstimate
    problems: list[str]
    scoring: Scoring | None = None
    refit_error: float | None = None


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

    Args:
        fit: A fit of `DebiasedWhittle` or `Whittle`.
        method: "C1" and "C2" are the paper's, which hold G at its value at the estimate. "auto"
            lets G vary with θ, which small grids and long ranges need.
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
    if not isinstance(fit.likelihood.terms, SpectralTerms):
        raise ValueError("The exact likelihood needs no adjustment: pass the fit to dwjax.sample.")
    key, count = as_key(key), num_simulations
    if count is None and (method == "C2" or simulator is not None):
        count = _DEFAULT_REFITS if method == "C2" else _DEFAULT_SCORES

    varying, interpolant = None, None
    problems: list[str] = []
    with showing_progress(progress):
        if method == "C2":
            assert count is not None
            measured = _from_refits(fit, key, count, simulator, interpolate)
        else:
            measured = _from_scores(fit, fit.vector, key, count, simulator)
        if method == "auto":
            varying, problems = _varying(fit, measured, key, count, simulator)
        elif interpolate:
            interpolant = interpolate_fit(fit)

    failed = count - measured.estimate.draws if count else 0
    if failed:
        problems.append(
            f"{failed} of {count} simulated fields gave no estimate or score, or ran to a "
            "boundary, and were left out. Intervals may be too narrow. Where the range is long "
            'for the grid, use method "auto".'
        )
    return Adjustment(
        fit=fit,
        method=method,
        matrix=power(measured.curvature, -0.5) @ power(inverse(measured.covariance), 0.5),
        covariance=measured.covariance,
        score_covariance=None if method == "C2" else measured.estimate.matrix,
        standard_error=measured.estimate.error,
        num_probes=0 if count else measured.estimate.draws,
        num_simulations=count or 0,
        num_failed=failed,
        refit_error=measured.refit_error,
        varying=varying,
        interpolant=interpolant,
        interpolated=passed(interpolant),
        warnings=warn(measured.problems + problems),
    )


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


def _from_scores(
    fit: Fit, vector: np.ndarray, key: Array, count: int | None, simulator: Simulator | None
) -> _Measurement:
    """G⁻¹ = H⁻¹ J H⁻¹, with J from `count` simulated scores or else from probes."""
    terms, problems = _terms(fit), []
    forms = probes.score_forms(terms, fit.space, vector)
    if count is None:
        estimate = probes.probe_score_covariance(terms.window, forms, key)
        if estimate.error > 2 * probes.ERROR_OF_1000_SIMULATIONS:
            problems.append(
                f"After {estimate.draws} probes J is still uncertain by {estimate.error:.0%}, and "
                "so are the intervals. If the range is long, raise `trend` or add a Nugget."
            )
    else:
        source, problems = field_source(fit.space.kernel(vector), terms.window.grid, simulator)
        estimate = simulated_score_covariance(terms.window, forms, source, key, count)
    _require_finite(estimate)
    scoring = jax.device_get(forms.scoring)
    if not is_positive_definite(estimate.matrix):
        problems.append(
            "The covariance of the score is not positive definite, so the adjustment is "
            "unreliable. Fix a parameter that the data do not determine."
        )
    covariance = sandwich(scoring.information, estimate.matrix)
    return _Measurement(covariance, scoring.information, estimate, problems, scoring)


def _from_refits(
    fit: Fit, key: Array, count: int, simulator: Simulator | None, share_nodes: bool
) -> _Measurement:
    """G⁻¹ as the covariance of refits, with the observed information: the paper's Algorithm 2."""
    terms = _terms(fit)
    source, problems = field_source(fit.kernel, terms.window.grid, simulator)
    refits = None
    if share_nodes and not fit.at_boundary:
        forms = probes.score_forms(terms, fit.space, fit.vector)
        rough = probes.probe_score_covariance(terms.window, forms, key, _ROUGH_ERROR).matrix
        del forms
        refits = refit_on_shared_nodes(fit, source, key, count, sandwich(fit.information, rough))
    refits = refits or Refits(refit_directly(fit, source, key, np.arange(count)), None)
    estimate = _require_finite(sample_covariance(refits.vectors))

    curvature = fit.observed_information()
    if not is_positive_definite(curvature):
        curvature = fit.information
        problems.append(
            "The observed information is not positive definite, so C2 uses the expected "
            "information. The estimate is not a clean maximum: fix a parameter."
        )
    return _Measurement(estimate.matrix, curvature, estimate, problems, refit_error=refits.error)


def _varying(
    fit: Fit, measured: _Measurement, key: Array, count: int | None, simulator: Simulator | None
) -> tuple[QuasiLikelihood, list[str]]:
    search = anchored_search(fit, measured.covariance)
    if not np.array_equal(search.start, fit.vector):
        measured = _from_scores(fit, search.start, key, count, simulator)
    assert measured.scoring is not None
    draws = int(_SHARE_AT_KNOTS * measured.estimate.draws)
    size = _shared_size(fit, search.start, measured.covariance)
    measure = partial(_measure_knot, fit, key, draws, simulator, size)
    profiler = Profiler(fit, search, measured.scoring, measured.estimate.matrix, measure)
    likelihood = tabulate(profiler, float(measured.scoring.value))
    return likelihood, _profile_problems(profiler)


def _profile_problems(profiler: Profiler) -> list[str]:
    problems = [
        f"The data are smoother than this kernel allows: they pull {name} {-pull:.0f} standard "
        "deviations below zero. Intervals and predictions that rest on the kernel may not cover. "
        "Try a smoother one, or free ν."
        for name, pull, is_variance in zip(
            profiler.fit.space.names, profiler.pulls, profiler.linear, strict=True
        )
        if is_variance and pull < 0
    ]
    if profiler.lost:
        problems.append(
            f"G could not be measured at some values of {', '.join(sorted(profiler.lost))} near "
            "the estimate, so the likelihood is extrapolated there. A small nugget, or one "
            "parameter fewer, usually mends this."
        )
    return problems


def _shared_size(fit: Fit, anchor: np.ndarray, covariance: np.ndarray) -> tuple[int, ...]:
    """An embedding size for all the knots, without which one key gives them no common numbers."""
    moves = covariance / np.sqrt(np.abs(np.diag(covariance)))[:, None]
    vectors = anchor + _KNOTS_REACH * np.concatenate([moves, -moves])
    vectors = np.clip(vectors, fit.search.lower, fit.search.upper)
    return max(tight_size(fit.space.kernel(v), fit.likelihood.field.grid) for v in vectors)


def _measure_knot(
    fit: Fit,
    key: Array,
    draws: int,
    simulator: Simulator | None,
    size: tuple[int, ...],
    vector: np.ndarray,
) -> tuple[Scoring, np.ndarray]:
    """ℓ's scoring and a rough J."""
    terms, kernel = _terms(fit), fit.space.kernel(vector)
    window, grid = terms.window, terms.window.grid
    forms = probes.score_forms(terms, fit.space, vector, max(size, tight_size(kernel, grid)))
    with showing_progress(False):
        if simulator is None:
            pairs = int(np.clip(draws // 2, 4, 32 if grid.size <= _DEAR_PROBES else 8))
            estimate = probes.probe_score_covariance(window, forms, key, _KNOT_ERROR, pairs)
        else:
            source = field_source(kernel, grid, simulator)[0]
            estimate = simulated_score_covariance(window, forms, source, key, max(draws, 10))
    return jax.device_get(forms.scoring), estimate.matrix


def _require_finite(estimate: MatrixEstimate) -> MatrixEstimate:
    if not np.isfinite(estimate.matrix).all():
        raise ValueError(
            "The adjustment could not be measured: too few simulated fields gave a finite score or "
            "estimate. See the fit's warnings; and if you gave a simulator, check that it returns "
            "finite values at every observed cell."
        )
    return estimate


def _terms(fit: Fit) -> SpectralTerms:
    assert isinstance(fit.likelihood.terms, SpectralTerms)
    return fit.likelihood.terms
