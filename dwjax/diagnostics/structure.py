"""Signs that the kernel is wrong: anisotropy, a second scale, or roughness that varies.

Each compares mean squares of small filters with what the fitted kernel expects. A finding must be
both significant and large, so that a big grid is not condemned for a trifle.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from dwjax.diagnostics.mean_squares import Model, filtered, second_difference
from dwjax.fitting.fit import Fit
from dwjax.kernels.anisotropic import Anisotropic, Unturned, anisotropic_parts
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.parameters import free_parameters
from dwjax.kernels.variables import num_variables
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

    def telling(self, weights: np.ndarray, large: float) -> float:
        """A weighted sum of the logs, or zero unless it is significant and large."""
        total = float(weights @ self.logs)
        error = math.sqrt(max(weights @ self.covariance @ weights, 0))
        # A mean square of few independent values is far more often small than large.
        return total if abs(total) > max(large, _SIGNIFICANT * error * (1 + error)) else 0.0


def wrong_shape(residuals: np.ndarray, mask: np.ndarray, model: Model, fit: Fit) -> list[str]:
    """Anisotropy, or a scale that the kernel lacks."""
    contrasts, misfits, template = [], [], fit.space.template
    for found in _comparisons(residuals, mask, model):
        units = np.eye(len(found.logs))
        for i, j in itertools.permutations(range(len(units)), 2):
            contrast = found.telling(units[i] - units[j], _LARGE_CONTRAST)
            steps = [tuple((found.lag * found.directions[k]).tolist()) for k in (i, j)]
            contrasts.append((contrast, steps))
        misfits.append((found.telling(units.mean(0), _LARGE_MISFIT), found.lag))
    problems = []
    if contrasts and (worst := max(contrasts))[0]:
        contrast, (rough, smooth) = worst
        problems.append(
            f"The field is anisotropic beyond the kernel, varying {math.exp(contrast):.1f} times "
            f"as much over a step of {rough} cells as over {smooth}: try "
            f"`{_turned(template, mask.ndim)}`."
        )
    # A leaky likelihood's estimate can be this far out with the right kernel.
    misfits = misfits if fit.likelihood.nearly_efficient else []
    if misfits and (misfit := max(misfits, key=lambda each: abs(each[0])))[0]:
        problems.append(
            f"Over {misfit[1]} cell(s) the field varies {math.exp(misfit[0]):.2g} times as much as "
            f"the kernel says, which points to a second scale: try {_richer(template, mask.ndim)}."
        )
    return problems


def uneven_roughness(residuals: np.ndarray, mask: np.ndarray, model: Model) -> float:
    """The sd of the log of the local variance, or zero unless that is significant and large."""
    if not (filters := fitted_filters(residuals, mask)):
        return 0.0
    supports = [each.support(mask) for each in filters]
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
    # Each block's mean square is about χ², on fewer degrees of freedom than it has cells.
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


def _turned(template: Kernel, ndim: int) -> str:
    ranges = "" if ndim == 2 else f", ranges={(None,) * ndim}"
    wrap = _wrapper(template, ndim)
    one = wrap(f"Anisotropic(Matern(){ranges})")
    turned = any(
        ndim != 2 or not isinstance(p.angle, Unturned) for p in anisotropic_parts(template)
    )
    two = " + ".join(wrap(f"Anisotropic({k}{ranges})") for k in ("Matern(nu=1.5)", "Exponential()"))
    return (two if turned else one) + " + Nugget()" * has_part(template, Nugget)


def _richer(template: Kernel, ndim: int) -> str:
    wrap = _wrapper(template, ndim)
    if has_part(template, Anisotropic) or any(
        p.role == "smoothness" for p in free_parameters(template)
    ):
        return f"`kernel + {wrap('Exponential()')}`"
    return (
        f"`kernel + {wrap('Exponential()')}`, or free the smoothness with "
        f"`{wrap('Matern()')} + Nugget()`"
    )


def _wrapper(template: Kernel, ndim: int) -> Callable[[str], str]:
    """What makes the text of a kernel suit as many variables as the template has."""
    count = num_variables(template, ndim)
    sigmas = f", sigmas={(None,) * count}" * (count > 2)
    return (f"Coregional({{}}{sigmas})" if count > 1 else "{}").format
