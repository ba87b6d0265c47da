"""What the columns of a set of coordinates mean: a role and a unit each, and a CRS or calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.geo.axes import (
    Attributes,
    Role,
    are_placeholders,
    geographic_role,
    role_of,
    runs_backwards,
    unit_in_name,
)
from dwjax.data.geo.coordinates import metres_in, unit_of
from dwjax.data.geo.crs import horizontal_crs, parse_crs, with_crs_attributes
from dwjax.data.geo.dates import in_days, is_time

DEGREES = {"x": "degrees_east", "y": "degrees_north"}

_IN_DEGREES = {"degrees_east": "longitude", "degrees_north": "latitude"}
# A prediction's own variables and axes have these names, so no coordinate may.
_RESERVED = ("point", "draw", "draws", "mean", "sd", "observed", "geometry")
_CF_AXES = {"x": "X", "y": "Y", "height": "Z", "depth": "Z", "time": "T"}
# One count must be this many times another to be evidence of which column is time. A larger ratio
# would be wrong in silence less often, and warn more often.
_CLEAR_RATIO = 2


class Axis(NamedTuple):
    """One coordinate. Each attribute is None if it is not known.

    Attributes:
        name: What the user called it.
        role: "x", "y", "height", "depth" or "time".
        unit: Its unit. True longitudes and latitudes have the units in `DEGREES`.
        calendar: For dates, which are held as days since 1970, the CF name of their calendar.
    """

    name: str | None = None
    role: Role | None = None
    unit: str | None = None
    calendar: str | None = None

    @property
    def is_anonymous(self) -> bool:
        """Whether only its position among the columns says what it is."""
        return self.name is None and self.role is None


@dataclass(frozen=True)
class Frame:
    """The meaning of the columns of some coordinates.

    Attributes:
        axes: One for each column.
        crs: The coordinate reference system of x and y, as WKT.
        geographic: Whether distances are chords on the sphere. The first two columns are then
            longitude and latitude.
        time_first: Whether a kernel's lags have time first, as `Gneiting` and `Advected` need.
            Otherwise they follow the columns.
    """

    axes: tuple[Axis, ...]
    crs: str | None = None
    geographic: bool = False
    time_first: bool = False

    def column(self, role: Role) -> int | None:
        """The first column that has this role, if any does."""
        return next((i for i, axis in enumerate(self.axes) if axis.role == role), None)

    @property
    def map_columns(self) -> list[int]:
        """The columns of x and y, or none unless both are there."""
        x, y = self.column("x"), self.column("y")
        return [] if x is None or y is None else [x, y]

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are the true longitude and latitude."""
        return [self.axes[i].unit for i in self.map_columns] == list(DEGREES.values())

    @property
    def lag_order(self) -> list[int]:
        """The columns, in the order in which a kernel sees them."""
        first = self.column("time") if self.time_first else None
        return sorted(range(len(self.axes)), key=lambda column: column != first)

    @property
    def lag_axes(self) -> tuple[Axis, ...]:
        """The axes of a kernel's lags. On the sphere, longitude and latitude make one."""
        axes = [self.axes[column] for column in self.lag_order]
        if self.geographic:
            axes[:2] = [Axis("distance", None, "km")]
        return tuple(a._replace(unit="degrees") if a.unit in DEGREES.values() else a for a in axes)

    @property
    def names(self) -> list[str]:
        """A distinct name for each column, which differs from those of a prediction's variables."""
        names: list[str] = []
        for column, axis in enumerate(self.axes):
            name = axis.name or (axis.role if axis.unit else None) or f"coordinate_{column}"
            name = _IN_DEGREES.get(axis.unit or "", name)
            while name in (*names, *_RESERVED):
                name += "_"
            names.append(name)
        return names

    def with_role(self, column: int, role: Role) -> "Frame":
        """The frame with this role for one column."""
        axes = list(self.axes)
        axes[column] = axes[column]._replace(role=role)
        return replace(self, axes=tuple(axes))

    def describe(self) -> str:
        """The columns, for a message."""
        names = (axis.name or axis.role or f"column {i}" for i, axis in enumerate(self.axes))
        return f"({', '.join(names)})"


def read_axis(name: str, values: np.ndarray, attrs: Attributes) -> tuple[Axis, np.ndarray]:
    """What a decoded coordinate means, and its values as numbers in that sense."""
    given_name = None if are_placeholders([name]) else name
    if is_time(values):
        days, calendar = in_days(values)
        return Axis(given_name, "time", "days", calendar), days
    role, numbers = role_of(name, attrs), np.asarray(values, float)
    if role and geographic_role(name, attrs):
        sign = -1 if runs_backwards(name, attrs) else 1
        return Axis(given_name, role, DEGREES[role]), sign * numbers
    # "months since 1960" could not be decoded, and its numbers compare only with the same origin.
    declared = str(attrs.get("units", ""))
    unit = declared if " since " in declared else unit_of(attrs) or unit_in_name(name)
    return Axis(given_name, role, unit), numbers


def cf_attributes(axis: Axis, crs: str | None) -> dict[str, object]:
    """The attributes from which other programs, and `read_axis`, know what a column means."""
    attrs: dict[str, object] = {"axis": _CF_AXES[axis.role]} if axis.role else {}
    if axis.calendar:  # xarray adds the units and the calendar as it writes the dates
        return attrs | {"standard_name": "time"}
    if axis.unit in _IN_DEGREES:
        return attrs | {"standard_name": _IN_DEGREES[axis.unit], "units": axis.unit}
    if axis.role == "depth":
        attrs["positive"] = "down"
    if axis.unit:
        attrs["units"] = {"US survey ft": "US_survey_foot"}.get(axis.unit, axis.unit)
    return with_crs_attributes("", attrs, crs)


def on_a_map(frame: Frame, crs: str | None, geographic: bool) -> Frame:
    """The frame of points that have this CRS or lie on the sphere, with the units that follow.

    Unless names say which columns are x and y, they are the first two that have no role.
    """
    if crs is None and not geographic:
        return frame
    for role in ("x", "y"):
        spare = [column for column, axis in enumerate(frame.axes) if axis.role is None]
        if frame.column(role) is None and spare:
            frame = frame.with_role(spare[0], role)
    if not frame.map_columns:
        raise ValueError(
            f"Points on a map need an x and a y, and the coordinates are {frame.describe()}."
        )
    axes = list(frame.axes)
    for column, role in zip(frame.map_columns, DEGREES, strict=True):
        implied: Mapping[str, object] = with_crs_attributes(role, {}, crs)
        unit = DEGREES[role] if crs is None else unit_of(implied)
        declared = axes[column].unit
        in_degrees = geographic or declared in DEGREES.values()
        if crs is not None and (
            metres_in(declared) if horizontal_crs(crs).is_geographic else in_degrees
        ):
            raise ValueError(
                f"The CRS, {parse_crs(crs).name}, does not fit the coordinates {frame.describe()}, "
                f"which are in {'degrees' if in_degrees else declared}. {option('crs')} names the "
                "system that they are in already."
            )
        axes[column] = axes[column]._replace(unit=declared if metres_in(declared) and crs else unit)
    return replace(frame, axes=tuple(axes), crs=crs, geographic=geographic)


def find_time_column(rows: np.ndarray, frame: Frame) -> tuple[int, bool]:
    """The column that is time, where names do not say, and whether there is clear evidence for it.

    It is the first or the last column that has no role. Time comes last in a bare array, but first
    in the lags of `Gneiting` and `Advected`, so users write both orders.

    Observations tend to share dates, or places, or both. So the right split of the columns into a
    date and a place gives the smaller table of dates by places. Where neither table is clearly
    smaller, the first column is taken.
    """
    spare = [column for column, axis in enumerate(frame.axes) if axis.role is None]
    if len(spare) < 2:
        return (spare[0], True) if spare else (0, False)
    first, last = spare[0], spare[-1]
    dates = {column: len(np.unique(rows[:, column])) for column in (first, last)}
    places = {c: len(np.unique(np.delete(rows, c, axis=1), axis=0)) for c in (first, last)}
    size = {column: dates[column] * places[column] for column in (first, last)}
    if _CLEAR_RATIO * size[last] > size[first]:
        return first, _CLEAR_RATIO * size[first] <= size[last]
    # A few transects also repeat one coordinate. Only series at fixed stations repeat the others.
    return last, _CLEAR_RATIO * places[last] <= len(rows)
