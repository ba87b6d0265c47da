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
from dwjax.data.kinds import Data
from dwjax.data.trend import TrendLike, for_each_variable, remove_trend, trend_basis
from dwjax.inference.checks import outliers
from dwjax.inference.checks.scattered import Scattered, semivariances
from dwjax.inference.checks.score_tests import wrong_shape_at_points
from dwjax.inference.checks.structure import Model, uneven_roughness, wrong_shape
from dwjax.inference.checks.values import (
    name_outliers,
    name_skew,
    piled_values,
    robust_option,
    strong_skew,
    symmetrised,
)
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.covariances import kernel_at
from dwjax.spatial.lag_table import cross_table, with_mean_error
from dwjax.whittle.stencils import BROKEN_SHARE, unbroken_share

_PAIRS_SAMPLED = 2**14
_USELESS_ERRORS = 10  # times the field's sd
# Up to this `pooling_loss`, the checks on a lattice can take unequal errors for a nugget.
_AS_IF_EQUAL = 1.05


class Variable(NamedTuple):
    """One variable, the basis of its trend, and its residuals, which are zero in the gaps.

    Attributes:
        spread: If the values have known errors, the sd of the residuals apart from those.
        unit: What the residuals have been divided by.
    """

    data: Any
    basis: np.ndarray
    residuals: np.ndarray
    spread: float = 0.0
    unit: float = 1.0

    def evened(self) -> np.ndarray:
        """The residuals, shrunk where errors add to their variance so that all have the same."""
        if self.data.errors is None:
            return self.residuals
        return self.residuals / np.hypot(1, np.nan_to_num(self.data.errors) / self.spread)

    def scattered(self) -> Scattered:
        """The observed values alone, with their places."""
        data, mask = self.data, self.data.mask
        degrees = data.coordinates[mask, :2] if data.geographic else None
        sites = data.sites()[mask.ravel()]
        basis = self.basis[:, mask].T
        return Scattered(sites, self.residuals[mask], basis, degrees, data.observed_errors)


def each_variable(data: Data, trend: TrendLike) -> Iterator[Variable]:
    """Each variable, less its trend by least squares.

    Known errors weight that fit, and values whose errors dwarf the field are left out.
    """
    trends = for_each_variable(data.resolve_trend(trend).trend, len(data.variables))
    for own, own_trend in zip(data.variables, trends, strict=True):
        basis = np.asarray(trend_basis(own.index_grid, own.trend_on_index_grid(own_trend)))
        if own.errors is None:
            yield Variable(own, basis, np.asarray(remove_trend(own.values, own.mask, basis)))
            continue
        residuals, mask, errors = np.zeros(own.shape), own.mask, own.errors[own.mask]
        residuals[mask], spread = weighted_residuals(own.values[mask], basis[:, mask].T, errors)
        kept = informative(np.where(mask, own.errors, np.nan), spread, _USELESS_ERRORS)
        own = own.with_values(np.where(kept, own.values, np.nan))
        yield Variable(own, basis * kept, residuals * kept, spread)


def axis_names(data: Data) -> list[str]:
    """What to call each axis of a kernel's lags. A grid's are numbered, as its cells are."""
    if data.gridded:
        return [f"axis {axis}" for axis in range(data.num_axes)]
    names = [data.frame.names[column] for column in data.frame.lag_order]
    return ["distance", *names[2:]] if data.geographic else names


def outlier_warnings(data: Data, trend: TrendLike, kernel: Kernel) -> list[str]:
    """Warnings that name the outliers. The kernel need only be fitted roughly."""
    scattered, warnings = _is_scattered(data, kernel), []
    for index, own in enumerate(each_variable(ordered_for(data, kernel), trend)):
        found = name_outliers(own.data, _outliers_and_skew(own, kernel, scattered)[0])
        warnings += data.about_variable(index, found)
    return warnings


def check_fit(fit: Fit, *, robust: bool) -> tuple[list[str], list[str]]:
    """Warnings that the model does not describe the data, and notes on what is allowed for."""
    likelihood, data = fit.likelihood, fit.likelihood.field
    table = cross_table(fit.kernel, data.shape, data.index_grid.spacing) if data.gridded else None
    scattered = _is_scattered(data, fit.kernel)
    problems: list[str] = []
    notes: list[str] = []
    for index, own in enumerate(each_variable(data, likelihood.detrended.named_trend)):
        # In units of their spread, so that fourth powers neither overflow nor underflow.
        spread = likelihood.scales.spreads[index]
        model = None
        if table is not None and pooling_loss(data.variables[index]) < _AS_IF_EQUAL:
            model = Model.of(with_mean_error(table[index, index], own.data) / spread**2)
        own = own._replace(residuals=own.residuals / spread, unit=spread)
        found, skew = _outliers_and_skew(own, fit.kernel, scattered)
        if len(found.indices) or skew:  # these distort the kernel, on which other checks depend
            lopsided = piled_values(own.data) or name_skew(own.data, skew, bool(fit.transforms))
            problems += data.about_variable(index, name_outliers(own.data, found) + lopsided)
            continue
        if model is None and _needs_lattice(data, fit.kernel):
            problems += data.about_variable(index, piled_values(own.data))
        elif scattered or model is None:
            problems += _at_points(own, fit)
        else:
            problems += data.about_variable(index, _on_grid(own, model, fit))
        if model and (unevenness := uneven_roughness(own.residuals, own.data.mask, model)):
            message = _uneven_message(unevenness, robust)
            (notes if robust else problems).extend(data.about_variable(index, [message]))
    return problems, notes


def _is_scattered(data: Data, kernel: Kernel) -> bool:
    if not data.gridded:
        return True
    return not _needs_lattice(data, kernel) and unbroken_share(data.mask) < BROKEN_SHARE


def _needs_lattice(data: Data, kernel: Kernel) -> bool:
    return len(data.variables) > 1 or has_part(kernel, SpectralKernel)


def _outliers(own: Variable, kernel: Kernel, scattered: bool) -> outliers.Outliers:
    if not scattered:
        errors = None if own.data.errors is None else own.data.errors / own.unit
        return outliers.on_grid(own.residuals, own.data.mask, errors)
    found = outliers.at_points(own.scattered(), kernel)
    return found._replace(indices=np.flatnonzero(own.data.mask)[found.indices])


def _outliers_and_skew(
    own: Variable, kernel: Kernel, scattered: bool
) -> tuple[outliers.Outliers, float]:
    """The outliers, and if there seem to be any, the strong skew of the other values.

    The long tail of skewed data looks like outliers. So where the other values are skewed, an
    outlier must still be one after the transformation that removes the skew.
    """
    found, mask = _outliers(own, kernel, scattered), own.data.mask
    rest = np.array(mask)
    rest.flat[found.indices] = False
    if not len(found.indices) or not (skew := strong_skew(own.evened()[rest])):
        return found, 0.0
    values = symmetrised(own.data.values, skew).values
    transformed = own._replace(residuals=np.asarray(remove_trend(values, mask, own.basis)))
    still = np.isin(found.indices, _outliers(transformed, kernel, scattered).indices)
    return outliers.Outliers(found.indices[still], found.scores[still]), skew


def _on_grid(own: Variable, model: Model, fit: Fit) -> list[str]:
    data, residuals = own.data, own.evened()[own.data.mask]
    correlations = np.abs(model.covariances) / model.covariances.max()
    mean_cube = np.sum(correlations * correlations**2) / len(residuals)
    problems = piled_values(data) or name_skew(
        data, strong_skew(residuals, mean_cube), bool(fit.transforms)
    )
    return problems + wrong_shape(own.residuals, data.mask, model, fit)


def _at_points(own: Variable, fit: Fit) -> list[str]:
    data, sample = own.data, own.scattered()
    count = len(sample.residuals)
    first, second = np.random.default_rng(0).integers(count, size=(2, _PAIRS_SAMPLED))
    gamma = semivariances(fit.kernel, sample.lags(first, second))[first != second]
    sill = kernel_at(fit.kernel, np.zeros((1, data.num_axes))).item()
    mean_cube = 1 / count + np.mean(np.abs(1 - gamma / sill) ** 3)
    # The score tests hold only for Gaussian values.
    return (
        piled_values(data)
        or name_skew(data, strong_skew(own.evened()[data.mask], mean_cube), bool(fit.transforms))
        or wrong_shape_at_points(sample, fit, axis_names(data))
    )


def _uneven_message(unevenness: float, robust: bool) -> str:
    factor = math.exp(unevenness / 2)
    uneven = f"The roughness varies from place to place, typically by a factor of {factor:.1f}"
    uneven += f" ({remedy('`fit_windows`', shell='`dwjax windows`')} shows where)"
    for_maps = remedy("pass `local_variance=True` to `predict`", shell="use `dwjax fill`")
    if robust:
        return f"{uneven}. The adjustment allows for it. For a map, {for_maps}."
    return (
        f"{uneven}, so these intervals are too narrow: pass {robust_option()}. For a map, "
        f"{for_maps}."
    )
