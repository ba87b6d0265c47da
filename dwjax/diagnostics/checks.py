"""The checks that `infer` makes of its own fit. They run on the host and simulate nothing."""

import math

import numpy as np

from dwjax.diagnostics.mean_squares import Model
from dwjax.diagnostics.structure import uneven_roughness, wrong_shape
from dwjax.diagnostics.values import lopsided_values, outlying_cells
from dwjax.domain.field import Field
from dwjax.domain.trend import remove_trend, trend_basis
from dwjax.fitting.fit import Fit
from dwjax.linalg.lag_table import lag_table


def check_fit(fit: Fit, *, robust: bool) -> tuple[list[str], list[str]]:
    """Warnings that the model does not describe the data, and notes on what is allowed for."""
    field, spread = fit.likelihood.field, fit.likelihood.scales.spread
    if not isinstance(field, Field):
        return [], []  # the checks rest on a lattice
    grid, mask = field.grid, field.grid.mask
    residuals = (
        np.asarray(remove_trend(field.values, mask, trend_basis(grid, fit.likelihood.trend)))
        / spread
    )
    if outliers := outlying_cells(residuals, mask):
        return outliers, []  # they would set off the other checks too
    model = Model.of(np.asarray(lag_table(fit.kernel, grid.shape, grid.spacing)) / spread**2)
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
