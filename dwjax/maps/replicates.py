"""Predictions of replicates: each is kriged from its own values, and the results are stacked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from dwjax._runtime.checks import warn, withholding_warnings
from dwjax.data.field import Field
from dwjax.data.geo.labels import is_xarray
from dwjax.data.observations import Observations
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.trend import ResolvedTrend, TrendLike
from dwjax.data.variables import only_variable
from dwjax.inference.fit import Fit
from dwjax.maps.result import Prediction
from dwjax.maps.task import Region, region_mask


def fitted_replicates(data: Any, fit: Fit | None) -> Axis | None:
    """The axis of the fit's replicates, if it has any and these data are a stack too."""
    if fit is None or not isinstance(fitted := fit.data, Replicates):
        return None
    if is_xarray(data):
        shape, has_names = only_variable(data).squeeze().shape, True
    elif isinstance(data, Observations):
        shape, has_names = data.shape, bool(data.labels and data.labels.has_axes)
    else:
        shape, has_names = np.shape(data), False
    if len(shape) <= fitted.num_axes:
        return None
    return fitted.axis_name if has_names else fitted.axis


def predict_each(
    data: Replicates,
    trend: TrendLike,
    region: Region,
    key: Array,
    predict_one: Callable[[Field, ResolvedTrend, Region, Array], Any],
) -> Prediction:
    """One prediction in the shape of the stack. A region has that shape or one replicate's."""
    if np.ndim(getattr(region, "values", region)) > data.num_axes:  # type: ignore[arg-type]
        regions = data.split(region_mask(region, data.whole))[list(data.rows)]
    else:
        regions = np.broadcast_to(region_mask(region, data.each[0]), (len(data.rows), *data.shape))

    def one(field: Field, trend: ResolvedTrend, region: np.ndarray, row: int) -> Prediction | None:
        if not region.any():
            return None
        return predict_one(field, trend, region, jax.random.fold_in(key, row))

    with withholding_warnings() as doubts:  # so that each is issued once, and not for every field
        results = data.map(one, data.each_trend(trend), list(regions), data.rows)
    each = {row: result for row, result in zip(data.rows, results, strict=True) if result}
    if not each:
        raise ValueError("`region` lies only in replicates that have no values to predict from.")
    empty = data.count - len(data.rows)
    unknown = [f"{empty} replicate(s) have no values at all, and are left missing."] * bool(empty)
    warn(dict.fromkeys([*doubts, *unknown]))
    warnings = [message for result in each.values() for message in result.warnings]
    return _stacked(data, each, tuple(dict.fromkeys([*warnings, *unknown])))


def _stacked(
    data: Replicates, each: dict[int, Prediction], warnings: tuple[str, ...]
) -> Prediction:
    first = next(iter(each.values()))

    def stack(part: Callable[[Prediction], np.ndarray]) -> np.ndarray:
        absent = np.full_like(part(first), np.nan)
        parts = [part(each[row]) if row in each else absent for row in range(data.count)]
        return np.stack(parts, data.axis - data.values.ndim)

    gaussian = first.gaussian and first.gaussian._replace(
        centre=stack(lambda one: one.marginals.centre),
        spread=stack(lambda one: one.marginals.spread),
    )
    return replace(
        first,
        mean=stack(lambda one: one.mean),
        sd=stack(lambda one: one.sd),
        draws=stack(lambda one: one.draws),
        field=data.whole,
        sd_error=max(one.sd_error for one in each.values()),
        iterations=max(one.iterations for one in each.values()),
        residual=max(one.residual for one in each.values()),
        warnings=warnings,
        gaussian=gaussian,
        joint=None,
    )
