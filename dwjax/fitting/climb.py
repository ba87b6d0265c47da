"""Maximise ℓ over a kernel's parameters, of which the variances may be zero."""

from collections.abc import Callable

import numpy as np

from dwjax.fitting.optimize import TARGET_DISTANCE, Optimum, Search, maximize, maximize_stepwise
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Scoring, Terms, expand
from dwjax.runtime.types import AnyArray, Vector

_MOST_JUMPS = 4
_CREEP = 0.75  # a fall in the log of a variance that is nearly the longest step
_SETTLED = 1.0  # a gain in ℓ below which the other parameters are about right
_FAR_TOO_SMALL = 20.0  # times


def climb(
    terms: Terms, space: ParameterSpace, search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """Maximise ℓ, to within `distance` standard deviations."""
    optimum = _with_jumps(
        lambda vector: expand(terms, space, vector).scoring, space, search, distance, _MOST_JUMPS
    )
    return _with_stalled_variances(space, optimum)


def climb_compiled(terms: Terms, space: ParameterSpace, search: Search) -> Optimum:
    """`climb`, as part of a compiled program."""
    optimum = maximize(lambda vector: terms.expand(space, vector).scoring, search)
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
    """The log of a variance would creep towards zero, or away from it, by one unit a step.

    So after two such falls zero is tried outright, and one that is far too small is lifted.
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
    """What a scoring step on the linear scale would add to each free variance, relatively."""
    _, score, information = optimum.scoring
    free = space.variances & (optimum.vector < search.upper) & (information.diagonal() > 0)
    return np.divide(score, information.diagonal(), out=np.zeros(len(score)), where=free)


def _with_stalled_variances(space: ParameterSpace, optimum: Optimum) -> Optimum:
    """ℓ is flat in the log of a variance near zero, so the search may stop short of its bound."""
    stalled = optimum.converged & held_at_zero(space, optimum.scoring)
    return optimum._replace(at_bound=optimum.at_bound | stalled)
