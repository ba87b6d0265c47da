"""What a coordinate measures, judged by its CF attributes or by its name."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Literal, NamedTuple

Attributes = Mapping[str, object]
Role = Literal["x", "y", "height", "depth", "time"]

# The words that name each kind of coordinate. A heading that is one of the first group and nothing
# else is surely a coordinate. Those of the second group often name something else.
_WORDS = {
    "longitude": ("lon long lng longitude", "lons longitud"),
    "latitude": ("lat latitude", "lats latitud"),
    "x": ("x easting", "xc east eastings westeast rlon xcoord xloc xpos utmx utme xutm"),
    "y": ("y northing", "yc north northings southnorth rlat ycoord yloc ypos utmy utmn yutm"),
    "time": ("time date datetime timestamp", "t year yr month day doy hour days"),
    "height": ("", "z height elevation elev altitude alt level"),
    "depth": ("", "depth"),
}
# These name a coordinate beside any other word, as in "dec_lat_va". "long" and "x" do not.
_DISTINCTIVE = {
    "lon",
    "lng",
    "longitude",
    "lat",
    "latitude",
    "easting",
    "northing",
    "date",
    "depth",
}
# These words add nothing to a name, so that "station_lat_dd" is read as "lat".
_FILLERS = re.compile(
    r"dd|deg|degrees?|dec|decimal|va|wgs|nad|utm|gps|station|stn|site|well|sample|obs|point|coords?"
    r"|coordinate|cent(er|re|roid)|loc|pos|m|km|ft|utc"
)
# A name with one of these words describes a coordinate, as "lat_error" does, and is not one.
_DERIVED = re.compile(r"err|error|sd|std|unc|uncertainty|accuracy|min|max|bnds|bounds|idx|index|id")
# Beside these words, a longitude or a latitude is about a rotated pole, and is a plain x or y.
_ROTATED = {"rot", "rotated", "grid"}
_IN_DEGREES = re.compile(r"deg|°|^(dd|wgs ?84|[nsew]|north|south|east|west)$")
_HEMISPHERES = {"latitude": ("north", "south"), "longitude": ("east", "west")}
_STANDARD_NAMES = {
    **{f"projection_{kind}_coordinate": kind for kind in "xy"},
    **{"grid_longitude": "x", "grid_latitude": "y", "altitude": "height"},
    **{kind: kind for kind in ("longitude", "latitude", "time", "height", "depth")},
}
_CF_AXES = {"X": "x", "Y": "y", "Z": "height", "T": "time"}


class Reading(NamedTuple):
    """What a name and its attributes say.

    Attributes:
        kind: A role, or "longitude" or "latitude" for the true ones, in degrees.
        doubt: 0 for a customary name or a CF attribute, 1 for a variant such as "LAT_DD", and 2 for
            a name that merely includes the word, such as "start_latitude", or for units alone.
    """

    kind: str
    doubt: int


def reading_of(name: str, attrs: Attributes) -> Reading | None:
    """The kind of coordinate that this is, if it looks like one. Attributes outrank the name."""
    units, by_name = str(attrs.get("units", "")).lower(), _reading_of_name(name)
    declared = _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    if declared is None and units.startswith(("deg", "°")):
        declared = next((k for k, pair in _HEMISPHERES.items() if _says(units, *pair)), None)
        if declared and by_name is None:  # A bearing may be in "degrees from north" too.
            return Reading(declared, 2)
    if declared is None and not (by_name and by_name.kind in (*_HEMISPHERES, "depth")):
        declared = _CF_AXES.get(str(attrs.get("axis")).upper())
    reading = Reading(declared, 0) if declared else by_name
    if reading and reading.kind in _HEMISPHERES and units and not _IN_DEGREES.search(units):
        return reading._replace(kind="x" if reading.kind == "longitude" else "y")
    if reading and reading.kind == "height" and attrs.get("positive") == "down":
        return reading._replace(kind="depth")
    return reading or (Reading("time", 1) if " since " in units else None)


def role_of(name: str, attrs: Attributes) -> Role | None:
    """The part that a coordinate plays. A longitude is an x, and a latitude a y."""
    kind = (reading := reading_of(name, attrs)) and reading.kind
    return {"longitude": "x", "latitude": "y"}.get(kind, kind)  # type: ignore[arg-type, return-value]


def geographic_role(dim: str, attrs: Attributes) -> str | None:
    """Whether an axis is the true "latitude", the true "longitude" or neither."""
    reading = reading_of(dim, attrs)
    return reading.kind if reading and reading.kind in _HEMISPHERES else None


def runs_backwards(name: str, attrs: Attributes) -> bool:
    """Whether the units are degrees west or south, whose sign is opposite to the usual one."""
    role = geographic_role(name, attrs)
    return role is not None and _says(str(attrs.get("units", "")), _HEMISPHERES[role][1])


def direction_in_name(name: str) -> dict[str, str]:
    """The units that a heading such as "lon_W" implies, if it names the west or the south.

    This is not for a grid's axes, where such a name means the western edges of the cells.
    """
    role = geographic_role(name, {})
    backwards = _HEMISPHERES[role][1] if role else None
    return {"units": f"degrees_{backwards}"} if backwards and _says(name, backwards) else {}


def unit_in_name(name: str) -> str | None:
    """The unit of length that ends a name such as "easting_m"."""
    words = _words(name)
    return words[-1] if len(words) > 1 and words[-1] in ("m", "km", "ft") else None


def map_direction(dim: str, attrs: Attributes) -> str | None:
    """Whether an axis is a map's "Y", its "X" or neither."""
    role = role_of(dim, attrs)
    return role.upper() if role in ("x", "y") else None


def map_axes(axes: Mapping[str, Attributes]) -> dict[str, str]:
    """The name of the first axis that runs in each direction, "Y" and "X", if one does."""
    directions = ((map_direction(dim, attrs), dim) for dim, attrs in reversed(list(axes.items())))
    return {direction: dim for direction, dim in directions if direction}


def with_cf_attributes(dim: str, attrs: Attributes) -> dict[str, object]:
    """The attributes, with those that tell other programs what the axis's name has told us."""
    described = dict(attrs)
    if role := geographic_role(dim, attrs):
        described |= {"standard_name": role, "units": f"degrees_{_HEMISPHERES[role][0]}"}
    return described | ({"axis": direction} if (direction := map_direction(dim, attrs)) else {})


def are_placeholders(dims: Iterable[Hashable]) -> bool:
    """Whether these are the names that we give to axes and columns which came without any."""
    return all(re.fullmatch(r"((dim|coordinate)_)?\d+|row|column", str(dim)) for dim in dims)


def _reading_of_name(name: str) -> Reading | None:
    """The kind of coordinate that a name alone suggests, if it suggests one."""
    words = _words(name)
    if any(map(_DERIVED.fullmatch, words)):
        return None
    core = [word for word in words if not _FILLERS.fullmatch(word)]
    for kind, (customary, variants) in _WORDS.items():
        known = {*customary.split(), *variants.split()}
        if name.lower() in customary.split():
            return Reading(kind, 0)
        if known & {"".join(words), "".join(core)}:
            return Reading(kind, 1)
    for kind, (customary, variants) in _WORDS.items():
        if _DISTINCTIVE & set(words) & {*customary.split(), *variants.split()}:
            rotated = {"longitude": "x", "latitude": "y"} if _ROTATED & set(words) else {}
            return Reading(rotated.get(kind, kind), 2)
    return None


def _words(text: str) -> list[str]:
    """The words of "LAT_DD", "decimalLatitude" or "lat.deg", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _says(text: str, *directions: str) -> bool:
    """Whether the text names one of these directions, in full or by its initial."""
    words = {re.sub(r"^deg(rees?)?", "", word) for word in _words(text)}
    return any({direction, direction[0]} & words for direction in directions)
