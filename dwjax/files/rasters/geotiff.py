"""Read a GeoTIFF, through rasterio."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.variables import choose_variable
from dwjax.files.extras import require_extra
from dwjax.files.limits import require_cells
from dwjax.files.rasters.georeferencing import placed
from dwjax.files.rasters.prj import read_prj

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetReader


def read_geotiff(path: Path, variable: str | int | None) -> tuple["xr.DataArray", list[str]]:
    """One band, chosen by its description or its number."""
    rasterio = require_extra("rasterio", f"Reading the GeoTIFF {path}")
    try:
        with rasterio.open(path.resolve(), driver="GTiff") as source:
            require_cells(source.shape)
            alphas = [i for i, kind in enumerate(source.colorinterp) if kind.name == "alpha"]
            band = _band_index(source.descriptions, alphas, variable)
            array, doubts = _placed(path, source, _values(source, band, alphas))
            name, units = source.descriptions[band], source.units[band]
    except rasterio.errors.RasterioIOError as error:
        raise OSError(
            f"{path} cannot be read as a GeoTIFF ({error}). If it is truncated or damaged, "
            "copy or download it again."
        ) from error
    array.name = name
    return array.assign_attrs({"units": units} if units else {}), doubts


def _band_index(
    descriptions: tuple[str | None, ...], alphas: list[int], variable: str | int | None
) -> int:
    numbers = [str(number + 1) for number in range(len(descriptions))]
    if str(variable) in numbers and variable not in descriptions:
        return numbers.index(str(variable))
    names = [name or number for name, number in zip(descriptions, numbers, strict=True)]
    data = [name for band, name in enumerate(names) if band not in alphas or name == variable]
    return names.index(choose_variable(data or names, variable))


def _values(source: "DatasetReader", band: int, alphas: list[int]) -> np.ndarray:
    # rasterio warns as it masks by nodata beside an alpha band, and both are applied below.
    stored = np.ma.asarray(source.read(band + 1, masked=not (alphas and source.nodata is not None)))
    hidden = np.ma.getmaskarray(stored)
    # GDAL itself applies an alpha band only in 8- or 16-bit grey or RGB images without nodata.
    for alpha in set(alphas) - {band}:
        hidden = hidden | ~(source.read(alpha + 1) > 0)
    if (nodata := source.nodatavals[band]) is not None:  # which GDAL ignores if there is a mask
        hidden = hidden | (stored.data == nodata)
    values = np.where(hidden, np.nan, stored.data)
    return values * np.float64(source.scales[band]) + source.offsets[band]


def _placed(
    path: Path, source: "DatasetReader", values: np.ndarray
) -> tuple["xr.DataArray", list[str]]:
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
