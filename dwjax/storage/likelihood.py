"""The likelihood in a saved posterior: which one, and its options."""

import numbers
from typing import Any

import numpy as np

from dwjax.domain.field import Field
from dwjax.domain.trend import trend_columns
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.gaussian import Gaussian
from dwjax.likelihoods.whittle import DebiasedWhittle, SpectralLikelihood, Whittle
from dwjax.storage.field import axis_names

_LIKELIHOODS: dict[str, Any] = {
    "DebiasedWhittle": DebiasedWhittle,
    "Whittle": Whittle,
    "Gaussian": Gaussian,
}


def likelihood_group(likelihood: Likelihood) -> Any:
    """Which likelihood it is, and the options that it was given."""
    import xarray as xr

    kinds = {kind: name for name, kind in _LIKELIHOODS.items()}
    if type(likelihood) not in kinds:
        raise TypeError(
            f"A posterior from your own {type(likelihood).__name__} cannot be saved whole. Save "
            "its draws with `posterior.to_arviz().to_netcdf(path)`."
        )
    axes, trend = axis_names(likelihood.field), likelihood.trend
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
