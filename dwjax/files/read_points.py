"""Open a table of scattered points."""

import os
from collections.abc import Sequence

import numpy as np

from dwjax.domain.cell_points import in_days
from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.fill_values import fill_value_warnings, without_values
from dwjax.domain.points import Points, point_labels
from dwjax.files.formats import file_format
from dwjax.files.opening import check_text_options, existing_file, garbled
from dwjax.files.text.lines import read_lines
from dwjax.files.text.long_table import coordinate_columns, name_and_units, parse_columns
from dwjax.files.text.sheet import as_sheet
from dwjax.files.text.table import column_names
from dwjax.runtime.checks import warn


def read_points(
    path: str | os.PathLike[str],
    variable: str | int | None = None,
    *,
    coordinates: Sequence[str] | None = None,
    geographic: bool | None = None,
    missing: float | Sequence[float] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Points:
    """Read `Points` from a text table with one row for each. Dates become days since 1970.

    Args:
        path: The file.
        variable: The column of values, if there are several.
        coordinates: The columns that place each row, in the order wanted. By default they are known
            by their names, and come as x, y and then time.
        geographic: Whether the first two are longitude and latitude. By default their names say.
        missing: Values that mark a missing one, besides blanks and "NA".
        decimal: As in `read`.
        encoding: As in `read`.
        date_order: As in `read`.
    """
    file = existing_file(path)
    try:
        if file_format(file) != "text":
            raise ValueError("Points are read from text. For a grid, use `read(path).to_points()`.")
        check_text_options(decimal, date_order)
        lines, guessed_encoding = read_lines(file, encoding)
        sheet = as_sheet(lines, decimal, date_order).without_blank_rows()
        _, names = column_names(sheet, variable, coordinates)
        given = [coordinates] if isinstance(coordinates, str) else coordinates
        if not (chosen := given or coordinate_columns(names, variable)[::-1]):
            raise ValueError(
                f"None of the columns ({', '.join(map(repr, names[:8]))}) is named as a "
                f"coordinate. Say which place each row, as in coordinates={names[:2]!r}."
            )
        axes, (heading, values) = parse_columns(sheet, names, variable, chosen)
        points = _as_points(axes, heading, without_values(values, missing), geographic)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    doubts = garbled(heading, guessed_encoding) + fill_value_warnings(
        points.values, "pass missing={}"
    )
    warn(f"{file}: {doubt}" for doubt in doubts)
    return points


def _as_points(
    axes: list[tuple[str, np.ndarray]], heading: str, values: np.ndarray, geographic: bool | None
) -> Points:
    if np.isnan(values).all():
        raise ValueError("Every value is missing. Check the variable and the fill value.")
    roles = [geographic_role(*name_and_units(name)) for name, _ in axes]
    if geographic is not False and {"longitude", "latitude"} <= set(roles):
        first = [roles.index("longitude"), roles.index("latitude")]
        axes, geographic = [axes[i] for i in dict.fromkeys([*first, *range(len(axes))])], True
    columns = [x if x.dtype.kind == "f" else in_days(x) for _, x in axes]
    units = [
        name_and_units(name)[1].get("units") if x.dtype.kind == "f" else "days" for name, x in axes
    ]
    if geographic:
        units[:2] = ["km"]
    name, attrs = name_and_units(heading)
    labels = point_labels(name, attrs.get("units"), tuple(units))
    return Points(np.column_stack(columns), values, geographic=bool(geographic), labels=labels)
