"""The checks that `infer` makes of its own fit. They run in NumPy and simulate nothing.

Where most cells have their neighbours, the checks use small filters on the lattice. Points, and the
cells of a grid with very scattered gaps, have checks that need only the places of the values.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.errors import informative, pooling_loss, weighted_residuals
from dwjax.data.field import Field
from dwjax.data.kinds import Data
from dwjax.data.observations import Observations
from dwjax.data.replicates import Replicates
from dwjax.data.trend import TrendLike, for_each_variable, remove_trend, trend_basis
from dwjax.inference.checks import outliers
from dwjax.inference.checks.independence import doubts_of_replicates, suggest_replicates
from dwjax.inference.checks.scattered import PointResiduals, semivariances
from dwjax.inference.checks.score_tests import wrong_shape_at_points
from dwjax.inference.checks.structure import LagCovariances, uneven_roughness, wrong_shape
from dwjax.inference.checks.values import pile_warning, skew_warning, strong_skew, symmetrised
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.covariances import kernel_at
from dwjax.spatial.lag_table import cross_table, with_mean_error
from dwjax.whittle.stencils import BROKEN_SHARE, STENCIL_REACH, unbroken_share

# At points, this many random pairs stand for all pairs in the standard error of the skewness. More
# would make that error less noisy, at the cost of evaluating the kernel for each.
_PAIRS_SAMPLED = 2**14
# A value whose known error is more than this many times the field's sd is left out of the checks.
# It says almost nothing about the field, and would swamp any unweighted mean square.
_USELESS_ERRORS = 10
# Up to this `pooling_loss`, the checks on a lattice can take unequal errors for a nugget. Beyond it
# the cells are checked as points, each with its error, but only on a sample.
_AS_IF_EQUAL = 1.05


class Variable(NamedTuple):
    """One variable, less its trend.

    Attributes:
        data: The variable, as a `Field` or `Points`.
        basis: The trend's columns, stacked along a first axis.
        residuals: The values less their trend, with zeros in the gaps.
        spread: The sd of the residuals apart from the known errors. It is only ever compared with
            those errors, so without any it is not estimated.
        unit: What the residuals have been divided by.
    """

    data: Any
    basis: np.ndarray
    residuals: np.ndarray
    spread: float = 1.0
    unit: float = 1.0

    @property
    def errors(self) -> np.ndarray:
        """The sd of each value's known error, which is zero where there is none."""
        errors = self.data.errors
        return np.zeros(self.residuals.shape) if errors is None else np.nan_to_num(errors)

    def with_equal_variance(self) -> np.ndarray:
        """The residuals, shrunk where errors add to their variance so that all have the same."""
        return self.residuals / np.hypot(1, self.errors / self.spread)

    def as_points(self) -> PointResiduals:
        """The observed residuals alone, with their places."""
        data, mask = self.data, self.data.mask
        degrees = data.coordinates[mask, :2] if data.geographic else None
        sites = data.sites()[mask.ravel()]
        basis = self.basis[:, mask].T
        return PointResiduals(sites, self.residuals[mask], basis, degrees, self.errors[mask])


def each_variable(data: Data, trend: TrendLike) -> Iterator[Variable]:
    """Each variable, less its trend by least squares.

    Known errors weight that fit, and values whose errors dwarf the field are left out.
    """
    trends = for_each_variable(data.resolve_trend(trend).trend, len(data.variables))
    for single, its_trend in zip(data.variables, trends, strict=True):
        basis = np.asarray(trend_basis(single.index_grid, single.trend_on_index_grid(its_trend)))
        if single.errors is None:
            residuals = np.asarray(remove_trend(single.values, single.mask, basis))
            yield Variable(single, basis, residuals)
            continue
        residuals, mask, errors = np.zeros(single.shape), single.mask, single.errors[single.mask]
        residuals[mask], spread = weighted_residuals(single.values[mask], basis[:, mask].T, errors)
        kept = informative(np.where(mask, single.errors, np.nan), spread, _USELESS_ERRORS)
        single = single.with_values(np.where(kept, single.values, np.nan))
        yield Variable(single, basis * kept, residuals * kept, spread)


def axis_names(data: Data) -> list[str]:
    """What to call each axis of a kernel's lags. A grid's are numbered, as its cells are."""
    if data.gridded:
        return [f"axis {axis}" for axis in range(data.num_axes)]
    names = [data.frame.names[column] for column in data.frame.lag_order]
    return ["distance", *names[2:]] if data.geographic else names


def outlier_warnings(data: Data, trend: TrendLike, kernel: Kernel) -> list[str]:
    """Warnings that name the outliers. The kernel need only be fitted roughly."""
    as_points, warnings = _is_checked_as_points(data, kernel), []
    for index, variable in enumerate(each_variable(ordered_for(data, kernel), trend)):
        outlying, _ = _outliers_and_skew(variable, kernel, as_points)
        warnings += data.about_variable(index, outliers.outlier_warning(variable.data, outlying))
    return warnings


def check_fit(fit: Fit, *, robust: bool) -> tuple[list[str], list[str]]:
    """Warnings that the model does not describe the data, and notes on what is allowed for."""
    likelihood, data = fit.likelihood, fit.likelihood.field
    table = cross_table(fit.kernel, data.shape, data.index_grid.spacing) if data.gridded else None
    if isinstance(data, Replicates):
        return _problems_of_replicates(fit, data, table), []
    as_points = _is_checked_as_points(data, fit.kernel)
    problems: list[str] = []
    notes: list[str] = []
    for index, variable in enumerate(each_variable(data, likelihood.detrended.named_trend)):
        # The residuals are divided by their spread, so that their fourth powers neither overflow
        # nor underflow.
        spread = likelihood.scales.spreads[index]
        variable = variable._replace(residuals=variable.residuals / spread, unit=spread)
        single, model = variable.data, None
        if isinstance(data, Field) and (advice := suggest_replicates(single, variable.residuals)):
            return advice, []  # every other finding would be a symptom of this one
        if table is not None and pooling_loss(data.variables[index]) < _AS_IF_EQUAL:
            model = LagCovariances.of(with_mean_error(table[index, index], single) / spread**2)
        outlying, skew = _outliers_and_skew(variable, fit.kernel, as_points)
        # Outliers and skew distort the fitted kernel, on which the other checks depend.
        if len(outlying.indices) or skew:
            messages = outliers.outlier_warning(single, outlying) + _pile_or_skew(single, skew, fit)
            problems += data.about_variable(index, messages)
            continue
        if model is None and _needs_lattice(data, fit.kernel):
            messages = pile_warning(single)
        elif as_points or model is None:
            messages = _problems_at_points(variable, fit)
        else:
            messages = _problems_on_grid(variable, model, fit)
        problems += data.about_variable(index, messages)
        if model and (unevenness := uneven_roughness(variable.residuals, single.mask, model)):
            message = _uneven_message(unevenness, robust)
            (notes if robust else problems).extend(data.about_variable(index, [message]))
    return problems, notes


def _problems_of_replicates(fit: Fit, data: Replicates, table: Any) -> list[str]:
    """The same checks for replicates, and whether those are independent and alike.

    Outliers are sought in each. The other checks pool them all, unless they cannot use the lattice,
    in which case they look at the fullest.
    """
    spread, trends = (
        fit.likelihood.scales.spreads[0],
        data.each_trend(fit.likelihood.detrended.named_trend),
    )
    each = [next(each_variable(*pair)) for pair in zip(data.each, trends, strict=True)]
    each = [one._replace(residuals=one.residuals / spread, unit=spread) for one in each]
    scores = np.zeros(data.values.shape)
    for row, one in zip(data.rows, each, strict=True):
        as_points = _is_checked_as_points(one.data, fit.kernel)
        outlying, _ = _outliers_and_skew(one, fit.kernel, as_points)
        data.split(scores)[row].flat[outlying.indices] = outlying.scores
    if count := np.count_nonzero(scores):
        worst = np.argsort(-scores, axis=None)[:count]
        return outliers.outlier_warning(data.whole, outliers.Outliers(worst, scores.flat[worst]))

    model = LagCovariances.of(with_mean_error(table[0, 0], data) / spread**2)
    fullest, has_equal_errors = each[data.fullest], pooling_loss(data.whole) < _AS_IF_EQUAL
    residuals = np.stack([one.residuals for one in each])
    problems = doubts_of_replicates(data, residuals, model if has_equal_errors else None)
    if not has_equal_errors or _is_checked_as_points(fullest.data, fit.kernel):
        if _needs_lattice(data, fit.kernel):
            return problems + pile_warning(data)
        return problems + _problems_at_points(fullest, fit)
    gap = int(model.reach.max()) // 4 + STENCIL_REACH  # beyond the longest lag that is compared
    joined = data.side_by_side(list(residuals), gap)
    mask = data.side_by_side([one.data.mask for one in each], gap)
    skew = strong_skew(joined[mask], _mean_cube(model, int(mask.sum())))
    problems += _pile_or_skew(data, skew, fit) + wrong_shape(joined, mask, model, fit)
    if not problems and (unevenness := uneven_roughness(joined, mask, model)):
        problems.append(f"{_uneven(unevenness)}, so these intervals are too narrow.")
    return problems


def _is_checked_as_points(data: Data, kernel: Kernel) -> bool:
    """Whether the data are points, or a grid on which too few cells have their neighbours."""
    if not data.gridded:
        return True
    return not _needs_lattice(data, kernel) and unbroken_share(data.mask) < BROKEN_SHARE


def _needs_lattice(data: Data, kernel: Kernel) -> bool:
    """Whether the checks at points cannot serve: they take one variable, and a kernel of lags."""
    return len(data.variables) > 1 or has_part(kernel, SpectralKernel)


def _outliers(variable: Variable, kernel: Kernel, as_points: bool) -> outliers.Outliers:
    """One variable's outliers, as indices into its flattened values."""
    mask = variable.data.mask
    if not as_points:
        return outliers.on_grid(variable.residuals, mask, variable.errors / variable.unit)
    outlying = outliers.at_points(variable.as_points(), kernel)
    return outlying._replace(indices=np.flatnonzero(mask)[outlying.indices])


def _outliers_and_skew(
    variable: Variable, kernel: Kernel, as_points: bool
) -> tuple[outliers.Outliers, float]:
    """The outliers, and if there seem to be any, the strong skew of the other values.

    The long tail of skewed data looks like outliers. So where the other values are skewed, an
    outlier must still be one after the transformation that removes the skew.
    """
    outlying, mask = _outliers(variable, kernel, as_points), variable.data.mask
    rest = np.array(mask)
    rest.flat[outlying.indices] = False
    if not len(outlying.indices) or not (skew := strong_skew(variable.with_equal_variance()[rest])):
        return outlying, 0.0
    values = symmetrised(variable.data.values, skew).values
    residuals = np.asarray(remove_trend(values, mask, variable.basis))
    # Known errors are in the data's unit, so the new residuals are scaled to the old ones' sd.
    stretch = variable.residuals[rest].std() / residuals[rest].std()
    transformed = variable._replace(residuals=stretch * residuals)
    confirmed = np.isin(outlying.indices, _outliers(transformed, kernel, as_points).indices)
    return outliers.Outliers(outlying.indices[confirmed], outlying.scores[confirmed]), skew


def _pile_or_skew(data: Observations, skew: float, fit: Fit) -> list[str]:
    """A warning of a pile at one value, or else of this skew. A pile causes skew of its own."""
    return pile_warning(data) or skew_warning(data, skew, bool(fit.transforms))


def _problems_on_grid(variable: Variable, model: LagCovariances, fit: Fit) -> list[str]:
    """Warnings of a pile or of skew, and of a kernel of the wrong shape."""
    data, residuals = variable.data, variable.with_equal_variance()[variable.data.mask]
    problems = _pile_or_skew(data, strong_skew(residuals, _mean_cube(model, len(residuals))), fit)
    return problems + wrong_shape(variable.residuals, data.mask, model, fit)


def _mean_cube(model: LagCovariances, count: int) -> float:
    """The mean cubed correlation of a pair of cells, which sets the noise in their skewness."""
    correlations = np.abs(model.covariances) / model.covariances.max()
    return np.sum(correlations * correlations**2) / count


def _problems_at_points(variable: Variable, fit: Fit) -> list[str]:
    """A warning of a pile, or else of skew, or else of a kernel of the wrong shape."""
    data, sample = variable.data, variable.as_points()
    count = len(sample.residuals)
    first, second = np.random.default_rng(0).integers(count, size=(2, _PAIRS_SAMPLED))
    gamma = semivariances(fit.kernel, sample.lags(first, second))[first != second]
    sill = kernel_at(fit.kernel, np.zeros((1, data.num_axes))).item()
    mean_cube = 1 / count + np.mean(np.abs(1 - gamma / sill) ** 3)
    skew = strong_skew(variable.with_equal_variance()[data.mask], mean_cube)
    # The score tests hold only for Gaussian values.
    return _pile_or_skew(data, skew, fit) or wrong_shape_at_points(sample, fit, axis_names(data))


def _uneven(unevenness: float) -> str:
    """How much the roughness varies. `unevenness` is the sd of the log local variance."""
    factor = math.exp(unevenness / 2)
    return f"The roughness varies from place to place, typically by a factor of {factor:.1f}"


def _uneven_message(unevenness: float, robust: bool) -> str:
    """What to say of one field whose roughness varies."""
    uneven = _uneven(unevenness)
    uneven += f" ({remedy('`fit_windows`', shell='`dwjax windows`')} shows where)"
    for_maps = remedy("pass `local_variance=True` to `predict`", shell="use `dwjax fill`")
    if robust:
        return f"{uneven}. The adjustment allows for it. For a map, {for_maps}."
    option = remedy('`adjustment="robust"`', shell="`--adjustment robust`")
    return f"{uneven}, so these intervals are too narrow: pass {option}. For a map, {for_maps}."
