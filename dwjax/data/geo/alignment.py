"""Match one labelled array to the cells of another."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.geo.axes import are_placeholders, role_of
from dwjax.data.geo.conversion import along_axis, is_longitude, pair_axes
from dwjax.data.geo.coordinates import as_text, axis_values
from dwjax.data.geo.crs import horizontal_crs, parse_crs
from dwjax.data.geo.dates import is_time
from dwjax.data.geo.frame import Axis, read_axis
from dwjax.data.geo.plane import find_plane

if TYPE_CHECKING:
    import xarray as xr

# Coordinates that differ by less than this share of a cell are the same. That forgives rounding,
# and still refuses a grid that is shifted by half a cell.
_SAME_CELL = 0.1


def aligned(
    other: "xr.DataArray",
    target: "xr.DataArray",
    name: str,
    crs: tuple[str | None, str | None],
    counted: Collection[str] = (),
    absent: float = np.nan,
) -> np.ndarray:
    """Another array in the target's order of axes and cells, repeated along the axes it lacks.

    Args:
        other: A decoded array.
        target: The field's values, with the axes and coordinates to match.
        name: What messages call `other`.
        crs: The CRS of each, where it has one.
        counted: The target's axes whose coordinates merely count its cells. Coordinates that
            differ from those are no sign of another grid.
        absent: The value for dates that `other` lacks. It may lack those that have no data.
    """
    bare = are_placeholders(other.dims) or are_placeholders(target.dims)
    if bare and not set(other.dims) <= set(target.dims) and other.shape == target.shape:
        return other.values
    other = with_names_of(target, other)
    other = other.squeeze([d for d in other.dims if d not in target.dims and other.sizes[d] == 1])
    if not set(other.dims) <= set(target.dims):
        raise ValueError(
            f"{name} has axes {dict(other.sizes)} and the field has {dict(target.sizes)}. Give "
            "them the same names"
            + remedy(", or pass its `.values` to match cells by position.", shell=".")
        )
    _require_same_crs(target, name, *crs)
    values = other.variable
    for dim in map(str, other.dims):
        has_coordinates = dim in other.coords and dim in target.coords
        order = _order(target, other, dim) if has_coordinates else None
        if order is not None:
            values = values.isel({dim: order})
            if (order < 0).any():
                values = values.where(type(values)(dim, order >= 0), absent)
        elif other.sizes[dim] != target.sizes[dim]:
            shapes = f"it has shape {dict(other.sizes)} and the field has {dict(target.sizes)}"
            raise _another_grid(name, shapes)
        elif has_coordinates and dim not in counted:
            spans = f"{_span(other[dim])} where the field has {_span(target[dim])}"
            raise _another_grid(name, f"it has different coordinates along {dim!r}, {spans}")
    return values.set_dims(dict(target.sizes)).transpose(*target.dims).values


def with_names_of(target: "xr.DataArray", other: "xr.DataArray") -> "xr.DataArray":
    """Another array with its axes named as the target's are: "lat" for "latitude" or "y"."""
    ours, theirs = (
        [
            Axis(str(d), "time" if is_time(a[d].values) else role_of(str(d), a[d].attrs))
            for d in a.dims
        ]
        for a in (target, other)
    )
    names = {other.dims[j]: target.dims[i] for i, j in pair_axes(theirs, ours).items()}
    return other.reset_coords(drop=True).rename({a: b for a, b in names.items() if a != b})


def _order(target: "xr.DataArray", other: "xr.DataArray", dim: str) -> np.ndarray | None:
    """For each of the target's coordinates, the index of the same one in `other`, if all match.

    A date that `other` lacks has the index -1.
    """
    ours, theirs = axis_values(target[dim]), axis_values(other[dim])
    same = np.arange(len(ours))
    if not all(x.dtype.kind in "fiu" or is_time(x) for x in (ours, theirs)):
        return next((same[::by] for by in (1, -1) if np.array_equal(ours, theirs[::by])), None)
    (our_axis, ours), (their_axis, theirs) = (
        read_axis(dim, x, array[dim].attrs) for x, array in ((ours, target), (theirs, other))
    )
    if len(ours) != len(theirs) and our_axis.role != "time":
        return None
    try:
        theirs = along_axis(theirs, their_axis, our_axis, dim)
    except ValueError:
        return None
    tolerance = _SAME_CELL * np.median(np.abs(np.diff(ours))) if len(ours) > 1 else 0.0
    if len(ours) == len(theirs) and np.allclose(ours, theirs, 0, tolerance):
        return same
    order = _nearest(ours, theirs, tolerance)
    if is_longitude(our_axis) and (order < 0).any():
        start = ours[:1] - 2 * tolerance  # between two cells, so that rounding moves none across it
        order = _nearest((ours - start) % 360, (theirs - start) % 360, tolerance)
    if (order < 0).any() and (
        our_axis.role != "time" or target.isel({dim: order < 0}).notnull().any()
    ):
        return None
    return order


def _nearest(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> np.ndarray:
    """The index of the nearest of theirs to each of ours, or -1 if none is within the tolerance."""
    by_size = np.argsort(theirs)
    nearest = by_size[np.searchsorted((theirs[by_size][1:] + theirs[by_size][:-1]) / 2, ours)]
    return np.where(np.abs(theirs[nearest] - ours) <= tolerance, nearest, -1)


def _another_grid(name: str, difference: str) -> ValueError:
    """The error for an array that lies on another grid, with advice on resampling it."""
    advice = remedy(
        "with rioxarray's `reproject_match`, xarray's `interp_like` or gdalwarp. To match cells by "
        "position all the same, pass its `.values`.",
        shell="with gdalwarp.",
    )
    return ValueError(
        f"{name} is on another grid: {difference}. Resample it to the field's grid {advice}"
    )


def _require_same_crs(
    target: "xr.DataArray", name: str, theirs: str | None, ours: str | None
) -> None:
    """Raise unless two CRSs put the cells in the same places. One CRS has many spellings."""
    if theirs is None or ours is None or theirs == ours:
        return
    import pyproj

    coords = {str(dim): target[dim].values for dim in target.dims if dim in target.coords}
    plane = find_plane(coords, {dim: target[dim].attrs for dim in coords}, ours)
    pair = horizontal_crs(ours), horizontal_crs(theirs)
    if plane is None or pair[0].equals(pair[1], ignore_axis_order=True):
        return
    x, y = (np.quantile(at, [0.25, 0.5, 0.75]) for at in (plane.x, plane.y))
    try:
        moved_x, moved_y = pyproj.Transformer.from_crs(*pair, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        moved_x = moved_y = np.full(3, 1e30)
    east = (moved_x - x + 180) % 360 - 180 if pair[1].is_geographic else moved_x - x
    cell = max(np.ptp(at) / len(at) for at in (plane.x, plane.y))
    if not (np.hypot(east, moved_y - y) <= _SAME_CELL * cell).all():
        systems = f"its CRS is {parse_crs(theirs).name} and the field's is {parse_crs(ours).name}"
        raise _another_grid(name, systems)


def _span(axis: "xr.DataArray") -> str:
    """An axis's first and last coordinates, for a message."""
    coordinates = axis_values(axis)
    return f"{as_text(coordinates[0])} to {as_text(coordinates[-1])}"
