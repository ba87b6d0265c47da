"""The predictive distribution of each single value: a normal one, put through an inverse transform.

A value is Y = h(m + s T), where h is the inverse and T is standard normal. Where h is clipped, Y
has an atom at the bound, whose probability is known exactly. Between the bounds h is smooth, so
what remains of each integral over T is found by Gauss-Legendre quadrature.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from dwjax.response.transforms import IDENTITY, Transform

_REACH = 6.5  # in T. The probability beyond it is 4e-11.
_NUM_NODES = 40  # more are more accurate in a long tail, and slow every transformed map
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_NUM_NODES)
_BLOCK = 2**11  # values at a time, so that their nodes stay in the processor's cache


class Marginals(NamedTuple):
    """The mean and the sd on the Gaussian scale, in any one shape, and the map to that scale."""

    centre: np.ndarray
    spread: np.ndarray
    transform: Transform = IDENTITY

    def where(self, chosen: np.ndarray | slice) -> "Marginals":
        """The distributions of some of the values."""
        return Marginals(self.centre[chosen], self.spread[chosen], self.transform)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd on the data's scale."""
        transform = self.transform
        if transform == IDENTITY:
            return self.centre, self.spread
        if transform.is_log and transform.gaussian_bounds == (-math.inf, math.inf):
            with np.errstate(over="ignore"):
                height = transform.unit * np.exp(self.centre + self.spread**2 / 2)
                return transform.origin + height, height * np.sqrt(np.expm1(self.spread**2))
        mean = transform.inverse(self.centre)
        sd = np.abs(0 * mean)
        for block, part in self._uncertain_blocks():
            mean.flat[block], sd.flat[block] = part._integrated_moments()
        return np.clip(mean, *transform.bounds), sd

    def quantile(self, probability: float) -> np.ndarray:
        """The value that is not exceeded with this probability."""
        return self.transform.inverse(self.centre + self.spread * ndtri(probability))

    def exceedance(self, threshold: ArrayLike) -> np.ndarray:
        """The probability of a value strictly above the threshold."""
        (low, high), threshold = self.transform.bounds, np.asarray(threshold, float)
        chance = ndtr(-self._standardised(self._gaussian(threshold)))
        chance = np.where(threshold < low, 1.0, np.where(threshold >= high, 0.0, chance))
        return np.where(np.isnan(self.centre) | np.isnan(threshold), np.nan, chance)

    def crps(self, truth: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score of each value against its truth."""
        if self.transform == IDENTITY:
            errors, t = truth - self.centre, self._standardised(truth)
            density = np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
            return errors * (2 * ndtr(t) - 1) + self.spread * (2 * density - 1 / math.sqrt(math.pi))
        scores = np.abs(truth - self.transform.inverse(self.centre))
        for block, part in self._uncertain_blocks():
            with np.errstate(invalid="ignore"):  # a tail that overflows has no finite score
                scores.flat[block] = part._integrated_crps(truth.flat[block])
        return scores

    def share_beyond(self, low: float, highest: float) -> np.ndarray:
        """The share of each mean's height above `low` that a cap at `highest` removes."""
        capped = self._replace(transform=replace(self.transform, upper=highest))
        return 1 - (capped.moments()[0] - low) / (self.moments()[0] - low)

    def _uncertain_blocks(self) -> Iterator[tuple[np.ndarray, "Marginals"]]:
        """Flat indices of values that have a positive sd, with their distributions."""
        uncertain = np.flatnonzero(self.spread > 0)
        for start in range(0, len(uncertain), _BLOCK):
            block = uncertain[start : start + _BLOCK]
            yield block, Marginals(self.centre.flat[block], self.spread.flat[block], self.transform)

    def _integrated_moments(self) -> tuple[np.ndarray, np.ndarray]:
        # Measuring from the median keeps a small sd from being lost in a large mean.
        median = self.transform.inverse(self.centre)
        values, weights, _ = self._quadrature(*self._smooth_range())
        deviations = values - median
        weights *= deviations
        first, second = weights.sum(0), np.einsum("ij,ij->j", weights, deviations)
        for bound, mass in self._atoms():
            first += mass * (bound - median)
            second += mass * (bound - median) ** 2
        return median + first, np.sqrt(np.maximum(second - first**2, 0))

    def _integrated_crps(self, truth: np.ndarray) -> np.ndarray:
        """Twice the quantile score, averaged over all levels. It has a kink at the truth."""
        inside = np.clip(truth, *self.transform.bounds)
        start, end = self._smooth_range()
        kink = np.clip(self._standardised(self._gaussian(inside)), start, end)
        scores = np.abs(truth - inside)
        for side, ends in ((1, (start, kink)), (-1, (kink, end))):
            values, weights, t = self._quadrature(*ends)
            scores += 2 * np.sum(weights * ndtr(side * t) * np.abs(values - inside), axis=0)
        for bound, mass in self._atoms():
            scores += mass**2 * np.abs(inside - bound)
        return scores

    def _quadrature(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """Y, the probability and T at each node between these two values of T."""
        half = (end - start) / 2
        t = start + half * (1 + _NODES[:, None])
        weights = np.exp(-(t**2) / 2) * half * (_WEIGHTS[:, None] / math.sqrt(2 * math.pi))
        return self.transform.inverse(self.centre + self.spread * t), weights, t

    def _smooth_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of T between which h is not clipped, and Y² still has some weight."""
        first: np.ndarray | float = -_REACH
        last: np.ndarray | float = _REACH
        if (transform := self.transform).kind == "power":
            # Y² times the density peaks at T = 2s for a log, and near √(2/p) at most for a power p.
            peak = 2 * self.spread / np.maximum(1 + transform.power * self.centre, 1e-300)
            limit = math.sqrt(2 / transform.power) if transform.power > 0 else _REACH * 2
            last = _REACH + np.minimum(peak, limit)
        elif transform.kind == "asinh":
            first, last = -_REACH - 2 * self.spread, _REACH + 2 * self.spread
        start, end = map(self._standardised, transform.gaussian_bounds)
        return np.clip(start, first, last), np.clip(end, first, last)

    def _atoms(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each bound at which h is clipped, with its probability."""
        ends = zip((1, -1), self.transform.bounds, self.transform.gaussian_bounds, strict=True)
        for side, bound, gaussian in ends:
            if math.isfinite(gaussian):
                yield bound, ndtr(side * self._standardised(gaussian))

    def _gaussian(self, values: np.ndarray) -> np.ndarray:
        """Where these values lie on the Gaussian scale. Those beyond a bound lie at the bound."""
        (low, high), (start, end) = self.transform.bounds, self.transform.gaussian_bounds
        inside = self.transform.forward(values)
        return np.where(values <= low, start, np.where(values >= high, end, inside))

    def _standardised(self, gaussian: ArrayLike) -> np.ndarray:
        """T at these points. With an sd of 0, the mean itself counts as not exceeded."""
        distance = gaussian - self.centre
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where((distance == 0) & (self.spread == 0), np.inf, distance / self.spread)


def mixture_moments(
    centres: np.ndarray, spreads: np.ndarray, transform: Transform
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd on the data's scale of an equal mixture, along the first axis."""
    means, sds = Marginals(centres, spreads, transform).moments()
    with np.errstate(over="ignore", invalid="ignore"):
        sd = np.sqrt(np.mean(sds**2, axis=0) + means.var(axis=0))
    return np.clip(means.mean(axis=0), *transform.bounds), sd
