"""Where the profiles of the default adjustment start, when the estimate is not a clean maximum."""

import jax
import numpy as np

from dwjax.fitting.fit import Fit, climb, held_at_zero
from dwjax.fitting.start import Search, length_unit
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Scoring
from dwjax.linalg.matrices import inverse, sandwich

_VAGUE_SD = 1.0
_SHORTEST_ANCHOR, _SMOOTHEST_ANCHOR = 0.3, 10.0  # a range in cells, and ν
_IMPLAUSIBLE_PULL = 3.0  # standard deviations


def anchored_search(fit: Fit, covariance: np.ndarray) -> Search:
    """The fit's search, starting at the estimate unless that has drifted far along a plateau of ℓ.

    Where a range is far beyond the grid or far below a cell, or ν is huge, the estimate's value
    means nothing and J is noisy. The search then ends, and starts, at the plateau's edge.
    """
    grid, (start, lower, upper) = fit.likelihood.field.grid, map(np.copy, fit.search)
    for index, parameter in enumerate(fit.space.parameters):
        vague = not covariance[index, index] < _VAGUE_SD**2 or parameter.name in fit.at_boundary
        if not vague or (parameter.lower, parameter.upper) != (0, np.inf):
            continue
        if parameter.role == "length":
            edges = np.array([_SHORTEST_ANCHOR * min(grid.spacing), max(grid.extent)])
            lower[index], upper[index] = np.log(edges / length_unit(parameter, fit.space))
        elif parameter.role == "smoothness":
            upper[index] = np.log(_SMOOTHEST_ANCHOR)
    if not np.all((lower <= fit.vector) & (fit.vector <= upper)):
        search = Search(np.clip(start, lower, upper), lower, upper)
        optimum = jax.device_get(climb(fit.likelihood.terms, fit.space, search))
        if optimum.converged:
            return search._replace(start=optimum.vector)
    return fit.search._replace(start=fit.vector)


def strong_pulls(
    space: ParameterSpace, search: Search, scoring: Scoring, score_covariance: np.ndarray
) -> np.ndarray:
    """ℓ's pull on each parameter that a bound holds, in standard deviations; 0 unless implausible.

    Under the right kernel the pull on a parameter whose true value is the bound is standard normal.
    """
    on_bound = np.isclose(search.start, search[1:], rtol=0, atol=1e-6).any(0)
    on_bound |= held_at_zero(space, scoring)
    pulls = np.zeros(len(on_bound))
    for index in np.flatnonzero(on_bound):
        moving = np.append(index, np.flatnonzero(~on_bound))
        information = np.asarray(scoring.information)[np.ix_(moving, moving)]
        variance = sandwich(information, score_covariance[np.ix_(moving, moving)])[0, 0]
        pulls[index] = inverse(information)[0] @ scoring.score[moving] / np.sqrt(abs(variance))
    return np.where(np.abs(pulls) > _IMPLAUSIBLE_PULL, pulls, 0)
