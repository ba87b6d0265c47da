"""The moments of a normal density times a log-concave likelihood, for many values at once.

The rule is the trapezoid rule, which converges geometrically for smooth integrands, on nodes that
spread out towards the tails. Gauss-Hermite does worse here, because the product is often lopsided:
one side falls off as the likelihood does, and the other as the much wider normal density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

_EVEN = np.linspace(-5.4, 5.4, 37)  # more nodes are more accurate, and slow every sweep of EP
_NODES = 2.5 * np.sinh(_EVEN / 2.5)
_WIDTHS = (_EVEN[1] - _EVEN[0]) * np.cosh(_EVEN / 2.5)
_ROWS_PER_PASS = 2048  # so that the arrays stay in the processor's cache
# The nodes are moved, and the rule is applied again, if the mean that it finds is this many sds
# from their centre,
_OFF_CENTRE = 1.5
_OFF_SCALE = 1.7  # or if the sd differs from their scale by this factor.
_MOST_MOVES = 30  # bounds the time that a hopeless first guess can take


class TiltedMoments(NamedTuple):
    """The log of a function's integral, and its mean and variance as a density."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def truncated_moments(
    normal: tuple[np.ndarray, np.ndarray], sides: np.ndarray, limits: np.ndarray, noise: float = 0.0
) -> TiltedMoments:
    """The closed form, if the value plus normal noise of this variance is beyond a limit.

    A side of 1 is above the limit, and -1 below it.
    """
    mean, variance = normal
    sd = np.sqrt(variance + noise)
    inside = sides * (mean - limits) / sd
    hazard = np.sqrt(2 / np.pi) / erfcx(-inside / np.sqrt(2))
    left = np.maximum(1 - hazard * (hazard + inside) * variance / sd**2, 1e-8)
    return TiltedMoments(log_ndtr(inside), mean + sides * hazard * variance / sd, variance * left)


def tilted_moments(
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray],
    normal: tuple[np.ndarray, np.ndarray],
    guess: tuple[np.ndarray, np.ndarray],
) -> TiltedMoments:
    """The moments of each normal density times its likelihood.

    Args:
        log_likelihood: Takes the indices of some values, and a column of nodes for each of them.
        normal: The means and the variances.
        guess: A rough mean and variance of each product, at which to place the nodes.
    """
    centres, scales = guess[0].copy(), np.sqrt(guess[1])
    moments, pending = np.empty((3, len(centres))), np.arange(len(centres))
    for _ in range(_MOST_MOVES):
        for rows in np.array_split(pending, len(pending) // _ROWS_PER_PASS + 1):
            mean, variance = (part[rows] for part in normal)
            latent = centres[rows] + np.outer(_NODES, scales[rows])
            logs = log_likelihood(rows, latent) - (latent - mean) ** 2 / (2 * variance)
            peak = logs.max(axis=0)
            mass, first, second = (_WIDTHS * _NODES ** np.c_[:3]) @ np.exp(logs - peak)
            moments[0, rows] = peak + np.log(mass * scales[rows] / np.sqrt(2 * np.pi * variance))
            moments[1:, rows] = first / mass, np.maximum(second / mass - (first / mass) ** 2, 0.01)
        shifts, ratios = moments[1, pending], np.sqrt(moments[2, pending])
        centres[pending] += shifts * scales[pending]
        # At the end of the nodes' reach the spread that they see says nothing of the true one.
        scales[pending] *= np.where(np.abs(shifts) > _NODES[-3], 2, ratios)
        pending = pending[
            (np.abs(shifts) > _OFF_CENTRE) | (abs(np.log(ratios)) > np.log(_OFF_SCALE))
        ]
        if not len(pending):
            break
    return TiltedMoments(moments[0], centres, scales**2)
