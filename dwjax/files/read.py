"""Open a file as a field, whatever its format."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dwjax.domain.field import Field
from dwjax.domain.labels.base import from_xarray
from dwjax.domain.labels.fill_values import fill_value_warnings, without_values
from dwjax.files.rasters.esri_ascii import is_esri_ascii, read_esri_ascii
from dwjax.files.rasters.geotiff import read_geotiff
from dwjax.files.rasters.netcdf import read_netcdf
from dwjax.files.rasters.numpy_arrays import read_npy, read_npz
from dwjax.files.text.lines import read_lines
from dwjax.files.text.table import read_table
from dwjax.runtime.checks import warn

_READERS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): read_netcdf,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_geotiff,
    (b"\x93NUMPY",): read_npy,
    (b"PK\x03\x04",): read_npz,
}
_UNREADABLE = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "The file is compressed. Decompress it first.",
    (b"GRIB",): "This is a GRIB file. Open it with xarray and cfgrib, and pass the array to Field.",
    (b"\xd0\xcf\x11\xe0",): "This is an Excel workbook. Save the sheet as CSV.",
    (b"version https://git-lfs",): "This is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}


def read(
    path: str | os.PathLike[str],
    variable: str | int | None = None,
    *,
    spacing: float | Sequence[float] | str | None = None,
    missing: float | Sequence[float] = (),
    coordinates: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Field:
    """Read a field from NetCDF, GeoTIFF, ESRI ASCII, .npy, .npz, a text matrix or a long table.

    The format is recognised from the content. Declared fill values and packing are honoured. A
    grid of more than 100 million cells, or text of more than 100 MB, is refused unread.

    Args:
        path: The file.
        variable: The variable, column, array or band (counted from 1), if there are several.
        spacing: One number, one per axis, or "km" to convert degrees or metres. By default the
            file's coordinates give it, and without them it is 1.
        missing: Values that mark a missing cell, besides those that the file declares.
        coordinates: The columns of a long table that place each row, in the order of the axes. By
            default they are known by their names. `()` says that the table is a matrix.
        decimal: The decimal mark of a text file, "." or ",", where its numbers leave that open.
        encoding: The encoding of a text file that is not Unicode.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "is a folder, not a file" if file.is_dir() else "is not a file that exists"
        raise FileNotFoundError(f"{file} {problem}. Check the path.")
    try:
        array, doubts = _read_array(file, variable, coordinates, decimal, encoding)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"A field holds real numbers, and these have type {array.dtype}.")
        array = array.copy(data=without_values(array.values, missing))
        if array.size and np.isnan(array.values).all():
            raise ValueError("Every cell is missing. Check the variable and the fill value.")
        values, steps, _, labels = from_xarray(array, spacing, None)
        field = Field(values, steps, labels=labels)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    doubts += fill_value_warnings(field.values, "pass missing={}")
    warn(f"{file}: {doubt}" for doubt in doubts)
    return field


def _read_array(
    file: Path,
    variable: str | int | None,
    coordinates: Sequence[str] | None,
    decimal: str | None,
    encoding: str | None,
) -> tuple[Any, list[str]]:
    """A decoded DataArray, and any reasons to doubt it."""
    with file.open("rb") as stream:
        start = stream.read(32)
    for signatures, problem in _UNREADABLE.items():
        if start.startswith(signatures):
            raise ValueError(problem)
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            if (coordinates, decimal, encoding) != (None, None, None):
                raise ValueError("`coordinates`, `decimal` and `encoding` are for text files only.")
            return reader(file, variable)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    lines, guessed_encoding = read_lines(file, encoding)
    if is_esri_ascii(lines):
        return read_esri_ascii(file, lines, variable, decimal), []
    array, doubts = read_table(lines, variable, coordinates, decimal)
    names = f"{array.name or ''} {array.attrs.get('units', '')}".strip()
    if guessed_encoding and not names.isascii():
        doubts.append(
            f"The file is not Unicode, and its heading was read as Windows-1252: {names!r}. If "
            "that is garbled, pass `encoding`. The numbers are not affected."
        )
    return array, doubts
