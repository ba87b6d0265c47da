"""Which column is time, among coordinates whose names do not say.

Time comes last in a bare array, but `Gneiting` and `Advected` have always taken it first, so both
orders are in use. The way in which the rows repeat usually shows which one the user meant.
"""

import numpy as np

from dwjax.domain.labels.frame import Frame

_CLEAR_RATIO = 2


def find_time_column(rows: np.ndarray, frame: Frame) -> tuple[int, bool]:
    """The first or the last column that has no role, and whether there is clear evidence for it.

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
