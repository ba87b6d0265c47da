"""What a prediction takes over from a fit, whose data may not be the same."""

from contextlib import suppress

import numpy as np

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.data import Data
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields, by_variable
from dwjax.domain.labels.base import to_xarray
from dwjax.domain.points import Points
from dwjax.domain.trend import JointTrend, Trend, TrendLike, for_each_variable
from dwjax.fitting.fit import Fit
from dwjax.prediction.cells import Region, region_mask


def in_fitted_order(
    data: Data, fit: Fit | None, trend: TrendLike, region: Region
) -> tuple[Data, TrendLike, Region]:
    """A kernel knows its variables by number, so the same names must come in the same order."""
    fitted = fit and fit.likelihood.field
    if not (isinstance(data, Fields) and isinstance(fitted, Fields)) or data.names == fitted.names:
        return data, trend, region
    if set(data) != set(fitted):
        raise ValueError(
            f"The kernel was fitted to {', '.join(fitted)}, and these variables are "
            f"{', '.join(data)}. To match them by position, pass its `.kernel`."
        )
    if not isinstance(trend, str) and not by_variable(trend, data.names, "trend"):
        trend = dict(zip(data, for_each_variable(trend, len(data)), strict=True))
    regions = dict(zip(data, region_mask(region, data), strict=True))
    return Fields({name: data[name] for name in fitted}), trend, regions


def fitted_trend(fit: Fit, data: Data) -> Trend:
    """The fit's trend, with any covariates matched to these data by their coordinates."""
    trend, fitted = fit.likelihood.trend, fit.likelihood.field
    if isinstance(trend, JointTrend) and isinstance(fitted, Fields) and isinstance(data, Fields):
        return JointTrend(tuple(map(_matched, trend.each, fitted.each, data.each)), trend.names)
    return _matched(trend, fitted, data)


def other_frame(data: Data, fit: Fit | None) -> list[str]:
    """Signs that these data measure distance otherwise than those that were fitted."""
    fitted = data if fit is None else fit.likelihood.field
    if isinstance(data, Points) or isinstance(fitted, Points):
        kinds = {(type(each), getattr(each, "geographic", False)) for each in (data, fitted)}
        if len(kinds) == 1:
            return []
        return [
            f"The kernel was fitted to {fitted!r}, and these data are {data!r}. Check that its "
            "ranges and axes mean the same for both."
        ]
    before, now = fitted.grid, data.grid
    if before.shape != now.shape or np.allclose(before.spacing, now.spacing, rtol=1e-3, atol=0):
        return []
    return [
        f"The kernel was fitted with spacing {before.spacing} and this field has {now.spacing}. If "
        "it is the same grid, pass a Field with the same spacing."
    ]


def _matched(trend: Trend, fitted: Data, data: Data) -> Trend:
    if not isinstance(trend, np.ndarray):
        return trend
    if isinstance(fitted, Points) and isinstance(data, Points):
        if np.array_equal(fitted.coordinates, data.coordinates):
            return trend
    elif isinstance(fitted, Field) and isinstance(data, Field):
        layers = [
            to_xarray(layer, fitted.grid, fitted.labels) for layer in np.moveaxis(trend, -1, 0)
        ]
        with suppress(ValueError):
            return resolve_trend(data, layers if fitted.labels and layers else trend).trend
    raise ValueError(
        "The covariates of the fit belong to another grid, or other points. Pass these data's own "
        "as `trend`."
    )
