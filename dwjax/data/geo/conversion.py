"""Bring two sets of places together: match their coordinates by meaning, and convert them.

Targets, regions, masks, truths and covariates all reach the data through `in_frame`, or, when two
grids are compared one axis at a time, through its two steps `pair_axes` and `along_axis`.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.geo.coordinates import metres_in, seconds_in
from dwjax.data.geo.crs import crs_units_in, horizontal_crs
from dwjax.data.geo.dates import in_calendar
from dwjax.data.geo.frame import DEGREES, Axis, Frame

_WGS84 = "EPSG:4326"  # for longitudes and latitudes that declare no datum
_MAP_FIRST = {"x": 0, "y": 1}

Layout = Literal["grid", "points", "table"]


def in_frame(
    rows: np.ndarray, source: Frame, target: Frame, name: str, layout: Layout
) -> tuple[np.ndarray, list[str]]:
    """Coordinates in the target's columns, units, CRS and calendar, and any doubts about the match.

    Args:
        rows: A row of coordinates for each place.
        source: What their columns mean.
        target: The frame of the data.
        name: What messages call these places.
        layout: How the user gave them. The order of a grid's axes says little about which is x.
            A table has no way to declare a CRS, so it may share that of the data.
    """
    columns, doubts = _matched_columns(source, target, name, layout)
    rows, axes = rows[:, columns], [source.axes[column] for column in columns]
    source = Frame(tuple(axes), source.crs)
    projected = _reproject(rows, source, target, name, layout)
    for column, (given, wanted) in enumerate(zip(axes, target.axes, strict=True)):
        if column not in projected:
            rows[:, column] = along_axis(rows[:, column], given, wanted, name)
    return rows, doubts


def pair_axes(source: Sequence[Axis], target: Sequence[Axis]) -> dict[int, int]:
    """For each of the target's axes, the source's that has its name or else its role, if any."""
    pairs: dict[int, int] = {}
    for key in (lambda axis: axis.name and axis.name.casefold(), lambda axis: axis.role):
        for ours, axis in enumerate(target):
            free = (i for i in range(len(source)) if i not in pairs.values())
            theirs = next((i for i in free if key(axis) and key(source[i]) == key(axis)), None)
            if ours not in pairs and theirs is not None:
                pairs[ours] = theirs
    return pairs


def along_axis(values: np.ndarray, source: Axis, target: Axis, name: str) -> np.ndarray:
    """One coordinate in the target's unit and calendar. A unit that is not known is the other's."""
    if source.calendar and target.calendar:
        return in_calendar(values, source.calendar, target.calendar)
    units = [_plain_unit(axis.unit) for axis in (source, target)]
    if None in units or units[0] == units[1]:
        return values
    # Hours cannot become dates, because nothing says when they were counted from.
    for size_of in () if source.calendar or target.calendar else (metres_in, seconds_in):
        if (given := size_of(source.unit)) and (wanted := size_of(target.unit)):
            # Files say "feet" for both the survey foot and the international one.
            return values if abs(given / wanted - 1) < 1e-5 else values * (given / wanted)
    theirs, ours = ("dates" if axis.calendar else axis.unit for axis in (source, target))
    raise ValueError(
        f"{name} gives {source.name or source.role!r} in {theirs}, and the data give "
        f"{target.name or target.role!r} in {ours}. Nothing says how to convert them, so give both "
        "in the same way."
    )


def near_longitudes(longitudes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The same meridians, moved by whole turns to within 180° of the middle of the known ones."""
    middle = (known.min() + known.max()) / 2
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def is_longitude(axis: Axis) -> bool:
    """Whether the axis comes round to its start after 360°, as it does about a rotated pole too."""
    return axis.role == "x" and _plain_unit(axis.unit) == "degrees"


def _plain_unit(unit: str | None) -> str | None:
    plain = "degrees" if unit in DEGREES.values() else unit
    return plain and ("degrees" if plain == "degrees" else plain.casefold().removesuffix("s"))


def _matched_columns(
    source: Frame, target: Frame, name: str, layout: Layout
) -> tuple[list[int], list[str]]:
    """The source's column for each of the target's. Those that no name settles go in order."""
    if len(source.axes) != len(target.axes):
        raise ValueError(
            f"The data have {len(target.axes)} coordinates, {target.describe()}, and {name} has "
            f"{len(source.axes)}, {source.describe()}. Give each place the data's coordinates."
        )
    pairs = pair_axes(source.axes, target.axes)
    ours = [i for i in range(len(target.axes)) if i not in pairs]
    as_given = [i for i in range(len(source.axes)) if i not in pairs.values()]
    theirs = sorted(as_given, key=lambda i: _MAP_FIRST.get(source.axes[i].role or "", 2))
    unnamed_pairs = [(source.axes[i], target.axes[j]) for i, j in zip(theirs, ours, strict=True)]
    clashes = [
        {given.role, wanted.role} for given, wanted in unnamed_pairs if given.role and wanted.role
    ]
    if any(roles != {"height", "depth"} for roles in clashes):
        raise ValueError(
            f"The coordinates of {name}, {source.describe()}, do not measure the same things as "
            f"the data's, {target.describe()}. Give them the same names."
        )
    pairs |= dict(zip(ours, theirs, strict=True))
    columns = [pairs[column] for column in range(len(pairs))]
    if not clashes and not _is_a_guess(unnamed_pairs, layout, reordered=theirs != as_given):
        return columns, []
    taken = Frame(tuple(source.axes[column] for column in columns))
    return columns, [
        f"The names do not settle how the coordinates of {name} match the data's, so "
        f"{taken.describe()} were taken for {target.describe()}. To be sure of the match, give "
        "both the same names, such as x, y and time. Points take names from a DataFrame."
    ]


def _is_a_guess(pairs: list[tuple[Axis, Axis]], layout: Layout, *, reordered: bool) -> bool:
    """Whether pairing these axes in order is more than the manual promises.

    It promises that rows follow the data's columns, that a bare grid's axes follow bare columns,
    and that bare columns on a map are x and then y.
    """
    if len(pairs) < 2:
        return False
    source_is_bare, target_is_bare = (
        all(axis.is_anonymous for axis in side) for side in zip(*pairs, strict=True)
    )
    if layout != "grid":
        return reordered or not (source_is_bare or target_is_bare)
    without_role = sum(given.role is None for given, _ in pairs)
    return not (target_is_bare and (source_is_bare or without_role < 2))


def _reproject(
    rows: np.ndarray, source: Frame, target: Frame, name: str, layout: Layout
) -> list[int]:
    """Convert x and y in place if their CRSs differ, and give the columns that were converted."""
    if source.in_degrees and target.in_degrees and not (source.crs and target.crs):
        return []
    systems = [frame.crs or (_WGS84 if frame.in_degrees else None) for frame in (source, target)]
    if systems[0] is None or systems[1] is None:
        if source.in_degrees != target.in_degrees and layout != "table":
            raise ValueError(
                f"Only one of the data and {name} is in longitude and latitude, and the other has "
                f"no CRS to convert them by. Give it one with {option('crs')}, or make both "
                "geographic."
            )
        return []
    columns = target.map_columns
    if systems[0] == systems[1] or not columns:
        return []
    import pyproj

    given, wanted = (
        np.array([crs_units_in(frame.axes[column].unit, system) for column in columns])
        for frame, system in ((source, systems[0]), (target, systems[1]))
    )
    pair = horizontal_crs(systems[0]), horizontal_crs(systems[1])
    moved = rows[:, columns] * given
    if not pair[0].equals(pair[1], ignore_axis_order=True):
        try:
            transformer = pyproj.Transformer.from_crs(*pair, always_xy=True)
            moved = np.column_stack(transformer.transform(*moved.T))
        except pyproj.exceptions.ProjError:
            moved = np.full_like(moved, np.inf)
    if (lost := ~np.isfinite(moved).all(axis=1)).any():
        raise ValueError(
            f"{lost.sum():,} place(s) of {name}, such as {rows[lost.argmax(), columns].tolist()}, "
            f"cannot be converted from {pair[0].name} to the data's {pair[1].name}. Check both "
            "CRSs, and leave out places that are off the globe."
        )
    rows[:, columns] = moved / wanted
    return columns
