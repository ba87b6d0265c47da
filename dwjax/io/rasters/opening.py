"""Open a variable of NetCDF, of Zarr or of a raster, as it is stored. No value is read yet."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax.data.encoding import missing_advice
from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.saved_errors import errors_as_coordinates, errors_coordinate
from dwjax.data.table_sources import station_axis
from dwjax.data.variables import choose_variable, gridded_variables
from dwjax.io.checks import POINTS_ADVICE, existing_file, require_cells
from dwjax.io.formats import file_format, is_gdal_name, is_zarr_store, netcdf_variable
from dwjax.io.rasters.gdal import open_bands
from dwjax.io.rasters.netcdf import lazy_netcdf

if TYPE_CHECKING:
    import xarray as xr


Source = Path | str  # A string is one of GDAL's names, in which a double slash has a meaning.


def existing_source(path: str | os.PathLike[str]) -> Source:
    """The path, if there is a file or a Zarr store there, or else one of GDAL's names."""
    if is_gdal_name(os.fspath(path)):
        return os.fspath(path)
    return folder if is_zarr_store(folder := Path(path).expanduser()) else existing_file(path)


def existing_sources(paths: object) -> list[Source]:
    """One path, or a list with one for each date."""
    several = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not several:
        raise FileNotFoundError("The list of files is empty. Check the pattern that made it.")
    if not all(isinstance(path, str | os.PathLike) for path in several):
        raise TypeError(f"Give a path or a list of paths, not a {type(several[0]).__name__}.")
    return [existing_source(cast(str, path)) for path in several]


def about(paths: Sequence[Source], message: str) -> str:
    """A message that starts with its file, if it concerns just one."""
    return f"{paths[0]}: {message}" if len(paths) == 1 else message


@contextmanager
def naming(*paths: Source) -> Iterator[None]:
    """Inside the block, an error in the content of a single file starts with its name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(about(paths, str(error))) from error


def file_behind(source: Source) -> Path:
    """The file that an output must not replace."""
    inside = netcdf_variable(source) if isinstance(source, str) else None
    return inside[0] if inside else Path(source).expanduser()


def open_stored(
    path: Source,
    variable: str | int | None,
    *,
    every_band: bool = False,
    besides: str | int | None = None,
    missing: float | Sequence[float] = (),
) -> tuple[list["xr.DataArray"], list[str]]:
    """A lazy array with CF's attributes for its packing and its gaps, and any reasons to doubt it.

    Args:
        path: A file or a store that exists.
        variable: A name, "group/name", or a band's number from 1. It may be left out if there is
            only one.
        every_band: Whether to give all a raster's bands if `variable` is left out. Otherwise the
            list has one array.
        besides: A variable, such as a mask, to pass over if `variable` is left out.
        missing: The user's codes, which may settle a doubt.
    """
    import xarray as xr

    if isinstance(path, str) and (inside := netcdf_variable(path)):
        path, variable = existing_file(inside[0]), inside[1] if variable is None else variable
    kind, path = file_format(path), path if isinstance(path, str) else path.absolute()
    group, _, name = ("" if variable is None else str(variable)).rpartition("/")
    if kind == "zarr":
        require_extra("zarr", f"Reading {path}")
        dataset = xr.open_dataset(
            path, engine="zarr", group=group or None, decode_cf=False, consolidated=False
        )
    elif kind == "netcdf":
        dataset = lazy_netcdf(Path(path), group)
    else:
        return open_bands(path, variable, every_band, besides)
    array, doubts = variable_of(dataset, name or None, besides)
    if Path(path, ".zgroup").is_file() and np.array_equal(array.attrs.get("_FillValue", 1), 0):
        if array.dtype.kind == "f":  # Floats have NaN for their gaps.
            del array.attrs["_FillValue"]
        doubts += [] if 0 in np.ravel(missing) else [_doubt_of_zero(array)]
    return [array], doubts


def _doubt_of_zero(array: "xr.DataArray") -> str:
    """Zarr 2 has one number for unwritten chunks and for gaps, and by default it is 0."""
    declare = missing_advice().format(0)
    return "The store's fill_value is 0, which is Zarr's default and need not mark gaps. " + (
        f"Zeros were read as gaps. If that is right, {declare}, and otherwise set it to null."
        if "_FillValue" in array.attrs
        else f"Zeros were read as values. If they are gaps, {declare}."
    )


def variable_of(
    dataset: "xr.Dataset", name: str | None, besides: str | int | None = None
) -> tuple["xr.DataArray", list[str]]:
    """One variable with its axes, its CRS and any known errors, and any reasons to doubt it."""
    dataset = errors_as_coordinates(dataset)
    if not (names := gridded_variables(dataset)):
        raise ValueError(
            "There is no variable that holds an array of numbers. If the file has groups, name "
            'one as "group/name".'
        )
    others = [each for each in names if name is not None or each != besides]
    array = with_grid_mapping(dataset, choose_variable(others or names, name))
    if isinstance(crs := array.attrs.get("_CRS"), dict):  # as GDAL writes it in Zarr
        array.attrs["crs"] = crs.get("wkt") or crs.get("url")
    if array.dims == (stations := station_axis(dataset),):
        raise ValueError(f"This file holds stations, not a grid. {POINTS_ADVICE}")
    for dim in set(array.dims) & set(array.coords):
        require_cells([array.sizes[dim]])  # Its coordinates are about to be loaded.
    auxiliary = {key for key, at in array.coords.items() if at.ndim and key not in array.dims}
    array = array.drop_vars(auxiliary - {errors_coordinate(array)})
    small = (key for key, at in array.coords.items() if key in array.dims or not at.ndim)
    array = array.assign_coords({key: array[key].variable.compute() for key in small})
    if array.name == "__xarray_dataarray_variable__":
        array.name = None
    doubt = (
        f"The axis {stations!r} lists places by their coordinates, and was read as if they were "
        f"evenly spaced along a line. {POINTS_ADVICE}"
    )
    return array, [doubt] if stations in array.dims else []
