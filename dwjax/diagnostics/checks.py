"""The checks that `infer` makes of its own fit. They run on the host and simulate nothing."""

import math

import numpy as np

from dwjax.diagnostics.mean_squares import Model
from dwjax.diagnostics.structure import uneven_roughness, wrong_shape
from dwjax.diagnostics.values import lopsided_values, outlying_cells
from dwjax.domain.data import about_variable, members
from dwjax.domain.field import Field
from dwjax.domain.points import Points
from dwjax.domain.trend import for_each_variable, remove_trend, trend_basis
from dwjax.fitting.fit import Fit
from dwjax.linalg.lag_table import cross_table


def check_fit(fit: Fit, *, robust: bool) -> tuple[list[str], list[str]]:
    """Warnings that the model does not describe the data, and notes on what is allowed for."""
    data, likelihood = fit.likelihood.field, fit.likelihood
    if isinstance(data, Points):
        return [], []  # the checks rest on a lattice
    each, grid = members(data), data.grid
    table = cross_table(fit.kernel, grid.shape, grid.spacing)
    trends = for_each_variable(likelihood.trend, len(each))
    problems: list[str] = []
    notes: list[str] = []
    for index, (field, spread) in enumerate(zip(each, likelihood.scales.spreads, strict=True)):
        basis = trend_basis(field.grid, trends[index])
        residuals = np.asarray(remove_trend(field.values, field.grid.mask, basis)) / spread
        found = _check(field, residuals, Model.of(table[index, index] / spread**2), fit, robust)
        for messages, own in zip((problems, notes), found, strict=True):
            messages += about_variable(data, index, own)
    return problems, notes


def _check(
    field: Field, residuals: np.ndarray, model: Model, fit: Fit, robust: bool
) -> tuple[list[str], list[str]]:
    mask = field.grid.mask
    if outliers := outlying_cells(residuals, mask):
        return outliers, []  # they would set off the other checks too
    problems = lopsided_values(field.values[mask], residuals[mask], model)
    problems += wrong_shape(residuals, mask, model, fit)
    if not (unevenness := uneven_roughness(residuals, mask, model)):
        return problems, []
    factor = math.exp(unevenness / 2)
    uneven = f"The roughness varies from place to place, typically by a factor of {factor:.1f}"
    if robust:
        return problems, [f"{uneven}. The adjustment allows for it, as `local_variance=True` does."]
    remedy = 'pass `adjustment="robust"`, and `local_variance=True` to `predict`'
    return [*problems, f"{uneven}, so these intervals are too narrow: {remedy}."], []
