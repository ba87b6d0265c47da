"""A scene: maps on one grid, from a file or an array, of which no value has been read yet."""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.encoding import Codes, decoded
from dwjax.data.geo.axes import with_cf_attributes
from dwjax.data.geo.labels import Labels, to_xarray
from dwjax.data.grid import Grid
from dwjax.io.atomic import require_writable
from dwjax.io.formats import is_geotiff, is_netcdf, is_zarr, is_zarr_store
from dwjax.io.rasters.gdal import BAND
from dwjax.io.rasters.masks import Mask
from dwjax.io.rasters.opening import (
    Source,
)
from dwjax.io.rasters.packing import Packing
from dwjax.io.rasters.writing import placement

if TYPE_CHECKING:
    import xarray as xr

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Cells:
    """One map, or a window of it, that is read when it is needed. It can be sent to a worker.

    Attributes:
        variable: The numbers as they are stored.
        missing: The user's codes for a gap.
        mask: The same window of a mask, and what its numbers mean.
    """

    variable: "xr.Variable"
    missing: Codes | None = None
    mask: "tuple[Cells, Mask] | None" = None

    def __getitem__(self, window: Window) -> "Cells":
        part = self.variable[window]
        if self._has_own_tasks:  # A worker needs only those behind this window.
            import dask

            part = part.copy(data=dask.optimize(part.data)[0])
        return Cells(part, self.missing, self.mask and (self.mask[0][window], self.mask[1]))

    def stored(self) -> "xr.Variable":
        """The numbers as they are stored, in memory."""
        scheduler = {"scheduler": "synchronous"} if self._has_own_tasks else {}
        # A task that waits for a cluster's chunks must hold no lock that other tasks need.
        with NETCDF_LOCK if self.variable.chunks is None else nullcontext():
            return self.variable.compute(**scheduler)

    def read(self) -> tuple[np.ndarray, list[str]]:
        """The values as floats, with NaN in the gaps, and any reasons to doubt them."""
        import xarray as xr

        array = xr.DataArray(stored := self.stored())
        array.encoding = stored.encoding  # which the constructor drops, and which declares gaps too
        array, doubts = decoded(array, self.missing)
        values = np.array(array.values, float, order="C")
        if self.mask:
            values[~self.mask[1].good(self.mask[0].stored())] = np.nan
        return values, doubts

    @property
    def _has_own_tasks(self) -> bool:
        """Whether it has Dask chunks, none of which is held in the memory of a cluster."""
        if self.variable.chunks is None:
            return False
        from distributed import futures_of

        return not futures_of(self.variable.data)


class Layer(NamedTuple):
    """One date or band of one variable.

    Attributes:
        variable: The name of its variable.
        position: Its place along the variable's axes other than y and x.
        label: That place in words, such as "band 2". It is empty if the scene is one map.
        cells: Its values.
        packing: How its file stores them.
    """

    variable: str
    position: tuple[int, ...]
    label: str
    cells: Cells
    packing: Packing

    @property
    def band(self) -> tuple[Source, int] | None:
        """The raster and the band from 0 that it is, if GDAL reads it."""
        return self.cells.variable.encoding.get(BAND)


class _Extent(NamedTuple):
    """What `to_xarray` needs of a `Grid`, whose mask would take a byte for each cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    ndim: int = 2


@dataclass(frozen=True)
class Scene:
    """Variables whose last two axes are the same y and x.

    Attributes:
        arrays: The axes and the attributes of each variable, by its name. They hold no values.
        layers: Each of their maps, in order.
        labels: The labels of y and x.
        files: Those that it and its mask are read from.
    """

    arrays: dict[str, "xr.DataArray"]
    layers: list[Layer]
    labels: Labels
    files: tuple[Path, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map."""
        return self.layers[0].cells.variable.shape

    def places(self) -> "xr.DataArray":
        """An array that takes no memory, with the coordinates and the CRS that results carry."""
        extent = cast(Grid, _Extent(self.shape, self.labels.spacing))
        empty = to_xarray(np.empty((0, *self.shape)), extent, self.labels, leading=["none"])
        nothing = np.broadcast_to(False, self.shape)
        return type(empty)(nothing, empty.coords, self.labels.dims, attrs=empty.attrs)

    def outline(self, variable: str, dtype: np.dtype) -> "xr.DataArray":
        """An array that takes no memory, with a variable's axes, coordinates, CRS and units."""
        import xarray as xr

        stored, places = self.arrays[variable], self.places()
        leading = {
            dim: (dim, stored[dim].values, with_cf_attributes(str(dim), stored[dim].attrs))
            for dim in stored.dims[:-2]
            if dim in stored.coords
        }
        units = {"units": stored.attrs["units"]} if stored.attrs.get("units") else {}
        nothing, coords = np.broadcast_to(dtype.type(0), stored.shape), {**leading, **places.coords}
        return xr.DataArray(nothing, coords, stored.dims, attrs=places.attrs | units)

    def checked_target(self, path: str | os.PathLike[str]) -> Path:
        """What writing to `path` would replace. This raises now for what would fail at the end."""
        target = Path(os.path.realpath(Path(path).expanduser()))
        if not (is_geotiff(path) or is_netcdf(path) or is_zarr(path)):
            raise ValueError(
                f"{path} names no format for a scene. End it in .tif for GeoTIFF, .zarr for Zarr, "
                "or .nc for NetCDF."
            )
        if target.exists() and any(file.exists() and target.samefile(file) for file in self.files):
            raise ValueError(f"{path} is the same file as the input. Give another name.")
        if is_geotiff(path):
            placement(self.labels)
        if is_zarr(path):
            require_extra("zarr", "Writing Zarr")
        require_writable(f"{target}.new" if is_zarr(path) and is_zarr_store(target) else path)
        return target
