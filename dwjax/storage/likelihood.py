"""The likelihood in a saved posterior: which one, and its options."""

import json
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field
from dwjax.domain.points import Points
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.gaussian import Gaussian
from dwjax.likelihoods.vecchia import Vecchia
from dwjax.likelihoods.whittle import DebiasedWhittle, Whittle
from dwjax.storage.field import axis_names

if TYPE_CHECKING:
    from xarray import Dataset

# A file names its class from this table, so that loading never imports anything by name.
_LIKELIHOODS: dict[str, type[Likelihood]] = {
    "DebiasedWhittle": DebiasedWhittle,
    "Whittle": Whittle,
    "Gaussian": Gaussian,
    "Vecchia": Vecchia,
}


def likelihood_group(likelihood: Likelihood) -> "Dataset":
    """Its class, its trend, and its options: text as attributes, and arrays as variables."""
    import xarray as xr

    kinds = {kind: name for name, kind in _LIKELIHOODS.items()}
    if type(likelihood) not in kinds:
        raise TypeError(
            f"A posterior from your own {type(likelihood).__name__} cannot be saved whole. Save "
            "its draws with `posterior.to_arviz().to_netcdf(path)`."
        )
    field, trend = likelihood.field, likelihood.trend
    axes, group = axis_names(field), xr.Dataset(attrs={"type": kinds[type(likelihood)]})
    if isinstance(trend, numbers.Integral):
        group.attrs["trend_degree"] = int(trend)
    elif trend is not None:
        group["covariates"] = (("covariate", *axes), np.moveaxis(np.asarray(trend), -1, 0))
        group.attrs["covariate_names"] = json.dumps(likelihood.covariate_names)
    for name, value in likelihood.options().items():
        if isinstance(value, str):
            group.attrs[name] = value
        else:
            group[name] = (axes, value)
    return group


def likelihood_from(group: "Dataset", field: Field | Points) -> Likelihood:
    """The inverse of `likelihood_group`."""
    options: dict[str, Any] = dict(group.attrs)
    options |= {str(name): array.values for name, array in group.items()}
    kind = _LIKELIHOODS[options.pop("type")]
    trend: int | np.ndarray | None = None
    if "trend_degree" in options:
        trend = int(options.pop("trend_degree"))
    if "covariates" in options:
        # Last, because that axis is taken for the covariates' where sizes leave it open.
        trend = np.moveaxis(options.pop("covariates"), 0, -1)
    names = tuple(json.loads(options.pop("covariate_names", "[]")))
    return kind.restore(field, ResolvedTrend(trend, names), options)
