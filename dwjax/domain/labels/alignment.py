"""Match one labelled array to the cells of another."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.axes import are_placeholders, geographic_role, map_axes
from dwjax.domain.labels.coordinates import as_numbers, as_text, axis_values
from dwjax.domain.labels.crs import horizontal_crs, parse_crs
from dwjax.domain.labels.plane import find_plane

if TYPE_CHECKING:
    import xarray as xr

_SAME_CELL = 0.1  # of a cell
_RESAMPLE = (
    "Resample it to the field's grid with rioxarray's `reproject_match`, xarray's `interp_like` "
    "or gdalwarp. To match cells by position all the same, pass its `.values`."
)


def aligned(
    other: "xr.DataArray",
    target: "xr.DataArray",
    name: str,
    crs: tuple[str | None, str | None],
    counted: Collection[str] = (),
) -> np.ndarray:
    """`other` in the target's order of axes and cells, repeated along the axes that it lacks.

    Args:
        other: A decoded array.
        target: An array with the axes and coordinates to match.
        name: What messages call `other`.
        crs: The CRS of each, where it has one.
        counted: The target's axes whose coordinates merely count cells, and so rule out nothing.
    """
    bare = are_placeholders(other.dims) or are_placeholders(target.dims)
    if bare and not set(other.dims) <= set(target.dims) and other.shape == target.shape:
        return other.values
    other = with_names_of(target, other)
    other = other.squeeze([d for d in other.dims if d not in target.dims and other.sizes[d] == 1])
    if not set(other.dims) <= set(target.dims):
        raise ValueError(
            f"{name} has axes {dict(other.sizes)} and the field has {dict(target.sizes)}. Give "
            "them the same names, or pass its `.values` to match cells by position."
        )
    _require_same_crs(target, name, *crs)
    for dim in map(str, other.dims):
        if other.sizes[dim] != target.sizes[dim]:
            raise ValueError(
                f"{name} is on another grid: it has shape {dict(other.sizes)} and the field has "
                f"{dict(target.sizes)}. {_RESAMPLE}"
            )
        if dim not in other.coords or dim not in target.coords:
            continue
        ours, theirs = axis_values(target[dim]), axis_values(other[dim])
        circular = geographic_role(dim, target[dim].attrs) == "longitude"
        if (order := _order(ours, theirs, circular)) is not None:
            other = other.isel({dim: order})
        elif dim not in counted:
            raise ValueError(
                f"{name} is on another grid: it has different coordinates along {dim!r}, "
                f"{_span(theirs)} where the field has {_span(ours)}. {_RESAMPLE}"
            )
    return other.variable.set_dims(dict(target.sizes)).transpose(*target.dims).values


def with_names_of(target: "xr.DataArray", other: "xr.DataArray") -> "xr.DataArray":
    """`other` with its map axes named as the target's are: "lat" for "latitude" or "y"."""
    ours, theirs = (map_axes({str(d): a[d].attrs for d in a.dims}) for a in (target, other))
    names = {
        theirs[direction]: ours[direction]
        for direction in set(ours) & set(theirs)
        if theirs[direction] not in target.dims and ours[direction] not in other.dims
    }
    return other.reset_coords(drop=True).rename(names)


def _order(ours: np.ndarray, theirs: np.ndarray, circular: bool) -> np.ndarray | None:
    """For each of our coordinates, the index of the same one among theirs."""
    same = np.arange(len(ours))
    if ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu":
        orders = [same, same[::-1]]
        if ours.dtype.kind == theirs.dtype.kind == "M":
            orders.append(np.argsort(theirs)[np.argsort(np.argsort(ours))])
        return next((order for order in orders if np.array_equal(ours, theirs[order])), None)
    ours, theirs = as_numbers(ours), as_numbers(theirs)
    tolerance = _SAME_CELL * np.median(np.abs(np.diff(ours))) if len(ours) > 1 else 0.0
    if circular and not np.allclose(np.sort(ours), np.sort(theirs), 0, tolerance):
        start = ours[0] - 2 * tolerance  # between cells, so that rounding moves none across it
        ours, theirs = (ours - start) % 360, (theirs - start) % 360
    by_rank = np.argsort(theirs)[np.argsort(np.argsort(ours))]
    return next((at for at in (same, by_rank) if np.allclose(ours, theirs[at], 0, tolerance)), None)


def _require_same_crs(
    target: "xr.DataArray", name: str, theirs: str | None, ours: str | None
) -> None:
    """One CRS has many spellings, so two are the same if they put the cells in the same places."""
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
        raise ValueError(
            f"{name} is on another grid: its CRS is {parse_crs(theirs).name} and the field's is "
            f"{parse_crs(ours).name}. {_RESAMPLE}"
        )


def _span(coordinates: np.ndarray) -> str:
    return f"{as_text(coordinates[0])} to {as_text(coordinates[-1])}"
