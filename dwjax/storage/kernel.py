"""A kernel as plain data. Classes are looked up in a fixed table, and never imported by name."""

from typing import Any

import equinox as eqx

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
    return None if value is None else float(value)
