"""Values that lie far from what their neighbours suggest, on a grid or at scattered places."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from dwjax.inference.checks.scattered import Scattered, semivariances, symmetric
from dwjax.kernels.base import Kernel
from dwjax.whittle.stencils import shifted

# Outliers are reported only if they are few, and yet make up a good share of all the squared
# errors. Many of them are heavy tails, and a few small ones in large data do no harm.
_FEW, _FEW_SHARE, _HARMFUL_SHARE = 5, 0.005, 0.1
_OUTLYING = 8.0  # standard deviations
# Among a few dozen points a smaller error does as much harm. But real data often have one of 5 or 6
# standard deviations, so such errors must make up a larger share.
_NEARLY_OUTLYING, _LARGE_SHARE = 5.0, 0.25
_SUSPECT = 2.5
_LEVEL = 0.002  # the chance that any of a few Gaussian values is called an outlier
_NEIGHBOURS, _ROWS_AT_ONCE = 10, 2**14


class Outliers(NamedTuple):
    """Indices into the flattened values, the worst first, and their errors in sds."""

    indices: np.ndarray
    scores: np.ndarray

    @classmethod
    def among(cls, scores: np.ndarray, far: np.ndarray) -> "Outliers":
        """Those at which `far` is true."""
        indices = np.flatnonzero(far)
        indices = indices[np.argsort(-scores.flat[indices])]
        return cls(indices, scores.flat[indices])


_NONE = Outliers(np.empty(0, int), np.empty(0))


def on_grid(residuals: np.ndarray, mask: np.ndarray, known: np.ndarray | None = None) -> Outliers:
    """Cells far from the mean of the cells beside them. `known` are the sds of any known errors."""
    steps = np.eye(mask.ndim, dtype=int)[np.array(mask.shape) > 1]
    offsets = tuple(map(tuple, np.concatenate([steps, -steps]).tolist()))
    counts = np.sum(list(shifted(mask, offsets)), axis=0) * mask
    errors = np.where(
        counts > 0, residuals - sum(shifted(residuals, offsets)) / np.maximum(counts, 1), 0
    )
    if known is not None and counts.any():
        # Shrink the differences that the known errors make larger than those of the better half.
        own = np.where(mask, known, 0) ** 2
        added = own + sum(shifted(own, offsets)) / np.maximum(counts, 1) ** 2
        typical = np.median(added[counts > 0])
        variance = _robust_sd(errors[(counts > 0) & (added <= typical)]) ** 2
        errors = errors / np.sqrt(1 + np.maximum(added - typical, 0) / (variance or np.inf))
    # Where a neighbour is missing, the field's slope does not cancel in the mean of the others.
    # The error there is compared with the sd of a difference between adjacent cells.
    pairs = zip(
        shifted(residuals, offsets[: len(steps)]), shifted(mask, offsets[: len(steps)]), strict=True
    )
    step = max(_robust_sd((residuals - other)[mask & present]) for other, present in pairs)
    surrounded = counts == len(offsets)
    inner = _robust_sd(errors[surrounded]) if surrounded.sum() > mask.sum() / 10 else step
    if not min(step, inner) > 0:
        return _NONE
    scores = np.abs(errors) / np.where(surrounded, inner, step)
    far = scores > _OUTLYING
    if not _harmful(scores, far):
        return _NONE
    # An outlier also makes its neighbours look wrong, so only the worst of them is kept.
    far &= np.abs(errors) >= np.max(list(shifted(np.abs(errors), offsets)), axis=0)
    return Outliers.among(scores, far) if far.sum() <= _most(mask.sum()) else _NONE


def at_points(sample: Scattered, kernel: Kernel) -> Outliers:
    """Points far from their kriging prediction, in leave-one-out cross-validation.

    Outliers inflate the fitted kernel, so its own sd is not used. The suspects are set aside, and
    each one's error is compared with the root mean square of the errors of the rest.
    """
    positions, count = sample.isotropic_positions(kernel), len(sample.residuals)
    scores, neighbours = _left_out_errors(sample, kernel, positions, np.ones(count, bool))
    typical = np.median(scores) / ndtri(0.75)
    suspect = (scores > _SUSPECT * typical) & (scores >= scores[neighbours].max(1))
    suspect[np.argsort(-scores * suspect)[min(2 * _most(count), count // 5) :]] = False
    if not _harmful(scores, suspect):
        return _NONE
    scores, _ = _left_out_errors(sample, kernel, positions, ~suspect)
    if not (sd := np.sqrt(np.mean(scores[~suspect] ** 2))) > 0:
        return _NONE
    # Among few points the sd is uncertain. Neighbours' errors are correlated, so each point counts
    # as half a degree of freedom.
    limit = max(_NEARLY_OUTLYING, -stdtrit(np.sum(~suspect) / 2, _LEVEL / (2 * count)))
    far = suspect & (scores > limit * sd)
    if not _harmful(scores, far, _LARGE_SHARE):
        far &= scores > _OUTLYING * sd
    few = far.sum() <= _most(count)
    return Outliers.among(scores / sd, far) if few and _harmful(scores, far) else _NONE


def _left_out_errors(
    sample: Scattered, kernel: Kernel, positions: np.ndarray, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """|error| / sd of ordinary kriging from the nearest other trusted points, and their rows."""
    known, rows = np.flatnonzero(trusted), np.arange(len(positions))
    size = min(_NEIGHBOURS, len(known) - 1)
    nearest = known[KDTree(positions[known]).query(positions, size + 1)[1]]
    others = np.argsort(nearest == rows[:, None], axis=1, kind="stable")[:, :size]
    neighbours = np.take_along_axis(nearest, others, axis=1)
    first, second = np.tril_indices(size + 1, -1)
    scores = []
    patterns = np.column_stack([rows, neighbours])
    for chunk in np.array_split(patterns, len(rows) // _ROWS_AT_ONCE + 1):
        lags = sample.lags(chunk[:, first], chunk[:, second])
        added = sample.error_semivariances(chunk[:, first], chunk[:, second])
        gamma = symmetric(semivariances(kernel, lags) + added, size + 1)
        # The covariance of the differences between each neighbour and the point itself.
        among = gamma[:, 1:, :1] + gamma[:, :1, 1:] - gamma[:, 1:, 1:]
        among += 1e-10 * gamma.max() * np.eye(size)
        weights = np.linalg.solve(among, np.ones((len(chunk), size, 1)))[..., 0]
        differences = sample.residuals[chunk[:, 1:]] - sample.residuals[chunk[:, :1]]
        scores.append(np.abs(np.sum(weights * differences, 1)) / np.sqrt(np.abs(weights.sum(1))))
    return np.concatenate(scores), neighbours


def _harmful(scores: np.ndarray, far: np.ndarray, share: float = _HARMFUL_SHARE) -> bool:
    return bool(np.sum(scores[far] ** 2) > share * np.sum(scores**2))


def _most(count: int) -> int:
    return int(max(_FEW, _FEW_SHARE * count))


def _robust_sd(values: np.ndarray) -> float:
    """From the 0.9 quantile of |x|, since rounded or piled values can make the median zero."""
    return float(np.quantile(np.abs(values), 0.9) / ndtri(0.95)) if len(values) else 0.0
