"""A labelled array's spacing: from its coordinates, as given, as recorded, or on the ground."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.geo.axes import geographic_role, map_direction
from dwjax.data.geo.coordinates import KM_PER_DEGREE, as_numbers, axis_step, axis_values, metres_in
from dwjax.data.geo.plane import find_plane
from dwjax.data.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

Spacing = float | Sequence[float] | str | None
Step = tuple[float, str | None]

# These attributes carry a spacing that the coordinates do not give, such as kilometres on a grid in
# degrees, through xarray and NetCDF. The extent is recorded too: if the axis has since been cut or
# thinned, the recorded spacing is ignored.
_SPACING = "dwjax_spacing"
_SPACING_UNITS = "dwjax_spacing_units"
_EXTENT = "dwjax_extent"


def axis_steps(array: "xr.DataArray", spacing: Spacing, crs: str | None) -> list[Step]:
    """The step along each axis, and its unit if that is known."""
    if spacing is None:
        recorded = [step for dim in array.dims if (step := recorded_step(array[dim]))]
        if len(recorded) == array.ndim:
            return recorded
        return [_coordinate_step(array, str(dim)) for dim in array.dims]
    if isinstance(spacing, str):
        if spacing != "km":
            raise ValueError(f'spacing must be a number, one per axis, or "km", not {spacing!r}.')
        return _kilometre_steps(array, crs)
    given = zip(Grid(array.shape, spacing).spacing, array.dims, strict=True)
    return [(step, _unit_of(step, array, str(dim))) for step, dim in given]


def step_record(positions: np.ndarray, step: float, unit: str | None) -> dict[str, object]:
    """The attributes from which `recorded_step` recovers an axis's step."""
    return {_SPACING: float(step), _SPACING_UNITS: unit or "", _EXTENT: _extent(positions)}


def recorded_step(axis: "xr.DataArray") -> Step | None:
    """The step that an axis's attributes record, unless it is stale."""
    if _SPACING not in axis.attrs or axis.size == 0:
        return None
    if not np.allclose(axis.attrs.get(_EXTENT, np.nan), _extent(axis_values(axis)), 1e-9, 0):
        return None
    return float(axis.attrs[_SPACING]), axis.attrs.get(_SPACING_UNITS) or None


def central_latitude(latitudes: np.ndarray) -> float:
    """The latitude at which a grid with no CRS is given its kilometres."""
    return (float(latitudes.min()) + float(latitudes.max())) / 2


def _extent(positions: np.ndarray) -> np.ndarray:
    """The count, the least and the span of an axis's coordinates, which cutting it changes."""
    numbers = as_numbers(positions)
    lowest = numbers.min() if positions.dtype.kind in "fiu" else 0.0
    return np.array([len(numbers), lowest, np.ptp(numbers)])


def _unit_of(step: float, array: "xr.DataArray", dim: str) -> str | None:
    """The unit of a spacing that the user gave: the coordinates', if it agrees with them."""
    with suppress(ValueError):
        coordinate_step, unit = _coordinate_step(array, dim)
        if np.isclose(step, coordinate_step, rtol=1e-3, atol=0):
            return unit
    return None


def _coordinate_step(array: "xr.DataArray", dim: str) -> Step:
    if dim not in array.coords or array.sizes[dim] == 1:
        return 1.0, None
    return axis_step(dim, axis_values(array[dim]), array[dim].attrs)


def _kilometre_steps(array: "xr.DataArray", crs: str | None) -> list[Step]:
    """The step along each axis, in kilometres on the ground for those that measure length."""
    steps = {str(dim): _coordinate_step(array, str(dim)) for dim in array.dims}
    km_per_unit = {
        dim: metres / 1000 for dim, (_, unit) in steps.items() if (metres := metres_in(unit))
    }
    km_per_unit |= _on_a_sphere(array) if crs is None else _on_the_ellipsoid(array, crs)
    angular = [
        dim
        for dim in steps
        if geographic_role(dim, array[dim].attrs) or _is_map_axis_in_degrees(array[dim])
    ]
    if not set(km_per_unit) & set(steps) or not set(angular) <= set(km_per_unit):
        raise ValueError(
            f"{option('spacing', 'km')} needs latitude and longitude coordinates, a CRS, or "
            f'coordinates whose "units" are a length, and the axes here are {array.dims}. Give the '
            "spacing as numbers, or the CRS: an ESRI grid takes it from a .prj file of the same "
            "name."
        )
    return [
        (step * km_per_unit[dim], "km") if dim in km_per_unit else (step, unit)
        for dim, (step, unit) in steps.items()
    ]


def _is_map_axis_in_degrees(axis: "xr.DataArray") -> bool:
    in_degrees = str(axis.attrs.get("units")).startswith("deg")
    return in_degrees and map_direction(str(axis.name), axis.attrs) is not None


def _on_a_sphere(array: "xr.DataArray") -> dict[str, float]:
    """The km in a degree of latitude, and in one of longitude at the grid's central latitude."""
    roles = {geographic_role(str(name), at.attrs): str(name) for name, at in array.coords.items()}
    if "latitude" not in roles:
        return {}
    latitudes = array[roles["latitude"]].values
    if np.abs(latitudes).max() > 90.001:
        raise ValueError(f"{option('spacing', 'km')} needs latitudes in degrees, from -90 to 90.")
    scales = {roles["latitude"]: KM_PER_DEGREE}
    if "longitude" in roles:
        scales[roles["longitude"]] = KM_PER_DEGREE * np.cos(np.radians(central_latitude(latitudes)))
    return scales


def _on_the_ellipsoid(array: "xr.DataArray", crs: str) -> dict[str, float]:
    """The km in one unit of each map axis, at the grid's centre.

    A transect takes its other coordinate from a scalar.
    """
    names = [name for name in (*array.dims, *array.coords) if name in array.coords]
    coords = {str(name): array[name].values for name in names}
    plane = find_plane(coords, {name: array[name].attrs for name in coords}, crs)
    if plane is None:
        return _on_a_sphere(array)
    scales = plane.ground().central_km
    if not (scales > 0).all():
        raise ValueError(
            f"{option('spacing', 'km')} needs the centre of the grid to be on the globe, and its "
            "CRS puts it off. Check the CRS, or give the spacing as numbers."
        )
    return dict(zip(plane.dims, scales.tolist(), strict=True))
