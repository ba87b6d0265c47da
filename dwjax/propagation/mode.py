"""The mode of the posterior of a kernel's parameters, for data with a family."""

from collections.abc import Mapping

import numpy as np

from dwjax.domain.trend import TrendLike
from dwjax.families.latent_scale import LatentScale
from dwjax.fitting.maximum_likelihood import maximize_likelihood
from dwjax.fitting.optimize import Optimum, Search
from dwjax.fitting.start import plan_search
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.detrended import Detrended
from dwjax.linalg.blas import one_blas_thread
from dwjax.linalg.vecchia_factor import SingularCovariance
from dwjax.propagation.objective import Objective
from dwjax.propagation.priors import Penalty, latent_priors
from dwjax.propagation.scores import Scorer
from dwjax.sampling.priors import Prior

# Distances in standard deviations. The search only creeps until the curvature is measured, so that
# is done early, and again if the mode proves to be far from there.
_NEAR_ENOUGH, _ROUGH, _STILL_NEAR = 0.2, 1.0, 2.0
_MOST_SEARCHES = 3
_FIRST_NUGGET = 0.05  # as a share of the latent field's typical variance


def plan_latent_search(
    scorer: Scorer, prior: Prior | None, init: Mapping[str, float] | None = None
) -> tuple[Objective, Search]:
    """What to maximise, and the search for Gaussian data with its sizes made the latent field's."""
    space, spread = scorer.space, scorer.scales.spread()
    shift = 2 * space.scale_powers * np.log(spread / scorer.rough.scales.spread())
    start, lower, upper = np.array(plan_search(scorer.rough, space)) + shift
    start = np.where(space.variances, np.minimum(start, np.log(_FIRST_NUGGET * spread**2)), start)
    start = space.unconstrain(space.constrain(start) | dict(init or {}))
    search = Search(start, np.minimum(lower, start), np.maximum(upper, start))
    penalty, search = Penalty.of(latent_priors(prior, scorer, start)[0], space, search)
    return Objective(scorer, penalty), search


def modal_kernel(
    scale: LatentScale,
    kernel: Kernel,
    trend: TrendLike,
    distance: float,
    init: Mapping[str, float] | None = None,
) -> tuple[Kernel, float]:
    """The kernel within so many sds of the mode under the default priors, and ℓ there."""
    scale.require_bounded_trend(trend)
    with one_blas_thread():
        scorer = Scorer(Detrended(scale.gaussian(), trend), scale.observed_family(), kernel)
        vector = np.asarray(find_mode(*plan_latent_search(scorer, None, init), distance).vector)
    return scorer.kernel_at(vector), scorer.nearest(vector).evidence


def find_mode(objective: Objective, search: Search, distance: float = _NEAR_ENOUGH) -> Optimum:
    """The mode. Unless a rough one will do, the curvature and the bias are measured near it."""
    mode = _rough_mode(objective, search)
    for _ in range(_MOST_SEARCHES if distance < _ROUGH else 0):
        objective.measure(start := np.asarray(mode.vector))
        search = search._replace(start=start)
        mode = maximize_likelihood(objective, objective.space, search, distance)
        if (step := mode.vector - start) @ mode.scoring.information @ step < _STILL_NEAR**2:
            break
    return mode


def _rough_mode(objective: Objective, search: Search) -> Optimum:
    """Search, and do so again if the result needs other neighbours or has a more usual form."""
    scorer, start = objective.scorer, np.asarray(search.start)
    scorer.adapt_to(start)
    for _ in range(_MOST_SEARCHES):
        optimum = maximize_likelihood(
            objective, objective.space, search._replace(start=start), _ROUGH
        )
        if not np.isfinite(optimum.scoring.value):
            raise SingularCovariance(scorer.kernel_at(start))
        start = np.asarray(scorer.space.canonical(optimum.vector))
        if not scorer.adapt_to(start) and np.allclose(start, optimum.vector, rtol=0, atol=1e-9):
            break
        objective.visited.clear()
    return optimum
