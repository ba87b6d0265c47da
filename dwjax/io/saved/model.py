"""The kernel and the likelihood in a saved posterior, as plain data.

Classes are looked up in a fixed table, and never imported by name.
"""

import json
import numbers
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from dwjax.data.kinds import Data
from dwjax.data.replicates import Replicates
from dwjax.data.trend import JointTrend, ResolvedTrend, Trend
from dwjax.inference.likelihoods import LIKELIHOODS
from dwjax.io.saved.field import axis_names
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, Product, Sum
from dwjax.kernels.isotropic import (
    Exponential,
    Matern,
    Nugget,
    RationalQuadratic,
    SquaredExponential,
)
from dwjax.kernels.multivariate import Coregional, MultivariateMatern
from dwjax.kernels.parameters import all_parameters, value_at
from dwjax.kernels.space_time import Advected, Gneiting
from dwjax.spatial.likelihood import Likelihood

if TYPE_CHECKING:
    from xarray import Dataset

_SIMPLE: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Matern": (Matern, ("rho", "sigma", "nu")),
    "Exponential": (Exponential, ("rho", "sigma")),
    "SquaredExponential": (SquaredExponential, ("rho", "sigma")),
    "RationalQuadratic": (RationalQuadratic, ("rho", "sigma", "alpha")),
    "Nugget": (Nugget, ("variance",)),
    "MultivariateMatern": (MultivariateMatern, ("scale", "sigmas", "nus", "correlation")),
    "Gneiting": (Gneiting, ("rho", "sigma", "nu", "timescale", "alpha", "beta")),
}
_WRAPPERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Anisotropic": (Anisotropic, ("ranges", "angle")),
    "Coregional": (Coregional, ("sigmas", "correlation")),
    "Advected": (Advected, ("velocity",)),
}
_COMBINATIONS: dict[str, Any] = {"Sum": Sum, "Product": Product}


def kernel_record(kernel: Any) -> dict[str, Any]:
    """The kernel's structure and fixed values, ready for JSON. `None` marks a free parameter."""
    # By exact type: a user's subclass of a built-in kernel may have another covariance.
    for name, (kind, fields) in (_SIMPLE | _WRAPPERS).items():
        if type(kernel) is kind:
            inner = {"kernel": kernel_record(kernel.kernel)} if name in _WRAPPERS else {}
            return {"type": name} | inner | {f: _number(getattr(kernel, f)) for f in fields}
    for name, kind in _COMBINATIONS.items():
        if type(kernel) is kind:
            return {"type": name, "parts": [kernel_record(part) for part in kernel.parts]}
    values = {p.name: _number(value_at(kernel, p.path)) for p in all_parameters(kernel)}
    return {"type": "custom", "class": type(kernel).__name__, "parameters": values}


def is_built_in(record: dict[str, Any]) -> bool:
    """Whether the record says all there is to know about the kernel."""
    inner = [record["kernel"]] if "kernel" in record else record.get("parts", [])
    return record["type"] != "custom" and all(map(is_built_in, inner))


def kernel_from(record: dict[str, Any]) -> Kernel:
    """The built-in kernel that has this record."""
    if record["type"] in _COMBINATIONS:
        return _COMBINATIONS[record["type"]](tuple(map(kernel_from, record["parts"])))
    if record["type"] in _WRAPPERS:
        inner, (kind, fields) = kernel_from(record["kernel"]), _WRAPPERS[record["type"]]
        wrapped = kind(inner, **{field: record[field] for field in fields})
        # A constructor may fix the first free range or amplitude at 1, and has done so already.
        return eqx.tree_at(lambda kernel: kernel.kernel, wrapped, inner)
    kind, fields = _SIMPLE[record["type"]]
    return kind(**{field: record[field] for field in fields})


def _number(value: Any) -> float | list | None:
    if isinstance(value, tuple):
        return list(map(_number, value))
    return None if value is None else np.asarray(value, float).tolist()


# The likelihood in a saved posterior: which one, and its options.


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
        for index, named_trend in enumerate(zip(trend.each, trend.names, strict=True)):
            _add_trend(group, *named_trend, axes, f"_{index}")
    else:
        stacked = list(axes)
        if isinstance(field, Replicates):
            stacked.insert(field.axis, "replicate")
        _add_trend(group, trend, likelihood.detrended.covariate_names, tuple(stacked), "")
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
