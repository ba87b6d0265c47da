"""GeoTIFF, and any other raster that GDAL reads, through rasterio."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.data.geo.labels import COLOUR_TABLE
from dwjax.data.variables import choose_variable
from dwjax.io.checks import require_extra
from dwjax.io.rasters.georeferencing import placed, read_prj

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetReader

BAND = "dwjax_band"  # In an array's encoding: the raster that it is from, and its band from 0.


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


def open_bands(
    path: Path, variable: str | int | None, every_band: bool
) -> tuple[list["xr.DataArray"], list[str]]:
    """The band with this description or number, or else every band of values, and any doubts."""
    with open_raster(path) as source:
        names = [name or str(number) for number, name in enumerate(source.descriptions, 1)]
        bands = [band for band in range(source.count) if band not in alpha_bands(source)]
        if str(variable) in names:
            bands = [names.index(choose_variable(names, variable))]
        elif str(variable).isdecimal() and 1 <= int(str(variable)) <= source.count:
            bands = [int(str(variable)) - 1]
        elif variable is not None or not (every_band and bands):
            bands = [names.index(choose_variable([names[b] for b in bands] or names, variable))]
        places, doubts = _places(path, source)
        return [_lazy_band(path, source, band, places) for band in bands], doubts


def alpha_bands(source: "DatasetReader") -> list[int]:
    """The bands that say how opaque the others are, counted from 0."""
    return [band for band, kind in enumerate(source.colorinterp) if kind.name == "alpha"]


def _lazy_band(
    path: Path, source: "DatasetReader", band: int, places: "xr.DataArray"
) -> "xr.DataArray":
    """A band's stored numbers, with CF's attributes for their packing."""
    import xarray as xr

    from dwjax.io.rasters.lazy import lazy_array

    if "complex" in source.dtypes[band]:
        raise ValueError("A field holds real numbers, and these are complex.")
    attrs = {"units": source.units[band]} if source.units[band] else {}
    if (source.scales[band], source.offsets[band]) != (1, 0):
        attrs |= {"scale_factor": source.scales[band], "add_offset": source.offsets[band]}
    if source.colorinterp[band].name == "palette":
        attrs[COLOUR_TABLE] = "yes"
    numbers = lazy_array(partial(_read_window, path, band), source.shape, np.dtype(float))
    array = xr.DataArray(xr.Variable(places.dims, numbers, attrs), places.coords)
    array.name = source.descriptions[band]
    array.encoding = {"dtype": np.dtype(source.dtypes[band]), BAND: (path, band)}
    array.encoding["nodata"] = source.nodatavals[band]
    return array


def _read_window(path: Path, band: int, key: tuple) -> np.ndarray:
    """The stored numbers as floats, with NaN where nodata, a mask or an alpha band hides them."""
    with open_raster(path) as source:
        rows, columns = (np.arange(n)[part] for n, part in zip(source.shape, key, strict=True))
        window = tuple((int(cells.min()), int(cells.max()) + 1) for cells in (rows, columns))
        alphas = alpha_bands(source)
        # rasterio warns as it masks by nodata beside an alpha band, and both are applied below.
        masked = not (alphas and source.nodata is not None)
        stored = np.ma.asarray(source.read(band + 1, window=window, masked=masked))
        hidden = np.ma.getmaskarray(stored)
        # GDAL itself applies an alpha band only in 8- or 16-bit grey or RGB images without nodata.
        for alpha in set(alphas) - {band}:
            hidden = hidden | ~(source.read(alpha + 1, window=window) > 0)
        if (nodata := source.nodatavals[band]) is not None:  # which GDAL ignores beside a mask
            hidden = hidden | (stored.data == nodata)
    steps = tuple(slice(None, None, part.step) if isinstance(part, slice) else 0 for part in key)
    return np.where(hidden, np.float64(np.nan), stored.data)[steps]


def _places(path: Path, source: "DatasetReader") -> tuple["xr.DataArray", list[str]]:
    """An array that takes no memory, with the raster's coordinates and CRS, and any doubts."""
    import xarray as xr

    transform, nothing = source.transform, np.broadcast_to(False, source.shape)
    if transform.is_identity and not source.crs:
        doubts = [
            "The raster is placed by control points, which are not used, so the field has no "
            "coordinates. To keep its place, resample it with gdalwarp."
        ]
        return xr.DataArray(nothing, dims=("y", "x")), doubts if source.gcps[0] else []
    if transform.b or transform.d:
        raise ValueError("The raster is rotated. Resample it to be north up, as gdalwarp does.")
    if source.crs:
        return placed(nothing, transform.to_gdal(), source.crs.to_wkt(version="WKT2_2019")), []
    crs, scale, doubts = read_prj(path)
    return placed(nothing, tuple(scale * term for term in transform.to_gdal()), crs), doubts
