"""The likelihood in a saved posterior: the field, its labels, and the options."""

import json
import numbers
from typing import Any

import numpy as np

from dwjax.domain.field import Field
from dwjax.domain.labels.base import Labels
from dwjax.domain.trend import trend_columns
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.gaussian import Gaussian
from dwjax.likelihoods.whittle import DebiasedWhittle, SpectralLikelihood, Whittle
from dwjax.storage.netcdf_output import legal_names

_LIKELIHOODS: dict[str, Any] = {
    "DebiasedWhittle": DebiasedWhittle,
    "Whittle": Whittle,
    "Gaussian": Gaussian,
}


def field_group(field: Field) -> Any:
    """The data under their own names, as far as NetCDF allows; `labels` holds them exactly."""
    import xarray as xr

    labels, attrs = field.labels, {"spacing": np.array(field.grid.spacing)}
    if labels is None:
        return xr.Dataset({"values": (_axes(field), field.values)}, attrs=attrs)
    dims = legal_names(labels.dims)
    coords = {
        stored: (stored, labels.coords[dim], _harmless(labels.coord_attrs.get(dim, {})))
        for dim, stored in dims.items()
        if dim in labels.coords
    }
    [name] = legal_names([labels.name or "values"], dims.values()).values()
    values = (tuple(dims.values()), field.values, _harmless({"units": labels.units}))
    record = {
        "name": labels.name,
        "units": labels.units,
        "dims": labels.dims,
        "axis_units": labels.axis_units,
        "coord_attrs": labels.coord_attrs,
    }
    text = json.dumps(record, default=lambda value: np.asarray(value).astype(str).tolist())
    return xr.Dataset({name: values}, coords, attrs | {"labels": text})


def field_from(group: Any) -> Field:
    """The inverse of `field_group`."""
    [array] = group.data_vars.values()
    labels = None
    if "labels" in group.attrs:
        record = json.loads(group.attrs["labels"])
        pairs = zip(record["dims"], array.dims, strict=True)
        labels = Labels(
            name=record["name"],
            units=record["units"],
            dims=tuple(record["dims"]),
            coords={dim: array[stored].values for dim, stored in pairs if stored in array.coords},
            axis_units=tuple(record["axis_units"]),
            coord_attrs=record["coord_attrs"],
        )
    return Field(array.values, group.attrs["spacing"], labels=labels)


def likelihood_group(likelihood: Likelihood) -> Any:
    """Which likelihood it is, and the options that it was given."""
    import xarray as xr

    kinds = {kind: name for name, kind in _LIKELIHOODS.items()}
    if type(likelihood) not in kinds:
        raise TypeError(
            f"A posterior from your own {type(likelihood).__name__} cannot be saved whole. Save "
            "its draws with `posterior.to_arviz().to_netcdf(path)`."
        )
    axes, trend = _axes(likelihood.field), likelihood.trend
    group = xr.Dataset(attrs={"type": kinds[type(likelihood)]})
    if isinstance(trend, numbers.Integral):
        group.attrs["trend_degree"] = int(trend)
    elif trend is not None:
        group["covariates"] = (
            ("covariate", *axes),
            trend_columns(likelihood.field.grid, trend)[1:],
        )
    if isinstance(likelihood, SpectralLikelihood):
        group.attrs["taper"] = likelihood.taper
        if likelihood.taper_weights is not None:
            group["taper_weights"] = (axes, np.asarray(likelihood.taper_weights, float))
        if likelihood.frequencies is not None:
            group["frequencies"] = (axes, np.asarray(likelihood.frequencies, bool))
    return group


def likelihood_from(group: Any, field: Field) -> Likelihood:
    """The inverse of `likelihood_group`."""
    options: dict[str, Any] = {"trend": None}
    if "trend_degree" in group.attrs:
        options["trend"] = int(group.attrs["trend_degree"])
    if "covariates" in group:
        # Last, because that axis is taken for the covariates' where sizes leave it open.
        options["trend"] = np.moveaxis(group["covariates"].values, 0, -1)
    if "taper" in group.attrs:
        options["taper"] = group.attrs["taper"]
    if "taper_weights" in group:
        options["taper"] = group["taper_weights"].values
    if "frequencies" in group:
        options["frequencies"] = group["frequencies"].values
    return _LIKELIHOODS[group.attrs["type"]](field, **options)


def _axes(field: Field) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(field.grid.ndim))


def _harmless(attrs: dict[str, Any]) -> dict[str, str]:
    """Without units such as "months since 1960", on which xarray and ArviZ refuse the file."""
    return {k: v for k, v in attrs.items() if isinstance(v, str) and "since" not in v}
