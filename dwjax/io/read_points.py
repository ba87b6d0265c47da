"""Open a table of scattered points, from a file or from memory."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.encoding import fill_value_warnings, missing_advice, without_values
from dwjax.data.geo.crs import as_wkt
from dwjax.data.geo.labels import is_xarray
from dwjax.data.kinds import as_points
from dwjax.data.points import Points
from dwjax.data.table_sources import table_of
from dwjax.data.tables import Table, is_data_frame, read_variable
from dwjax.io.checks import (
    check_text_options,
    doubts_of_errors,
    error_source,
    existing_file,
    garbled,
)
from dwjax.io.formats import TABLE_FORMATS, file_format
from dwjax.io.rasters.netcdf import read_stations
from dwjax.io.text.columns import text_table
from dwjax.io.text.lines import read_lines
from dwjax.io.text.matrix_or_table import column_names
from dwjax.io.text.sheet import as_sheet
from dwjax.io.vectors import read_features


def read_points(
    source: object = None,
    variable: str | int | None = None,
    *,
    coordinates: Sequence[str] | None = None,
    geographic: bool | None = None,
    crs: object = None,
    errors: str | int | float | None = None,
    missing: float | Sequence[float] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Points:
    """Read `Points` from a table with one row for each. Dates become days since 1970.

    A value such as "<0.5" or ">100" is censored at that limit, and `infer` and `fill` treat it so.

    Args:
        source: A DataFrame, a GeoDataFrame or an xarray Dataset of stations. Or the path of a text
            table, a CF station file, GeoJSON, a GeoPackage, a shapefile or Parquet.
        variable: The column of values, if there are several.
        coordinates: The columns that place each row, in the order wanted. By default they are known
            by their names, and come as x, y and then time.
        geographic: Whether x and y are longitude and latitude, to be put on the sphere. By default
            their names or the CRS say.
        crs: The coordinate reference system that x and y are in, such as "EPSG:32633", if the
            source does not declare it.
        errors: The column that holds the known sd of each value, or a float for them all.
        missing: Values that mark a missing one, besides blanks and "NA".
        decimal: As in `read`.
        encoding: As in `read`.
        date_order: As in `read`.
        path: Another name for `source`.
    """
    if (source is None) == (path is None):
        raise TypeError("read_points takes one source: a path, a DataFrame or a Dataset.")
    source = path if source is None else source
    in_memory = is_data_frame(source) or is_xarray(source)
    if not (in_memory or isinstance(source, str | os.PathLike)):
        raise TypeError(
            f"read_points takes a path, a DataFrame or a Dataset, not {type(source).__name__}. For "
            "arrays, use dwjax.Points."
        )
    file = None if in_memory else existing_file(source)  # type: ignore[arg-type]
    prefix = "" if file is None else f"{file}: "
    column = error_source(errors)
    try:
        check_text_options(decimal, date_order)
        if file is None:
            table, guessed_encoding = table_of(source, variable, date_order, errors=column), False
        else:
            options = (decimal, encoding, date_order, column)
            table, guessed_encoding = open_table(file, variable, coordinates, *options)
        table = table.with_crs(as_wkt(crs))
        reading = read_variable(table, variable, coordinates, geographic, column)
        if column is not None and reading.errors is not None:
            reading = reading._replace(errors=(sds := without_values(reading.errors, missing)))
            reading.doubts.extend(doubts_of_errors(sds, reading.values))
        points = as_points(reading._replace(values=without_values(reading.values, missing)))
        if column is None and errors is not None:
            points = points.with_errors(errors)
        if np.isnan(points.values).all():
            raise ValueError("Every value is missing. Check the variable and the fill value.")
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from error
    doubts = reading.doubts + garbled(f"{reading.name} {reading.units or ''}", guessed_encoding)
    doubts += fill_value_warnings(points.values, missing_advice())
    warn(prefix + doubt for doubt in doubts)
    return points


def open_table(
    file: Path,
    variable: str | int | None = None,
    coordinates: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    errors: str | int | None = None,
) -> tuple[Table, bool]:
    """The columns of a file, and whether its encoding had to be guessed."""
    kind = file_format(file)
    if kind == "text":
        lines, guessed_encoding = read_lines(file, encoding)
        sheet = as_sheet(lines, decimal, date_order).without_blank_rows()
        return text_table(sheet, column_names(sheet, variable, coordinates)[1]), guessed_encoding
    if kind == "netcdf":
        return read_stations(file, variable, errors), False
    if kind in TABLE_FORMATS:
        return table_of(read_features(file, encoding), variable, date_order), False
    raise ValueError("This file holds a grid, not a table. Use `read(path).to_points()`.")
