"""Open a file as a field, whatever its format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast, overload

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax.data.encoding import (
    Codes,
    codes_among,
    decoded,
    fill_value_warnings,
    missing_advice,
    zero_warnings,
)
from dwjax.data.field import Field, arranged_like
from dwjax.data.fields import Fields
from dwjax.data.geo.crs import crs_attributes, declared_transform
from dwjax.data.geo.labels import from_xarray, is_xarray
from dwjax.data.geo.spacing import Spacing
from dwjax.data.grid import as_mask
from dwjax.data.kinds import as_template
from dwjax.data.replicates import numbered, relabelled
from dwjax.data.saved_errors import changed_values, errors_coordinate
from dwjax.data.tables import Table, unlike_units
from dwjax.data.variables import only_variable, selected
from dwjax.io.checks import (
    POINTS_ADVICE,
    check_text_options,
    doubts_of_errors,
    error_source,
    garbled,
    require_cells,
)
from dwjax.io.formats import TABLE_FORMATS, file_format
from dwjax.io.rasters.dates import TIME, stacked_dates
from dwjax.io.rasters.esri_ascii import is_esri_ascii, read_esri_ascii
from dwjax.io.rasters.gdal import VALID_TIME
from dwjax.io.rasters.masks import Mask, subdivided
from dwjax.io.rasters.netcdf import read_station_places
from dwjax.io.rasters.numpy_arrays import read_npy, read_npz
from dwjax.io.rasters.opening import (
    Source,
    about,
    existing_source,
    existing_sources,
    naming,
    open_stored,
)
from dwjax.io.read_points import open_table
from dwjax.io.text.lines import read_lines
from dwjax.io.text.matrix_or_table import read_table

if TYPE_CHECKING:
    import xarray as xr

_READERS = {"npy": read_npy, "npz": read_npz}

_Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class _TextOptions(NamedTuple):
    coordinates: Sequence[str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None


@overload
def read(path: _Paths, variable: str | int | None = None, **options: Any) -> Field: ...
@overload
def read(path: _Paths, variable: list | tuple, **options: Any) -> Fields: ...
def read(  # type: ignore[misc]  # the options are listed once, here
    path: _Paths,
    variable: str | int | Sequence[str | int] | None = None,
    *,
    errors: str | int | float | Sequence[str | int | float | None] | None = None,
    spacing: Spacing = None,
    select: Mapping[str, object] | None = None,
    missing: float | Sequence[float] = (),
    mask: object = None,
    replicates: str | None = None,
    coordinates: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Field | Fields:
    """Read a field from NetCDF, Zarr, a raster such as GeoTIFF, .npy, .npz or a table of text.

    The format is recognised from the content. Declared fill values and packing are honoured. A
    grid of more than 100 million cells, or text of more than 100 MB, is refused unread.

    Args:
        path: The file, or a list with one for each date, which gives a first axis "time".
        variable: The variable, column, array or band (counted from 1), if there are several. A
            list of two to four gives `Fields`, in which a band with no name is `band_3`, say.
        errors: The variable, column, array or band that holds the known sd of each value, or a
            float for them all. For several variables, a list with one each, or `None`.
        spacing: One number, one per axis, or "km" for kilometres on the ground. By default the
            file's coordinates give it, and without them it is 1.
        select: One coordinate for each axis to drop, as in `{"time": "2024-01-31", "level": 500}`.
        missing: Codes that mark a missing cell, besides those that the file declares. They are
            numbers as stored, before any scale and offset, or else values if no cell stores them.
        mask: True where a cell is good: an array as for `Field`, a path, or another variable or
            band of the file. For flags, a dict of its "path" or "variable", with the "codes" or
            the "bits" that mean a gap, as in `{"variable": "SCL", "codes": [3, 8, 9]}`.
        replicates: The name of an axis of independent fields, which may have any labels, such as
            names or uneven dates. Give it to `infer` too.
        coordinates: The columns of a long table that place each row, in the order of the axes. By
            default they are known by their names. `()` says that the table is a matrix.
        decimal: The decimal mark of a text file, "." or ",", where its numbers leave that open.
        encoding: The encoding of a text file that is not Unicode.
        date_order: "dmy", "mdy" or "ymd", where a text file's dates fit more than one.
    """
    files = existing_sources(path)
    if not isinstance(select, Mapping | None):
        raise TypeError(f'select maps axes to coordinates, as in {{"level": 500}}; got {select!r}.')
    text = _TextOptions(coordinates, decimal, encoding, date_order)
    good = None if mask is None else Mask.of(mask)
    reader = _Reader(files, select or {}, missing, good, text, replicates=replicates)
    if isinstance(variable, str | int | np.integer | None):
        return reader.fields([variable], [errors], spacing)[0]
    sources = errors if isinstance(errors, list | tuple) else [errors] * len(variable)
    if len(sources) != len(variable) or isinstance(errors, str | int):
        raise ValueError(
            f"There are {len(variable)} variables, so give `errors` as a list of as many, with "
            "None for any variable that has none."
        )
    fields = reader.fields(variable, sources, spacing)
    names = [_name(field, each) for field, each in zip(fields, variable, strict=True)]
    with naming(*files):
        if len(set(names)) < len(names):
            raise ValueError(f"A variable is asked for twice, among {', '.join(names)}.")
        return Fields(dict(zip(names, fields, strict=True)))


def read_template(path: str | os.PathLike[str], variable: str | None = None) -> Field | Table:
    """The places in a file, whatever values it has there: a grid, or else a table of points."""
    file = existing_source(path)
    with naming(file):
        kind = file_format(file)
        band = variable or (
            1 if kind in ("geotiff", "gdal") else None
        )  # All bands have the same cells.
        if kind == "netcdf" and (stations := read_station_places(Path(file))):
            return stations
        try:
            array, doubts = _Reader([file]).open(file, band)
        except ValueError:
            if kind not in ("text", *TABLE_FORMATS):
                raise
            return open_table(Path(file), variable)[0]
        warn(f"{file}: {doubt}" for doubt in doubts)
        return as_template(decoded(array)[0])


def _name(field: Field, variable: str | int) -> str:
    """What the user called it, unless that is a band's number."""
    if not str(variable).isdecimal():
        return str(variable)
    return (field.labels and field.labels.name) or f"band_{variable}"


@dataclass(frozen=True)
class _Reader:
    """The files, and the options of `read` that all their variables share."""

    files: list[Source]
    select: Mapping[str, object] | None = None
    missing: float | Sequence[float] = ()
    mask: Mask | None = None
    text: _TextOptions = _TextOptions()  # noqa: RUF009 (it is immutable)
    is_mask: bool = False  # A mask takes only the selections for the axes that it has.
    replicates: str | None = None

    def fields(
        self, variables: Sequence[Any], errors: Sequence[Any], spacing: Spacing
    ) -> list[Field]:
        """A field for each variable, with the errors that go with it."""
        doubts: list[str] = []
        stored = [self._stored(variable, doubts) for variable in variables]
        try:
            names = map(error_source, errors)
            stored_sds = [[] if name is None else self._stored(name, doubts) for name in names]
        except ValueError as error:
            wrong, right = (f"with {option(keyword)}" for keyword in ("variable", "errors"))
            raise ValueError(str(error).replace(wrong, right)) from error
        parts = (array.variable for arrays in stored + stored_sds for array in arrays)
        codes, unseen = codes_among(self.missing, parts)
        doubts += [about(self.files, doubt) for doubt in unseen]
        good, fields = self._good_cells(doubts), []
        for variable, given, values, sds in zip(variables, errors, stored, stored_sds, strict=True):
            with naming(*self.files):
                array, more = self._decoded(values, codes)
                if sds:
                    given = _matched_errors(given, *self._decoded(sds, codes), array, more)
                elif given is None and (name := errors_coordinate(array)):
                    given = array[name].values
                    is_whole = not self.select and len(self.files) == 1
                    more += changed_values(array.values, array[name].attrs) if is_whole else []
                fields.append(field := self._field(array, variable, given, good, spacing))
            more += fill_value_warnings(field.values, missing_advice())
            if not str(array.name).endswith("sd"):  # A prediction's sd is zero at the data.
                more += zero_warnings(field.values, values[0].variable)
            doubts += [about(self.files, doubt) for doubt in more]
        warn(dict.fromkeys(doubts))
        return fields

    def open(self, file: Source, variable: str | int | None) -> tuple["xr.DataArray", list[str]]:
        """A variable's numbers as one file stores them, and any reasons to doubt them."""
        kind, select = file_format(file), self.select or {}
        if kind in TABLE_FORMATS:
            raise ValueError(f"This file holds a table, not a grid. {POINTS_ADVICE}")
        if kind != "text" and any(given is not None for given in self.text):
            *most, last = map(option, self.text._fields)
            raise ValueError(f"{', '.join(most)} and {last} are for text files only.")
        if kind == "text":
            array, doubts = _read_text(Path(file), variable, self.text)
        elif kind in _READERS:
            array, doubts = _READERS[kind](Path(file), variable)
        else:
            besides = self.mask.besides if self.mask else None
            [array], doubts = open_stored(file, variable, besides=besides, missing=self.missing)
        if self.is_mask:
            select = {dim: value for dim, value in select.items() if dim in array.dims}
        array = selected(array, select)
        require_cells([len(self.files)] * (len(self.files) > 1) + list(array.shape))
        if array.dtype.kind not in "fiub":
            raise ValueError(f"A field holds real numbers, and these have type {array.dtype}.")
        return array.load(), doubts

    def _stored(self, variable: str | int | None, doubts: list[str]) -> list["xr.DataArray"]:
        arrays = []
        for file in self.files:
            with naming(file):
                array, more = self.open(file, variable)
            arrays.append(array)
            doubts += [about([file], doubt) for doubt in more]
        return arrays

    def _decoded(
        self, stored: list["xr.DataArray"], codes: Codes
    ) -> tuple["xr.DataArray", list[str]]:
        arrays, doubts = [], []
        for file_array in stored:
            array, invalid = decoded(file_array, codes)
            if errors := errors_coordinate(file_array):
                array = array.assign_coords({errors: file_array[errors].variable})
            array.encoding |= {k: x for k, x in file_array.encoding.items() if k == VALID_TIME}
            arrays.append(array)
            doubts += invalid
        return _stacked(self.files, arrays), doubts

    def _good_cells(self, doubts: list[str]) -> Any:
        """The mask as True and False, with any coordinates that it has."""
        import xarray as xr

        if (mask := self.mask) is None:
            return None
        if is_xarray(mask.source):
            return _as_good(only_variable(mask.source), mask)
        if not mask.is_in_files:
            return mask.good(xr.DataArray(np.ma.filled(np.ma.asarray(mask.source), 0)).variable)
        files = self.files if mask.source is None else existing_sources(mask.source)
        text = self.text if mask.source is None else _TextOptions()
        stored = _Reader(files, self.select, text=text, is_mask=True)._stored(mask.variable, doubts)
        with naming(*files):
            return _stacked(files, [_as_good(array, mask) for array in stored])

    def _field(
        self, array: "xr.DataArray", variable: object, errors: Any, good: Any, spacing: Spacing
    ) -> Field:
        if isinstance(good, np.ndarray) and array.ndim > 2 and good.shape == array.shape[-2:]:
            good = np.broadcast_to(good, array.shape)
        if is_xarray(good):
            good = cast("xr.DataArray", good)
            for dim, size in zip(good.dims[:-3:-1], array.shape[::-1], strict=False):
                good = subdivided(good, dim, size)
        if len(self.files) > 1 and TIME in array.coords:  # A pattern sorts by name, not by date.
            order = np.argsort(array[TIME].values)
            array, errors = array[order], errors[order] if np.ndim(errors) else errors
            is_by_position = good is not None and TIME not in getattr(good, "coords", ())
            good = good[order] if is_by_position and good.shape == array.shape else good
        given, axis = array, self.replicates
        if axis is not None:
            if axis not in array.dims:
                raise ValueError(f"{option('replicates')} is one of {array.dims}, not {axis!r}.")
            array, errors, good = (
                numbered(each, axis) if axis in getattr(each, "dims", ()) else each
                for each in (array, errors, good)
            )
        values, steps, cells, labels = from_xarray(array, spacing, good)
        if axis is not None and axis in labels.dims:
            labels = relabelled(labels, given, axis)
        if array.ndim == 2 and values.ndim == 1:  # One row of a raster keeps its place.
            labels = replace(labels, transform=declared_transform(array))
        if np.isnan(values[as_mask(cells, values.shape)]).all():
            which = "" if variable is None else f" {variable!r}"
            raise ValueError(
                f"Every cell is missing. Check the variable{which}, the fill value and any mask. "
                f"If the file only marks where to predict, give its path as {option('at')}."
            )
        return Field(
            values, steps, cells, errors=arranged_like(array, errors, spacing), labels=labels
        )


def _as_good(stored: "xr.DataArray", mask: Mask) -> "xr.DataArray":
    good = stored.copy(data=mask.good(stored.variable))
    good.attrs = crs_attributes(stored)
    return good


def _stacked(files: list[Source], arrays: list["xr.DataArray"]) -> "xr.DataArray":
    """The arrays of several files along a first axis of dates, in the order of the files."""
    import xarray as xr

    if len(files) == 1:
        return arrays[0]
    maps, times = stacked_dates(files, arrays)
    varying = [name] if (name := errors_coordinate(maps[0])) else []
    stack = xr.concat(maps, TIME, coords=varying, compat="override", join="override")
    return stack.assign_coords(times)


def _matched_errors(
    source: object,
    sds: "xr.DataArray",
    invalid: list[str],
    values: "xr.DataArray",
    doubts: list[str],
) -> np.ndarray:
    """The errors in the shape of the values. One map of them serves every date of a stack."""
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
    doubts += invalid + unlike_units(values.attrs.get("units"), sds.attrs.get("units"))
    doubts += doubts_of_errors(errors, values.values)
    return errors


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
