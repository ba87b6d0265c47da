"""Adaptive importance sampling, for a few parameters with standard normal priors.

It needs no estimate to start from, so it serves data that are too few to have one. The first
proposal is the prior. Each later one is a Student t with the weighted moments of the draws so far,
and every draw is weighted against the mixture of all the proposals (Cornuet and others, 2012).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

_DRAWS_PER_ROUND, _MOST_ROUNDS, _FREEDOM = 160, 10, 6
# Effective sample sizes: the least from which to take moments, and enough to stop at.
_TO_ADAPT, _ENOUGH = 30, 100


def importance_draws(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    size: int,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws from the posterior, as rows in random order.

    Args:
        log_likelihood: At each of some rows of parameters. NaN counts as impossible.
        size: The number of parameters.
        count: The number of draws.
    """
    from scipy.stats import multivariate_normal, multivariate_t

    prior = multivariate_normal(np.zeros(size))
    proposals, draws, log_posterior = [prior], np.empty((0, size)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].rvs(_DRAWS_PER_ROUND, random_state=generator)
        values = np.nan_to_num(log_likelihood(new), nan=-np.inf, neginf=-np.inf)
        draws = np.vstack([draws, new])
        log_posterior = np.append(log_posterior, values + prior.logpdf(new))
        log_weights = log_posterior - logsumexp([own.logpdf(draws) for own in proposals], axis=0)
        if _effective_size(weights := softmax(log_weights)) >= _ENOUGH:
            break
        # While a few draws have all the weight, flattened weights move the proposal partway.
        tempered = (softmax(log_weights * 0.8**step) for step in range(100))
        flat = next(own for own in tempered if _effective_size(own) >= _TO_ADAPT)
        proposals.append(multivariate_t(flat @ draws, np.cov(draws.T, aweights=flat), _FREEDOM))
    # Systematic resampling, in order of the first parameter, adds less noise than random picks.
    order = np.argsort(draws[:, 0])
    shares = (np.arange(count) + generator.random()) / count
    chosen = order[np.searchsorted(np.cumsum(weights[order]), shares).clip(max=len(order) - 1)]
    return generator.permutation(draws[chosen])


def _effective_size(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))
