"""Whether the slices along an axis are independent and alike, as replicates must be.

Both checks use second differences within each slice. Those are free of its trend, and are far less
correlated than its values, so their averages are precise.
"""

import math

import numpy as np
from scipy.special import chdtri

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.field import Field
from dwjax.data.replicates import Replicates
from dwjax.inference.checks.structure import LagCovariances, filtered, second_difference

_SIGNIFICANT = 3.5  # standard errors, as for the other checks
# Neighbouring slices whose differences correlate by this much share 4% of their information twice.
_LARGE_CORRELATION = 0.15
# To suggest replicates, values must be correlated by this much more within a slice than across.
_LARGE_CONTRAST = 0.25
_FEWEST_CELLS = 50  # a mean square or a correlation of fewer is too noisy to test
_FALSE_ALARMS = 1e-3  # the level of the test that the replicates are alike
_LARGE_EXCESS = 2.0  # the factor on the variance of an estimate at which a warning is due


def suggest_replicates(field: Field, residuals: np.ndarray) -> list[str]:
    """A warning if the slices along some axis are unrelated, although the cells in each are not."""
    for axis in range(field.num_axes) if field.num_axes > 1 else ():
        values, mask = (np.moveaxis(array, axis, 0) for array in (residuals, field.mask))
        cells = tuple(range(1, mask.ndim))
        levels = values.sum(cells, keepdims=True) / np.maximum(mask.sum(cells, keepdims=True), 1)
        across, *within = (_correlation(values - levels, mask, k)[0] for k in range(mask.ndim))
        if max(within) - abs(across) < _LARGE_CONTRAST:
            continue
        correlation, error = _correlation(*_bends(values, mask), 0)
        if abs(correlation) <= min(_SIGNIFICANT * error, _LARGE_CORRELATION):
            labels = field.labels
            name = labels.dims[axis] if labels and labels.has_axes else axis
            flag = remedy(f"`replicates={name!r}`", shell=f"`--replicates {name}`")
            return [
                f"Neighbouring slices along axis {name!r} look independent, and the kernel takes "
                f"them for parts of one field. If they are separate fields, such as the members "
                f"of an ensemble, pass {flag}."
            ]
    return []


def doubts_of_replicates(
    data: Replicates, residuals: np.ndarray, model: LagCovariances | None
) -> list[str]:
    """Warnings that the replicates are correlated, or that they differ in roughness.

    `residuals` has a row for each replicate that has values. Roughness is compared only if there is
    a `model`, as there is not when unequal errors would account for a difference.
    """
    bends, support = _bends(residuals, data.split(data.mask)[list(data.rows)])
    problems, (correlation, error) = [], _correlation(bends, support, 0)
    if abs(correlation) > max(_SIGNIFICANT * error, _LARGE_CORRELATION):
        problems.append(
            f"The fine detail of neighbouring replicates has a correlation of {correlation:.2f}, "
            "so they are not independent, and these intervals are too narrow. Subtract any pattern "
            f"that they share, or leave out {option('replicates')} and use Anisotropic."
        )
    sums, counts = (array.reshape(len(bends), -1).sum(1) for array in (bends**2, support))
    used = (counts >= _FEWEST_CELLS) & (sums > 0)
    if model is None or used.sum() < 2 or model.reach.max() < 4:
        return problems
    # Each log mean square has a variance that the kernel gives, so their scatter is about χ².
    stencil = second_difference(_longest_axis(data.shape))
    precisions = counts[used] / (2 * model.redundancy([stencil])[0, 0])
    logs, degrees = np.log(sums[used] / counts[used]), used.sum() - 1
    scatter = precisions @ (logs - np.average(logs, weights=precisions)) ** 2
    if scatter > max(chdtri(degrees, _FALSE_ALARMS), _LARGE_EXCESS * degrees):
        problems.append(
            f"The replicates differ in roughness, typically by a factor of "
            f"{math.exp(np.std(logs, ddof=1) / 2):.2f}, so no one kernel describes them all, and "
            "these intervals are too narrow. Scale them alike, or fit each by itself."
        )
    return problems


def _longest_axis(shape: tuple[int, ...]) -> np.ndarray:
    """A step of one cell along it."""
    return np.eye(len(shape), dtype=int)[np.argmax(shape)]


def _bends(values: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Second differences within the slices along the first axis, and where they exist."""
    stencil = second_difference(np.append(0, _longest_axis(mask.shape[1:])))
    support = stencil.support(mask)
    return filtered(values, stencil) * support, support


def _correlation(values: np.ndarray, mask: np.ndarray, axis: int) -> tuple[float, float]:
    """That of neighbours along an axis, and its standard error if their values are independent.

    The error is that for second differences of a rough field: about 1.5 over the root of the count.
    """
    values, mask = np.moveaxis(values, axis, 0), np.moveaxis(mask, axis, 0)
    both = mask[1:] & mask[:-1]
    first, second = values[1:][both], values[:-1][both]
    size = math.sqrt(first @ first) * math.sqrt(second @ second)
    if len(first) < _FEWEST_CELLS or not size:
        return math.nan, math.nan
    return first @ second / size, 1.5 / math.sqrt(len(first))
