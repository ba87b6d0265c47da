"""Read a GeoTIFF, through rasterio."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.data.geo.labels import COLOUR_TABLE
from dwjax.data.variables import choose_variable
from dwjax.io.checks import require_cells, require_extra
from dwjax.io.rasters.georeferencing import placed, read_prj

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetReader


def read_geotiff(path: Path, variable: str | int | None) -> tuple["xr.DataArray", list[str]]:
    """One band, chosen by its description or its number."""
    rasterio = require_extra("rasterio", f"Reading the GeoTIFF {path}")
    try:
        with rasterio.open(path.resolve(), driver="GTiff") as source:
            require_cells(source.shape)
            band = band_index(source, variable)
            array, doubts = placed_as(path, source, band_values(source, band))
            array.attrs |= colour_table_attribute(source, [band])
            name, units = source.descriptions[band], source.units[band]
    except rasterio.errors.RasterioIOError as error:
        raise OSError(
            f"{path} cannot be read as a GeoTIFF ({error}). If it is truncated or damaged, "
            "copy or download it again."
        ) from error
    array.name = name
    return array.assign_attrs({"units": units} if units else {}), doubts


def alpha_bands(source: "DatasetReader") -> list[int]:
    """Those that say how opaque the others are, counted from 0."""
    return [band for band, kind in enumerate(source.colorinterp) if kind.name == "alpha"]


def colour_table_attribute(source: "DatasetReader", bands: Sequence[int]) -> dict[str, str]:
    """The attribute that marks an array of these bands, if any of them has a colour table."""
    has_one = any(source.colorinterp[band].name == "palette" for band in bands)
    return {COLOUR_TABLE: "yes"} if has_one else {}


def band_index(source: "DatasetReader", variable: str | int | None) -> int:
    """The band with this description or number, counted from 0."""
    descriptions, alphas = source.descriptions, alpha_bands(source)
    numbers = [str(number + 1) for number in range(len(descriptions))]
    if str(variable) in numbers and variable not in descriptions:
        return numbers.index(str(variable))
    names = [name or number for name, number in zip(descriptions, numbers, strict=True)]
    data = [name for band, name in enumerate(names) if band not in alphas or name == variable]
    return names.index(choose_variable(data or names, variable))


def band_values(source: "DatasetReader", band: int, window: object = None) -> np.ndarray:
    """A band or a window of it, unpacked, with NaN in its gaps."""
    alphas = alpha_bands(source)
    # rasterio warns as it masks by nodata beside an alpha band, and both are applied below.
    masked = not (alphas and source.nodata is not None)
    stored = np.ma.asarray(source.read(band + 1, window=window, masked=masked))
    hidden = np.ma.getmaskarray(stored)
    # GDAL itself applies an alpha band only in 8- or 16-bit grey or RGB images without nodata.
    for alpha in set(alphas) - {band}:
        hidden = hidden | ~(source.read(alpha + 1, window=window) > 0)
    if (nodata := source.nodatavals[band]) is not None:  # which GDAL ignores if there is a mask
        hidden = hidden | (stored.data == nodata)
    values = np.where(hidden, np.nan, stored.data)
    return values * np.float64(source.scales[band]) + source.offsets[band]


def placed_as(
    path: Path, source: "DatasetReader", values: np.ndarray
) -> tuple["xr.DataArray", list[str]]:
    """The values with the raster's coordinates and CRS, and any reasons to doubt those."""
    import xarray as xr

    transform = source.transform
    if transform.is_identity and not source.crs:
        doubts = [
            "The raster is placed by control points, which are not used, so the field has no "
            "coordinates. To keep its place, resample it with gdalwarp."
        ]
        return xr.DataArray(values, dims=("y", "x")), doubts if source.gcps[0] else []
    if transform.b or transform.d:
        raise ValueError("The raster is rotated. Resample it to be north up, as gdalwarp does.")
    if source.crs:
        return placed(values, transform.to_gdal(), source.crs.to_wkt(version="WKT2_2019")), []
    crs, scale, doubts = read_prj(path)
    return placed(values, tuple(scale * term for term in transform.to_gdal()), crs), doubts
