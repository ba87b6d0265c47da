"""Dates as days since 1970 in any calendar, and as people and spreadsheets write them."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option

if TYPE_CHECKING:
    import pandas as pd

GREGORIAN = "proleptic_gregorian"  # the calendar of NumPy and pandas, by its CF name
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MILLISECONDS_PER_DAY = 86_400_000
# Text of this many characters is not a date. The limit bounds the time spent matching `_DATE`.
_TOO_LONG = 60
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_PART = rf"(?:\d{{1,4}}(?:st|nd|rd|th)?|{_MONTH})"
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?
    (?P<date>
        \d{{1,4}}(?P<mark>[-/.])\s?\d{{1,2}}(?P=mark)\s?\d{{1,4}}
        | (?=.*(?:{_MONTH})){_PART}(?:[-/.,\s]{{0,2}}{_PART}){{1,2}}?
        | \d{{1,2}}[-/]\d{{4}} | \d{{4}}[-/]\d{{1,2}}
    )\.?
    (?:(?:T|,?\s+)(?P<time>\d{{1,2}}(?::\d\d[\d:.]*|(?=\s*[ap]m))(?:\s*[ap]m)?
        (?:\s*(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?))?))?""",
    re.IGNORECASE | re.VERBOSE,
)


def is_time(values: np.ndarray) -> bool:
    """Whether an array holds dates or durations, from NumPy, cftime or `datetime`."""
    return values.dtype.kind in "Mm" or (values.size > 0 and hasattr(values.flat[0], "timetuple"))


def in_days(times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Dates as days since 1970, with their calendar. Durations are in days too, and have none."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D"), None
    if calendar := getattr(times.flat[0], "calendar", None):
        import cftime

        days = cftime.date2num(times, "days since 1970-01-01", calendar)
        return np.asarray(days, float), calendar
    dates = times if times.dtype.kind == "M" else times.astype("datetime64[us]")
    return (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D"), GREGORIAN


def as_dates(days: np.ndarray, calendar: str) -> np.ndarray:
    """Days since 1970 as dates in this calendar, to the nearest millisecond."""
    milliseconds = np.rint(days * _MILLISECONDS_PER_DAY).astype(np.int64)
    if calendar == GREGORIAN:
        return milliseconds.astype("datetime64[ms]")
    import cftime

    return np.asarray(cftime.num2date(milliseconds, "milliseconds since 1970-01-01", calendar))


def in_calendar(days: np.ndarray, source: str, target: str) -> np.ndarray:
    """The days in another calendar that have the same year, month, day and time of day."""
    if source == target:
        return days
    import cftime

    distinct, inverse = np.unique(days, return_inverse=True)
    dates = []
    for date in as_dates(distinct, source).astype(object):
        try:
            parts = (*date.timetuple()[:6], date.microsecond)
            dates.append(cftime.datetime(*parts, calendar=target))  # type: ignore[call-arg, misc]
        except ValueError:
            raise ValueError(
                f"There is no {date.strftime('%Y-%m-%d')} in the data's calendar, {target}. Leave "
                "that date out, or convert the dates with xarray's `convert_calendar`."
            ) from None
    return in_days(np.array(dates))[0][inverse]


def is_date(cell: str) -> bool:
    """Whether a cell is shaped like a date, with or without a time of day."""
    return len(cell) < _TOO_LONG and bool(_DATE.fullmatch(cell))


def are_compact_dates(cells: np.ndarray, name: str) -> bool:
    """Whether a column of whole numbers holds the likes of 20240131, or 202401 under "date"."""
    day = {"date": "?", "datetime": "", "time": ""}.get(name.casefold())
    pattern = re.compile(rf"(1[6-9]|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]){day}")
    return day is not None and all(map(pattern.fullmatch, cells))


def as_times(
    cells: np.ndarray, order: str | None, name: str, line_of: Callable[[int], int]
) -> np.ndarray:
    """The times in a column of strings, all read in one order, and in UTC if they give a zone.

    `name` and `line_of`, which gives the line that a row came from, are for messages.
    """
    import pandas as pd

    codes, distinct = pd.factorize(cells)

    def place(index: int) -> str:
        return f"{distinct[index][:40]!r} in line {line_of(int(np.argmax(codes == index)))}"

    matches = [_DATE.fullmatch(cell) if len(cell) < _TOO_LONG else None for cell in distinct]
    parts = [_parts(match["date"]) if match else [] for match in matches]
    clock = _since_midnight([(match and match["time"]) or "0:00" for match in matches])
    # pandas would take 24-01-31 for ISO 8601, so only cells that start with four digits are tried.
    standard = [re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", cell) for cell in distinct]
    iso = _parsed([cell if cell[:4].isdigit() else "" for cell in standard], "ISO8601")
    readings = {
        tried: iso.where(iso.notna(), _dates(parts, tried) + clock) if iso.hasnans else iso
        for tried in ([order] if order else DATE_ORDERS)
    }
    fitting = {tried: times for tried, times in readings.items() if not times.hasnans}
    if not fitting:
        failed = np.array([times.isna() for times in readings.values()])
        if failed.all(axis=0).any():
            raise ValueError(
                f"{name!r} is {place(int(np.argmax(failed.all(axis=0))))}. Write coordinates as "
                "numbers, or as dates such as 2024-01-31, 31/01/2024 or 31 Jan 2024 12:00"
                + (f", or check {option('date_order')}." if order else ".")
            )
        listed = " and ".join(map(place, sorted(set(failed.argmax(axis=1)))))
        raise ValueError(f"The dates are not all in one order: see {listed}. Correct them.")
    # A date such as 31/01/24 nearly always reads as one in 2031 too. So the order year, month, day
    # stays in the running only if no other order gives the dates a shorter span.
    spans = {tried: times.max() - times.min() for tried, times in fitting.items()}
    if "ymd" in fitting and any(spans["ymd"] > span for span in spans.values()):
        del fitting["ymd"]
    first, *others = fitting.values()
    for other in others:
        if (differ := first != other).any():
            index = int(np.argmax(differ))
            choices = " or ".join(option("date_order", tried) for tried in fitting)
            raise ValueError(
                f"{place(index)} could be {first[index]:%d %B %Y} or {other[index]:%d %B %Y}, and "
                f"no other date settles it. Pass {choices}."
            )
    _require_one_century(first, parts, place)
    return first.to_numpy()[codes]


def _require_one_century(
    times: "pd.DatetimeIndex", parts: list[list[str]], place: Callable[[int], str]
) -> None:
    """Refuse years of two digits if the customary split, between 68 and 69, tears them apart.

    It does if the years would lie closer together with the split somewhere else.
    """
    short = np.flatnonzero([bool(date) and max(map(len, date)) < 4 for date in parts])
    years = np.unique(times.year[short])
    if len(years) > 1 and np.diff(years).max() > 100 - np.ptp(years):
        early, late = (int(short[pick(times[short])]) for pick in (np.argmin, np.argmax))
        raise ValueError(
            f"{place(early)} would be in {years[0]}, and {place(late)} in {years[-1]}. Write the "
            "years with four digits."
        )


def _parts(date: str) -> list[str]:
    """The numbers in a written date, and the first three letters of any month's name."""
    plain = re.sub(r"(?<=\d)(st|nd|rd|th)", " ", date.lower())
    return [part if part.isdigit() else part[:3] for part in re.findall(r"\d+|[a-z]+", plain)]


def _dates(parts: list[list[str]], order: str) -> "pd.DatetimeIndex":
    """The dates that these parts give when read in this order, with NaT where they give none."""
    texts = np.array([" ".join(date) for date in parts], dtype=object)
    formats = np.array([_format(date, order) for date in parts])
    dates = _parsed([""] * len(parts), "ISO8601")
    for form in set(formats.tolist()) - {""}:
        dates = dates.where(formats != form, _parsed(np.where(formats == form, texts, ""), form))
    return dates


def _format(parts: list[str], order: str) -> str:
    """The `strptime` format of these parts. A whole year or a month's name overrides the order."""
    known = ["%b" if part.isalpha() else "%Y" if len(part) == 4 else "" for part in parts]
    if len(parts) != 3:
        return " ".join(code or "%m" for code in known) if "%Y" in known else ""
    if known[0] == "%Y":
        order = "ymd"
    elif known[0] == "%b":
        order = "mdy"
    elif known[1] == "%b" and (order == "mdy" or known[2] == "%Y"):
        order = "dmy"
    elif known[2] and order == "ymd":
        return ""
    return " ".join(code or f"%{letter}" for code, letter in zip(known, order, strict=True))


def _since_midnight(times: list[str]) -> "pd.TimedeltaIndex":
    """Times of day as durations, with any zone converted to UTC."""
    import pandas as pd

    codes, distinct = pd.factorize(np.array(times, dtype=object))
    moments = _parsed([f"2000-01-01 {time}" for time in distinct], "mixed")
    return (moments - pd.Timestamp(2000, 1, 1))[codes]


def _parsed(texts: list[str] | np.ndarray, form: str) -> "pd.DatetimeIndex":
    """The texts as times in UTC, with NaT where one does not have this format."""
    import pandas as pd

    return pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)
