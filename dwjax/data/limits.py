"""Cells of a table that give a limit in place of a value, as "<0.5" and ">100" do."""

import re

import numpy as np

# The attributes by which a column of -1, 0 and 1 says which values are limits, in CF's terms.
CENSORED_FLAGS = {"flag_values": [-1, 0, 1], "flag_meanings": "below_limit exact above_limit"}

_SIGN = re.compile(r"\s*([<≤>≥])=?\s*(?=[-+−.,]?\d)")
_NO_LIMIT = re.compile(
    r"n\.?d\.?|b\.?d\.?l?\.?|b[lq]q|non-?detect|not detected|[<≤]\s*[lmr]?(o[dq]|[dq]l)?|lo[dq]",
    re.IGNORECASE,
)


def side_of(cell: object) -> int:
    """-1 if the value is below the cell's number, 1 if it is above, and otherwise 0."""
    match = _SIGN.match(cell) if isinstance(cell, str) else None
    return 0 if match is None else -1 if match[1] in "<≤" else 1


def sides_of(cells: np.ndarray) -> np.ndarray | None:
    """`side_of` each cell, or `None` if none of them is a limit."""
    sides = np.array(list(map(side_of, cells)) if cells.dtype.kind in "OU" else [], np.int8)
    return sides if sides.any() else None


def without_sign(cell: str) -> str:
    """The cell's number, whether that is a value or a limit."""
    return _SIGN.sub("", cell, count=1) if side_of(cell) else cell


def is_non_detect(cell: object) -> bool:
    """Whether a cell says that nothing was detected, and does not give the limit."""
    return isinstance(cell, str) and bool(_NO_LIMIT.fullmatch(cell.strip()))


def advice_for(cell: object, usual: str) -> str:
    """How to mend a cell that is not a number. Calling a non-detect missing would bias a map."""
    if is_non_detect(cell):
        return (
            "It seems to be a non-detect, which says that the value is low, so do not mark it as "
            'missing. Write the limit of detection in its place, as in "<0.5".'
        )
    if side_of(cell):
        return "Only the values of scattered points can be limits, in dwjax.read_points."
    return usual
