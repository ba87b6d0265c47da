"""From a fit and a way to measure J, to the quasi-likelihood's tables: equations (3) and (4)."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.types import Vector
from dwjax.inference.adjust.quasi.profiles import (
    Knot,
    Profiler,
    RoughVariability,
    reference_search,
    sensitivity,
    solve_lower,
)
from dwjax.inference.adjust.quasi.tables import ProfiledLikelihood, QuasiLikelihood
from dwjax.inference.adjust.score_covariance import Meter, Variability, require_finite
from dwjax.inference.advice import more_noise, smoother_kernel
from dwjax.inference.fit import Fit
from dwjax.spatial.likelihood import Scoring, expand

# J at a knot starts with this share of the draws at the estimate, since common random numbers
# cancel most of the noise.
_SHARE_AT_KNOTS = 1 / 4
_KNOT_ERROR = 0.5  # the relative error in a knot's J above which more probes are drawn
_FEWEST_PAIRS = 3  # of probes at a knot; fewer would be quicker, but the tables would be noisier
_MOST_FIRST_PAIRS = 32  # bounds the time at a knot where J at the estimate took hundreds of pairs
_FEWEST_SIMULATIONS = 10  # at a knot, as in `adjust` itself
_KNOTS_REACH = 5.0  # how many standard deviations from the reference the knots are expected to go
_DEAR_PROBES = 2**15  # cells; on larger grids each knot starts with the fewest probes


def quasi_likelihood(
    fit: Fit, meter: Meter, at_estimate: Variability
) -> tuple[QuasiLikelihood, list[str]]:
    """The quasi-likelihood's tables, and reasons to doubt them."""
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
    simulations = None if meter.simulator is None else max(draws, _FEWEST_SIMULATIONS)
    meter = meter._replace(robust=False, num_simulations=simulations)
    dear = fit.likelihood.field.values.size >= _DEAR_PROBES
    pairs = _FEWEST_PAIRS if dear else int(np.clip(draws // 2, _FEWEST_PAIRS, _MOST_FIRST_PAIRS))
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


# From the knots along each profile to tables of fixed shape: equations (3) and (4).

_NODES = 33  # in each table; a fixed number lets one compiled sampler serve all tables
# A profile that still rises at its last knot is made to peak within this distance beyond it, on the
# unconstrained scale.
_LONGEST_RISE = 3.0


class _Tables(NamedTuple):
    ends: np.ndarray
    profiles: np.ndarray
    tails: np.ndarray
    conditionals: np.ndarray


def tabulate(profiler: Profiler, peak: float) -> QuasiLikelihood:
    """The quasi-likelihood, with the value `peak` at the reference."""
    centre, size = profiler.centre, len(profiler.reference)
    whitener = solve_lower(centre.root, np.eye(size))
    estimate, tables = whitener @ centre.mean, []
    with progress_bar("G along each profile", size) as bar:
        for axis in range(size):
            knots = [Knot(*(whitener @ part for part in knot)) for knot in profiler.knots(axis)]
            tables.append(_tables(knots, axis, estimate, _LONGEST_RISE * whitener[axis, axis]))
            bar.update()
    return QuasiLikelihood(
        np.asarray(profiler.reference),
        profiler.linear,
        whitener[:, np.argsort(profiler.order)] / profiler.units,
        estimate,
        peak,
        *map(np.stack, zip(*tables, strict=True)),
    )


def blank_tables(size: int) -> QuasiLikelihood:
    """A placeholder whose arrays have the shapes of any tables for this many parameters."""
    zeros, pairs = np.zeros(size), np.zeros((size, 2))
    profiles, conditionals = np.zeros((size, _NODES, 2)), np.zeros((size, _NODES, 2, size, size))
    return QuasiLikelihood(
        zeros, zeros > 0, np.eye(size), zeros, 0.0, pairs, profiles, pairs, conditionals
    )


def _tables(knots: list[Knot], axis: int, estimate: np.ndarray, longest_rise: float) -> _Tables:
    positions = np.array([knot.point[axis] for knot in knots])
    nodes = np.linspace(positions[0], positions[-1], _NODES)

    def spline(values: list[np.ndarray]) -> CubicSpline:
        return CubicSpline(positions, np.array(values))

    def with_slopes(curve: PPoly) -> np.ndarray:
        return np.stack([curve(nodes), curve(nodes, 1)], axis=1)

    # The slope -z / L of (3) grows exponentially along a ridge, so interpolate z and log L instead,
    # which are nearly straight.
    deviations = spline([knot.deviations[axis] for knot in knots])
    log_sds = spline([np.log(knot.root[axis, axis]) for knot in knots])
    profile = CubicSpline(nodes, -deviations(nodes) * np.exp(-log_sds(nodes))).antiderivative()
    ends = nodes[[0, -1]]
    rising = np.maximum(profile(ends, 1) * [-1, 1], 0)
    return _Tables(
        ends=ends,
        profiles=with_slopes(profile) - [profile(0.0), 0],
        tails=np.maximum(-profile(ends, 2), rising / longest_rise),
        conditionals=with_slopes(spline([_conditionals(knot, axis, estimate) for knot in knots])),
    )


def _conditionals(knot: Knot, axis: int, estimate: np.ndarray) -> np.ndarray:
    """Equation (4), laid out as `QuasiLikelihood.conditionals` is. At the reference it is zero."""
    later, sds = np.arange(len(estimate)) > axis, np.diag(knot.root)
    slopes = np.tril(knot.root / sds, -1)
    table = later * (slopes + np.diag(np.log(sds)))
    means = knot.mean + knot.root @ (knot.deviations * ~later)
    table[:, axis] = later * (means - estimate)
    return table
