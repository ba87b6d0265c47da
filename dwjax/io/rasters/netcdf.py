"""NetCDF 3 and 4."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.encoding import decoded
from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.saved_errors import errors_as_coordinates, errors_coordinate
from dwjax.data.table_sources import places_of_stations, station_axis, table_of
from dwjax.data.tables import Table
from dwjax.data.variables import choose_variable, gridded_variables, selected
from dwjax.io.checks import POINTS_ADVICE, require_cells

if TYPE_CHECKING:
    import xarray as xr


def read_netcdf(
    path: Path, variable: str | int | None, select: Mapping[str, object]
) -> tuple["xr.DataArray", list[str]]:
    """One variable with its coordinates. "group/name" names a variable inside a group."""
    group, _, name = str(variable).rpartition("/")
    with NETCDF_LOCK, open_netcdf(path, group) as dataset:
        dataset = errors_as_coordinates(dataset)
        names = gridded_variables(dataset)
        if not names:
            raise ValueError(
                "There is no variable that holds an array of numbers. If the file has groups, "
                'name one as variable="group/name".'
            )
        lazy = with_grid_mapping(
            dataset, choose_variable(names, None if variable is None else name)
        )
        if lazy.dims == (stations := station_axis(dataset),):
            raise ValueError(f"This file holds stations, not a grid. {POINTS_ADVICE}")
        try:
            for dim in set(select) & set(lazy.dims):
                require_cells([lazy.sizes[dim]])  # its coordinates are about to be loaded
            lazy = selected(lazy, select)
            require_cells(lazy.shape)
            auxiliary = [key for key, at in lazy.coords.items() if at.ndim and key not in lazy.dims]
            raw = lazy.drop_vars(set(auxiliary) - {errors := errors_coordinate(lazy)}).load()
        except RuntimeError as error:
            raise _damaged(path, error) from error
    raw.encoding |= {"source": str(path), "dtype": raw.dtype}  # which SciPy's reader leaves out
    array, doubts = decoded(raw)
    if errors is not None:
        array = array.assign_coords({errors: raw[errors].variable})
    if stations in array.dims:
        doubts.append(
            f"The axis {stations!r} lists places by their coordinates, and was read as if they "
            f"were evenly spaced along a line. {POINTS_ADVICE}"
        )
    if array.name == "__xarray_dataarray_variable__":
        array.name = None
    return array, doubts


def read_stations(path: Path, variable: str | int | None, errors: str | int | None = None) -> Table:
    """One variable of a CF file of stations, profiles or tracks, with a row for each value."""
    group, _, name = str(variable).rpartition("/")
    with NETCDF_LOCK, open_netcdf(path, group) as dataset:
        for array in dataset.variables.values():
            require_cells(array.shape)
            array.encoding |= {"source": str(path), "dtype": array.dtype}
        try:
            return table_of(dataset, None if variable is None else name, errors=errors)
        except RuntimeError as error:
            raise _damaged(path, error) from error


def read_station_places(path: Path) -> Table | None:
    """The places in a file of stations, whatever values it has. A file of grids has none."""
    with NETCDF_LOCK, open_netcdf(path, "") as dataset:
        return places_of_stations(dataset) if station_axis(dataset) else None


def open_netcdf(path: Path, group: str) -> "xr.Dataset":
    """The file or one of its groups, with nothing decoded or loaded."""
    import xarray as xr

    with path.open("rb") as stream:
        signature = stream.read(4)
    # The netCDF library reads the absent end of a truncated classic file as zeros. SciPy notices.
    classic = signature in (b"CDF\x01", b"CDF\x02")
    try:
        dataset = xr.open_dataset(
            path.resolve(),
            engine="scipy" if classic else "netcdf4",
            group=group or None,
            decode_cf=False,
            create_default_indexes=False,  # which would load coordinates of any size
        )
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise _damaged(path, error) from error
    if signature == b"CDF\x05" and _least_cdf5_size(dataset) > path.stat().st_size:
        dataset.close()
        raise _damaged(path, "it is shorter than its header says")
    return dataset


def _least_cdf5_size(dataset: "xr.Dataset") -> int:
    """Bytes of header and data in the 64-bit classic format, which SciPy cannot open."""

    def counted(item: object) -> int:  # an 8-byte length, then the content padded to 4 bytes
        size = len(item) if isinstance(item, str | bytes) else np.asarray(item).nbytes
        return 8 + 4 * -(-size // 4)

    def attributes(attrs: dict) -> int:
        return 12 + sum(counted(name) + 4 + counted(value) for name, value in attrs.items())

    return (
        36
        + attributes(dataset.attrs)
        + sum(counted(dim) + 8 for dim in dataset.dims)
        + sum(
            counted(name) + 28 + 8 * variable.ndim + attributes(variable.attrs) + variable.nbytes
            for name, variable in dataset.variables.items()
        )
    )


def _damaged(path: Path, cause: object) -> OSError:
    return OSError(
        f"{path} cannot be read as NetCDF ({cause}). If it is truncated or damaged, copy or "
        "download it again."
    )
