"""Where the profiles start, when the estimate is not a clean maximum."""

import numpy as np

from dwjax.fitting.fit import Fit
from dwjax.fitting.maximum_likelihood import held_at_zero, maximize_likelihood
from dwjax.fitting.optimize import Search
from dwjax.fitting.start import length_limits
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Scoring
from dwjax.linalg.matrices import inverse, sandwich

_VAGUE_SD = 1.0  # on the unconstrained scale; a parameter with a larger sd may be on a plateau
# Plateaus begin at a range shorter than this many cells or longer than the grid, and at this ν.
_SHORTEST_RANGE, _SMOOTHEST = 0.3, 10.0
# If the adjusted log likelihood at a plateau's edge is this far below its maximum, the data do
# determine the parameter, and the estimate stays as the reference.
_PLATEAU_FALL = 30.0
_IMPLAUSIBLE = 3.0  # a score statistic beyond this says that the kernel does not fit


def reference_search(fit: Fit, covariance: np.ndarray) -> Search:
    """A search whose start is the reference point, and whose bounds limit the profiles.

    The reference is normally the estimate. But ℓ has a plateau where a range is far beyond the grid
    or far below a cell, or where ν is huge. An estimate out there is arbitrary, and J is noisy. The
    bounds are then moved in to the plateau's edge, and the reference is the maximum within them.
    """
    scales, (_, lower, upper) = fit.likelihood.scales, map(np.array, fit.search)
    for index, parameter in enumerate(fit.space.parameters):
        vague = not covariance[index, index] < _VAGUE_SD**2 or parameter.name in fit.at_boundary
        if not vague or (parameter.lower, parameter.upper) != (0, np.inf):
            continue
        if parameter.role == "length":
            edges = length_limits(parameter, fit.space, scales) * [_SHORTEST_RANGE, 1]
            lower[index], upper[index] = np.log(edges)
        elif parameter.role == "smoothness":
            upper[index] = np.log(_SMOOTHEST)
    if not np.all((lower <= fit.vector) & (fit.vector <= upper)):
        search = Search(np.clip(fit.search.start, lower, upper), lower, upper)
        optimum = maximize_likelihood(fit.likelihood.terms, fit.space, search)
        # ℓ falls faster than the adjusted likelihood by at most the largest eigenvalue of H G⁻¹.
        steepest = max(np.linalg.eigvals(fit.information @ covariance).real.max(), 1)
        if (
            optimum.converged
            and fit.log_likelihood - optimum.scoring.value < _PLATEAU_FALL * steepest
        ):
            return search._replace(start=optimum.vector)
    return fit.search._replace(start=fit.vector)


def boundary_statistics(
    space: ParameterSpace, search: Search, scoring: Scoring, variability: np.ndarray
) -> np.ndarray:
    """The score statistic of each parameter that is on a bound, if it is implausible; else 0.

    It is standard normal if the kernel is right and the parameter's true value is the bound.
    """
    on_bound = np.isclose(search.start, np.array(search[1:]), rtol=0, atol=1e-6).any(0)
    on_bound |= held_at_zero(space, scoring)
    statistics = np.zeros(len(on_bound))
    for index in np.flatnonzero(on_bound):
        moving = np.append(index, np.flatnonzero(~on_bound))
        information = np.asarray(scoring.information)[np.ix_(moving, moving)]
        variance = sandwich(information, variability[np.ix_(moving, moving)])[0, 0]
        statistics[index] = inverse(information)[0] @ scoring.score[moving] / np.sqrt(abs(variance))
    return np.where(np.abs(statistics) > _IMPLAUSIBLE, statistics, 0)
