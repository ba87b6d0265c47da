"""Text with one row for each observed cell: its coordinates, then its values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.geo.axes import geographic_role
from dwjax.data.geo.coordinates import lattice_indices, whole_lattice
from dwjax.data.tables import coordinate_headings, decoded_column, find_heading, name_and_units
from dwjax.io.checks import POINTS_ADVICE, require_cells
from dwjax.io.text.columns import text_table
from dwjax.io.text.sheet import Sheet

if TYPE_CHECKING:
    import xarray as xr

_SPARSE = 0.01  # Rows that fill less of their lattice than this get a warning.


def coordinate_columns(names: list[str], variable: str | int | None) -> list[str]:
    """The headings that name coordinates, in the order of a grid's axes: time, y and x."""
    if len(names) > 23 and names[:3] == ["A", "B", "C"]:  # a lettered matrix has an X and a Y too
        return []
    described = {name: name_and_units(name) for name in names if name != variable}
    if headings := coordinate_headings(described):
        return headings[::-1]
    plain = {name.casefold(): heading for heading, (name, _) in reversed(described.items())}
    column = plain.get("col") or plain.get("column")
    return [plain["row"], column] if "row" in plain and column else []


def is_lattice(pairs: np.ndarray) -> bool:
    """Whether two columns look like x and y: few distinct values, and no pair twice."""
    distinct = [len(set(column)) for column in pairs.T]
    few = min(distinct) > 1 and 2 * max(distinct) <= len(pairs)
    return few and len(pairs) > 8 and len(set(map(tuple, pairs))) == len(pairs)


def read_long_table(
    sheet: Sheet, names: list[str], variable: str | int | None, coordinates: Sequence[str]
) -> tuple["xr.DataArray", list[str]]:
    """The values on the lattice that the coordinates span, ascending, with absent rows missing."""
    import xarray as xr

    sheet = sheet.without_blank_rows()
    table = text_table(sheet, names)
    purpose = f"for {option('coordinates')}"
    axes = [find_heading(list(table.columns), name, purpose) for name in coordinates]
    choices = [h for h in (table.numeric if variable is None else table.columns) if h not in axes]
    heading = find_heading(choices, variable, f"with {option('variable')}")
    *parsed, numbers = table.parse(axes, heading)
    coords, indices = [], []
    doubts: list[str] = []
    for axis, positions in zip(axes, parsed, strict=True):
        dim, attrs = table.described(axis)
        positions, of_axis = decoded_column(dim, positions, attrs)
        attrs, doubts = attrs if positions.dtype.kind == "f" else {}, doubts + of_axis
        if positions.dtype.kind == "f" and geographic_role(dim, attrs) == "longitude":
            positions = _joined_across_the_seam(positions)
        lattice, index = _lattice(dim, positions)
        coords.append((dim, lattice, attrs))
        indices.append(index)
    shape = tuple(len(lattice) for _, lattice, _ in coords)
    _require_cells(shape)
    cells = np.ravel_multi_index(indices, shape)
    _refuse_duplicates(cells, sheet.lines, coordinates)
    values = np.full(shape, np.nan)
    values.flat[cells] = numbers

    if len(cells) < _SPARSE * values.size:
        doubts.append(
            f"The {len(cells):,} rows fill under {_SPARSE:.0%} of a lattice of shape {shape}. "
            f"Check for a mistyped coordinate. {POINTS_ADVICE}"
        )
    name, attrs = name_and_units(heading)
    return xr.DataArray(values, coords, name=name, attrs=attrs), doubts


def _joined_across_the_seam(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes that keep a region in one piece where it crosses 180° or 0°."""
    distinct = np.unique(longitudes)
    gaps = np.diff(distinct)
    if not gaps.size or np.ptp(distinct) > 360 or gaps.max() < 2 * (360 - np.ptp(distinct)):
        return longitudes
    if gaps.max() < 90:  # a global grid with some columns absent
        return longitudes
    return np.where(longitudes <= distinct[np.argmax(gaps)], longitudes + 360, longitudes)


def _lattice(dim: str, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The evenly spaced coordinates that include these positions, and the index of each."""
    distinct, inverse = np.unique(positions, return_inverse=True)
    if len(distinct) == 1:
        return distinct, inverse
    index, worst = lattice_indices(distinct)
    _require_cells([index[-1] + 1])
    if worst is not None:
        raise ValueError(
            f"The coordinates in {dim!r} are off a lattice: {distinct[worst]} is followed by "
            f"{distinct[worst + 1]}, which is not a whole number of the usual steps. Correct them, "
            f"or save them with more digits. {POINTS_ADVICE}"
        )
    index = index.astype(int)
    return whole_lattice(distinct, index), index[inverse]


def _require_cells(shape: Sequence[int]) -> None:
    try:
        require_cells(shape)
    except ValueError as error:
        raise ValueError(f"{error} {POINTS_ADVICE}") from None


def _refuse_duplicates(cells: np.ndarray, lines: np.ndarray, coordinates: Sequence[str]) -> None:
    order = np.argsort(cells, kind="stable")
    repeats = np.flatnonzero(np.diff(cells[order]) == 0)
    if repeats.size:
        first, second = lines[order[repeats[0] : repeats[0] + 2]]
        raise ValueError(
            f"{repeats.size:,} row(s) are duplicates: lines {first} and {second} have the same "
            f"{' and '.join(map(str, coordinates))}. Average or delete them or, if another column "
            f"tells them apart, list every axis in {option('coordinates')}. {POINTS_ADVICE}"
        )
