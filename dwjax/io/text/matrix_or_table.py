"""Decide whether delimited text is a matrix or a long table, and read it as that."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dwjax._runtime.flags import option
from dwjax.data.tables import as_coordinates
from dwjax.io.text.long_table import coordinate_columns, is_lattice, read_long_table
from dwjax.io.text.matrix import is_serial, no_coordinates, read_matrix
from dwjax.io.text.sheet import Sheet, as_sheet

if TYPE_CHECKING:
    import xarray as xr

# A table with over this many times as many rows as columns may list points, and not be a matrix.
_TALL = 4
_NARROW = 4  # columns. A wider table may do so only if its first two columns repeat their values.


def read_table(
    lines: list[str],
    variable: str | int | None,
    coordinates: Sequence[str] | None,
    decimal: str | None,
    date_order: str | None,
) -> tuple["xr.DataArray", list[str]]:
    """A DataArray, and any reasons to doubt it."""
    sheet = as_sheet(lines, decimal, date_order)
    height, width = sheet.cells.shape
    header, names = column_names(sheet, variable, coordinates)
    if header is None and decimal is None:
        _refuse_split_decimals(sheet)
    if coordinates is not None:
        given = [coordinates] if isinstance(coordinates, str) else list(coordinates)
        if given:
            return read_long_table(sheet, names, variable, given)
        return read_matrix(sheet, header, variable, declared=True)
    if width == 1:
        return read_matrix(sheet, header, variable, declared=True)
    if columns := coordinate_columns(names, variable):
        return read_long_table(sheet, names, variable, columns)
    if width == 3 and is_lattice(sheet.cells[:, :2]):
        return read_long_table(sheet, names, variable, names[1::-1])
    repetitive = all(1 < len(set(column)) <= height / _TALL for column in sheet.cells.T[:2])
    may_list_points = height > _TALL * width and (width <= _NARROW or repetitive)
    if may_list_points or not is_serial(names[1:]):
        likely = names[1::-1] if width > 2 else names[:1]
        listed = ", ".join(map(repr, names[:8])) + ", ..." * (width > 8)
        raise ValueError(
            f"The columns ({listed}) could be those of a matrix or of a long table. For a long "
            f"table, name the columns that place each row, as in {as_coordinates(likely)}. "
            f"For a matrix, pass {no_coordinates()}."
        )
    return read_matrix(sheet, header, variable, declared=False)


def column_names(
    sheet: Sheet, variable: str | int | None, coordinates: Sequence[str] | None
) -> tuple[list[str] | None, list[str]]:
    """The row that heads the columns, if one does, and their names, which otherwise are numbers."""
    width = sheet.cells.shape[1]
    header = max(
        reversed(sheet.headers),
        key=lambda names: len(coordinate_columns(names, variable)),
        default=None,
    )
    if header is None and len(sheet.comment) == width:
        named = coordinates or len(coordinate_columns(sheet.comment, None)) >= min(width - 1, 2)
        header = sheet.comment if named and width > 1 else None
    names = header or [str(column + 1) for column in range(width)]
    return header, names


def _refuse_split_decimals(sheet: Sheet) -> None:
    if sheet.delimiter != "," or sheet.cells.shape[1] != 2:
        return
    if all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in sheet.cells):
        raise ValueError(
            f"{','.join(sheet.cells[0])!r} in line {sheet.lines[0]} could be one number or two. "
            f"Pass {option('decimal', ',')} for one, or {option('decimal', '.')} for two."
        )
