"""Scores of predictive distributions against the truth."""

import math
import numbers

import numpy as np

from dwjax.prediction.marginals import Marginals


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
