"""What a prediction takes over from a fit, whose data may not be the same."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dwjax.data.fields import Fields, by_variable
from dwjax.data.geo.axes import role_of
from dwjax.data.kinds import Data
from dwjax.data.matching import values_at
from dwjax.data.replicates import Replicates
from dwjax.data.trend import JointTrend, ResolvedTrend, TrendLike, for_each_variable
from dwjax.inference.advice import separates_axes
from dwjax.inference.fit import Fit
from dwjax.kernels.base import has_part
from dwjax.kernels.space_time import SpaceTime
from dwjax.maps.task import Region, region_mask
from dwjax.response.family import Family, require_family
from dwjax.response.response import Response, response_for
from dwjax.response.transforms import Transform, TransformLike, for_each, resolve_transforms


def in_fitted_order(
    data: Data, fit: Fit | None, trend: TrendLike, region: Region
) -> tuple[Data, TrendLike, Region]:
    """The variables, with their trends and regions, in the order that the kernel numbers them."""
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


def fitted_trend(fit: Fit, data: Data) -> ResolvedTrend:
    """The fit's trend, with any covariates matched to these data by their coordinates."""
    (trend, names), fitted = fit.likelihood.detrended.named_trend, fit.likelihood.field
    if isinstance(trend, JointTrend) and len(fitted.variables) == len(data.variables):
        each = map(_matched, trend.each, fitted.variables, data.variables)
        return ResolvedTrend(JointTrend(tuple(each), trend.names), names)
    return ResolvedTrend(_matched(trend, fitted, data), names)


def fitted_response(
    data: Data, fit: Fit | None, transform: TransformLike, family: Family | None
) -> tuple[Data, Response]:
    """The data on their own scale, and their response: the fit's, or else that of the options."""
    if fit is None:
        return data, response_for(data, resolve_transforms(transform, data), family)
    data, transforms = _fitted_transforms(data, fit, transform)
    return data, response_for(data, transforms, _fitted_family(data, fit, family))


def _fitted_transforms(
    data: Data, fit: Fit, option: TransformLike
) -> tuple[Data, tuple[Transform, ...]]:
    """The data on their own scale, and each variable's transform: the fit's, or else the option."""
    are_fitted = np.array_equal(data.values, fit.likelihood.field.values, equal_nan=True)
    if not (fitted := fit.transforms):
        given = resolve_transforms(option, data)
        if are_fitted and any(each.kind != "none" for each in given):
            raise ValueError(
                "The kernel was fitted to these very values, with no transform, so it does not "
                "describe transformed ones. Pass `transform` to `infer`."
            )
        return data, given
    data = fit.data if are_fitted else data  # the likelihood's own are transformed already
    given = resolve_transforms(option, data)
    for text, asked, before in zip(for_each(option, data), given, fitted, strict=True):
        if text is not None and replace(asked, upper=before.upper) != before:
            raise ValueError(
                f"The kernel was fitted with another transform ({before}) than {text!r}. Leave "
                "`transform` out, and that one is used."
            )
    # Resolving a power again gives a negative one the cap that suits these data.
    options = [each.power if each.power < 0 else each for each in fitted]
    return data, resolve_transforms(options, data)


def _fitted_family(data: Data, fit: Fit, option: Family | None) -> Family | None:
    """The family of these data: the option, which may give other exposures, or else the fit's."""
    fitted = fit.likelihood.family
    if option is not None:
        if not require_family(option).is_like(fitted):
            raise ValueError(
                f"The kernel was fitted with {fitted or 'no family'}, so it does not describe the "
                f"latent field of {option!r}. Pass `family` to `infer`, and leave it out here."
            )
        return option.given(vars(fitted))
    if fitted and fitted.varies and not np.array_equal(data.coordinates, fit.data.coordinates):
        raise ValueError(
            f"The fit's `{fitted.varies[0]}` belongs to other places than these data's. Pass "
            "`family` with their own."
        )
    return fitted


def other_frame(data: Data, fit: Fit | None) -> list[str]:
    """Signs that these data measure distance otherwise than those that were fitted."""
    if fit is None:
        return []
    fitted = fit.likelihood.field
    advice = "Check that its ranges and axes mean the same for both."
    if (fitted.gridded, fitted.geographic) != (data.gridded, data.geographic):
        return [f"The kernel was fitted to {fitted!r}, and these data are {data!r}. {advice}"]
    has_directions = separates_axes(fit.kernel) or has_part(fit.kernel, SpaceTime)
    before, now = (_lag_meanings(each, has_directions) for each in (fitted, data))
    if any(old and new and old != new for old, new in zip(before, now, strict=False)):
        listed = [", ".join(filter(None, each)) for each in (before, now)]
        return [
            f"The kernel was fitted in ({listed[0]}), and these data are in ({listed[1]}). {advice}"
        ]
    steps = fitted.index_grid.spacing, data.index_grid.spacing
    if fitted.shape != data.shape or np.allclose(*steps, rtol=1e-3, atol=0):
        return []
    return [
        f"The kernel was fitted with spacing {steps[0]} and this field has {steps[1]}. If it is "
        "the same grid, pass a Field with the same spacing."
    ]


def _lag_meanings(data: Data, with_roles: bool) -> list[str | None]:
    """The unit of each axis of the lags, then their roles if asked for. Unknown ones are None."""
    if (labels := data.labels) is None:
        return []
    roles = [role_of(dim, labels.coord_attrs.get(dim, {})) for dim in labels.dims]
    return [*labels.axis_units, *(roles if with_roles else ())]


def _matched(trend: Any, fitted: Data, data: Data) -> Any:
    if not isinstance(trend, np.ndarray):
        return trend
    if isinstance(fitted, Replicates):
        first, *others = fitted.split(trend)
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            trend, fitted = first, fitted.each[0]
        elif isinstance(data, Replicates):
            fitted, data = fitted.whole, data.whole
        else:
            raise ValueError("Each replicate had its own covariates. Pass this field's as `trend`.")
    layers = np.moveaxis(trend, -1, 0)
    with suppress(ValueError):
        if fitted.gridded and data.gridded and len(data.variables) == 1:
            labelled = list(map(fitted.labelled, layers)) if fitted.labels else []
            bare = ResolvedTrend(trend, ())
            return data.resolve_trend(labelled or bare).trend
        if not (fitted.gridded or data.gridded):
            places = fitted.with_errors(None)
            matched = [values_at(places.with_values(layer), data, "The trend") for layer in layers]
            if not np.isnan(matched)[:, data.mask].any():
                return np.stack(matched, axis=-1)
    raise ValueError(
        "The covariates of the fit belong to another grid, or other points. Pass these data's own "
        "as `trend`."
    )
