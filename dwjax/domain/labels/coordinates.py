"""The distance between cells, and its unit, from the coordinates along one axis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

KM_PER_DEGREE = math.radians(6371.0088)  # on a sphere of the Earth's mean radius

# Coordinates may be this share of a cell off the lattice, as rounded and Gaussian ones are.
_TOLERANCE = 0.02
# Float32 rounding is forgiven up to here. An absent row moves some cell further than this.
_ROUNDING_TOLERANCE = 0.2
_SECONDS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "degrees": ("degree", "deg", "°"),
}
_GEOGRAPHIC = {
    "latitude": (("lat", "lats", "latitude"), ("north", "n")),
    "longitude": (("lon", "lons", "long", "lng", "longitude"), ("east", "e")),
}


def geographic_role(dim: str, attrs: Mapping[str, Any]) -> str | None:
    """Whether an axis is "latitude", "longitude" or neither, by its CF attributes or its name."""
    units = str(attrs.get("units", "")).lower()
    if units and not units.startswith(("deg", "°")):
        return None
    direction = units.removeprefix("degree").removeprefix("s").strip("_ °")
    for role, (names, directions) in _GEOGRAPHIC.items():
        if direction in directions or attrs.get("standard_name") == role or dim.lower() in names:
            return role
    return None


def axis_step(dim: str, values: np.ndarray, attrs: Mapping[str, Any]) -> tuple[float, str | None]:
    """The positive step between evenly spaced coordinates, and its unit if that is known."""
    role = geographic_role(dim, attrs)
    if values.dtype.kind in "fiu":
        positions = np.unwrap(values.astype(float), period=360) if role == "longitude" else values
        step, unit = even_step(positions), "degrees" if role else _unit(attrs)
    elif _is_time(values):
        step, unit = _time_step(values)
    else:
        raise ValueError(
            f"The coordinates of {dim!r} are neither numbers nor times, so they give no spacing. "
            "Convert them, select one of them, or pass `spacing`."
        )
    if step is None:
        shown = ", ".join(map(str, values[_most_uneven(values)]))
        raise ValueError(
            f"The coordinates of {dim!r} are not evenly spaced (they include {shown}), and dwjax "
            "needs a regular grid. Sort them, add absent cells as NaN with `reindex`, or "
            "interpolate. To treat them as even all the same, pass `spacing`."
        )
    return step, unit


def even_step(positions: np.ndarray, indices: np.ndarray | None = None) -> float | None:
    """The step of the lattice that has these positions at these indices, or None if none does."""
    positions = positions.astype(float)
    indices = np.arange(len(positions)) if indices is None else indices
    if not np.isfinite(positions).all() or positions[0] == positions[-1]:
        return None
    signed_step = (positions[-1] - positions[0]) / indices[-1]
    step = abs(float(signed_step))
    deviation = np.abs(positions - positions[0] - signed_step * indices).max()
    # Judged by the values, because float32 coordinates are often stored as float64.
    largest = np.abs(positions).max()
    single = largest < 1e38 and (positions.astype(np.float32) == positions).all()
    rounding = float(np.spacing(np.float32(largest) if single else largest))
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
    # Month ends and midpoints move by up to three days; so do a few exact 30-day steps.
    fixed_length = len(times) > 2 and np.ptp(np.diff(as_numbers(times))) == 0
    monthly = days_spread <= (0 if fixed_length else 3) and len(set(months)) == len(months)
    return months if monthly else None


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Numbers as they are, times as seconds since the first, and anything else by position."""
    if values.dtype.kind in "fiu":
        return values.astype(float)
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if _is_time(values):
        return np.array([(value - values[0]).total_seconds() for value in values])
    return np.arange(len(values), dtype=float)


def _is_time(values: np.ndarray) -> bool:
    return values.dtype.kind in "Mm" or hasattr(values[0], "timetuple")  # cftime and datetime


def _time_step(times: np.ndarray) -> tuple[float | None, str | None]:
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


def _unit(attrs: Mapping[str, Any]) -> str | None:
    unit = str(attrs.get("units", "")).split(" since ")[0].strip()
    return next((name for name, other in _SPELLINGS.items() if unit.lower() in other), unit or None)


def _most_uneven(values: np.ndarray) -> slice:
    steps = np.diff(as_numbers(values))
    worst = int(np.argmax(np.abs(steps - np.median(steps))))
    return slice(max(worst - 1, 0), worst + 3)
