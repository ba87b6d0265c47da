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

from dwjax.diagnostics.mean_squares import Model, filtered, second_difference
from dwjax.diagnostics.suggestions import anisotropic_kernel, richer_kernel
from dwjax.fitting.fit import Fit
from dwjax.spectral.stencils import fitted_filters

_SIGNIFICANT = 3.5  # standard errors, which allows for the dozen or so comparisons
_LARGE_CONTRAST, _LARGE_MISFIT = math.log(1.4), math.log(1.4)
_LARGE_UNEVENNESS = 0.5  # the sd of the log of the local variance
_LAGS_PER_AXIS, _FEWEST_CELLS, _BLOCK_CELLS, _FEWEST_BLOCKS = 6, 50, 64, 8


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


def wrong_shape(residuals: np.ndarray, mask: np.ndarray, model: Model, fit: Fit) -> list[str]:
    """Warnings of anisotropy, and of a scale that the kernel lacks.

    Anisotropy is a difference between directions at one lag. A second scale is a misfit that all
    the directions share.
    """
    contrasts, misfits, template = [], [], fit.space.template
    for found in _comparisons(residuals, mask, model):
        units = np.eye(len(found.logs))
        for i, j in itertools.permutations(range(len(units)), 2):
            contrast = found.excess(units[i] - units[j], _LARGE_CONTRAST)
            steps = [tuple((found.lag * found.directions[k]).tolist()) for k in (i, j)]
            contrasts.append((contrast, steps))
        misfits.append((found.excess(units.mean(0), _LARGE_MISFIT), found.lag))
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


def uneven_roughness(residuals: np.ndarray, mask: np.ndarray, model: Model) -> float:
    """The sd of the log of the local variance, or zero unless that is significant and large."""
    if not (filters := fitted_filters(residuals, mask)):
        return 0.0
    supports = [each.support(mask) for each in filters]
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


def _comparisons(residuals: np.ndarray, mask: np.ndarray, model: Model) -> Iterator[_Comparison]:
    """Along the axes, and along each pair of diagonals, at lags that double."""
    longest = np.minimum(np.array(mask.shape) // _LAGS_PER_AXIS, model.reach // 4)
    for lag in 2 ** np.arange(int(longest.max()).bit_length()):
        axes = list(np.eye(mask.ndim, dtype=int)[lag <= longest])
        for directions in [axes, *([a + b, a - b] for a, b in itertools.combinations(axes, 2))]:
            filters = [second_difference(lag * direction) for direction in directions]
            support = np.logical_and.reduce([each.support(mask) for each in filters])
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
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, size, side), axis)
    return values
