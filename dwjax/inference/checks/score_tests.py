"""Score tests for anisotropy and for a second scale, at scattered places.

Each asks whether the likelihood would rise if the covariance Σ moved in some direction. With z the
whitened residuals and W that direction in whitened coordinates, the score is zᵀWz - tr W. The part
of W that the kernel's own parameters could supply is projected out first, as in Neyman's C(α) test,
which allows for their having been estimated. No richer kernel is fitted.

Large data are tested on a sample, in groups that lie apart and are taken as independent. The
sample's size bounds the cost, and also keeps a trifling misfit from being significant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from dwjax.inference.advice import separates_axes
from dwjax.inference.checks.scattered import PointResiduals, semivariances, symmetric
from dwjax.inference.checks.suggestions import anisotropic_kernel, noisy_kernel, richer_kernel
from dwjax.inference.fit import Fit
from dwjax.kernels.base import has_part
from dwjax.kernels.isotropic import Nugget

# The level of each of the two tests. `benchmarks.calibration.point_checks` measures the false
# alarms and the power that follow from it.
_LEVEL = 0.01
# The points in a group. A larger one sees more pairs, at a cost that grows as the cube of its size.
_GROUP_SIZE = 200
# The data are halved at most this many times, which makes up to 8 groups.
_MOST_HALVINGS = 3
# A second scale is tried at this many ranges. More would come closer to the true one, but
# Bonferroni's bound charges for each.
_RANGES_TRIED = 5
# The step of the forward differences, in unconstrained parameters and in log distance. It trades
# truncation error against rounding error.
_STEP = 1e-4
# Eigenvalues below this share of the largest are lost to rounding error.
_ROUNDING = 1e-9
# A direction that keeps less than this share of its information after the projection is one that
# the kernel's parameters supply already, and it is not tested.
_REDUNDANT = 1e-6


class _Group(NamedTuple):
    """Whitened residuals, and a stack of whitened directions in which Σ might move."""

    residuals: np.ndarray
    directions: np.ndarray


def wrong_shape_at_points(sample: PointResiduals, fit: Fit, axis_names: list[str]) -> list[str]:
    """A warning of anisotropy or of a second scale, whichever is the more significant."""
    template, ndim = fit.space.template, len(sample.sites.extents())
    positions = sample.isotropic_positions(fit.kernel)
    on_sphere = sample.degrees is not None
    by_compass = on_sphere and ndim == 1
    turns = by_compass or (ndim == 2 and not on_sphere)
    stretches = _stretches(2 if turns else ndim, turns)
    # A kernel that has a range for each axis is not tested for anisotropy.
    if separates_axes(template):
        stretches = stretches[:0]
    grouped_rows = _groups(positions)
    ranges = _ranges(positions, grouped_rows)
    groups = [_whitened(sample, fit, positions, rows, stretches, ranges) for rows in grouped_rows]

    # The directions come in this order: the stretches, white noise, the ranges, and then the
    # kernel's parameters. The stretches are tested together, and each second scale alone.
    count = len(stretches) + 1 + len(ranges)
    tests = np.split(np.arange(count), range(len(stretches), count))
    results = [_score_test(groups, tested, count) for tested in tests]
    (p_stretch, stretch), *scales = results
    best = min(range(len(scales)), key=lambda index: scales[index][0])
    p_scale = len(scales) * scales[best][0]  # Bonferroni's bound
    if min(p_stretch, p_scale) > _LEVEL:
        return []
    if p_stretch < p_scale:
        # The range is longest in the direction in which the lags should shrink the most.
        longest, *_, shortest = np.linalg.eigh(np.tensordot(stretch, stretches, 1))[1].T
        names = ["east", "north"] if by_compass else axis_names
        most, least = (names[np.abs(direction).argmax()] for direction in (longest, shortest))
        where = f"along {most} and its shortest along {least}"
        if turns:
            angle = round(math.degrees(math.atan2(longest[1], longest[0])) / 5) * 5 % 180
            where = f"at about {angle}° from {names[0]} towards {names[1]}"
        advice = f"try {anisotropic_kernel(template, 2 if turns else ndim, turns=turns)}"
        if by_compass:
            advice = f"a kernel on the sphere cannot be turned, so project the points and {advice}"
        return [
            f"The field is anisotropic beyond the kernel, with its longest range {where}: {advice}."
        ]
    if best == 0 and scales[0][1][0] > 0 and not has_part(template, Nugget):
        return [
            "Close neighbours differ more than the kernel says, which points to noise or to a "
            f"second scale: try {noisy_kernel(template)}."
        ]
    return [
        "The kernel cannot fit the short distances and the long ones at once, which points to a "
        f"second scale: try {richer_kernel(template, ndim)}."
    ]


def _stretches(ndim: int, turns: bool) -> np.ndarray:
    """Matrices M for which eᵀMe is the change in the log length of a lag with direction e."""
    units = np.eye(ndim)
    along_axes = [np.diag(unit - units[0]) for unit in units[1:]]
    return np.reshape(along_axes + [units[::-1]] * turns, (-1, ndim, ndim))


def _groups(positions: np.ndarray) -> list[np.ndarray]:
    """The rows of each group: all the points of a region if they are few, and otherwise some."""
    regions = [np.random.default_rng(0).permutation(len(positions))]
    for _ in range(_MOST_HALVINGS):
        if len(regions[0]) > _GROUP_SIZE:
            regions = [half for rows in regions for half in _halves(positions, rows)]
    # The first group is spread over its whole region, and the later ones are ever more compact, so
    # that together they see every scale.
    pools = np.geomspace(_GROUP_SIZE, max(len(regions[0]), _GROUP_SIZE), len(regions))
    groups = []
    for rows, size in zip(regions, pools.round().astype(int), strict=True):
        distances = np.linalg.norm(positions[rows[:size]] - positions[rows[0]], axis=1)
        groups.append(rows[np.argsort(distances)[:_GROUP_SIZE]])
    return groups


def _halves(positions: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The rows on each side of the median of the longest axis, in the order in which they came."""
    along = positions[rows, np.ptp(positions[rows], axis=0).argmax()]
    return [rows[np.sort(half)] for half in np.array_split(np.argsort(along, kind="stable"), 2)]


def _ranges(positions: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """The ranges to try for a second scale, from the closest spacing to the widest group's size."""
    densest, widest = positions[groups[-1]], positions[groups[0]]
    distances = np.linalg.norm(densest[:, None] - densest, axis=-1)
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(1))
    size = np.linalg.norm(np.ptp(widest, axis=0))
    return np.geomspace(spacing / 2, size / 5, _RANGES_TRIED) if spacing < size else np.empty(0)


def _whitened(
    sample: PointResiduals,
    fit: Fit,
    positions: np.ndarray,
    rows: np.ndarray,
    stretches: np.ndarray,
    ranges: np.ndarray,
) -> _Group:
    """One group's residuals and directions, whitened under the fitted kernel.

    The trend is projected out, so a covariance may be replaced by minus its semivariogram.
    """
    first, second = (rows[index] for index in np.tril_indices(len(rows), -1))
    lags, kernel = sample.lags(first, second), fit.kernel
    fitted = semivariances(kernel, lags)
    changes = []
    if len(stretches):
        steps = lags if lags.shape[1] > 1 else sample.east_and_north(first, second)
        units = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        slope = semivariances(kernel, lags * (1 + _STEP)) - fitted
        changes += [slope * np.sum(units @ stretch * units, axis=1) for stretch in stretches]
    changes.append(np.ones(len(lags)))
    scaled = np.linalg.norm(positions[first] - positions[second], axis=1) / ranges[:, None]
    changes += list(1 - (1 + scaled) * np.exp(-scaled))  # a Matérn with ν = 3/2
    changes.append(fitted)  # the amplitude, even if the user fixed it, since only shape is tested
    for name, unit in zip(fit.space.names, np.eye(len(fit.vector)), strict=True):
        if name not in fit.at_boundary:
            moved = {n: float(x) for n, x in fit.space.constrain(fit.vector + _STEP * unit).items()}
            changes.append(semivariances(fit.space.with_params(moved), lags) - fitted)

    trend = orth(np.column_stack([np.full(len(rows), len(rows) ** -0.5), sample.basis[rows]]))
    projection = np.eye(len(rows)) - trend @ trend.T
    gamma = symmetric(fitted + sample.error_semivariances(first, second), len(rows))
    variances, axes = np.linalg.eigh(-projection @ gamma @ projection)
    kept = variances > _ROUNDING * variances[-1]
    whitening = projection @ axes[:, kept] / np.sqrt(variances[kept])
    directions = -whitening.T @ symmetric(np.array(changes), len(rows)) @ whitening
    return _Group(sample.residuals[rows] @ whitening, directions)


def _score_test(
    groups: list[_Group], tested: np.ndarray, first_nuisance: int
) -> tuple[float, np.ndarray]:
    """The p-value for moving along the tested directions, and the move that the data ask for.

    The directions from `first_nuisance` on are the kernel's parameters, and are projected out.
    """
    chosen = np.r_[tested, first_nuisance : len(groups[0].directions)]
    stacks, count = [group.directions[chosen] for group in groups], len(tested)
    gram = sum(np.tensordot(stack, stack, ((1, 2), (1, 2))) for stack in stacks)
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    gram = gram / np.outer(lengths, lengths)
    explained = np.linalg.lstsq(gram[count:, count:], gram[count:, :count], rcond=1e-10)[0]
    projected = np.vstack([np.eye(count), -explained])
    information = projected.T @ gram @ projected
    if not count or np.linalg.eigvalsh(information)[0] < _REDUNDANT:
        return 1.0, np.zeros(count)

    # The amplitude is projected out, so the trace of W is zero and the score is zᵀWz.
    forms = sum(stack @ z @ z for stack, (z, _) in zip(stacks, groups, strict=True)) / lengths
    move = np.linalg.solve(information, forms @ projected)
    weights = projected @ move
    ratio = weights @ forms / sum(z @ z for z, _ in groups)
    eigenvalues = [np.linalg.eigvalsh(np.tensordot(weights / lengths, s, 1)) for s in stacks]
    deviate = normal_deviate(np.concatenate(eigenvalues) - ratio)
    return float(chdtrc(count, max(deviate, 0) ** 2)), move / lengths[:count]


def normal_deviate(weights: np.ndarray) -> float:
    """The x for which P(Σ w_i χ²_1 > 0) = P(N(0, 1) > x), by the saddlepoint approximation r*.

    A few close pairs of points can dominate a score, and its tail is then far from normal.
    """
    from scipy.optimize import brentq

    if weights.max() <= 0:
        return math.inf
    weights = weights / weights.max()
    if weights.sum() > -0.01 * np.linalg.norm(weights):
        return 0.0  # not in the upper tail; the formula is also singular at the mean
    saddle = brentq(lambda t: np.sum(weights / (1 - 2 * t * weights)), 0, 0.5 - 1e-12)
    root = math.sqrt(np.sum(np.log1p(-2 * saddle * weights)))
    wald = saddle * math.sqrt(2) * np.linalg.norm(weights / (1 - 2 * saddle * weights))
    return root + math.log(wald / root) / root
