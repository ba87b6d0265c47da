"""Numbers and missing values as people and spreadsheets write them."""

import re
from collections.abc import Callable

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.limits import advice_for, without_sign

_MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "nodata"),
    *("#n/a", "#na", "#nv", "\\n", "-", "--", "–", "—", ".", "?"),
}
_SPELLINGS = str.maketrans({"−": "-", "D": "e", "d": "e", "E": "e"})
_GROUPING = "'’\u00a0\u202f\u2009 "


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+"
    return re.compile(rf"[-+−]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+−]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or spells a missing value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_amount(cell: str) -> bool:
    """Whether a cell is a number, or a limit such as "<0.5"."""
    return is_number(without_sign(cell))


def as_floats(
    cells: np.ndarray, decimal: str | None, delimiter: str, line_of: Callable[[int], int]
) -> np.ndarray:
    """The numbers in an array of strings, all read with one decimal mark.

    `line_of` gives the line that an index along the first axis came from, for messages.
    """
    import pandas as pd

    codes, distinct = pd.factorize(cells.ravel())

    def place(index: int) -> str:
        row = np.unravel_index(np.argmax(codes == index), cells.shape)[0]
        return f"{distinct[index][:40]!r} in line {line_of(int(row))}"

    present = [index for index, cell in enumerate(distinct) if not is_missing(cell)]

    def first_misfit(mark: str) -> int | None:
        return next((i for i in present if not _NUMBER[mark].fullmatch(distinct[i])), None)

    misfits = {mark: first_misfit(mark) for mark in decimal or ".,"}
    marks = [mark for mark, misfit in misfits.items() if misfit is None]
    if not marks:
        if (word := next((i for i in present if not is_number(distinct[i])), None)) is not None:
            advice = advice_for(distinct[word], "Correct it, or write NA if the cell is missing.")
            raise ValueError(f"{place(word)} is not a number. {advice}")
        listed = " and ".join(place(misfit) for misfit in misfits.values() if misfit is not None)
        raise ValueError(f"The decimal mark is not the same throughout: see {listed}.")
    if len(marks) == 2:
        # Files with semicolons come from countries where 1.234 means 1234. Files with tabs may too.
        continental = delimiter == ";" or (delimiter == "\t" and _mixes_points_with_hundreds(cells))
        doubtful = re.compile("[.,]" if continental else ",")
        if (index := next((i for i in present if doubtful.search(distinct[i])), None)) is not None:
            raise ValueError(
                f"{place(index)} could have a decimal mark or a thousands separator. Pass "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
    thousands = "," if marks[0] == "." else "."
    plain = _SPELLINGS | str.maketrans(marks[0], ".", thousands + _GROUPING)
    numbers = np.full(len(distinct), np.nan)
    numbers[present] = [float(distinct[index].translate(plain)) for index in present]
    return numbers[codes].reshape(cells.shape)


def _mixes_points_with_hundreds(cells: np.ndarray) -> bool:
    """Whether some column holds both the likes of 1.234 and the likes of 980."""
    return any(
        any("." in cell for cell in column) and any(re.fullmatch(r"\d{3}", cell) for cell in column)
        for column in cells.reshape(len(cells), -1).T
    )
