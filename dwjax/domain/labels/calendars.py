"""Dates as numbers: days since the start of 1970, in the real calendar or in a climate model's."""

import numpy as np

GREGORIAN = "proleptic_gregorian"  # the calendar of NumPy and pandas, by its CF name
SINCE_1970 = "days since 1970-01-01"

_MILLISECONDS_PER_DAY = 86_400_000


def is_time(values: np.ndarray) -> bool:
    """Whether an array holds dates or durations, from NumPy, cftime or `datetime`."""
    return values.dtype.kind in "Mm" or (values.size > 0 and hasattr(values.flat[0], "timetuple"))


def in_days(times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Dates as days since 1970, with their calendar. Durations are in days too, and have none."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D"), None
    if calendar := getattr(times.flat[0], "calendar", None):
        import cftime

        return np.asarray(cftime.date2num(times, SINCE_1970, calendar), float), calendar
    dates = times if times.dtype.kind == "M" else times.astype("datetime64[us]")
    return (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D"), GREGORIAN


def as_dates(days: np.ndarray, calendar: str) -> np.ndarray:
    """The inverse of `in_days`, to the nearest millisecond."""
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
