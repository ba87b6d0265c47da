"""Values that lie far from what their neighbours suggest, on a grid or at scattered places."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from dwjax._runtime.remedies import remedy, users_indices
from dwjax.data.geo.crs import GRID_MAPPING
from dwjax.data.observations import Observations
from dwjax.inference.checks.scattered import PointResiduals, semivariances, symmetric
from dwjax.kernels.base import Kernel
from dwjax.whittle.stencils import shifted

# Outliers are reported only if they are few, since many of them are heavy tails and not mistakes.
# Few means up to this count, or up to this share of the values if that is more.
_FEW_COUNT = 5
_FEW_SHARE = 0.005
# They must also make up this share of all the squared errors, since a few small ones in large data
# do no harm.
_HARMFUL_SHARE = 0.1
# An error of this many standard deviations is outlying. A lower limit would catch smaller mistakes,
# and also the ordinary tails of real data.
_OUTLYING = 8.0
# Among a few dozen points an error of this many standard deviations does as much harm.
_NEARLY_OUTLYING = 5.0
# But real data often have one of 5 or 6, so such errors must make up this larger share.
_LARGE_SHARE = 0.25
# Points whose errors exceed this many robust sds are set aside while the others' sd is estimated. A
# lower limit keeps more outliers out of that sd, and biases it further down.
_SUSPECT = 2.5
# Among few points the limit rises, so that Gaussian values give an outlier with about this chance.
_LEVEL = 0.002
# Each point is kriged from this many neighbours. The cost grows as the cube of their number.
_NEIGHBOURS = 10
# Points are kriged in batches of about this size, which bounds the memory.
_ROWS_AT_ONCE = 2**14
# A warning lists this many outliers, and counts the rest.
_MOST_NAMED = 5


class Outliers(NamedTuple):
    """Outliers as indices into the flattened values, the worst first, and their errors in sds."""

    indices: np.ndarray
    scores: np.ndarray

    @classmethod
    def among(cls, scores: np.ndarray, far: np.ndarray) -> "Outliers":
        """The outliers at the places where `far` is true."""
        indices = np.flatnonzero(far)
        indices = indices[np.argsort(-scores.flat[indices])]
        return cls(indices, scores.flat[indices])


_NONE = Outliers(np.empty(0, int), np.empty(0))


def on_grid(residuals: np.ndarray, mask: np.ndarray, known_errors: np.ndarray) -> Outliers:
    """The cells that are far from the mean of the cells beside them."""
    steps = np.eye(mask.ndim, dtype=int)[np.array(mask.shape) > 1]
    offsets = tuple(map(tuple, np.concatenate([steps, -steps]).tolist()))
    counts = np.sum(list(shifted(mask, offsets)), axis=0) * mask
    misfits = np.where(
        counts > 0, residuals - sum(shifted(residuals, offsets)) / np.maximum(counts, 1), 0
    )
    if known_errors.any() and counts.any():
        # Known errors add variance to a misfit. Where they add more than their median, the misfit
        # is shrunk to the variance that it would have had with the median.
        noise = np.where(mask, known_errors, 0) ** 2
        added = noise + sum(shifted(noise, offsets)) / np.maximum(counts, 1) ** 2
        typical = np.median(added[counts > 0])
        variance = _robust_sd(misfits[(counts > 0) & (added <= typical)]) ** 2
        misfits = misfits / np.sqrt(1 + np.maximum(added - typical, 0) / (variance or np.inf))
    # Where a neighbour is missing, the field's slope does not cancel in the mean of the others.
    # The misfit there is compared with the sd of a difference between adjacent cells.
    pairs = zip(
        shifted(residuals, offsets[: len(steps)]), shifted(mask, offsets[: len(steps)]), strict=True
    )
    step_sd = max(_robust_sd((residuals - other)[mask & present]) for other, present in pairs)
    surrounded = counts == len(offsets)
    inner_sd = _robust_sd(misfits[surrounded]) if surrounded.sum() > mask.sum() / 10 else step_sd
    if not min(step_sd, inner_sd) > 0:
        return _NONE
    scores = np.abs(misfits) / np.where(surrounded, inner_sd, step_sd)
    far = scores > _OUTLYING
    if not _are_harmful(scores, far):
        return _NONE
    # An outlier also makes its neighbours look wrong, so only the worst of them is kept.
    far &= np.abs(misfits) >= np.max(list(shifted(np.abs(misfits), offsets)), axis=0)
    return Outliers.among(scores, far) if far.sum() <= _most_outliers(mask.sum()) else _NONE


def at_points(sample: PointResiduals, kernel: Kernel) -> Outliers:
    """Points far from their kriging prediction, in leave-one-out cross-validation.

    Outliers inflate the fitted kernel, so its own sd is not used. The suspects are set aside, and
    each one's error is compared with the root mean square of the errors of the rest.
    """
    positions, count = sample.isotropic_positions(kernel), len(sample.residuals)
    scores, neighbours = _left_out_errors(sample, kernel, positions, np.ones(count, bool))
    typical = np.median(scores) / ndtri(0.75)
    suspect = (scores > _SUSPECT * typical) & (scores >= scores[neighbours].max(1))
    suspect[np.argsort(-scores * suspect)[min(2 * _most_outliers(count), count // 5) :]] = False
    if not _are_harmful(scores, suspect):
        return _NONE
    scores, _ = _left_out_errors(sample, kernel, positions, ~suspect)
    if not (sd := np.sqrt(np.mean(scores[~suspect] ** 2))) > 0:
        return _NONE
    # Among few points the sd is uncertain. Neighbours' errors are correlated, so each point counts
    # as half a degree of freedom.
    limit = max(_NEARLY_OUTLYING, -stdtrit(np.sum(~suspect) / 2, _LEVEL / (2 * count)))
    far = suspect & (scores > limit * sd)
    if not _are_harmful(scores, far, _LARGE_SHARE):
        far &= scores > _OUTLYING * sd
    few = far.sum() <= _most_outliers(count)
    return Outliers.among(scores / sd, far) if few and _are_harmful(scores, far) else _NONE


def outlier_warning(data: Observations, outliers: Outliers) -> list[str]:
    """A warning that says where the worst outliers are, if there are any."""
    if not (count := len(outliers.indices)):
        return []
    worst = outliers.indices[:_MOST_NAMED]
    indices = users_indices(worst, data.shape).T
    named = ", ".join(_place(data, index) for index in worst)
    more = f" and {count - len(worst)} more" * (count > len(worst))
    subject = f"s at {named}{more} are" if count > 1 else f" at {named} is"
    subscript = ", ".join(str(axis.tolist() if count > 1 else axis[0]) for axis in indices)
    rebuild = "" if data.gridded else " in a copy of the values, and pass that to with_values"
    advice = remedy(
        f"mask it with `values[{subscript}] = np.nan`{rebuild}",
        shell="correct it in the file, or mark it as missing there",
    )
    return [
        f"The {data.place_word}{subject} outlying, by up to {outliers.scores[0]:.0f} standard "
        f"deviations, which distorts the kernel: if that is an error, {advice}."
    ]


def _left_out_errors(
    sample: PointResiduals, kernel: Kernel, positions: np.ndarray, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's |error| / sd when kriged from its nearest trusted neighbours, and their rows."""
    trusted_rows, rows = np.flatnonzero(trusted), np.arange(len(positions))
    size = min(_NEIGHBOURS, len(trusted_rows) - 1)
    nearest = trusted_rows[KDTree(positions[trusted_rows]).query(positions, size + 1)[1]]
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


def _are_harmful(scores: np.ndarray, far: np.ndarray, share: float = _HARMFUL_SHARE) -> bool:
    """Whether the scores at which `far` is true exceed this share of the sum of all squares."""
    return bool(np.sum(scores[far] ** 2) > share * np.sum(scores**2))


def _most_outliers(count: int) -> int:
    """How many of this number of values can be outliers and still be few."""
    return int(max(_FEW_COUNT, _FEW_SHARE * count))


def _robust_sd(values: np.ndarray) -> float:
    """An sd from the 0.9 quantile of |x|. Rounded or piled values can make the median zero."""
    return float(np.quantile(np.abs(values), 0.9) / ndtri(0.95)) if len(values) else 0.0


def _place(data: Observations, index: int) -> str:
    """A cell's indices, or a point's index and coordinates."""
    if data.gridded:
        return str(tuple(users_indices(index, data.shape).tolist()))
    coordinates = data.labelled(data.values)[index].coords
    where = ", ".join(
        f"{name} {_text(x.values)}" for name, x in coordinates.items() if name != GRID_MAPPING
    )
    return f"index {index} ({where}; value {data.values[index]:.6g})"


def _text(coordinate: np.ndarray) -> str:
    if coordinate.dtype.kind == "M":
        return str(np.datetime_as_string(coordinate, "auto"))
    return f"{coordinate:.8g}" if coordinate.dtype.kind == "f" else str(coordinate)
