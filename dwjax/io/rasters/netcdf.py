"""NetCDF 3 and 4."""

from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.table_sources import places_of_stations, station_axis, table_of
from dwjax.data.tables import Table
from dwjax.io.checks import require_cells

if TYPE_CHECKING:
    import xarray as xr


def lazy_netcdf(path: Path, group: str) -> "xr.Dataset":
    """The file or one of its groups, with nothing decoded. It is open only while it is read."""
    import xarray as xr

    from dwjax.io.rasters.lazy import lazy_array

    variables = {}
    with NETCDF_LOCK, open_netcdf(path, group) as dataset:
        for name, stored in dataset.variables.items():
            data = lazy_array(partial(_read_window, path, group, name), stored.shape, stored.dtype)
            encoding = {"source": str(path), "dtype": stored.dtype}
            variables[name] = xr.Variable(stored.dims, data, stored.attrs, encoding)
    coords = xr.Coordinates({name: variables.pop(name) for name in dataset.coords}, indexes={})
    return xr.Dataset(variables, coords, dataset.attrs)


def _read_window(path: Path, group: str, name: Hashable, key: tuple) -> np.ndarray:
    with NETCDF_LOCK, open_netcdf(path, group) as dataset:
        try:
            return dataset.variables[name][key].values
        except RuntimeError as error:
            raise _damaged(path, error) from error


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
