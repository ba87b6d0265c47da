"""The likelihood in a saved posterior: which one, and its options."""

import json
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax.domain.data import Data
from dwjax.domain.trend import JointTrend, ResolvedTrend, Trend
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.table import LIKELIHOODS
from dwjax.storage.field import axis_names

if TYPE_CHECKING:
    from xarray import Dataset


def likelihood_group(likelihood: Likelihood) -> "Dataset":
    """Its class, its trend, and its options: text as attributes, and arrays as variables."""
    import xarray as xr

    kinds = {row.kind: row.saved_as for row in LIKELIHOODS}
    if type(likelihood) not in kinds:
        raise TypeError(
            f"A posterior from your own {type(likelihood).__name__} cannot be saved whole. Save "
            "its draws with `posterior.to_arviz().to_netcdf(path)`."
        )
    field, trend = likelihood.field, likelihood.trend
    axes, group = axis_names(field), xr.Dataset(attrs={"type": kinds[type(likelihood)]})
    if isinstance(trend, JointTrend):
        for index, own in enumerate(zip(trend.each, trend.names, strict=True)):
            _add_trend(group, *own, axes, f"_{index}")
    else:
        _add_trend(group, trend, likelihood.detrended.covariate_names, axes, "")
    for name, value in likelihood.options().items():
        if isinstance(value, str):
            group.attrs[name] = value
        else:
            group[name] = (axes, value)
    return group


def likelihood_from(group: "Dataset", field: Data) -> Likelihood:
    """The inverse of `likelihood_group`."""
    options: dict[str, Any] = dict(group.attrs)
    options |= {str(name): array.values for name, array in group.items()}
    kind = {row.saved_as: row.kind for row in LIKELIHOODS}[options.pop("type")]
    if len(field.variables) == 1:
        return kind.restore(field, _popped_trend(options, ""), options)
    each = [_popped_trend(options, f"_{index}") for index in range(len(field.variables))]
    return kind.restore(field, ResolvedTrend(JointTrend(*zip(*each, strict=True)), ()), options)


def _add_trend(
    group: "Dataset", trend: Trend, names: tuple[str, ...], axes: tuple[str, ...], suffix: str
) -> None:
    if isinstance(trend, numbers.Integral):
        group.attrs[f"trend_degree{suffix}"] = int(trend)
    elif trend is not None:
        covariates = np.moveaxis(np.asarray(trend), -1, 0)
        group[f"covariates{suffix}"] = ((f"covariate{suffix}", *axes), covariates)
        group.attrs[f"covariate_names{suffix}"] = json.dumps(names)


def _popped_trend(options: dict[str, Any], suffix: str) -> ResolvedTrend:
    trend: int | np.ndarray | None = None
    if f"trend_degree{suffix}" in options:
        trend = int(options.pop(f"trend_degree{suffix}"))
    if f"covariates{suffix}" in options:
        # The covariates' axis goes last, where `resolve` expects it if the shape is ambiguous.
        trend = np.moveaxis(options.pop(f"covariates{suffix}"), 0, -1)
    return ResolvedTrend(trend, tuple(json.loads(options.pop(f"covariate_names{suffix}", "[]"))))
