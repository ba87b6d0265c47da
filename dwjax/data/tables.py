"""Tables of places: which columns are the coordinates, and what those mean.

A text file, a DataFrame, a GeoDataFrame and a CF station file all become a `Table` first, so the
rules here are the same for each.
"""

import re
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.encoding import decoded_coordinate
from dwjax.data.geo.axes import (
    Attributes,
    direction_in_name,
    geographic_role,
    reading_of,
    role_of,
    runs_backwards,
)
from dwjax.data.geo.crs import horizontal_crs
from dwjax.data.geo.dates import is_time
from dwjax.data.geo.frame import Frame, on_a_map, read_axis
from dwjax.data.limits import CENSORED_FLAGS, sides_of
from dwjax.data.saved_errors import changed_values, saved_errors
from dwjax.data.variables import choose_variable

# Spreadsheets write a date as the number of days since this one.
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")
# Numbers in this range are a spreadsheet's dates from 1927 to 2119. A wider range would take years,
# or days of the year, for such dates.
_SERIAL_DATES = (10_000, 80_000)
# When this share of the rows repeat a place, any column that tells them apart is reported. A lower
# share would catch more forgotten coordinates, and warn of more harmless repeats.
_MANY_REPEATS = 0.2


@dataclass(frozen=True)
class Table:
    """Columns of equal length, which are parsed only when they are asked for.

    Attributes:
        columns: The raw cells under each heading.
        parse: From the headings of some coordinates and of the variable, if there is one, to their
            numbers or dates. The variable's limits, such as "<0.5", give their numbers.
        numeric: The headings of the columns that could hold the values.
        attrs: The CF attributes of any column that has some.
        crs: The CRS that the source declares, as WKT.
        rivals: The headings of other columns, of text, that may be measurements too.
    """

    columns: Mapping[str, np.ndarray]
    parse: Callable[[Sequence[str], str | None], list[np.ndarray]]
    numeric: Sequence[str]
    attrs: Mapping[str, Attributes] = field(default_factory=dict)
    crs: str | None = None
    rivals: Sequence[str] = ()

    def censored(self, heading: str) -> np.ndarray | None:
        """-1 or 1 where a column's value lies below or above its number. `None` if none does."""
        meanings = CENSORED_FLAGS["flag_meanings"]
        saved = [key for key, attrs in self.attrs.items() if attrs.get("flag_meanings") == meanings]
        return self.columns[saved[0]].astype(np.int8) if saved else sides_of(self.columns[heading])

    def exact(self, coordinates: Sequence[str], heading: str) -> np.ndarray:
        """The numbers in a column that must hold no limits."""
        if (sides := sides_of(self.columns[heading])) is not None:
            raise ValueError(
                f"{heading!r} holds {self.columns[heading][sides != 0][0]!r}, and only the values "
                "that are mapped can be limits. Give a number."
            )
        return self.parse(coordinates, heading)[-1]

    def described(self, heading: str) -> tuple[str, Attributes]:
        """A column's name and its attributes, which include any units in the heading."""
        name, attrs = name_and_units(heading)
        return name, {**direction_in_name(name), **attrs, **self.attrs.get(heading, {})}

    def with_crs(self, crs: str | None) -> "Table":
        """The table with the CRS that the user gave, which must not contradict the source's."""
        if crs is None or self.crs is None:
            return replace(self, crs=crs or self.crs)
        given, declared = horizontal_crs(crs), horizontal_crs(self.crs)
        if not given.equals(declared, ignore_axis_order=True):
            raise ValueError(
                f"The source is in {declared.name}, and {option('crs')} is {given.name}. Leave "
                f"{option('crs')} out. To convert the points or correct their CRS, use GeoPandas's "
                "`to_crs` or `set_crs`."
            )
        return self


class Located(NamedTuple):
    """A table's coordinates and values.

    Attributes:
        rows: The coordinates.
        frame: What they mean.
        values: The variable's values, or NaN if no variable was asked for.
        name: The variable's name.
        units: The variable's units.
        doubts: Reasons to doubt the reading.
        errors: The sd of each value's known error, if the table has them.
        censored: As in `Points`.
    """

    rows: np.ndarray
    frame: Frame
    values: np.ndarray
    name: str | None
    units: str | None
    doubts: list[str]
    errors: np.ndarray | None = None
    censored: np.ndarray | None = None


def is_data_frame(source: object) -> bool:
    """Whether this is a DataFrame, found without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame)


def name_and_units(heading: str) -> tuple[str, dict[str, str]]:
    """Split a heading such as "depth (m)" into a name and attributes."""
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", heading)
    return (match[1], {"units": match[2]}) if match else (heading, {})


def coordinate_headings(
    described: Mapping[str, tuple[str, Attributes]], crs: str | None = None
) -> list[str]:
    """The headings of x, y and time, in that order, as far as names and attributes show them.

    A name that is less than customary counts only for x and y, and only if both are there. Given
    both a projected and a geographic pair, the CRS chooses, or else the plainer or the earlier.
    """
    readings = {
        heading: reading
        for heading, column in described.items()
        if (reading := reading_of(*column))
    }

    def best(*kinds: str) -> list[str]:
        doubts = {h: reading.doubt for h, reading in readings.items() if reading.kind in kinds}
        return [heading for heading in doubts if doubts[heading] == min(doubts.values())]

    def customary(*kinds: str) -> list[str]:
        return [heading for heading in best(*kinds) if readings[heading].doubt == 0][:1]

    def rank(pair: tuple[list[str], list[str]]) -> tuple[bool, int, int]:
        first = readings[pair[0][0]]
        misfit = crs is not None and horizontal_crs(crs).is_geographic != (first.kind != "x")
        return misfit, first.doubt, list(readings).index(pair[0][0])

    pairs = [(best(x), best(y)) for x, y in (("x", "y"), ("longitude", "latitude"))]
    if not (pairs := [pair for pair in pairs if all(pair)]):
        return customary("x", "longitude") + customary("y", "latitude") + customary("time")
    xs, ys = min(pairs, key=rank)
    ambiguous = (side for side in (xs, ys) if len(side) > 1 and readings[side[0]].doubt)
    if rivals := next(ambiguous, None):
        raise ValueError(
            f"The columns {' and '.join(map(repr, rivals))} could each be the coordinate. Say "
            f"which place each row, as in {as_coordinates([xs[0], ys[0]])}."
        )
    return [xs[0], ys[0], *customary("time")]


def as_coordinates(headings: Sequence[str]) -> str:
    """How to say that these columns place each row."""
    flag = shlex.quote(",".join(headings))
    return remedy(f"coordinates={list(headings)!r}", shell=f"--coordinates {flag}")


def find_heading(choices: Sequence[str], wanted: str | int | None, advice: str) -> str:
    """The heading that the user means, who may give it in any case and without its units."""
    if wanted is not None and wanted not in choices:
        alike = [c for c in choices if name_and_units(c)[0].casefold() == str(wanted).casefold()]
        wanted = alike[0] if len(alike) == 1 else wanted
    return choose_variable(choices, wanted, advice)


def decoded_column(
    name: str, values: np.ndarray, attrs: Attributes
) -> tuple[np.ndarray, list[str]]:
    """A coordinate with the numbers that stand for dates as dates, and any doubts about it."""
    if values.dtype.kind not in "fiu":
        return values, []
    if " since " in str(attrs.get("units")):
        import xarray as xr

        return decoded_coordinate(xr.Variable("row", values, attrs)).values, []
    is_serial = np.all((values > _SERIAL_DATES[0]) & (values < _SERIAL_DATES[1]))
    if is_serial and "date" in name.casefold() and "units" not in attrs:
        dates = _SPREADSHEET_EPOCH + np.rint(values * 86400.0).astype("timedelta64[s]")
        return dates, [
            f"The numbers in {name!r} were read as a spreadsheet's dates, so that {values[0]:g} is "
            f"{dates[0].astype('datetime64[D]')}. If they count from another day, say which in "
            f'the heading, as in "{name} (days since 1970-01-01)".'
        ]
    if runs_backwards(name, attrs) and np.all(values < 0):
        return values, [
            f"{name!r} counts degrees west or south, so its negative numbers were read as east or "
            "north. If they carry the usual sign already, take the direction out of the heading."
        ]
    return values, []


def read_places(
    table: Table,
    headings: Sequence[str],
    variable: str | None = None,
    geographic: bool | None = None,
) -> Located:
    """The places in these columns, in this order unless they lie on the sphere.

    They lie on it if `geographic` says so, or by default if they are longitudes and latitudes.
    Longitude and latitude then come first.
    """
    parsed = table.parse(headings, variable)
    axes, columns, doubts = [], [], []
    for heading, values in zip(headings, parsed, strict=False):
        name, attrs = table.described(heading)
        values, column_doubts = decoded_column(name, values, attrs)
        axis, numbers = read_axis(name, values, attrs)
        axes.append(axis)
        columns.append(numbers)
        doubts += column_doubts
    frame = on_a_map(Frame(tuple(axes)), table.crs, geographic=bool(geographic))
    if geographic or (geographic is None and frame.in_degrees):
        order = list(dict.fromkeys([*frame.map_columns, *range(len(axes))]))
        frame = replace(frame, axes=tuple(frame.axes[i] for i in order), geographic=True)
        columns = [columns[i] for i in order]
    rows = np.column_stack(columns)
    if variable is None:
        return Located(rows, frame, np.full(len(rows), np.nan), None, None, doubts)
    name, attrs = table.described(variable)
    units = str(attrs.get("units", "")) or None
    return Located(rows, frame, parsed[-1], name, units, doubts, None, table.censored(variable))


def read_variable(
    table: Table,
    variable: str | int | None = None,
    coordinates: Sequence[str] | None = None,
    geographic: bool | None = None,
    errors: str | int | None = None,
) -> Located:
    """One variable with its places. Names settle which columns those are, unless they are given.

    `errors` names the column of its known errors. By default only saved ones are looked for.
    """
    headings = [heading for heading in table.columns if heading]
    if errors is not None:
        headings.remove(errors := find_heading(headings, errors, "with `errors`"))
    if coordinates:
        given = [coordinates] if isinstance(coordinates, str) else coordinates
        chosen = [find_heading(headings, name, f"for {option('coordinates')}") for name in given]
    else:
        others = {h: table.described(h) for h in headings if h != variable}
        if not (chosen := coordinate_headings(others, table.crs)):
            raise ValueError(
                f"None of the columns ({', '.join(map(repr, headings[:8]))}) is named as a "
                f"coordinate. Say which place each row, as in {as_coordinates(headings[:2])}."
            )
    choices = [h for h in (table.numeric if variable is None else headings) if h not in chosen]
    heading = find_heading(
        [h for h in choices if h != errors], variable, f"with {option('variable')}"
    )
    located = read_places(table, chosen, heading, geographic)
    if variable is None and (rivals := [h for h in table.rivals if h not in (*chosen, errors)]):
        located.doubts.append(
            f"The values were taken from {heading!r}, though {rivals[0]!r} holds numbers too, as "
            f"text. Say which is meant, with {option('variable')}."
        )
    if errors is None and (errors := saved_errors(heading, table.attrs)):
        located.doubts.extend(changed_values(located.values, table.attrs[errors]))
    if isinstance(errors, str):
        located.doubts.extend(unlike_units(located.units, table.described(errors)[1].get("units")))
        located = located._replace(errors=table.exact(chosen, errors))
    if coordinates:
        return located
    unused = [h for h in headings if h not in (*chosen, heading, errors)]
    doubts = _forgotten_coordinate(table, located.rows, chosen, unused) + _half_a_map(located.frame)
    return located._replace(doubts=located.doubts + doubts)


def unlike_units(of_values: object, of_errors: object) -> list[str]:
    """A warning if values and their errors declare different units."""
    if not (of_values and of_errors) or of_values == of_errors:
        return []
    return [
        f"The values are in {of_values!r} and their errors in {of_errors!r}. The errors were taken "
        "as sds in the units of the values. If they are variances or percentages, convert them."
    ]


def headings_for(table: Table, data: Frame) -> list[str]:
    """The columns of a table of targets that give the data's coordinates, in the table's order."""
    described = {heading: table.described(heading) for heading in table.columns}
    if len(described) <= len(data.axes):
        return list(described)
    names = {axis.name.casefold() for axis in data.axes if axis.name}
    roles = {
        heading: "time" if is_time(table.columns[heading]) else role_of(*described[heading])
        for heading in described
    }
    chosen = [heading for heading, (name, _) in described.items() if name.casefold() in names]
    if len([heading for heading in chosen if roles[heading] in ("x", "y")]) == 1 < len(data.axes):
        chosen = [heading for heading in chosen if roles[heading] not in ("x", "y")]
    wanted = {axis.role for axis in data.axes}
    for heading in coordinate_headings(described, table.crs):
        is_new = roles[heading] not in map(roles.get, chosen)
        if is_new and wanted & {roles[heading], None} and len(chosen) < len(data.axes):
            chosen.append(heading)
    for role in wanted - {None, "x", "y"} - set(map(roles.get, chosen)):
        rivals = [heading for heading in described if roles[heading] == role]
        chosen += rivals if len(rivals) == 1 else []
    if len(chosen) != len(data.axes):
        raise ValueError(
            f"The data have the coordinates {data.describe()}, and the names of the columns "
            f"({', '.join(map(repr, list(described)[:8]))}) do not show which those are. Give "
            "them the data's names, and leave out the others."
        )
    return [heading for heading in described if heading in chosen]


def _half_a_map(frame: Frame) -> list[str]:
    """A warning if only one of a map's two coordinates was found. A plain x may be a transect."""
    alone = [axis.name or "" for axis in frame.axes if axis.role in ("x", "y")]
    if len(alone) != 1 or alone[0].casefold() == "x":
        return []
    return [
        f"No column is named as the partner of {alone[0]!r}, so the points lie on a line. If they "
        f"are on a map, list both columns in {option('coordinates')}."
    ]


def _forgotten_coordinate(
    table: Table, rows: np.ndarray, chosen: list[str], unused: list[str]
) -> list[str]:
    """A warning if a column that is not a coordinate tells apart the rows at one place.

    Any second measurement tells a few repeats apart, so a column that is not named as a time, a
    height or a depth is reported only if many of the rows are repeats.
    """
    places, index = np.unique(rows, axis=0, return_inverse=True)
    if not (repeats := len(rows) - len(places)):
        return []
    distinguishing = [
        heading
        for heading in unused
        if len(set(zip(index.ravel(), map(str, table.columns[heading]), strict=True))) > len(places)
    ]
    named = [
        heading
        for heading in distinguishing
        if role_of(*table.described(heading)) or is_time(table.columns[heading])
        if not geographic_role(*table.described(heading))
    ]
    many_repeat = repeats >= _MANY_REPEATS * len(rows)
    if not (listed := named or (distinguishing[:3] if many_repeat else [])):
        return []
    return [
        f"{repeats:,} of the {len(rows):,} rows repeat a place, and differ in "
        f"{' and '.join(map(repr, listed))}, which is not among the coordinates. Their differences "
        "will be taken for noise. If they are not, keep the rows of one such value, or pass "
        f"{as_coordinates([*chosen, listed[0]])}. If they are, pass {as_coordinates(chosen)}."
    ]
