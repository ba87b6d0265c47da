"""The fit and the adjustment in a saved posterior, the "auto" one of format 1 included."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import Vector
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.c1_c2 import C1, C2, LinearAdjustment
from dwjax.inference.adjust.interpolant import Interpolant
from dwjax.inference.adjust.polynomial import Ellipsoid
from dwjax.inference.adjust.quasi.adjustment import QuasiAdjustment, RobustAdjustment
from dwjax.inference.adjust.quasi.tables import QuasiLikelihood, TabulatedLikelihood
from dwjax.inference.fit import Fit
from dwjax.inference.optimize import Search
from dwjax.io.saved.model import kernel_record
from dwjax.kernels.space import ParameterSpace
from dwjax.response.transforms import Kind, Transform
from dwjax.spatial.likelihood import Likelihood

if TYPE_CHECKING:
    from xarray import Dataset

_KNOTS = np.arange(-2, 3)


class VaryingSandwich(TabulatedLikelihood):
    """The density of the estimate, with G tabulated along its principal axes, narrowest first.

    Attributes:
        spacing: The distance between knots along each axis.
        tables: For each axis and knot, G = U D Uᵀ as U's strict triangle with ½ log D on the
            diagonal. The axes' contributions add.
        normalised: Whether the density keeps its factor |G|^½.
    """

    spacing: np.ndarray
    tables: np.ndarray
    normalised: bool

    def __call__(self, vector: Vector) -> Array:
        point = self.whiten(vector)
        log_scales = jnp.diag(self._table(point))
        z = jnp.exp(log_scales + self._growth(point)) * self._gaps(point)
        return self.peak + jnp.sum(self.normalised * log_scales - z**2 / 2)

    def _gaps(self, point: Array) -> Array:
        """Uᵀ(θ - θ̂). U holds the slopes of a ridge that may curve, and the chord from θ̂ to θ has
        the slope at its middle.
        """
        gap = point - self.estimate
        slopes = jnp.tril(self._table(point - gap / 2), -1)
        return gap + jnp.sum(gap[:, None] * slopes, axis=0)

    def _growth(self, point: Array) -> Array:
        """Where an axis's log scale is still rising at the last knot, it goes on rising."""
        position = point / self.spacing
        log_scales = jnp.einsum("akaa->ak", self.tables)
        slopes = jnp.where(
            position > 0, log_scales[:, -1] - log_scales[:, -2], log_scales[:, 0] - log_scales[:, 1]
        )
        return jnp.maximum(slopes, 0) * jnp.clip(jnp.abs(position) - _KNOTS[-1], 0, _KNOTS[-1])

    def _table(self, point: Array) -> Array:
        position = jnp.clip(point / self.spacing, _KNOTS[0], _KNOTS[-1])
        hats = jnp.maximum(1 - jnp.abs(position[:, None] - _KNOTS[None]), 0)
        return jnp.sum(hats[:, :, None, None] * self.tables, axis=(0, 1))


# The fit and the adjustment in a saved posterior.

_VECTOR, _MATRIX = ("parameter",), ("parameter", "other_parameter")
# For each name in a file: the field of `QuasiLikelihood`, and its axes.
_QUASI_TABLES = {
    "ends": ("ends", ("axis", "side")),
    "profiles": ("profiles", ("axis", "node", "derivative")),
    "tails": ("tails", ("axis", "side")),
    "effects": ("conditionals", ("axis", "node", "derivative", "row", "column")),
}


def fit_group(fit: Fit) -> "Dataset":
    """The kernel, the estimate and how the search for it went."""
    arrays = {
        "estimate": (_VECTOR, list(fit.space.constrain(fit.vector).values())),
        "unconstrained_estimate": (_VECTOR, fit.vector),
        "information": (_MATRIX, fit.information),
        "search_start": (_VECTOR, fit.search.start),
        "search_lower": (_VECTOR, fit.search.lower),
        "search_upper": (_VECTOR, fit.search.upper),
        "at_boundary": (_VECTOR, np.asarray(fit.at_bound)),
    }
    return _group(
        fit,
        arrays,
        kernel=json.dumps(kernel_record(fit.space.template)),
        kernel_text=repr(fit.space.template),
        log_likelihood=float(fit.log_likelihood),
        converged=int(fit.converged),
        warnings=json.dumps(fit.warnings),
        notes=json.dumps(fit.notes),
        transforms=json.dumps([asdict(transform) for transform in fit.transforms]),
    )


def transforms_from(group: "Dataset") -> tuple[Transform, ...]:
    """Those that `fit_group` recorded. Files before format 5 have none."""
    records = json.loads(group.attrs.get("transforms", "[]"))
    if unknown := {record["kind"] for record in records} - set(get_args(Kind)):
        raise KeyError(unknown.pop())
    return tuple(Transform(**record) for record in records)


def fit_from(group: "Dataset", likelihood: Likelihood, space: ParameterSpace) -> Fit:
    """The inverse of `fit_group`."""
    if (names := tuple(group["parameter"].values)) != space.names:
        raise ValueError(f"the estimates are of {names}, and the kernel has {space.names}")
    return Fit(
        likelihood=likelihood,
        space=space,
        search=Search(*(group[f"search_{part}"].values for part in ("start", "lower", "upper"))),
        vector=group["unconstrained_estimate"].values,
        log_likelihood=float(group.attrs["log_likelihood"]),
        information=group["information"].values,
        converged=bool(group.attrs["converged"]),
        at_bound=group["at_boundary"].values,
        warnings=tuple(json.loads(group.attrs["warnings"])),
        notes=tuple(json.loads(group.attrs.get("notes", "[]"))),
    )


def adjustment_groups(adjustment: Adjustment) -> dict[str, "Dataset"]:
    """The group "adjustment", and one for its varying likelihood or interpolant if it has one."""
    fit = adjustment.fit
    matrices = {
        "matrix": adjustment.matrix,
        "covariance": adjustment.covariance,
        "score_covariance": adjustment.score_covariance,
    }
    groups = {
        "adjustment": _group(
            fit,
            {name: (_MATRIX, matrix) for name, matrix in matrices.items() if matrix is not None},
            method=adjustment.method,
            standard_error=float(adjustment.standard_error),
            num_probes=int(adjustment.num_probes),
            num_simulations=int(adjustment.num_simulations),
            num_failed=int(adjustment.num_failed),
            refit_error=optional_float(adjustment.refit_error),
            interpolated=int(adjustment.interpolated),
            warnings=json.dumps(adjustment.warnings),
        )
    }
    if isinstance(adjustment, QuasiAdjustment):
        groups |= _varying_groups(fit, adjustment.tables)
    if isinstance(adjustment, LinearAdjustment):
        groups["adjustment"].attrs["may_interpolate"] = int(adjustment.may_interpolate)
    if isinstance(adjustment, LinearAdjustment) and (interpolant := adjustment.interpolant):
        powers = tuple(f"power_{axis}" for axis in range(len(fit.vector)))
        arrays = {
            "centre": (_VECTOR, interpolant.region.centre),
            "axes": (_MATRIX, interpolant.region.axes),
            "inverse_axes": (_MATRIX, interpolant.region.inverse_axes),
            "coefficients": (powers, interpolant.tensor),
        }
        groups["interpolant"] = _group(
            fit, arrays, peak=float(interpolant.peak), error=float(interpolant.error)
        )
    return groups


def adjustment_from(groups: dict[str, "Dataset"], fit: Fit) -> Adjustment:
    """The inverse of `adjustment_groups`."""
    group = groups["adjustment"]
    method, interpolated = group.attrs["method"], bool(group.attrs["interpolated"])
    shared: dict[str, Any] = {
        "fit": fit,
        "matrix": group["matrix"].values,
        "covariance": group["covariance"].values,
        "standard_error": float(group.attrs["standard_error"]),
        "warnings": tuple(json.loads(group.attrs["warnings"])),
    } | {name: int(group.attrs[name]) for name in ("num_probes", "num_simulations", "num_failed")}
    if kind := {"auto": QuasiAdjustment, "robust": RobustAdjustment}.get(method):
        variability = group["score_covariance"].values
        return kind(**shared, variability=variability, tables=_varying_from(groups))
    has_interpolant = interpolated or "interpolant" in groups
    shared["interpolant"] = (
        _interpolant_from(groups["interpolant"], interpolated) if has_interpolant else None
    )
    shared["may_interpolate"] = bool(group.attrs.get("may_interpolate", has_interpolant))
    if method == "C2":
        return C2(**shared, node_error=optional_float(group.attrs.get("refit_error")))
    return C1(**shared, variability=group["score_covariance"].values)


def optional_float(value: Any) -> float | None:
    """A Python number, unless there is none."""
    return None if value is None else float(value)


def _varying_groups(fit: Fit, varying: TabulatedLikelihood) -> dict[str, "Dataset"]:
    arrays: dict[str, Any] = {
        "anchor": (_VECTOR, varying.reference),
        "linear": (_VECTOR, varying.linear),
        "whitener": (("axis", "parameter"), varying.whitener),
        "whitened_estimate": (("axis",), varying.estimate),
    }
    attrs: dict[str, Any] = {"peak": float(varying.peak)}
    if isinstance(varying, VaryingSandwich):
        arrays["knot_spacing"] = (("axis",), varying.spacing)
        arrays["tables"] = (("axis", "knot", "row", "column"), varying.tables)
        return {
            "varying_sandwich": _group(fit, arrays, normalised=int(varying.normalised), **attrs)
        }
    arrays |= {
        name: (dims, getattr(varying, field)) for name, (field, dims) in _QUASI_TABLES.items()
    }
    return {"quasi_likelihood": _group(fit, arrays, **attrs)}


def _varying_from(groups: dict[str, "Dataset"]) -> TabulatedLikelihood:
    is_format_1 = "varying_sandwich" in groups
    group = groups["varying_sandwich" if is_format_1 else "quasi_likelihood"]
    shared: dict[str, Any] = {name: group[name].values for name in ("linear", "whitener")}
    shared["reference"] = group["anchor"].values
    shared |= {"estimate": group["whitened_estimate"].values, "peak": float(group.attrs["peak"])}
    if is_format_1:
        return VaryingSandwich(
            spacing=group["knot_spacing"].values,
            tables=group["tables"].values,
            normalised=bool(group.attrs["normalised"]),
            **shared,
        )
    shared |= {field: group[name].values for name, (field, _) in _QUASI_TABLES.items()}
    return QuasiLikelihood(**shared)


def _interpolant_from(group: "Dataset", accurate: bool) -> Interpolant:
    return Interpolant(
        region=Ellipsoid(*(group[name].values for name in ("centre", "axes", "inverse_axes"))),
        tensor=group["coefficients"].values,
        peak=float(group.attrs["peak"]),
        error=float(group.attrs["error"]),
        accurate=accurate,
    )


def _group(fit: Fit, arrays: dict[str, Any], **attrs: Any) -> "Dataset":
    """A Dataset with the parameters' names as a coordinate. An attribute of `None` is left out."""
    import xarray as xr

    return xr.Dataset(
        {name: (dims, np.asarray(values)) for name, (dims, values) in arrays.items()},
        {"parameter": list(fit.space.names)},
        {name: value for name, value in attrs.items() if value is not None},
    )
