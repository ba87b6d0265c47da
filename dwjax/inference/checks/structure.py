"""Signs on a grid that the kernel is wrong: anisotropy, a second scale, or roughness that varies.

Each compares mean squares of small filters with what the fitted kernel expects. A finding must be
both significant and large, since on a big grid even a harmless misfit is significant.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from dwjax.inference.checks.suggestions import anisotropic_kernel, richer_kernel
from dwjax.inference.fit import Fit
from dwjax.spatial.lag_table import LagTable, all_lags, grid_shape, restricted
from dwjax.whittle.stencils import Filter, fitted_filters, shifted

# A finding must exceed this many standard errors, which allows for the dozen or so comparisons.
# `benchmarks.calibration.robustness` counts the false alarms that follow from this and the next
# three limits.
_SIGNIFICANT = 3.5
# Anisotropy is large if one direction's mean square is 1.4 times another's, beyond the kernel's.
_LARGE_CONTRAST = math.log(1.4)
# A misfit is large if the mean squares at one lag differ from the kernel's by the same factor.
_LARGE_MISFIT = math.log(1.4)
# Unevenness is large if the log of the local variance has this sd.
_LARGE_UNEVENNESS = 0.5
# A lag must fit into its axis this many times. Longer ones leave few independent differences.
_LAGS_PER_AXIS = 6
# A mean square of fewer cells than this is too noisy to compare.
_FEWEST_CELLS = 50
# The local variance is taken over blocks of about this many cells. Larger blocks estimate it
# better, and average away more of its variation.
_BLOCK_CELLS = 64
# With fewer blocks than this, the variance among them is too noisy to test.
_FEWEST_BLOCKS = 8
# Sums over lags stop at those of a grid with this many cells, which bounds their cost.
_MOST_CELLS = 2**13


class LagCovariances(NamedTuple):
    """The fitted kernel's covariance at lags of both signs, with lag zero in the middle."""

    covariances: np.ndarray

    @classmethod
    def of(cls, table: LagTable) -> "LagCovariances":
        """A table's covariances, less the longest lags, where a filtered field is uncorrelated."""
        shape = np.array(grid_shape(table))
        while shape.prod() > _MOST_CELLS:
            shape[shape.argmax()] = math.ceil(0.9 * shape.max())
        return cls(all_lags(np.asarray(restricted(table, tuple(shape)))))

    @property
    def reach(self) -> np.ndarray:
        """The longest lag along each axis."""
        return np.array(self.covariances.shape) // 2

    def cross(self, first: Filter, second: Filter) -> np.ndarray:
        """The covariance of two filtered fields, at the lags that the table can give."""
        lags = np.array(first.offsets)[:, None] - np.array(second.offsets)
        lags = lags.reshape(-1, len(self.reach))
        weights = np.outer(first.coefficients, second.coefficients).ravel()
        margin, sizes = np.abs(lags).max(0), self.covariances.shape
        total = np.zeros(np.subtract(sizes, 2 * margin))
        for starts, weight in zip(margin + lags, weights, strict=True):
            total += weight * self.covariances[tuple(map(slice, starts, starts + total.shape))]
        return total

    def variance(self, stencil: Filter) -> float:
        """The expected mean square of a filtered field."""
        lags = np.array(stencil.offsets)[:, None] - np.array(stencil.offsets)
        among = self.covariances[tuple(np.moveaxis(lags + self.reach, -1, 0))]
        return float(stencil.coefficients @ among @ stencil.coefficients)

    def redundancy(self, filters: list[Filter]) -> np.ndarray:
        """For each pair of filtered fields, the sum over lags of their squared correlation.

        On n cells, the covariance of the logs of their mean squares is about 2 / n times this.
        """
        sums = np.zeros((len(filters), len(filters)))
        for i, j in zip(*np.tril_indices(len(filters)), strict=True):
            sums[i, j] = sums[j, i] = np.sum(self.cross(filters[i], filters[j]) ** 2)
        variances = [self.variance(stencil) for stencil in filters]
        return sums / np.outer(variances, variances)


def filtered(values: np.ndarray, stencil: Filter) -> np.ndarray:
    """The filtered field Σ_t a_t x_(s+t), which is valid only where all its cells are observed."""
    copies = zip(stencil.coefficients, shifted(values, stencil.offsets), strict=True)
    return np.asarray(sum(coefficient * copy for coefficient, copy in copies))


def second_difference(lag: np.ndarray) -> Filter:
    """The filter x_s - (x_(s-u) + x_(s+u)) / 2 at lag u, which removes any linear trend."""
    offsets = tuple(tuple((sign * lag).tolist()) for sign in (0, -1, 1))
    return Filter(offsets, (1.0, -0.5, -0.5), math.nan)


class _Comparison(NamedTuple):
    """Logs of observed over expected mean squares in some directions, and their covariance."""

    lag: int
    directions: list[np.ndarray]
    logs: np.ndarray
    covariance: np.ndarray

    def excess(self, weights: np.ndarray, large: float) -> float:
        """A weighted sum of the logs, or zero unless it is significant and large."""
        total = float(weights @ self.logs)
        error = math.sqrt(max(weights @ self.covariance @ weights, 0))
        # The log of a mean square of few independent values has a long lower tail. The factor
        # 1 + error widens the limit for it.
        return total if abs(total) > max(large, _SIGNIFICANT * error * (1 + error)) else 0.0


def wrong_shape(
    residuals: np.ndarray, mask: np.ndarray, model: LagCovariances, fit: Fit
) -> list[str]:
    """Warnings of anisotropy, and of a scale that the kernel lacks.

    Anisotropy is a difference between directions at one lag. A second scale is a misfit that all
    the directions share.
    """
    contrasts, misfits, template = [], [], fit.space.template
    for comparison in _comparisons(residuals, mask, model):
        units = np.eye(len(comparison.logs))
        for i, j in itertools.permutations(range(len(units)), 2):
            contrast = comparison.excess(units[i] - units[j], _LARGE_CONTRAST)
            steps = [tuple((comparison.lag * comparison.directions[k]).tolist()) for k in (i, j)]
            contrasts.append((contrast, steps))
        misfits.append((comparison.excess(units.mean(0), _LARGE_MISFIT), comparison.lag))
    problems = []
    if contrasts and (worst := max(contrasts))[0]:
        contrast, (rough, smooth) = worst
        problems.append(
            f"The field is anisotropic beyond the kernel, varying {math.exp(contrast):.1f} times "
            f"as much over a step of {rough} cells as over {smooth}: try "
            f"{anisotropic_kernel(template, mask.ndim)}."
        )
    # An inefficient estimate, as from an unfiltered periodogram, can miss the mean squares by this
    # much even with the right kernel. It is not tested for a second scale.
    misfits = misfits if fit.likelihood.nearly_efficient else []
    if misfits and (misfit := max(misfits, key=lambda each: abs(each[0])))[0]:
        problems.append(
            f"Over {misfit[1]} cell(s) the field varies {math.exp(misfit[0]):.2g} times as much as "
            f"the kernel says, which points to a second scale: try "
            f"{richer_kernel(template, mask.ndim)}."
        )
    return problems


def uneven_roughness(residuals: np.ndarray, mask: np.ndarray, model: LagCovariances) -> float:
    """The sd of the log of the local variance, or zero unless that is significant and large."""
    if not (filters := fitted_filters(residuals, mask)):
        return 0.0
    supports = [stencil.support(mask) for stencil in filters]
    # The longest filter whitens best. It must keep half as many cells as the shortest does.
    best = max(
        i for i, support in enumerate(supports) if i == 0 or support.sum() > supports[0].sum() / 2
    )
    side = round(_BLOCK_CELLS ** (1 / max(sum(size > 3 for size in mask.shape), 1)))
    sums, counts = (
        _block_sums(supports[best] * x, side)
        for x in (filtered(residuals, filters[best]) ** 2, 1.0)
    )
    used = (counts >= counts.max() / 2) & (sums > 0)
    if used.sum() < _FEWEST_BLOCKS or np.any(model.reach < 4 * np.any(filters[best].offsets, 0)):
        return 0.0
    # Each block's mean square is about χ², on fewer degrees of freedom than it has cells, and the
    # variance of its log is then a trigamma function. Any variance beyond that is unevenness.
    freedom = counts[used] / model.redundancy([filters[best]])[0, 0]
    expected = float(np.mean(polygamma(1, np.maximum(freedom, 1) / 2)))
    excess = np.var(np.log(sums[used] / counts[used]), ddof=1) - expected
    error = expected * math.sqrt(4 / np.minimum(freedom, 1).sum())
    return math.sqrt(excess) if excess > max(_LARGE_UNEVENNESS**2, _SIGNIFICANT * error) else 0.0


def _comparisons(
    residuals: np.ndarray, mask: np.ndarray, model: LagCovariances
) -> Iterator[_Comparison]:
    """The comparisons along the axes, and along each pair of diagonals, at lags that double."""
    longest = np.minimum(np.array(mask.shape) // _LAGS_PER_AXIS, model.reach // 4)
    for lag in 2 ** np.arange(int(longest.max()).bit_length()):
        axes = list(np.eye(mask.ndim, dtype=int)[lag <= longest])
        for directions in [axes, *([a + b, a - b] for a, b in itertools.combinations(axes, 2))]:
            filters = [second_difference(lag * direction) for direction in directions]
            support = np.logical_and.reduce([stencil.support(mask) for stencil in filters])
            if (count := np.count_nonzero(support)) < _FEWEST_CELLS:
                continue
            ratios = [
                np.mean(filtered(residuals, f)[support] ** 2) / model.variance(f) for f in filters
            ]
            if min(ratios) > 0:
                yield _Comparison(
                    int(lag), directions, np.log(ratios), 2 * model.redundancy(filters) / count
                )


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    """The sums over blocks with this many cells along each side."""
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, size, side), axis)
    return values
