"""From a fit, and a way to measure J, to the tables of the quasi-likelihood."""

import jax
import numpy as np

from dwjax.adjustment.quasi.profiles import Profiler, RoughVariability, sensitivity
from dwjax.adjustment.quasi.reference import reference_search
from dwjax.adjustment.quasi.tables import ProfiledLikelihood, QuasiLikelihood
from dwjax.adjustment.quasi.tabulation import tabulate
from dwjax.adjustment.variability import Meter, Variability, require_finite
from dwjax.fitting.advice import more_noise, smoother_kernel
from dwjax.fitting.fit import Fit
from dwjax.likelihoods.base import Scoring, expand
from dwjax.runtime.progress import showing_progress
from dwjax.runtime.types import Vector

# J at a knot uses this share of the draws at the estimate. Common random numbers cancel most of the
# noise, so more are drawn only if its relative error exceeds `_KNOT_ERROR`.
_SHARE_AT_KNOTS, _KNOT_ERROR = 1 / 4, 0.25
_KNOTS_REACH = 5.0  # how many standard deviations from the reference the knots are expected to go
_DEAR_PROBES = 2**15  # cells; on larger grids each knot starts with the fewest probes


def quasi_likelihood(
    fit: Fit, meter: Meter, at_estimate: Variability
) -> tuple[QuasiLikelihood, list[str]]:
    """The tables, and reasons to doubt them."""
    search, measured = reference_search(fit, at_estimate.covariance), at_estimate
    if not np.array_equal(search.start, fit.vector):
        measured = meter(search.start)
    rough = _at_knots(fit, meter, search.start, measured)
    variability = require_finite(measured.estimate).matrix
    profiler = Profiler(fit, search, measured.scoring, variability, rough, measured.modelled)
    return tabulate(profiler, float(measured.scoring.value)), _problems(profiler)


def profiled_likelihood(fit: Fit) -> ProfiledLikelihood:
    """Tables that approximate ℓ itself, along a curved ridge or a boundary too."""
    search = reference_search(fit, fit.covariance)
    scoring = jax.device_get(expand(fit.likelihood.terms, fit.space, search.start).scoring)
    profiler = Profiler(fit, search, scoring, scoring.information, sensitivity)
    return ProfiledLikelihood(**vars(tabulate(profiler, float(scoring.value))))


def _at_knots(fit: Fit, meter: Meter, reference: Vector, measured: Variability) -> RoughVariability:
    """How to get J at a knot: as H if J is H, or else from a few draws that all knots share."""
    if measured.estimate.draws == 0:
        return sensitivity
    draws = int(_SHARE_AT_KNOTS * measured.estimate.draws)
    meter = meter._replace(
        robust=False, num_simulations=None if meter.simulator is None else max(draws, 10)
    )
    dear = fit.likelihood.field.values.size >= _DEAR_PROBES
    pairs = 4 if dear else int(np.clip(draws // 2, 4, 32))
    covariance = measured.covariance
    moves = _KNOTS_REACH * covariance / np.sqrt(np.abs(np.diag(covariance)))[:, None]
    farthest = np.clip(reference + np.concatenate([moves, -moves]), *fit.search[1:])
    peers = [fit.space.kernel(vector) for vector in farthest]

    def rough(vector: Vector, _: Scoring) -> np.ndarray:
        with showing_progress(False):
            return meter(vector, _KNOT_ERROR, pairs, peers).estimate.matrix

    return rough


def _problems(profiler: Profiler) -> list[str]:
    space = profiler.fit.space
    problems = [
        f"The data are smoother than this kernel allows: they put {space.names[index]} "
        f"{-profiler.statistics[index]:.0f} standard deviations below zero. Intervals and "
        f"predictions that rest on the kernel may not cover. {smoother_kernel(space.template)}"
        for index in np.flatnonzero(space.variances & (profiler.statistics < 0))
    ]
    if profiler.lost:
        problems.append(
            f"G could not be measured at some values of {', '.join(sorted(profiler.lost))} near "
            "the estimate, so the likelihood is extrapolated there. Fix a parameter, or "
            f"{more_noise(space.template)}."
        )
    return problems
