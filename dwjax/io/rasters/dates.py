"""A list of files as a stack of dates: the date of each, and the check that they are alike."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.data.encoding import decoded_coordinate
from dwjax.data.geo.crs import find_crs, parse_crs
from dwjax.data.geo.dates import is_time
from dwjax.io.rasters.gdal import VALID_TIME

if TYPE_CHECKING:
    import xarray as xr

TIME = "time"
_SAME_CELL = 0.1  # Coordinates that differ by less than this share of a cell are the same.
_DAY = r"(?<!\d)((?:19|20)\d\d)[-_./]?(\d\d)[-_./]?(\d\d)"
# Dates in names, as in 20240131T1030, 2024-01-31 and MODIS's A2024031. The first in a name counts.
_NAMED_DATES = {
    _DAY + r"[T_.-]?(\d\d):?(\d\d)(?::?\d\d)?(?!\d)": "%Y %m %d %H %M",
    _DAY + r"(?!\d)": "%Y %m %d",
    r"(?:\bA|doy|\.)((?:19|20)\d\d)(\d\d\d)(?!\d)": "%Y %j",
}


def stacked_dates(
    paths: Sequence[Path | str], arrays: Sequence["xr.DataArray"]
) -> tuple[list["xr.DataArray"], dict[str, np.ndarray]]:
    """The files' maps without their times, and the coordinate of their stack if they have dates.

    The files' own times come first, and then any dates in their names or their folders.
    """
    maps, times = zip(*map(_without_time, paths, arrays), strict=True)
    for path, other in zip(paths[1:], maps[1:], strict=True):
        if difference := _difference(maps[0], other):
            raise ValueError(
                f"{path} and {paths[0]} differ in {difference}, so they are not dates of one map. "
                "Convert them to one grid and unit, as gdalwarp and gdal_calc do."
            )
    named = [_date_in(Path(path).name) or _date_in(Path(path).as_posix()) for path in paths]
    # Overpasses vary by minutes, which would make the steps between whole days uneven.
    days = [time and time.replace(hour=0, minute=0) for time in named]
    for dates in (times, days if len(set(days)) == len(days) else named):
        if len(set(dates)) == 1:
            continue
        for path, date in zip(paths, dates, strict=True):
            if date is None or dates.count(date) > 1:
                problem = "no date" if date is None else f"the same date as another, {date}"
                raise ValueError(f"{path} has {problem}. Give one file for each date.")
        is_numpys = isinstance(dates[0], datetime | np.datetime64)
        return list(maps), {TIME: np.array(dates, "datetime64[ns]" if is_numpys else object)}
    return list(maps), {}


def _without_time(path: Path | str, array: "xr.DataArray") -> tuple["xr.DataArray", object]:
    array, time = array.squeeze() if array.ndim > 2 else array, array.encoding.get(VALID_TIME)
    # A forecast also has the time at which it was made, so that must not come last.
    for name in sorted(array.coords, key=lambda name: (name == "valid_time", name == TIME)):
        if array[name].ndim and name not in array.dims:
            continue
        if is_time(values := decoded_coordinate(array[name].variable).values):
            if values.size > 1:
                raise ValueError(
                    f"{path} holds {values.size} dates, and a list has one file for each. Join "
                    "such files with xarray's `open_mfdataset`."
                )
            array = array.drop_vars([name])
            time = time if values.dtype.kind == "m" else values.ravel()[0]
    return array.drop_vars(TIME, errors="ignore"), time


def _date_in(text: str) -> datetime | None:
    dates = dict[int, datetime]()
    for pattern, form in _NAMED_DATES.items():
        for match in re.finditer(pattern, text):
            with suppress(ValueError):
                dates.setdefault(match.start(), datetime.strptime(" ".join(match.groups()), form))
    return dates[min(dates)] if dates else None


def _difference(first: "xr.DataArray", other: "xr.DataArray") -> str | None:
    if (first.dims, first.shape) != (other.dims, other.shape):
        return f"their axes, {dict(other.sizes)} and {dict(first.sizes)}"
    for dim in first.dims:
        ours, theirs = first[dim].values, other[dim].values
        if ours.dtype.kind in "fiu" and len(ours) > 1:
            is_same = np.allclose(ours, theirs, 0, _SAME_CELL * np.abs(np.diff(ours)).min())
        else:
            is_same = np.array_equal(ours, theirs)
        if not is_same:
            return f"their coordinates along {dim!r}"
    systems = [wkt and parse_crs(wkt) for wkt in (find_crs(first)[0], find_crs(other)[0])]
    if systems[0] != systems[1]:
        return "their CRS"
    units = [array.attrs.get("units") for array in (other, first)]
    return f"their units, {units[0]} and {units[1]}" if len(set(units) - {None}) > 1 else None
