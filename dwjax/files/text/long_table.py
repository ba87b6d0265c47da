"""Text with one row for each observed cell: its coordinates, then its values."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.coordinates import as_numbers, calendar_months, even_step
from dwjax.domain.labels.variables import choose_variable
from dwjax.files.limits import require_cells
from dwjax.files.text.dates import are_compact_dates
from dwjax.files.text.numerals import is_missing, is_number
from dwjax.files.text.sheet import Sheet

if TYPE_CHECKING:
    import xarray as xr

# Customary names of coordinate columns, in the order of the axes. "z" is usually the value.
_AXIS_NAMES = (
    ("time", "date", "datetime", "timestamp"),
    ("y", "lat", "latitude", "northing"),
    ("x", "lon", "long", "lng", "longitude", "easting"),
)
_INDEX_NAMES = (("row",), ("col", "column"))
_SPARSE = 0.01
POINTS_ADVICE = "For scattered points use dwjax.read_points, or --points on the command line."


def name_and_units(heading: str) -> tuple[str, dict[str, str]]:
    """Split a heading such as "depth (m)" into a name and attributes."""
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", heading)
    return (match[1], {"units": match[2]}) if match else (heading, {})


def coordinate_columns(names: list[str], variable: str | int | None) -> list[str]:
    """The headings that name coordinates. With both x and longitude, the first is taken."""
    plain = {name: name_and_units(name)[0].casefold() for name in names if name != variable}
    axes = [[name for name in plain if plain[name] in axis] for axis in _AXIS_NAMES]
    if not any(axes) and "row" in plain.values() and {"col", "column"} & set(plain.values()):
        axes = [[name for name in plain if plain[name] in axis] for axis in _INDEX_NAMES]
    lettered = len(names) > 23 and names[:3] == ["A", "B", "C"]  # columns X and Y of a matrix
    return [] if lettered else [matches[0] for matches in axes if matches]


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
    axes, (heading, numbers) = parse_columns(sheet, names, variable, coordinates)
    coords, indices = [], []
    for axis, positions in axes:
        dim, attrs = name_and_units(axis)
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

    doubts = []
    if len(cells) < _SPARSE * values.size:
        doubts.append(
            f"The {len(cells):,} rows fill under {_SPARSE:.0%} of a lattice of shape {shape}. "
            f"Check for a mistyped coordinate. {POINTS_ADVICE}"
        )
    name, attrs = name_and_units(heading)
    return xr.DataArray(values, coords, name=name, attrs=attrs), doubts


def parse_columns(
    sheet: Sheet, names: list[str], variable: str | int | None, coordinates: Sequence[str]
) -> tuple[list[tuple[str, np.ndarray]], tuple[str, np.ndarray]]:
    """The heading and the numbers or dates of each coordinate, and those of the values."""
    axes = [_column(names, names, name, "for `coordinates`") for name in coordinates]
    others = [name for i, name in enumerate(names) if name and i not in axes]
    if variable is None:
        others = [name for name in others if any(map(is_number, sheet.cells[:, names.index(name)]))]
    column = _column(names, others, variable, "with `variable`")

    # Parsed together, because one column can settle the decimal mark of another.
    numeric = [axis for axis in axes if _holds_numbers(sheet.cells[:, axis], names[axis])]
    numeric.append(column)
    numbers = dict(zip(numeric, sheet.numbers(sheet.cells[:, numeric]).T, strict=True))
    parsed = []
    for axis in axes:
        dim = name_and_units(names[axis])[0]
        if absent := [i for i, cell in enumerate(sheet.cells[:, axis]) if is_missing(cell)]:
            raise ValueError(
                f"Line {sheet.lines[absent[0]]} has no {dim!r}. Fill it in or delete it."
            )
        parsed.append((names[axis], numbers[axis] if axis in numbers else sheet.times(axis, dim)))
    return parsed, (names[column], numbers[column])


def _column(names: list[str], choices: list[str], wanted: str | int | None, remedy: str) -> int:
    """The position of a heading, which may be given in any case and without its units."""
    if wanted is not None and wanted not in choices:
        alike = [c for c in choices if name_and_units(c)[0].casefold() == str(wanted).casefold()]
        wanted = alike[0] if len(alike) == 1 else wanted
    return names.index(choose_variable(choices, wanted, remedy))


def _holds_numbers(cells: np.ndarray, heading: str) -> bool:
    return any(map(is_number, cells[:3])) and not are_compact_dates(cells, heading)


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
    months = calendar_months(distinct) if distinct.dtype.kind == "M" else None
    numbers = as_numbers(distinct if months is None else months)
    gaps = np.diff(numbers)
    # The usual gap is the step. The smallest would let one stray point define a finer lattice.
    rounding = 1e-6 * min(gaps.max(), np.median(np.abs(numbers)))
    real = np.sort(gaps[gaps > rounding])
    usual = real[(len(real) - 1) // 2]
    step = real[np.abs(real - usual) < usual / 4].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    _require_cells([index[-1] + 1])
    if even_step(numbers, index) is None:
        worst = np.argmax(np.abs(gaps / step - np.rint(gaps / step)))
        raise ValueError(
            f"The coordinates in {dim!r} are off a lattice: {distinct[worst]} is followed by "
            f"{distinct[worst + 1]}, which is not a whole number of the usual steps. Correct them, "
            f"or save them with more digits. {POINTS_ADVICE}"
        )
    index = index.astype(int)
    if months is not None:
        first = distinct[0].astype("datetime64[M]")
        stride = int(months[-1] - months[0]) // index[-1]
        starts = first + stride * np.arange(index[-1] + 1)
        # No month ends before its 28th, so an absent date stays in its own month.
        lattice = starts.astype(distinct.dtype) + min(distinct[0] - first, np.timedelta64(27, "D"))
    else:
        lattice = distinct[0] + (distinct[-1] - distinct[0]) / index[-1] * np.arange(index[-1] + 1)
    if distinct.dtype.kind == "M":
        lattice[index] = distinct
    return lattice, index[inverse]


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
            f"tells them apart, list every axis in `coordinates`. {POINTS_ADVICE}"
        )
