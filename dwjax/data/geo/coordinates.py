"""The coordinates along one axis: their step and its unit, and any that have been left out."""

import math
import re
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.geo.axes import Attributes, geographic_role
from dwjax.data.geo.dates import is_time

if TYPE_CHECKING:
    import xarray as xr

KM_PER_DEGREE = math.radians(6371.0088)  # on a sphere of the Earth's mean radius
SECONDS_PER_DAY = 86400.0

# Coordinates may lie this share of a cell off the lattice, as rounded ones and the latitudes of a
# Gaussian grid do.
_TOLERANCE = 0.02
# Rounding to float32 may add to that, up to this share of a cell. The cap lets an absent row show,
# because that always puts some coordinate further off.
_ROUNDING_TOLERANCE = 0.2
# A stack that has less than this share of the dates on its lattice is more likely to be uneven than
# to have gaps.
_LEAST_SHARE_OF_DATES = 0.1

_SECONDS = {"days": SECONDS_PER_DAY, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
TIME_UNITS = ("years", "months", *_SECONDS)
_SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "ft": ("foot", "feet", "international_foot", "0.3048 metre"),
    "US survey ft": ("us survey foot", "us_survey_foot", "us_survey_feet", "foot_us", "us-ft"),
    "degrees": ("degree", "deg", "°"),
}
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US survey ft": 1200 / 3937}


def axis_step(dim: str, values: np.ndarray, attrs: Attributes) -> tuple[float, str | None]:
    """The positive step between evenly spaced coordinates, and its unit if that is known."""
    role = geographic_role(dim, attrs)
    if values.dtype.kind in "fiu":
        positions = np.unwrap(values.astype(float), period=360) if role == "longitude" else values
        step, unit = even_step(positions), "degrees" if role else unit_of(attrs)
    elif is_time(values):
        step, unit = _time_step(values)
    else:
        raise ValueError(
            f"The coordinates of {dim!r} are neither numbers nor times, so they give no spacing. "
            f"Convert them, or pass {option('spacing')}. {_how_to_select(dim, values)}"
        )
    if step is None:
        shown = ", ".join(map(str, values[_most_uneven(values)]))
        ordered = abs(np.sign(np.diff(as_numbers(values))).sum()) == len(values) - 1
        raise ValueError(
            f"The coordinates of {dim!r} are not evenly spaced (they include {shown}), and dwjax "
            f"needs a regular grid. {_how_to_select(dim, values)} To keep them all, "
            f"{'' if ordered else 'sort them, '}add absent cells as NaN with `reindex`, or "
            f"interpolate. To treat them as even all the same, pass {option('spacing')}."
        )
    return step, unit


def order_across_the_seam(longitudes: np.ndarray) -> np.ndarray | None:
    """If sorted longitudes cut a region in two at 180° or 0°, the order that joins it again."""
    if longitudes.dtype.kind not in "fiu" or len(longitudes) < 3:
        return None
    degrees = longitudes.astype(float)
    if even_step(np.unwrap(degrees, period=360)):
        return None
    order = np.roll(np.arange(len(degrees)), -1 - np.argmax(np.abs(np.diff(degrees))))
    return order if even_step(np.unwrap(degrees[order], period=360)) else None


def metres_in(unit: str | None) -> float | None:
    """The metres in a unit, or None if it is not a known unit of length."""
    # pyproj and rioxarray write the rarer units as multiples.
    multiple = re.fullmatch(r"(\d+\.?\d*) (m|metre|meter)s?", unit or "")
    return float(multiple[1]) if multiple else _METRES.get(unit_of({"units": unit or ""}) or "")


def seconds_in(unit: str | None) -> float | None:
    """The seconds in a unit, or None if it is not a unit of time with a fixed length."""
    name = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second"}.get(unit or "")
    return _SECONDS.get((name or unit or "").lower().removesuffix("s") + "s")


def axis_values(axis: "xr.DataArray") -> np.ndarray:
    """A copy of an axis's coordinates, with periods as the times at which they start."""
    index = axis.to_index()
    return np.array(index.to_timestamp() if hasattr(index, "to_timestamp") else axis.values)


def as_text(coordinate: object) -> str:
    """A coordinate as one would type it."""
    if isinstance(coordinate, np.datetime64):
        return str(np.datetime_as_string(coordinate, "auto"))
    return str(coordinate)


def even_step(positions: np.ndarray, indices: np.ndarray | None = None) -> float | None:
    """The step of the lattice that has these positions at these indices, or None if none does."""
    positions = positions.astype(float)
    indices = np.arange(len(positions)) if indices is None else indices
    if not np.isfinite(positions).all() or positions[0] == positions[-1]:
        return None
    signed_step = (positions[-1] - positions[0]) / indices[-1]
    step = abs(float(signed_step))
    deviation = np.abs(positions - positions[0] - signed_step * indices).max()
    # The precision is judged by the values, since float32 coordinates are often stored as float64.
    largest = np.abs(positions).max()
    is_float32 = largest < 1e38 and (positions.astype(np.float32) == positions).all()
    rounding = float(np.spacing(np.float32(largest) if is_float32 else largest))
    if deviation > min(_TOLERANCE * step + rounding, _ROUNDING_TOLERANCE * step):
        return None
    # The shortest decimal that rounding could have turned into this step: 0.1, not 0.10000002.
    slack = rounding / indices[-1] if deviation > 0 else 0.0
    decimals = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(decimal for decimal in decimals if abs(decimal - step) <= slack)


def calendar_months(times: np.ndarray) -> np.ndarray | None:
    """Months since year 0, if the times fall in distinct months and in the same part of each."""
    import pandas as pd

    dates = pd.DatetimeIndex(times) if times.dtype.kind == "M" else times
    months = np.array([12 * date.year + date.month - 1 for date in dates])
    days_spread = np.ptp([date.day for date in dates])
    # The day of a month's end or midpoint varies by up to three. So does that of a few steps of
    # exactly 30 days, which are not months, so equal steps count only if the day never changes.
    fixed_length = len(times) > 2 and np.ptp(np.diff(as_numbers(times))) == 0
    monthly = days_spread <= (0 if fixed_length else 3) and len(set(months)) == len(months)
    return months if monthly else None


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Numbers as they are, times as seconds since the first, and anything else by position."""
    if values.dtype.kind in "fiu":
        return values.astype(float)
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if is_time(values):
        return np.array([(value - values[0]).total_seconds() for value in values])
    return np.arange(len(values), dtype=float)


def _time_step(times: np.ndarray) -> tuple[float | None, str | None]:
    """The step between times, in the largest unit that suits it, or None if they are uneven."""
    seconds = as_numbers(times)
    dated = times.dtype.kind != "m" and np.isfinite(seconds).all()
    long_steps = np.abs(np.diff(seconds)).min() > 27 * _SECONDS["days"]
    months = calendar_months(times) if dated and long_steps else None
    if months is not None and (step := even_step(months)):
        return (step / 12, "years") if step % 12 == 0 else (step, "months")
    if (step := even_step(seconds)) is None:
        return None, None
    unit = next((unit for unit, length in _SECONDS.items() if step > 0.999 * length), "seconds")
    return step / _SECONDS[unit], unit


def unit_of(attrs: Attributes) -> str | None:
    """The "units" attribute, in one spelling."""
    unit = str(attrs.get("units", "")).split(" since ")[0].strip()
    return next((name for name, other in _SPELLINGS.items() if unit.lower() in other), unit or None)


def _how_to_select(dim: str, values: np.ndarray) -> str:
    first = values[0].item() if values.dtype.kind in "iu" else as_text(values[0])
    choice = f"{{{dim!r}: {first if values.dtype.kind == 'f' else repr(first)}}}"
    return "To use one of them, pass " + remedy(
        f"select={choice} to read, or call `.sel({choice})` in xarray.",
        shell=f"--select {dim}={first}.",
    )


def _most_uneven(values: np.ndarray) -> slice:
    """The coordinates around the step that differs most from the usual one."""
    steps = np.diff(as_numbers(values))
    worst = int(np.argmax(np.abs(steps - np.median(steps))))
    return slice(max(worst - 1, 0), worst + 3)


def lattice_indices(distinct: np.ndarray) -> tuple[np.ndarray, int | None]:
    """The index of each sorted coordinate on the lattice that has their usual step.

    If they are not on it, the second result is the position of the gap that fits worst.
    """
    numbers = _in_steps(distinct)
    gaps = np.diff(numbers)
    # The smallest gap would not do as the step: one stray point would define a finer lattice.
    rounding = 1e-6 * min(gaps.max(), np.median(np.abs(numbers)))
    true_gaps = np.sort(gaps[gaps > rounding])
    usual = true_gaps[(len(true_gaps) - 1) // 2]
    step = true_gaps[np.abs(true_gaps - usual) < usual / 4].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    if even_step(numbers, index) is not None:
        return index, None
    return index, int(np.argmax(np.abs(gaps / step - np.rint(gaps / step))))


def whole_lattice(distinct: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Every coordinate of the lattice on which these have those indices."""
    first, steps = distinct[0], np.arange(index[-1] + 1)
    if (months := _months(distinct)) is None:
        lattice = first + (distinct[-1] - first) / index[-1] * steps
    else:
        # No month ends before its 28th, so a date on or before that day stays in its own month.
        later = int(months[-1] - months[0]) // index[-1] * steps
        if distinct.dtype.kind == "M":
            start = first.astype("datetime64[M]")
            lattice = (start + later * np.timedelta64(1, "M")).astype(distinct.dtype)
            lattice += min(first - start, np.timedelta64(27, "D"))
        else:
            day, pairs = min(first.day, 28), (divmod(int(m), 12) for m in months[0] + later)
            lattice = np.array([first.replace(year=y, month=m + 1, day=day) for y, m in pairs])
    if is_time(distinct):
        lattice[index] = distinct
    return lattice


def with_absent_dates(times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Evenly spaced times that include these and some more, and the index of each among them.

    There are none if the times are even already, out of order, or on no lattice.
    """
    numbers = as_numbers(times)
    if len(times) < 3 or abs(np.sign(np.diff(numbers)).sum()) != len(times) - 1:
        return None
    direction = 1 if numbers[0] < numbers[-1] else -1
    rising = times[::direction]
    # Most dates may be absent, as with cloud-free scenes, so the step is the smallest gap.
    gaps = np.diff(steps := _in_steps(rising))
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    count = index[-1] + 1
    if not len(times) < count <= len(times) / _LEAST_SHARE_OF_DATES or not even_step(steps, index):
        return None
    lattice = whole_lattice(rising, index := index.astype(int))
    if rising.dtype.kind in "fiu":
        lattice[index] = rising
    return lattice[::direction], index if direction > 0 else index[-1] - index[::-1]


def _months(distinct: np.ndarray) -> np.ndarray | None:
    """The `calendar_months` of coordinates that are dates, or None."""
    return calendar_months(distinct) if is_time(distinct) and distinct.dtype.kind != "m" else None


def _in_steps(distinct: np.ndarray) -> np.ndarray:
    """Numbers that are evenly spaced if the coordinates are. Months count as equally long."""
    months = _months(distinct)
    return as_numbers(distinct if months is None else months)
