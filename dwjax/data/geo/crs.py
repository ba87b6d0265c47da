"""The coordinate reference system, to and from CF's grid mapping. It is held as WKT."""

import json
import re
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

from dwjax._runtime.flags import option
from dwjax.data.geo.axes import Attributes, geographic_role, map_axes, map_direction
from dwjax.data.geo.coordinates import metres_in, unit_of

if TYPE_CHECKING:
    import pyproj
    import xarray as xr

GRID_MAPPING = "spatial_ref"  # rioxarray's name for the variable that holds the CRS

# The attributes in which files give a CRS as text, in the order in which they are tried.
_TEXT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "crs")
# These are tried too, but only where there is no CF grid mapping.
_LAST_RESORTS = ("proj4", "proj4text", "proj4string", "proj4_params", "epsg_code")
_FALSE_ORIGIN = {"false_easting", "false_northing"}
_IGNORED = "The field has no CRS, so its outputs have none, and map units are taken as true."

# GDAL's order: the first corner's x, the cell's width, 0, the corner's y, 0, the cell's height.
Transform = tuple[float, ...]


@lru_cache(maxsize=32)
def parse_crs(text: str) -> "pyproj.CRS":
    """The CRS from WKT, a PROJ string or a code."""
    import pyproj

    # Older files write "+init=epsg:4326", for which pyproj has a FutureWarning.
    old_style = re.fullmatch(r"\s*\+init=(\w+:\d+)(\s+\+(no_defs|type=crs))*\s*", text)
    return pyproj.CRS.from_user_input(old_style[1] if old_style else text)


def as_wkt(crs: object) -> str | None:
    """The WKT of whatever pyproj takes for a CRS, such as 32633 or "EPSG:32633"."""
    if crs is None:
        return None
    import pyproj

    try:
        parsed = parse_crs(crs) if isinstance(crs, str) else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"{option('crs')} cannot be read ({str(error)[:200]}). Give a code such as "
            '"EPSG:32633", WKT or a PROJ string.'
        ) from error
    return parsed.to_wkt()


def horizontal_crs(wkt: str) -> "pyproj.CRS":
    """The CRS without its heights, and without any shift to another datum."""
    crs = parse_crs(wkt)
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs or crs
    return crs


def is_in_degrees(wkt: str | None) -> bool:
    """Whether a CRS's coordinates are the true longitude and latitude, in degrees."""
    return geographic_role("x", with_crs_attributes("x", {}, wkt)) is not None


def crs_attributes(array: "xr.DataArray") -> dict[str, object]:
    """The attributes of an array that hold its CRS, or name the variable that does."""
    attrs = {key: array.attrs[key] for key in _TEXT_KEYS if key in array.attrs}
    return attrs | ({"grid_mapping": name} if (name := _mapping_name(array)) else {})


def with_grid_mapping(dataset: "xr.Dataset", name: Hashable) -> "xr.DataArray":
    """A variable, with the one that describes its CRS as a scalar coordinate."""
    array = dataset[name]
    mapping = _mapping_name(array) or next(
        (key for key in (GRID_MAPPING, "crs") if key in dataset.variables and key != name), None
    )
    if mapping not in dataset.variables or mapping in array.dims:
        return array
    array = array.assign_coords({mapping: ((), 0, dataset[mapping].attrs)})
    return array.assign_attrs(grid_mapping=mapping)


def grid_mapping(wkt: str, transform: Transform | None, unit: str | None) -> dict[str, object]:
    """The attributes from which CF readers, GDAL and rioxarray place coordinates in this unit."""
    # CF has no skew angle for an oblique Mercator, and pyproj warns of the loss. The WKT has it.
    attrs = {} if "skew" in wkt.lower() else parse_crs(wkt).to_cf()
    if (metres := metres_in(unit)) and (scale := crs_units_in(unit, wkt)) != 1:
        # GDAL takes the coordinates to be in the unit of the WKT.
        record = horizontal_crs(wkt).to_json_dict()
        record.pop("id", None)
        for axis in record["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
        wkt, transform = parse_crs(json.dumps(record)).to_wkt(), None
        attrs |= {key: attrs[key] / scale for key in _FALSE_ORIGIN & set(attrs)}
    attrs |= {"crs_wkt": wkt, "spatial_ref": wkt}
    return attrs | ({"GeoTransform": " ".join(map(repr, transform))} if transform else {})


def crs_units_in(unit: str | None, wkt: str) -> float:
    """How many of the CRS's units make one of the coordinates'."""
    crs, metres = horizontal_crs(wkt), metres_in(unit)
    if crs.is_geographic:
        return 1.0
    if unit in ("rad", "radian", "radians"):  # a geostationary satellite's scanning angles
        metres = crs.to_cf().get("perspective_point_height")
    scale = metres / crs.axis_info[0].unit_conversion_factor if metres else 1.0
    # Files say "feet" for either foot, and the CRS knows which.
    return 1.0 if abs(scale - 1) < 1e-5 else scale


def find_crs(
    array: "xr.DataArray", axes: Mapping[str, Attributes] | None = None
) -> tuple[str | None, list[str]]:
    """The CRS that an array declares, and the reason if that cannot be used.

    `axes` has the attributes of the coordinates, if they are not those of the array's axes.
    """
    axes = axes or {str(dim): array[dim].attrs for dim in array.dims if dim in array.coords}
    name, attrs = _mapping_name(array), _mapping_attributes(array)
    true_degrees = any(geographic_role(*axis) for axis in axes.items())
    if not set(attrs) - {"GeoTransform"}:
        if name is None or true_degrees:
            return None, []
        return None, [
            f"The CRS is in the variable {name!r}, which did not come with this array. {_IGNORED} "
            'Pass the Dataset, or open it with decode_coords="all".'
        ]
    from pyproj.exceptions import CRSError

    directions = map_axes(axes)
    units = [unit_of(axes[dim]) for dim in directions.values()]
    try:
        wkt = _declared_wkt(attrs, metres_in(units[0]) if units else None)
    except (CRSError, KeyError, ValueError, TypeError) as error:
        problem = f"The CRS cannot be read ({str(error)[:200]})."
    else:
        if not directions:
            problem = "There is a CRS, but no x and y coordinates for it to place."
            if array.ndim < 2:
                return None, []
        elif any(map(metres_in, units)) if horizontal_crs(wkt).is_geographic else true_degrees:
            problem = f"The CRS, {parse_crs(wkt).name}, does not fit the coordinates' units."
        else:
            return wkt, []
    return None, [f"{problem} {_IGNORED} Correct it, as with rioxarray's `write_crs`."]


def declared_transform(array: "xr.DataArray") -> Transform | None:
    """GDAL's transform, if the array carries one. Cutting the array may have left it stale."""
    try:
        return tuple(map(float, str(_mapping_attributes(array)["GeoTransform"]).split()))
    except (KeyError, ValueError):
        return None


def with_crs_attributes(dim: str, attrs: Attributes, wkt: str | None) -> dict[str, object]:
    """An axis's attributes, with the units and standard name that the CRS implies."""
    direction = map_direction(dim, attrs)
    if wkt is None or direction is None:
        return dict(attrs)
    crs, north = horizontal_crs(wkt), direction == "Y"
    unit = crs.axis_info[0]
    if not crs.is_geographic:
        known = metres_in(unit.unit_name)
        name = f"projection_{direction.lower()}_coordinate"
        units = unit.unit_name if known else f"{unit.unit_conversion_factor!r} metre"
        units = {"metre": "m", "US survey foot": "US_survey_foot"}.get(units, units)
        return {"standard_name": name, "units": units, "axis": direction, **attrs}
    name = "latitude" if north else "longitude"
    if crs.is_derived:  # a rotated pole, whatever the axes are called
        return {**attrs, "standard_name": f"grid_{name}", "units": "degrees", "axis": direction}
    units = f"degrees_{'north' if north else 'east'}"
    units = units if unit.unit_name.lower().startswith("deg") else unit.unit_name
    return {"standard_name": name, "units": units, "axis": direction, **attrs}


def _mapping_name(array: "xr.DataArray") -> str | None:
    """The name of the variable that holds an array's CRS, if the array gives one."""
    text = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", ""))).strip()
    # CF's long form lists several, as in "osgb: x y wgs84: lat lon".
    for name, coordinates in re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", text):
        if set(coordinates.split()) & set(array.dims):
            return str(name)
    return text or None


def _mapping_attributes(array: "xr.DataArray") -> Attributes:
    """The attributes that describe an array's CRS, from a scalar coordinate or from the array."""
    for name in _mapping_name(array), GRID_MAPPING, "crs":
        if name in array.coords and array[name].attrs and name not in array.dims:
            return array[name].attrs
    return {key: array.attrs[key] for key in _TEXT_KEYS if key in array.attrs}


def _declared_wkt(attrs: Attributes, metres: float | None) -> str:
    """The CRS that these attributes declare. `metres` is the length of the coordinates' unit."""
    import pyproj

    keys = _TEXT_KEYS if "grid_mapping_name" in attrs else (*_TEXT_KEYS, *_LAST_RESORTS)
    texts = (str(attrs.get(key, "")).strip() for key in keys)
    if text := next(filter(None, texts), None):
        return parse_crs(text).to_wkt()
    parameters = dict(attrs)
    for key in _FALSE_ORIGIN & set(attrs):
        # CF gives these in the coordinates' unit, and pyproj takes them for metres.
        parameters[key] = float(str(attrs[key])) * (metres or 1)
    return pyproj.CRS.from_cf(parameters).to_wkt()
