"""Open a file as a field, whatever its format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.encoding import decoded, fill_value_warnings, without_values
from dwjax.data.field import Field, arranged_like
from dwjax.data.fields import Fields
from dwjax.data.geo.crs import declared_transform
from dwjax.data.geo.labels import from_xarray
from dwjax.data.geo.spacing import Spacing
from dwjax.data.kinds import as_template
from dwjax.data.saved_errors import changed_values, errors_coordinate
from dwjax.data.tables import Table, unlike_units
from dwjax.data.variables import selected
from dwjax.io.checks import (
    POINTS_ADVICE,
    check_text_options,
    doubts_of_errors,
    error_source,
    garbled,
    require_cells,
)
from dwjax.io.formats import TABLE_FORMATS, file_format
from dwjax.io.rasters.esri_ascii import is_esri_ascii, read_esri_ascii
from dwjax.io.rasters.netcdf import read_station_places
from dwjax.io.rasters.numpy_arrays import read_npy, read_npz
from dwjax.io.rasters.opening import existing_source, open_stored
from dwjax.io.read_points import open_table
from dwjax.io.text.lines import read_lines
from dwjax.io.text.matrix_or_table import read_table

if TYPE_CHECKING:
    import xarray as xr

_READERS = {"npy": read_npy, "npz": read_npz}


class _TextOptions(NamedTuple):
    coordinates: Sequence[str] | None
    decimal: str | None
    encoding: str | None
    date_order: str | None


@overload
def read(
    path: str | os.PathLike[str], variable: str | int | None = None, **options: Any
) -> Field: ...
@overload
def read(path: str | os.PathLike[str], variable: list | tuple, **options: Any) -> Fields: ...
def read(  # type: ignore[misc]  # the options are listed once, here
    path: str | os.PathLike[str],
    variable: str | int | Sequence[str | int] | None = None,
    *,
    errors: str | int | float | Sequence[str | int | float | None] | None = None,
    spacing: Spacing = None,
    select: Mapping[str, object] | None = None,
    missing: float | Sequence[float] = (),
    coordinates: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Field | Fields:
    """Read a field from NetCDF, Zarr, a raster such as GeoTIFF, .npy, .npz or a table of text.

    The format is recognised from the content. Declared fill values and packing are honoured. A
    grid of more than 100 million cells, or text of more than 100 MB, is refused unread.

    Args:
        path: The file.
        variable: The variable, column, array or band (counted from 1), if there are several. A
            list of two to four gives `Fields`, in which a band with no name is `band_3`, say.
        errors: The variable, column, array or band that holds the known sd of each value, or a
            float for them all. For several variables, a list with one each, or `None`.
        spacing: One number, one per axis, or "km" for kilometres on the ground. By default the
            file's coordinates give it, and without them it is 1.
        select: One coordinate for each axis to drop, as in `{"time": "2024-01-31", "level": 500}`.
        missing: Values that mark a missing cell, besides those that the file declares.
        coordinates: The columns of a long table that place each row, in the order of the axes. By
            default they are known by their names. `()` says that the table is a matrix.
        decimal: The decimal mark of a text file, "." or ",", where its numbers leave that open.
        encoding: The encoding of a text file that is not Unicode.
        date_order: "dmy", "mdy" or "ymd", where a text file's dates fit more than one.
    """
    file = existing_source(path)
    if not isinstance(select, Mapping | None):
        raise TypeError(f'select maps axes to coordinates, as in {{"level": 500}}; got {select!r}.')
    text = _TextOptions(coordinates, decimal, encoding, date_order)
    options = (spacing, select or {}, missing, text)
    if isinstance(variable, str | int | np.integer | None):
        return _read_field(file, variable, errors, *options)
    sources = errors if isinstance(errors, list | tuple) else [errors] * len(variable)
    if len(sources) != len(variable) or isinstance(errors, str | int):
        raise ValueError(
            f"There are {len(variable)} variables, so give `errors` as a list of as many, with "
            "None for any variable that has none."
        )
    pairs = zip(variable, sources, strict=True)
    fields = [_read_field(file, each, source, *options) for each, source in pairs]
    names = [_name(field, each) for field, each in zip(fields, variable, strict=True)]
    try:
        if len(set(names)) < len(names):
            raise ValueError(f"A variable is asked for twice, among {', '.join(names)}.")
        return Fields(dict(zip(names, fields, strict=True)))
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def read_template(path: str | os.PathLike[str], variable: str | None = None) -> Field | Table:
    """The places in a file, whatever values it has there: a grid, or else a table of points."""
    file = existing_source(path)
    try:
        kind = file_format(file)
        band = variable or (
            1 if kind in ("geotiff", "gdal") else None
        )  # All bands have the same cells.
        if kind == "netcdf" and (stations := read_station_places(file)):
            return stations
        try:
            array, doubts = _read_array(file, band, {}, _TextOptions(None, None, None, None))
        except ValueError:
            if kind not in ("text", *TABLE_FORMATS):
                raise
            return open_table(file, variable)[0]
        warn(f"{file}: {doubt}" for doubt in doubts)
        return as_template(array)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def _name(field: Field, variable: str | int) -> str:
    """What the user called it, unless that is a band's number."""
    if not str(variable).isdecimal():
        return str(variable)
    return (field.labels and field.labels.name) or f"band_{variable}"


def _read_field(
    file: Path,
    variable: str | int | None,
    errors: Any,
    spacing: Spacing,
    select: Mapping[str, object],
    missing: float | Sequence[float],
    text: _TextOptions,
) -> Field:
    try:
        array, doubts = _read_numbers(file, variable, select, missing, text)
        if array.size and np.isnan(array.values).all():
            which = "" if variable is None else f" {variable!r}"
            raise ValueError(
                f"Every cell is missing. Check the variable{which} and the fill value. If the file "
                "only marks where to predict, give its path as `at`."
            )
        if (source := error_source(errors)) is not None:
            sds, more = _read_errors(file, source, array, select, missing, text)
            errors, doubts = sds, doubts + [doubt for doubt in more if doubt not in doubts]
        elif errors is None and (name := errors_coordinate(array)):
            errors = array[name].values
            doubts += [] if select else changed_values(array.values, array[name].attrs)
        values, steps, _, labels = from_xarray(array, spacing, None)
        if array.ndim == 2 and values.ndim == 1:  # One row of a raster keeps its place.
            labels = replace(labels, transform=declared_transform(array))
        errors = arranged_like(array, errors, spacing)
        field = Field(values, steps, errors=errors, labels=labels)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    doubts += fill_value_warnings(field.values, "pass missing={}")
    warn(f"{file}: {doubt}" for doubt in doubts)
    return field


def _read_numbers(
    file: Path,
    variable: str | int | None,
    select: Mapping[str, object],
    missing: float | Sequence[float],
    text: _TextOptions,
) -> tuple["xr.DataArray", list[str]]:
    """`_read_array`, with NaN for the values that mark a missing cell."""
    array, doubts = _read_array(file, variable, select, text)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"A field holds real numbers, and these have type {array.dtype}.")
    return array.copy(data=without_values(array.values, missing)), doubts


def _read_errors(
    file: Path,
    source: str | int,
    values: "xr.DataArray",
    select: Mapping[str, object],
    missing: float | Sequence[float],
    text: _TextOptions,
) -> tuple[np.ndarray, list[str]]:
    """The errors in the shape of the values. One map of them serves every date of a stack."""
    try:
        sds, doubts = _read_numbers(file, source, select, missing, text)
    except ValueError as error:
        raise ValueError(str(error).replace("with `variable`", "with `errors`")) from error
    if sds.equals(values) and sds.name == values.name:
        raise ValueError(f"{source!r} cannot hold both the values and their errors.")
    same_cells = all(
        d in values.dims and sds[d].variable.equals(values[d].variable) for d in sds.dims
    )
    if not same_cells:
        raise ValueError(
            f"The errors, {source!r}, are on other cells than the values: {dict(sds.sizes)} "
            f"beside {dict(values.sizes)}."
        )
    errors = np.asarray(sds.variable.set_dims(dict(values.sizes)).values)
    doubts += unlike_units(values.attrs.get("units"), sds.attrs.get("units"))
    return errors, doubts + doubts_of_errors(errors, values.values)


def _read_array(
    file: Path,
    variable: str | int | None,
    select: Mapping[str, object],
    text: _TextOptions,
) -> tuple["xr.DataArray", list[str]]:
    """A decoded DataArray, and any reasons to doubt it."""
    kind = file_format(file)
    if kind in TABLE_FORMATS:
        raise ValueError(f"This file holds a table, not a grid. {POINTS_ADVICE}")
    if kind != "text" and any(option is not None for option in text):
        raise ValueError(
            "`coordinates`, `decimal`, `encoding` and `date_order` are for text files only."
        )
    if kind == "text":
        array, doubts = _read_text(file, variable, text)
    elif kind in _READERS:
        array, doubts = _READERS[kind](file, variable)
    else:
        [array], doubts = open_stored(file, variable)
    stored = selected(array, select)
    require_cells(stored.shape)
    array, invalid = decoded(stored.load())
    if errors := errors_coordinate(stored):
        array = array.assign_coords({errors: stored[errors].variable})
    return array, doubts + invalid


def _read_text(
    file: Path, variable: str | int | None, text: _TextOptions
) -> tuple["xr.DataArray", list[str]]:
    check_text_options(text.decimal, text.date_order)
    lines, guessed_encoding = read_lines(file, text.encoding)
    if is_esri_ascii(lines):
        return read_esri_ascii(file, lines, variable, text.decimal)
    array, doubts = read_table(lines, variable, text.coordinates, text.decimal, text.date_order)
    doubts += garbled(f"{array.name or ''} {array.attrs.get('units', '')}", guessed_encoding)
    return array, doubts
