"""Which way each axis runs on a map, by its CF attributes or its name."""

import re
from collections.abc import Hashable, Iterable, Mapping

Attributes = Mapping[str, object]

_GEOGRAPHIC = {
    "latitude": (("lat", "lats", "latitude"), ("north", "n")),
    "longitude": (("lon", "lons", "long", "lng", "longitude"), ("east", "e")),
}
# The customary names and the standard names of each direction.
_DIRECTIONS = {
    "Y": ("y", "northing", "rlat", "projection_y_coordinate", "grid_latitude"),
    "X": ("x", "easting", "rlon", "projection_x_coordinate", "grid_longitude"),
}
_CF_GEOGRAPHIC = {"latitude": ("Y", "degrees_north"), "longitude": ("X", "degrees_east")}


def geographic_role(dim: str, attrs: Attributes) -> str | None:
    """Whether an axis is the true "latitude", the true "longitude" or neither."""
    units, standard_name = str(attrs.get("units", "")).lower(), str(attrs.get("standard_name"))
    if units and not units.startswith(("deg", "°")):
        return None
    if standard_name.startswith(("grid_", "projection_")):
        return None
    direction = units.removeprefix("degree").removeprefix("s").strip("_ °")
    for role, (names, directions) in _GEOGRAPHIC.items():
        if direction in directions or standard_name == role or dim.lower() in names:
            return role
    return None


def map_direction(dim: str, attrs: Attributes) -> str | None:
    """Whether an axis is a map's "Y", its "X" or neither."""
    if role := geographic_role(dim, attrs):
        return _CF_GEOGRAPHIC[role][0]
    for name in map(str, (attrs.get("standard_name"), attrs.get("axis"), dim)):
        for direction, names in _DIRECTIONS.items():
            if name.lower() in names:
                return direction
    return None


def map_axes(axes: Mapping[str, Attributes]) -> dict[str, str]:
    """The name of the first axis that runs in each direction, "Y" and "X", if one does."""
    directions = ((map_direction(dim, attrs), dim) for dim, attrs in reversed(list(axes.items())))
    return {direction: dim for direction, dim in directions if direction}


def with_cf_attributes(dim: str, attrs: Attributes) -> dict[str, object]:
    """The attributes, and those by which other programs know what the axis's name says here."""
    if role := geographic_role(dim, attrs):
        direction, units = _CF_GEOGRAPHIC[role]
        return {**attrs, "standard_name": role, "units": units, "axis": direction}
    found = map_direction(dim, attrs)
    return {**attrs, "axis": found} if found else dict(attrs)


def are_placeholders(dims: Iterable[Hashable]) -> bool:
    """Whether these are the names that the axes of a bare array or matrix are given."""
    return all(re.fullmatch(r"dim_\d+|row|column", str(dim)) for dim in dims)
