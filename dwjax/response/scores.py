"""Scores of predictive distributions, as Gneiting and Raftery (2007) define them.

Lower is better, except that the coverage should be near its level.
"""

import math
import numbers
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from dwjax.response.marginals import Marginals

# Each score's name, and its term for each value. Those of "rmse" are the squared errors.
ScoreTerms: TypeAlias = dict[str, np.ndarray]

_SIMULATED = 400  # counts for each value: more make its quantiles finer, and scoring slower
_ROWS_PER_PASS = 2048  # which bounds the memory that those take


def averaged(terms: ScoreTerms, weights: np.ndarray | None = None) -> dict[str, float]:
    """The scores, from their terms."""
    means = {name: float(np.average(x, weights=weights)) for name, x in terms.items()}
    return {name: math.sqrt(x) if name == "rmse" else x for name, x in means.items()}


def each_score(
    truth: np.ndarray, predicted: Marginals, level: float = 0.95, mean: np.ndarray | None = None
) -> ScoreTerms:
    """The terms of the scores. The point prediction, `mean`, is by default that of `predicted`."""
    errors = truth - (predicted.moments()[0] if mean is None else mean)
    low, high = (predicted.quantile((1 + side * level) / 2) for side in (-1, 1))
    terms = {"mae": np.abs(errors), "rmse": errors**2, "crps": predicted.crps(truth)}
    return terms | _interval_terms(truth, low, high, level)


def gaussian_scores(
    errors: np.ndarray, sds: np.ndarray, level: float, weights: np.ndarray | None = None
) -> dict[str, float]:
    """The scores of normal distributions with these sds, whose means missed by `errors`."""
    return averaged(each_score(errors, Marginals(np.zeros_like(sds), sds), level), weights)


def simulated_terms(
    truth: np.ndarray,
    predicted: Marginals,
    simulator_for: Callable[[np.ndarray], Callable[[np.ndarray, np.random.Generator], np.ndarray]],
    level: float,
) -> ScoreTerms:
    """The scores that need the whole distribution of a count. The random numbers are fixed.

    `simulator_for` takes some rows, and gives what draws their counts from the latent field.
    """
    generator, (crps, low, high) = np.random.default_rng(0), np.empty((3, len(truth)))
    shares = (np.arange(_SIMULATED) + 0.5) / _SIMULATED
    ends = np.searchsorted(shares, [(1 - level) / 2, (1 + level) / 2]).clip(max=_SIMULATED - 1)
    for rows in np.array_split(np.arange(len(truth)), len(truth) // _ROWS_PER_PASS + 1):
        latent = predicted.centre[rows] + np.outer(ndtri(shares), predicted.spread[rows])
        counts = np.sort(simulator_for(rows)(latent, generator), axis=0)
        # The CRPS is twice the quantile score, averaged over all levels.
        excess = counts - truth[rows]
        crps[rows] = 2 * np.mean(((excess > 0) - shares[:, None]) * excess, axis=0)
        low[rows], high[rows] = counts[ends]
    return {"crps": crps} | _interval_terms(truth, low, high, level)


def require_probability(name: str, value: object) -> None:
    """Raise unless it is a number strictly between 0 and 1."""
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not (is_number and 0 < value < 1):  # type: ignore[operator]
        raise ValueError(f"{name} is a probability between 0 and 1, such as 0.95, not {value!r}.")


def _interval_terms(
    truth: np.ndarray, low: np.ndarray, high: np.ndarray, level: float
) -> ScoreTerms:
    overshoots = np.maximum(np.maximum(low - truth, truth - high), 0)
    score = high - low + 2 / (1 - level) * overshoots
    return {"interval_score": score, "coverage": 1.0 * (overshoots == 0)}
