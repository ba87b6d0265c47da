"""Scores of predictive distributions against the truth, with a family's own scatter if any."""

import math
import numbers

import numpy as np
from scipy.special import ndtr, ndtri

from dwjax.response.censored import Censored
from dwjax.response.counts import Binomial
from dwjax.response.family import Family
from dwjax.response.marginals import Marginals


def mean_scores(
    truth: np.ndarray,
    predicted: Marginals,
    level: float = 0.95,
    weights: np.ndarray | None = None,
    mean: np.ndarray | None = None,
) -> dict[str, float]:
    """Average scores, as Gneiting and Raftery (2007) define them, with lower being better."""
    return averaged(each_score(truth, predicted, level, mean), weights)


def averaged(terms: dict[str, np.ndarray], weights: np.ndarray | None = None) -> dict[str, float]:
    """The scores, from their terms."""
    means = {name: float(np.average(x, weights=weights)) for name, x in terms.items()}
    return {name: math.sqrt(x) if name == "rmse" else x for name, x in means.items()}


def each_score(
    truth: np.ndarray, predicted: Marginals, level: float = 0.95, mean: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The terms of those averages. For "rmse" they are the squared errors.

    `mean` is the point prediction, which by default is the mean of `predicted`.
    """
    require_probability("level", level)
    errors = truth - (predicted.moments()[0] if mean is None else mean)
    low, high = (predicted.quantile((1 + side * level) / 2) for side in (-1, 1))
    overshoots = np.maximum(np.maximum(low - truth, truth - high), 0)
    return {
        "mae": np.abs(errors),
        "rmse": errors**2,
        "crps": predicted.crps(truth),
        "interval_score": high - low + 2 / (1 - level) * overshoots,
        "coverage": 1.0 * (overshoots == 0),
    }


def gaussian_scores(
    errors: np.ndarray, sds: np.ndarray, level: float, weights: np.ndarray | None = None
) -> dict[str, float]:
    """`mean_scores` of normal distributions with these sds, whose means missed by `errors`."""
    return mean_scores(errors, Marginals(np.zeros_like(sds), sds), level, weights)


def require_probability(name: str, value: object) -> None:
    """Raise unless it is a number strictly between 0 and 1."""
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not (is_number and 0 < value < 1):  # type: ignore[operator]
        raise ValueError(f"{name} is a probability between 0 and 1, such as 0.95, not {value!r}.")


# Scores for values of a family, whose own scatter adds to the uncertainty of the latent field.

_SIMULATED, _ROWS_PER_PASS = 400, 2048


def each_family_score(
    truth: np.ndarray,
    predicted: Marginals,
    family: Family,
    level: float = 0.95,
    mean: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """As `each_score`, with "log_score", which is minus the log probability of the truth.

    "brier" is the mean squared error of a probability: that of success in one trial, or that of a
    value being censored. The family has its arguments in the order of `truth`.
    """
    require_probability("level", level)
    family.check(truth)
    mean = predicted.moments()[0] if mean is None else mean
    normal = predicted.centre, np.maximum(predicted.spread**2, 1e-300)
    if isinstance(family, Censored):
        return _censored(family.recorded(truth), predicted, family, level, mean)
    errors = truth - family.expected(mean)
    scores = {"log_score": -family.tilted(truth, normal).log_mass}
    if isinstance(family, Binomial):
        share = truth / family.trials
        scores["brier"] = share * (1 - mean) ** 2 + (1 - share) * mean**2
    scores |= {"mae": np.abs(errors), "rmse": errors**2}
    return scores | _by_simulation(truth, predicted, family, level)


def _censored(
    truth: np.ndarray, predicted: Marginals, family: Censored, level: float, mean: np.ndarray
) -> dict[str, np.ndarray]:
    centre, spread, transform = predicted
    latent, exact = family.after(transform), family.open_sides(truth) == 0
    spread = np.maximum(spread, 1e-150)
    log_mass = latent.tilted(transform.forward(truth), (centre, spread**2)).log_mass
    log_mass[exact] += np.log(transform.derivative(truth[exact]))
    lower, upper = latent.limits
    chance = ndtr((upper - centre) / spread) - ndtr((lower - centre) / spread)
    scores = {"log_score": -log_mass, "brier": (exact - chance) ** 2}
    # If the limits vary, `predicted` is not censored, so it cannot be set beside a censored truth.
    return scores | ({} if family.varies else each_score(truth, predicted, level, mean))


def _by_simulation(
    truth: np.ndarray, predicted: Marginals, family: Family, level: float
) -> dict[str, np.ndarray]:
    """The scores that need the whole distribution of a count. The random numbers are fixed."""
    generator, found = np.random.default_rng(0), np.empty((3, len(truth)))
    shares = (np.arange(_SIMULATED) + 0.5) / _SIMULATED
    for rows in np.array_split(np.arange(len(truth)), len(truth) // _ROWS_PER_PASS + 1):
        latent = predicted.centre[rows] + np.outer(ndtri(shares), predicted.spread[rows])
        counts = np.sort(family.of_rows(rows).simulate(latent, generator), axis=0)
        # The CRPS is twice the quantile score, averaged over all levels.
        excess = counts - truth[rows]
        found[0, rows] = 2 * np.mean(((excess > 0) - shares[:, None]) * excess, axis=0)
        found[1:, rows] = counts[
            np.searchsorted(shares, [(1 - level) / 2, (1 + level) / 2]).clip(max=_SIMULATED - 1)
        ]
    crps, low, high = found
    overshoots = np.maximum(np.maximum(low - truth, truth - high), 0)
    width = high - low + 2 / (1 - level) * overshoots
    return {"crps": crps, "interval_score": width, "coverage": 1.0 * (overshoots == 0)}
