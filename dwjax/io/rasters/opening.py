"""Open a variable of NetCDF, of Zarr or of a raster, as it is stored. No value is read yet."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.saved_errors import errors_as_coordinates, errors_coordinate
from dwjax.data.table_sources import station_axis
from dwjax.data.variables import choose_variable, gridded_variables
from dwjax.io.checks import POINTS_ADVICE, existing_file, require_cells, require_extra
from dwjax.io.formats import file_format, is_zarr_store
from dwjax.io.rasters.gdal import open_bands
from dwjax.io.rasters.netcdf import lazy_netcdf

if TYPE_CHECKING:
    import xarray as xr


def existing_source(path: str | os.PathLike[str]) -> Path:
    """The path, if there is a file or a Zarr store there."""
    return folder if is_zarr_store(folder := Path(path).expanduser()) else existing_file(path)


def open_stored(
    path: Path, variable: str | int | None, every_band: bool = False
) -> tuple[list["xr.DataArray"], list[str]]:
    """A lazy array with CF's attributes for its packing and its gaps, and any reasons to doubt it.

    Args:
        path: A file or a store that exists.
        variable: A name, "group/name", or a band's number from 1. It may be left out if there is
            only one.
        every_band: Whether to give all a raster's bands if `variable` is left out. Otherwise the
            list has one array.
    """
    import xarray as xr

    group, _, name = ("" if variable is None else str(variable)).rpartition("/")
    if (kind := file_format(path)) == "zarr":
        require_extra("zarr", f"Reading {path}")
        dataset = xr.open_dataset(
            path.absolute(), engine="zarr", group=group or None, decode_cf=False, consolidated=False
        )
    elif kind == "netcdf":
        dataset = lazy_netcdf(path.absolute(), group)
    else:
        return open_bands(path.absolute(), variable, every_band)
    array, doubts = variable_of(dataset, name or None)
    return [array], doubts


def variable_of(dataset: "xr.Dataset", name: str | None) -> tuple["xr.DataArray", list[str]]:
    """One variable with its axes, its CRS and any known errors, and any reasons to doubt it."""
    dataset = errors_as_coordinates(dataset)
    if not (names := gridded_variables(dataset)):
        raise ValueError(
            "There is no variable that holds an array of numbers. If the file has groups, name "
            'one as "group/name".'
        )
    array = with_grid_mapping(dataset, choose_variable(names, name))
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
