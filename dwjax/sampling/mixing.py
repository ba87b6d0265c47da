"""Whether chains have mixed, by the rank-normalised measures of Vehtari and others (2021).

NumPyro's estimators run in NumPy. BlackJAX's take a second to compile, and ArviZ longer to import.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


def rank_r_hat(draws: np.ndarray) -> float:
    """The larger of split R-hat for the location and for the spread, from `(chain, draw)`."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves))
    with np.errstate(all="ignore"):
        return float(np.max([gelman_rubin(_normal_scores(x)) for x in (halves, folded)]))


def bulk_ess(draws: np.ndarray) -> float:
    """The effective sample size of the ranks.

    Negative autocorrelation can make it exceed the number of draws n. As in Stan, it is capped at
    n log₁₀ n.
    """
    with np.errstate(all="ignore"):
        size = float(effective_sample_size(_normal_scores(_halves(draws))))
    most = draws.size * np.log10(draws.size)
    return float(most) if size < 0 or size > most else size


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # ties share their average
    return ndtri((ranks[places].reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))
