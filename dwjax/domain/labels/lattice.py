"""The evenly spaced coordinates from which some have been left out."""

import numpy as np

from dwjax.domain.labels.calendars import is_time
from dwjax.domain.labels.coordinates import as_numbers, calendar_months, even_step

# With fewer of its dates than this, a stack is more likely to be uneven than to have gaps.
_LEAST_SHARE_OF_DATES = 0.1


def lattice_indices(distinct: np.ndarray) -> tuple[np.ndarray, int | None]:
    """The index of each sorted coordinate on the lattice that has their usual step.

    If they are not on it, the second result is the position of the gap that fits worst.
    """
    numbers = _in_steps(distinct)
    gaps = np.diff(numbers)
    # The smallest gap would not do as the step: one stray point would define a finer lattice.
    rounding = 1e-6 * min(gaps.max(), np.median(np.abs(numbers)))
    real = np.sort(gaps[gaps > rounding])
    usual = real[(len(real) - 1) // 2]
    step = real[np.abs(real - usual) < usual / 4].mean()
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
            lattice = (start + later).astype(distinct.dtype)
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
    return calendar_months(distinct) if is_time(distinct) and distinct.dtype.kind != "m" else None


def _in_steps(distinct: np.ndarray) -> np.ndarray:
    """Numbers that are evenly spaced if the coordinates are. Months count as equally long."""
    months = _months(distinct)
    return as_numbers(distinct if months is None else months)
