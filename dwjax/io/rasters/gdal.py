"""GeoTIFF, and any other raster that GDAL reads, through rasterio."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax.data.geo.labels import COLOUR_TABLE
from dwjax.data.variables import choose_variable
from dwjax.io.rasters.georeferencing import placed, read_prj

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetReader

# Keys of an array's encoding.
BAND = "dwjax_band"  # the raster that it is from, and its band there, from 0
VALID_TIME = "dwjax_valid_time"  # that of a GRIB message


@contextmanager
def open_raster(path: Path | str) -> Iterator["DatasetReader"]:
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
    path: Path | str, variable: str | int | None, every_band: bool, besides: str | int | None
) -> tuple[list["xr.DataArray"], list[str]]:
    """The band with this description or number, or else every band of values, and any doubts."""
    with open_raster(path) as source:
        names = [_name(source, band) or str(band + 1) for band in range(source.count)]
        bands = [band for band in range(source.count) if band not in alpha_bands(source)]
        bands = [band for band in bands if band != _band_called(names, besides)] or bands
        if (chosen := _band_called(names, variable)) is not None:
            bands = [chosen]
        elif variable is not None or not (every_band and bands):
            bands = [names.index(choose_variable([names[b] for b in bands] or names, variable))]
        places, doubts = _places(path, source)
        return [_lazy_band(path, source, band, places) for band in bands], doubts


def alpha_bands(source: "DatasetReader") -> list[int]:
    """The bands that say how opaque the others are, counted from 0."""
    return [band for band, kind in enumerate(source.colorinterp) if kind.name == "alpha"]


def _name(source: "DatasetReader", band: int) -> str | None:
    """A band's description, unless another has it too, as GRIB's bands at one level do."""
    description = source.descriptions[band]
    return description if source.descriptions.count(description) == 1 else None


def _band_called(names: list[str], variable: str | int | None) -> int | None:
    numbers = [str(number) for number in range(1, len(names) + 1)]
    return next((x.index(str(variable)) for x in (names, numbers) if str(variable) in x), None)


def _valid_range(tags: dict[str, str], scale: float) -> dict[str, object]:
    """CF's limits, which GDAL copies from HDF and NetCDF as text such as "0, 100" or "{0,100}"."""
    if not np.allclose(_numbers(tags.get("scale_factor", "")), scale, rtol=1e-5, atol=0):
        return {}  # The numbers have been unpacked since, and the limits were not.
    limits = {key: _numbers(tags.get(key, "")) for key in ("valid_range", "valid_min", "valid_max")}
    return {
        key: x if (x % 1).any() or abs(x).max() > 2**53 else x.astype(int)
        for key, x in limits.items()
        if x.size
    }


def _numbers(text: str) -> np.ndarray:
    return np.array(re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", text), float)


def _lazy_band(
    path: Path | str, source: "DatasetReader", band: int, places: "xr.DataArray"
) -> "xr.DataArray":
    """A band's stored numbers, with CF's attributes for their packing."""
    import xarray as xr

    from dwjax.io.rasters.lazy import lazy_array

    if "complex" in source.dtypes[band]:
        raise ValueError("A field holds real numbers, and these are complex.")
    # The tags of the whole file describe a band only if it has no other.
    tags = (source.tags() if source.count == 1 else {}) | source.tags(band + 1)
    attrs = _valid_range(tags, source.scales[band])
    if units := source.units[band] or tags.get("GRIB_UNIT", "").strip("[]"):
        attrs["units"] = units
    if (source.scales[band], source.offsets[band]) != (1, 0):
        attrs |= {"scale_factor": source.scales[band], "add_offset": source.offsets[band]}
    if source.colorinterp[band].name == "palette":
        attrs[COLOUR_TABLE] = "yes"
    numbers = lazy_array(partial(_read_window, path, band), source.shape, np.dtype(float))
    array = xr.DataArray(xr.Variable(places.dims, numbers, attrs), places.coords)
    array.name = _name(source, band)
    array.encoding = {"dtype": np.dtype(source.dtypes[band]), BAND: (path, band)}
    array.encoding["nodata"] = source.nodatavals[band]
    if seconds := re.match(r"\s*\d+", tags.get("GRIB_VALID_TIME", "")):
        array.encoding[VALID_TIME] = np.datetime64(int(seconds[0]), "s")
    return array


def _read_window(path: Path | str, band: int, key: tuple) -> np.ndarray:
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


def _places(path: Path | str, source: "DatasetReader") -> tuple["xr.DataArray", list[str]]:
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
    crs, scale, doubts = read_prj(Path(path))
    return placed(nothing, tuple(scale * term for term in transform.to_gdal()), crs), doubts
