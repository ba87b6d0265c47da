"""Scores of normal predictive distributions against the truth."""

import math

import numpy as np
from scipy.special import erf, ndtri


def gaussian_scores(
    errors: np.ndarray, sds: np.ndarray, level: float, weights: np.ndarray | None = None
) -> dict[str, float]:
    """Average scores, as Gneiting and Raftery (2007) define them, with lower being better."""
    means = {
        name: float(np.average(x, weights=weights))
        for name, x in each_score(errors, sds, level).items()
    }
    return means | {"rmse": math.sqrt(means["rmse"])}


def each_score(errors: np.ndarray, sds: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The terms of those averages. For "rmse" they are the squared errors."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(errors == 0, 0.0, errors / sds)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    crps = errors * erf(z / math.sqrt(2)) + sds * (2 * density - 1 / math.sqrt(math.pi))
    half_widths = ndtri((1 + level) / 2) * sds
    overshoots = np.maximum(np.abs(errors) - half_widths, 0)
    return {
        "mae": np.abs(errors),
        "rmse": errors**2,
        "crps": crps,
        "interval_score": 2 * half_widths + 2 / (1 - level) * overshoots,
        "coverage": 1.0 * (overshoots == 0),
    }
