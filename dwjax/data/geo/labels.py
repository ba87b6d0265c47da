"""Names, units, coordinates and the CRS, carried from an xarray input to the results."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import warn
from dwjax.data.encoding import decoded
from dwjax.data.geo.alignment import aligned
from dwjax.data.geo.axes import (
    are_placeholders,
    geographic_role,
    map_axes,
    role_of,
    runs_backwards,
    with_cf_attributes,
)
from dwjax.data.geo.coordinates import (
    axis_values,
    order_across_the_seam,
    unit_of,
    with_absent_dates,
)
from dwjax.data.geo.crs import (
    GRID_MAPPING,
    Transform,
    declared_transform,
    find_crs,
    grid_mapping,
    with_crs_attributes,
)
from dwjax.data.geo.dates import is_time
from dwjax.data.geo.notes import distance_notes
from dwjax.data.geo.plane import Plane, find_plane
from dwjax.data.geo.spacing import Spacing, axis_steps, recorded_step, step_record
from dwjax.data.grid import Grid, as_mask
from dwjax.data.variables import only_variable

if TYPE_CHECKING:
    import xarray as xr

COLOUR_TABLE = "has_colour_table"  # an attribute that a reader sets
_KEPT_ATTRIBUTES = ("units", "standard_name", "long_name", "axis", "positive")


@dataclass(frozen=True, eq=False)
class Labels:
    """What a field is called and where its cells are.

    Attributes:
        name: The variable's name.
        units: The units of its values.
        dims: The name of each axis.
        coords: The coordinates along each axis that has any, by its name.
        axis_units: The unit of the grid's spacing along each axis, or None if it is not known.
        coord_attrs: The attributes of each coordinate. Its "units" can differ from `axis_units`:
            latitudes stay in degrees when the spacing is in kilometres.
        spacing: The grid's spacing, in `axis_units`.
        crs: The coordinate reference system as WKT, if the input had one.
        transform: The input's own affine transform. The coordinates give it back only to rounding.
        scalars: The value and the attributes of each coordinate that all the cells share, such as
            the date of one map from a stack.
        has_colour_table: Whether the file gave each value a colour, as a raster of classes does.
    """

    name: str | None
    units: str | None
    dims: tuple[str, ...]
    coords: dict[str, np.ndarray]
    axis_units: tuple[str | None, ...]
    coord_attrs: dict[str, dict[str, object]] = field(default_factory=dict)
    spacing: tuple[float, ...] = ()
    crs: str | None = None
    transform: Transform | None = None
    scalars: dict[str, tuple[np.ndarray, dict[str, object]]] = field(default_factory=dict)
    has_colour_table: bool = False

    @classmethod
    def of_a_bare_array(cls, ndim: int) -> "Labels":
        """Labels that give the axes the names "dim_0", "dim_1" and so on, and nothing else."""
        return cls(None, None, tuple(f"dim_{axis}" for axis in range(ndim)), {}, (None,) * ndim)

    @property
    def has_axes(self) -> bool:
        """Whether the axes have names or coordinates of their own."""
        return bool(self.coords) or not are_placeholders(self.dims)

    @property
    def distance_units(self) -> str | None:
        """The unit that all axes share, and so the unit of a range; None if there is none."""
        return self.axis_units[0] if len(set(self.axis_units)) == 1 else None

    @property
    def plane(self) -> Plane | None:
        """The map axes, if the field has both."""
        return find_plane(self.coords, self.coord_attrs, self.crs)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader must know about distances on this grid to interpret a range."""
        steps = zip(self.spacing or (1.0,) * len(self.dims), self.axis_units, strict=True)
        by_axis = dict(zip(self.dims, steps, strict=True))
        return tuple(distance_notes(by_axis, self.coords, self.coord_attrs, self.plane))


def is_xarray(data: object) -> TypeGuard["xr.DataArray | xr.Dataset"]:
    """Whether this is a DataArray or a Dataset, found without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def understood(data: "xr.DataArray | xr.Dataset") -> tuple["xr.DataArray", str | None]:
    """The decoded array, with the units that its CRS gives its axes, and that CRS."""
    array, doubts = decoded(only_variable(data))
    crs, crs_doubts = find_crs(array)
    warn([*doubts, *crs_doubts])
    for dim in set(array.dims) & set(array.coords):
        if runs_backwards(str(dim), array[dim].attrs) and array[dim].dtype.kind in "fiu":
            attrs = with_cf_attributes(str(dim), array[dim].attrs)
            array = array.assign_coords({dim: (dim, -array[dim].values.astype(float), attrs)})
        array[dim].attrs = with_crs_attributes(str(dim), array[dim].attrs, crs)
    return array, crs


def from_xarray(
    data: "xr.DataArray | xr.Dataset", spacing: Spacing, mask: ArrayLike | None
) -> tuple[np.ndarray, tuple[float, ...], np.ndarray | None, Labels]:
    """Split a labelled array into values, spacing, mask and labels."""
    whole, crs = understood(data)
    kept = [size != 1 or recorded_step(whole[dim]) is not None for dim, size in whole.sizes.items()]
    array = whole.squeeze([dim for dim, keep in zip(whole.dims, kept, strict=True) if not keep])
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"A field needs more than one cell, and this has shape {whole.shape}.")
    observed = None
    if is_xarray(mask):
        labelled, mask_crs = understood(mask)
        observed = aligned(labelled, array, "The mask", (mask_crs, crs), absent=False)
    elif mask is not None:
        fits_whole = np.shape(mask) == whole.shape
        observed = np.reshape(mask, array.shape) if fits_whole else np.asarray(mask)
    if not isinstance(spacing, str | None) and np.shape(spacing) == (whole.ndim,):
        spacing = np.asarray(spacing)[kept].tolist()
    for axis, dim in enumerate(array.dims):
        if geographic_role(str(dim), array[dim].attrs) != "longitude":
            continue
        if (order := order_across_the_seam(array[dim].values)) is not None:
            array = array.isel({dim: order})
            if observed is not None:
                observed = as_mask(observed, array.shape).take(order, axis)
    if isinstance(spacing, str | None):  # A spacing in numbers declares the dates to be even.
        array, observed = _with_absent_dates(array, observed)

    steps, axis_units = zip(*axis_steps(array, spacing, crs), strict=True)
    axes = {str(dim): array[dim] for dim in array.dims}
    labels = Labels(
        name=None if array.name is None else str(array.name),
        units=str(array.attrs.get("units", "")) or None,
        dims=tuple(axes),
        coords={dim: axis_values(axis) for dim, axis in axes.items() if dim in array.coords},
        axis_units=axis_units,
        coord_attrs={dim: _kept_attributes(axis) for dim, axis in axes.items()},
        spacing=steps,
        crs=crs,
        has_colour_table=COLOUR_TABLE in array.attrs,
        scalars={
            str(name): (coordinate.values, _kept_attributes(coordinate))
            for name, coordinate in array.coords.items()
            if coordinate.ndim == 0 and _places_the_cells(coordinate)
        },
    )
    plane, transform = labels.plane, declared_transform(array)
    if plane and transform and plane.fits(transform):
        labels = replace(labels, transform=transform)
    return array.values, steps, observed, labels


def _kept_attributes(axis: "xr.DataArray") -> dict[str, object]:
    return {key: value for key, value in axis.attrs.items() if key in _KEPT_ATTRIBUTES}


def _places_the_cells(scalar: "xr.DataArray") -> bool:
    """Whether a scalar is a date or has a role. Dates that could not be decoded do not count."""
    is_number = scalar.dtype.kind in "fiu" and " since " not in str(scalar.attrs.get("units"))
    return is_time(scalar.values) or (is_number and bool(role_of(str(scalar.name), scalar.attrs)))


def _with_absent_dates(
    array: "xr.DataArray", mask: np.ndarray | None
) -> tuple["xr.DataArray", np.ndarray | None]:
    """The array and its mask, with a slice of gaps for each date that a stack leaves out."""
    for axis, dim in enumerate(array.dims):
        times, attrs = axis_values(array[dim]), array[dim].attrs
        is_dated = is_time(times) or (
            times.dtype.kind in "fiu" and role_of(str(dim), attrs) == "time"
        )
        if not is_dated or recorded_step(array[dim]) or not (completed := with_absent_dates(times)):
            continue
        lattice, index = completed
        source = np.full(len(lattice), -1)
        source[index] = np.arange(len(index))
        present = np.expand_dims(source >= 0, [i for i in range(array.ndim) if i != axis])
        mask = None if mask is None else as_mask(mask, array.shape).take(source, axis)
        array = array.isel({dim: source}).assign_coords({dim: (dim, lattice, attrs)})
        array = array.copy(data=np.where(present, array.values, np.nan))
    return array, mask


def to_xarray(
    values: ArrayLike,
    grid: Grid,
    labels: Labels | None,
    *,
    leading: Sequence[str] = (),
    name: str | None = None,
) -> "xr.DataArray":
    """A DataArray of values on this grid, from which `Field` recovers the spacing and labels.

    Args:
        values: An array of the grid's shape, after any leading axes. It is copied.
        grid: The grid.
        labels: A field's labels. Without them the axes are "dim_0", "dim_1" and so on. An axis
            with no coordinates counts up from zero in steps of the spacing.
        leading: The names of the leading axes, such as `("draw",)`.
        name: The array's name, by default that of the labels.
    """
    import xarray as xr

    if np.shape(values)[len(leading) :] != grid.shape:
        raise ValueError(
            f"Values of shape {np.shape(values)} do not fit a grid of shape {grid.shape} after "
            f"the leading axes {tuple(leading)}."
        )
    labels = labels or Labels.of_a_bare_array(grid.ndim)
    coords = {}
    axes = zip(labels.dims, grid.shape, grid.spacing, labels.axis_units, strict=True)
    for dim, size, step, unit in axes:
        positions = np.asarray(labels.coords.get(dim, float(step) * np.arange(size)))
        described = labels.coord_attrs.get(dim, {})
        if dim in labels.coords and positions.dtype.kind in "fiu":
            described = with_cf_attributes(dim, described)
        described = described | step_record(positions, step, unit)
        coords[dim] = xr.Variable(dim, positions, described, {"_FillValue": None})
    coords |= {name: xr.Variable((), *scalar) for name, scalar in labels.scalars.items()}
    attrs = {"units": labels.units} if labels.units else {}
    if labels.crs is not None:
        along = next(iter(map_axes(labels.coord_attrs).values()), "")
        unit = unit_of(labels.coord_attrs.get(along, {}))
        coords[GRID_MAPPING] = xr.Variable((), 0, grid_mapping(labels.crs, labels.transform, unit))
        attrs["grid_mapping"] = GRID_MAPPING
    dims = (*leading, *labels.dims)
    return xr.DataArray(np.array(values), coords, dims, name or labels.name, attrs)
