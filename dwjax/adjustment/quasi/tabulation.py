"""From the knots along each profile to tables of fixed shape: equations (3) and (4)."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.linalg import solve_triangular

from dwjax.adjustment.quasi.profiles import Knot, Profiler
from dwjax.adjustment.quasi.tables import QuasiLikelihood
from dwjax.runtime.progress import progress_bar

_NODES = 33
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
    whitener = solve_triangular(centre.root, np.eye(size), lower=True)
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
