"""Maximise ℓ over a kernel's parameters, of which the variances may be zero."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dwjax.fitting.optimize import TARGET_DISTANCE, Optimum, Search, maximize, maximize_stepwise
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Scorable, Scoring, Terms
from dwjax.runtime.types import AnyArray, Vector

_MOST_JUMPS = 4
_CREEP = 0.75  # a fall this large in a log variance, in one step, suggests that it heads for zero
_SETTLED = 1.0  # once a step gains less than this in ℓ, the other parameters are about right
_FAR_TOO_SMALL = 20.0  # a variance jumps up if a scoring step would multiply it by more than this


def maximize_likelihood(
    terms: Scorable, space: ParameterSpace, search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """Maximise ℓ, to within `distance` standard deviations."""
    optimum = _with_jumps(partial(terms.scoring, space), space, search, distance, _MOST_JUMPS)
    return _with_stalled_variances(space, optimum)


def maximize_likelihood_compiled(
    terms: Terms, space: ParameterSpace, search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """`maximize_likelihood`, as part of a compiled program."""
    optimum = maximize(lambda vector: terms.expand(space, vector).scoring, search, distance)
    return _with_stalled_variances(space, optimum)


def held_at_zero(space: ParameterSpace, scoring: Scoring) -> AnyArray:
    """The variances that a scoring step on the linear scale would make negative."""
    return (scoring.score < -scoring.information.diagonal()) & space.variances


def _with_jumps(
    scoring_at: Callable[[Vector], Scoring],
    space: ParameterSpace,
    search: Search,
    distance: float,
    jumps: int,
) -> Optimum:
    """Search, and restart up to `jumps` times with a variance moved in one jump.

    Variances are searched on the log scale, by about one unit a step, so to reach zero or to leave
    it would take dozens of steps. So a variance that has fallen sharply twice in a row is tried at
    its lower bound, and one that is far too small is raised by a scoring step on the linear scale.
    """

    def from_there(start: Vector) -> Optimum:
        return _with_jumps(scoring_at, space, search._replace(start=start), distance, jumps - 1)

    falls, last = np.zeros(len(search.start), int), None
    for optimum in maximize_stepwise(scoring_at, search, distance):
        before, last = last, optimum
        if not jumps or before is None or np.array_equal(before.vector, optimum.vector):
            continue
        growth = _growth(space, search, optimum)
        lifted = growth > _FAR_TOO_SMALL
        if lifted.any() and optimum.scoring.value - before.scoring.value < _SETTLED:
            return from_there(optimum.vector + np.log(np.where(lifted, growth, 1)))
        creeping = (before.vector - optimum.vector > _CREEP) & ~optimum.at_bound
        falls = (falls + 1) * (creeping & held_at_zero(space, optimum.scoring))
        if (zeroed := falls == 2).any():
            jumped = from_there(np.where(zeroed, search.lower, optimum.vector))
            # ℓ is flat near zero, so a search can seem to end there while the variance would grow.
            if jumped.converged and np.all(_growth(space, search, jumped)[zeroed] <= 1):
                return jumped
    return optimum


def _growth(space: ParameterSpace, search: Search, optimum: Optimum) -> np.ndarray:
    """What a scoring step on the linear scale would add to each variance, as a multiple of it."""
    _, score, information = optimum.scoring
    free = space.variances & (optimum.vector < search.upper) & (information.diagonal() > 0)
    return np.divide(score, information.diagonal(), out=np.zeros(len(score)), where=free)


def _with_stalled_variances(space: ParameterSpace, optimum: Optimum) -> Optimum:
    """Mark as on the boundary each variance whose maximum is at zero.

    Near zero ℓ is flat in the log of a variance, so the search may stop short of the bound.
    """
    stalled = optimum.converged & held_at_zero(space, optimum.scoring)
    return optimum._replace(at_bound=optimum.at_bound | stalled)
