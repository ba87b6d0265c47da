"""The columns of a text file as a `Table`, to be parsed as numbers or as dates."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from dwjax.data.geo.dates import are_compact_dates
from dwjax.data.limits import without_sign
from dwjax.data.tables import Table, name_and_units
from dwjax.io.text.numerals import is_amount, is_missing, is_number
from dwjax.io.text.sheet import Sheet

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def text_table(sheet: Sheet, names: list[str]) -> Table:
    """The sheet's columns under these headings. Those with none are left out."""
    if label := next(filter(_SUMMARY.fullmatch, sheet.cells[-1]), None):
        column = sheet.cells[:, list(sheet.cells[-1]).index(label)]
        if sum(map(bool, map(_SUMMARY.fullmatch, column))) == 1 < len(column):
            raise ValueError(
                f"Line {sheet.lines[-1]} is labelled {label!r}, so it seems to sum up the others. "
                "Delete it, or if it is a place like them, rename it."
            )
    columns = {name: sheet.cells[:, names.index(name)] for name in names if name}
    numeric = [name for name, cells in columns.items() if any(map(is_amount, cells))]
    return Table(columns, partial(_parse, sheet, names), numeric)


def _parse(
    sheet: Sheet, names: list[str], coordinates: Sequence[str], variable: str | None
) -> list[np.ndarray]:
    wanted = [*coordinates, *([] if variable is None else [variable])]
    if twice := next((name for name in wanted if names.count(name) > 1), None):
        raise ValueError(f"{names.count(twice)} variables are named {twice!r}. Rename all but one.")
    columns = list(map(names.index, wanted))
    axes = columns[: len(coordinates)]
    for axis in axes:
        if absent := [i for i, cell in enumerate(sheet.cells[:, axis]) if is_missing(cell)]:
            dim = name_and_units(names[axis])[0]
            raise ValueError(
                f"Line {sheet.lines[absent[0]]} has no {dim!r}. Fill it in or delete it."
            )
    # The numbers are parsed together, because one column can settle the decimal mark of another.
    numeric = [c for c in columns if c not in axes or _holds_numbers(sheet.cells[:, c], names[c])]
    cells = sheet.cells[:, numeric]
    if variable is not None:
        cells[:, -1] = list(map(without_sign, cells[:, -1]))
    numbers = dict(zip(numeric, sheet.numbers(cells).T, strict=True))
    return [
        numbers[c] if c in numbers else sheet.times(c, name_and_units(names[c])[0]) for c in columns
    ]


def _holds_numbers(cells: np.ndarray, heading: str) -> bool:
    return any(map(is_number, cells[:3])) and not are_compact_dates(cells, heading)
