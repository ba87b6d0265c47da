"""Text with one value in each cell, and perhaps a header and row names."""

import re
import string
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.geo.coordinates import even_step
from dwjax.data.tables import name_and_units
from dwjax.data.variables import choose_variable
from dwjax.io.text.numerals import is_missing, is_number
from dwjax.io.text.sheet import Sheet

if TYPE_CHECKING:
    import xarray as xr

_CORNERS = {"", "rownames", "row.names", "row", "index", "id", "unnamed: 0"}


def is_serial(names: list[str]) -> bool:
    """Whether columns are merely numbered or lettered, like V1 and V2, or A and B."""
    stems = {re.sub(r"[-+.,\d]+", "0", name).casefold() for name in names}
    numbered = len(stems) == 1 and all(re.search(r"\d", name) for name in names)
    letters = "".join(names[:25])
    return numbered or (letters[:1] in ("A", "B") and letters in string.ascii_uppercase)


def no_coordinates() -> str:
    """How to say that a table is a matrix."""
    return remedy("coordinates=()", shell="--coordinates none")


def read_matrix(
    sheet: Sheet, header: list[str] | None, variable: str | int | None, *, declared: bool
) -> tuple["xr.DataArray", list[str]]:
    """The values, with numeric row and column names as their coordinates.

    `declared` says that the user has vouched for the layout, so that it needs no warning.
    """
    import xarray as xr

    if sheet.cells.shape[1] == 1:
        return _read_series(sheet, header, variable)
    if variable is not None:
        raise ValueError(
            f"This table is a matrix, which has no variables. Leave out {option('variable')}, or "
            f"name the {option('coordinates')} columns to read it as a long table."
        )
    coords, doubts = {}, []
    if header is None and _starts_with_numeric_header(sheet):
        header = list(sheet.cells[0])
        sheet = sheet.rows(slice(1, None))
    blank = (sheet.cells == "").all(axis=1)
    if _has_row_names(sheet, header):
        sheet = sheet.without_blank_rows()
        if any(map(is_number, sheet.cells[:, 0])):
            coords["row"] = sheet.numbers(sheet.cells[:, 0])
        sheet, header = replace(sheet, cells=sheet.cells[:, 1:]), header and header[1:]
    elif blank.any():
        doubts.append(_blank_rows_warning(sheet.lines[blank]))
    if sheet.trimmed and header is None and not declared:
        doubts.append(
            "Empty rows or columns at the edge were left out. If they are part of the grid, write "
            f"NA in them; if not, pass {no_coordinates()}."
        )
    if header and all(map(is_number, header)):
        coords["column"] = sheet.numbers(np.array([header], dtype=object))[0]
    values = sheet.numbers(sheet.cells)
    edges = {"row": (values[0], "column"), "column": (values[:, 0], "row")}
    for edge, (numbers, dim) in edges.items():
        if not declared and dim not in coords and _stands_apart(numbers, values):
            doubts.append(
                f"The first {edge} looks like {dim} labels, but was read as data. If "
                f"it holds labels, delete it; if it holds data, pass {no_coordinates()}."
            )
    return xr.DataArray(values, coords, ("row", "column")), doubts


def _read_series(
    sheet: Sheet, header: list[str] | None, variable: str | int | None
) -> tuple["xr.DataArray", list[str]]:
    import xarray as xr

    if variable is not None:
        choose_variable(header or ["1"], variable)
    name, attrs = name_and_units(header[0]) if header else (None, {})
    # In a single column, an empty line is how a spreadsheet writes a missing value.
    lines = np.arange(sheet.lines[0], sheet.lines[-1] + 1)
    values = np.full(len(lines), np.nan)
    values[sheet.lines - lines[0]] = sheet.numbers(sheet.cells[:, 0])
    blank = np.setdiff1d(lines, sheet.lines)
    doubts = [_blank_rows_warning(blank)] if blank.size else []
    return xr.DataArray(values, dims="row", name=name, attrs=attrs), doubts


def _blank_rows_warning(lines: np.ndarray) -> str:
    return (
        f"{len(lines)} empty row(s), the first in line {lines[0]}, were read as missing cells. If "
        "they are not part of the grid, delete them; if they are, write NA in them."
    )


def _starts_with_numeric_header(sheet: Sheet) -> bool:
    """Whether the first row holds coordinates, or the column numbers that pandas writes."""
    (corner, *top), below = sheet.cells[0], sheet.cells[1:]
    if len(below) < 2 or not all(map(is_number, top)):
        return False
    counts = [str(column) for column in range(len(top) + 1)]
    if is_number(corner):
        fractions = (re.search("[.,]", cell) for cell in below.flat)
        return len(top) > 1 and [corner, *top] == counts and any(fractions)
    if not is_missing(corner):
        # If the first column is text throughout, the corner is just the first row's name.
        return any(map(is_number, below[:, 0])) and _is_even(top) and _is_even(below[:, 0])
    if corner == "" and _is_text(below[:, 0]):
        return True
    return corner == "" and _is_even(top) and (_is_even(below[:, 0]) or top == counts[:-1])


def _has_row_names(sheet: Sheet, header: list[str] | None) -> bool:
    if _is_text(sheet.cells[:, 0]):
        return True
    if header is None:
        return False
    return header[0].lower() in _CORNERS or (is_serial(header[1:]) and not is_serial(header))


def _is_text(column: np.ndarray) -> bool:
    return not any(map(is_number, column)) and not all(map(is_missing, column))


def _is_even(cells: Iterable[str]) -> bool:
    try:
        numbers = [float(cell.replace(",", ".").replace("−", "-")) for cell in cells if cell]
    except ValueError:
        return False
    return len(numbers) > 1 and even_step(np.array(numbers)) is not None


def _stands_apart(edge: np.ndarray, values: np.ndarray) -> bool:
    """Whether the first row or column looks like coordinates, and not like data.

    It does if it is evenly spaced, or sorted after a missing corner, unless the far edges are
    evenly spaced too, as in a matrix that holds a linear ramp.
    """
    if len(edge) < 5 or min(values.shape) < 2:
        return False
    ordered = abs(np.sign(np.diff(edge[1:])).sum()) == len(edge) - 2
    plane = even_step(values[-1, 1:]) and even_step(values[1:, -1])
    return bool(even_step(edge[1:]) or (ordered and np.isnan(edge[0]))) and not plane
