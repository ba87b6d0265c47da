"""Values on a grid."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_float64, warn, withholding_warnings
from dwjax._runtime.types import AnyArray
from dwjax.data.covariates import resolve_trend
from dwjax.data.encoding import fill_value_warnings
from dwjax.data.errors import checked_errors
from dwjax.data.geo.crs import crs_attributes
from dwjax.data.geo.labels import Labels, from_xarray, is_xarray
from dwjax.data.geo.spacing import Spacing
from dwjax.data.grid import Grid, as_mask
from dwjax.data.gridded import Gridded
from dwjax.data.matching import as_floats
from dwjax.data.observations import Observations
from dwjax.data.points import Points, value_labels
from dwjax.data.saved_errors import (
    changed_values,
    errors_as_variables,
    errors_coordinate,
    with_saved_errors,
)
from dwjax.data.trend import ResolvedTrend, Trend, remove_trend, stacked_covariates, trend_basis
from dwjax.data.variables import only_variable

if TYPE_CHECKING:
    import xarray as xr


class Field(Gridded):
    """Values on a regular grid, with gaps.

    A cell is missing if it holds NaN, if a NumPy masked array masks it, or if `mask` is False
    there. `values` holds NaN in every missing cell. An xarray input loses its axes of length 1,
    and gains a slice of gaps for each date that it leaves out.

    Args:
        values: A NumPy, masked, JAX or xarray array with any number of axes.
        spacing: One number, or one per axis. By default 1, or what xarray coordinates give.
            "km" gives kilometres on the ground, from a CRS or from latitude and longitude.
        mask: True where a cell is observed. A DataArray or a `Field` is matched to xarray values
            by its coordinates.
        errors: The known sd of each value's error, which adds to any `Nugget`: one number, or one
            for each cell. A DataArray or a `Field` is matched by its coordinates. By default
            none, or those that `to_xarray` put on xarray values.
        labels: Those of the field that these values come from. Values that come without labels
            are checked for a fill value, such as -9999, that nothing declares.
    """

    values: np.ndarray
    grid: Grid
    labels: Labels | None = eqx.field(static=True)
    errors: np.ndarray | None = None

    def __init__(
        self,
        values: "ArrayLike | xr.Dataset",
        spacing: Spacing = None,
        mask: "ArrayLike | Field | None" = None,
        *,
        errors: "ArrayLike | Field | None" = None,
        labels: Labels | None = None,
    ) -> None:
        is_new = labels is None
        if isinstance(mask, Field):
            mask = mask.to_xarray() if mask.labels and is_xarray(values) else mask.values
        if is_xarray(values):
            errors = arranged_like(
                values, _saved_with(values) if errors is None else errors, spacing
            )
            values, spacing, mask, given_labels = from_xarray(values, spacing, mask)
            labels = labels or given_labels
        if isinstance(spacing, str):
            raise ValueError(
                f"spacing={spacing!r} needs coordinates, and these values have none. Give the "
                'spacing as numbers, or use "km" with an xarray input.'
            )
        observed: ArrayLike
        if is_concrete((values, mask)):
            self.values, observed = _checked_values(values, mask)
            warn(fill_value_warnings(self.values) if is_new else ())
        else:
            given: Any = np.ma.asarray(values) if is_concrete(values) else jnp.asarray(values)
            _require_real(given)
            traced = given.astype(float)
            if isinstance(traced, np.ma.MaskedArray):
                traced = traced.filled(np.nan)
            # A known mask stays known, as the likelihoods that pick out their cells need.
            observed = as_mask(mask, traced.shape)
            if mask is None or not is_concrete(mask):
                observed = observed & ~jnp.isnan(traced)
            self.values = cast(np.ndarray, jnp.where(observed, traced, jnp.nan))
        self.grid = Grid(self.values.shape, 1.0 if spacing is None else spacing, observed)
        self.labels = labels
        self.errors = checked_errors(errors, self)

    def with_values(self, values: ArrayLike) -> "Field":
        """Other values on the same grid, with its labels, its errors and at least its gaps."""
        grid = self.grid
        return Field(values, grid.spacing, grid.mask, errors=self.errors, labels=self.labels)

    def with_errors(self, errors: object) -> "Field":
        return self._holding(checked_errors(errors, self))

    def resolve_trend(self, trend: object) -> ResolvedTrend:
        if is_concrete(trend):
            return resolve_trend(self, trend)
        if not (isinstance(trend, jax.Array) and trend.ndim):
            raise TypeError(
                "A trend that is traced must be one array of covariates. Give a degree as a Python "
                "integer, and stack several covariates along a last axis."
            )
        covariates = stacked_covariates(trend, self.shape)
        names = tuple(f"covariate_{index}" for index in range(len(covariates)))
        return ResolvedTrend(cast(np.ndarray, jnp.moveaxis(covariates, 0, -1)), names)

    def detrend(self, degree: Trend) -> "Field":
        """The least-squares residuals from a polynomial of this degree, or from covariates."""
        require_float64()
        basis = trend_basis(self.grid, self.resolve_trend(degree).trend)
        return self.with_values(remove_trend(self.values, self.grid.mask, basis))

    def to_xarray(self) -> "xr.DataArray":
        """The values as a DataArray, from which `Field` recovers the spacing, labels and CRS.

        Any errors are its coordinate "errors", which `Field` recovers too.
        """
        return with_saved_errors(self.labelled(self.values), self.errors)

    def to_points(self) -> Points:
        """The observed cells as scattered points. Latitude and longitude put them on the sphere.

        On a map the columns are x and then y, and any other axes follow. Dates are days since 1970.
        """
        observed, frame = self.mask.ravel(), self.frame
        return Points(
            self.coordinates[observed],
            self.values.ravel()[observed],
            errors=self.observed_errors,
            labels=value_labels(
                *((self.labels.name, self.labels.units) if self.labels else (None, None))
            ),
            frame=replace(frame, geographic=frame.in_degrees),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc) or GeoTIFF (.tif), placed as the input was, whole or not at all.

        Any errors are a coordinate in NetCDF, which `read` finds, and a second band in a GeoTIFF.
        """
        from dwjax.io.write import is_netcdf, write_maps

        array = self.to_xarray()
        name = array.name if array.name and array.name not in array.coords else "values"
        dataset = array.to_dataset(name=name)
        write_maps(dataset if is_netcdf(path) else errors_as_variables(dataset), self, path)

    def __repr__(self) -> str:
        return "Field" + repr(self.grid)[len("Grid") : -1] + self._about_errors() + ")"


def _saved_with(values: "xr.DataArray | xr.Dataset") -> np.ndarray | None:
    """The errors that `to_xarray` put on these values, if it put any."""
    if (name := errors_coordinate(array := only_variable(values))) is None:
        return None
    warn(changed_values(array.values, array[name].attrs))
    return np.asarray(array[name].variable.set_dims(dict(array.sizes)).values)


def arranged_like(
    values: "xr.DataArray | xr.Dataset", errors: "ArrayLike | Field | None", spacing: Spacing
) -> "ArrayLike | Field | None":
    """A bare array of errors follows its xarray values, whose cells a field may rearrange."""
    import xarray as xr

    if errors is None or isinstance(errors, Observations | str) or is_xarray(errors):
        return errors
    array, sds = only_variable(values), as_floats(errors, "`errors`")
    if sds.squeeze().shape != array.squeeze().shape:
        return sds
    attrs = crs_attributes(array)
    labelled = xr.DataArray(sds.reshape(array.shape), array.coords, array.dims, attrs=attrs)
    with withholding_warnings():  # the values raise the same ones
        return from_xarray(labelled, spacing, None)[0]


def _require_real(array: AnyArray) -> None:
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"A field holds real numbers, and these values have type {array.dtype}. Convert them "
            "first, or open a file with dwjax.read."
        )


def _checked_values(values: object, mask: object) -> tuple[np.ndarray, np.ndarray]:
    """A read-only float64 copy with NaN in the gaps, and where it is observed."""
    array: np.ma.MaskedArray = np.ma.asarray(values)
    _require_real(array)
    filled = np.array(array.data, dtype=np.float64)
    observed = as_mask(mask, filled.shape) & ~np.ma.getmaskarray(array) & ~np.isnan(filled)
    filled[~observed] = np.nan
    if (infinite := np.isinf(filled)).any():
        raise ValueError(
            f"{infinite.sum()} observed cell(s) are infinite, the first at index "
            f"{tuple(np.argwhere(infinite)[0].tolist())}. Set them to NaN to treat them as missing."
        )
    filled.flags.writeable = False
    return filled, observed
