"""Any raster that GDAL reads, as an array that loads only the windows that are asked of it.

This module imports xarray, so it is itself imported only when it is needed.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dwjax.io.checks import require_extra
from dwjax.io.rasters.geotiff import band_values, colour_table_attribute, placed_as

if TYPE_CHECKING:
    from rasterio.io import DatasetReader


@contextmanager
def open_raster(path: Path) -> Iterator["DatasetReader"]:
    """rasterio's reader, with an error that names the file if it fails inside the block."""
    rasterio = require_extra("rasterio", f"Reading {path}")
    try:
        with rasterio.open(path) as source:
            yield source
    except rasterio.errors.RasterioIOError as error:
        raise OSError(
            f"{path} cannot be read as a raster ({error.__cause__ or error}). If it is truncated "
            "or damaged, copy or download it again."
        ) from error


def lazy_bands(
    path: Path, source: "DatasetReader", bands: Sequence[int]
) -> tuple[xr.DataArray, list[str]]:
    """These bands, counted from 0, along an axis "band", and any reasons to doubt their place."""
    if any("complex" in source.dtypes[band] for band in bands):
        raise ValueError("A field holds real numbers, and these are complex.")
    places, doubts = placed_as(path, source, np.broadcast_to(False, source.shape))
    values = indexing.LazilyIndexedArray(_Windows(path, bands, source.shape))
    coords = {"band": np.add(bands, 1), **places.coords}
    units = {source.units[band] for band in bands}
    attrs = {"units": unit} if len(units) == 1 and (unit := units.pop()) else {}
    attrs |= colour_table_attribute(source, bands)
    return xr.DataArray(xr.Variable(("band", *places.dims), values, attrs), coords), doubts


class _Windows(BackendArray):
    """Each read opens the file anew, so that any thread or process may make one."""

    def __init__(self, path: Path, bands: Sequence[int], shape: tuple[int, int]) -> None:
        self.path, self.bands = path, np.array(bands)
        self.shape, self.dtype = (len(bands), *shape), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        bands, rows, columns = (np.arange(n)[part] for n, part in zip(self.shape, key, strict=True))
        window = tuple((int(cells.min()), int(cells.max()) + 1) for cells in (rows, columns))
        with open_raster(self.path) as source:
            values = [band_values(source, int(b), window) for b in self.bands[bands.ravel()]]
        box = np.reshape(values, bands.shape + values[0].shape)
        return box.take(rows - rows.min(), axis=-2).take(columns - columns.min(), axis=-1)
