"""GeoTIFF, through rasterio."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dwjax.domain.labels.variables import choose_variable
from dwjax.files.limits import require_cells


def read_geotiff(path: Path, variable: str | int | None) -> tuple[Any, list[str]]:
    """One band, chosen by its description or its number."""
    import xarray as xr

    try:
        import rasterio
    except ImportError as error:
        raise ImportError(
            f'Reading the GeoTIFF {path} needs rasterio, the "geotiff" extra of dwjax. Install it '
            "with: pip install rasterio"
        ) from error

    try:
        with warnings.catch_warnings():
            # A plain TIFF is a matrix with no coordinates, which is no cause for doubt.
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            source = rasterio.open(path.resolve(), driver="GTiff")
        with source:
            require_cells(source.shape)
            band = _band_index(source.descriptions, variable)
            coords = _coordinates(source)
            values = source.read(band + 1, masked=True)
            scale, offset = np.float64(source.scales[band]), source.offsets[band]
            name, units = source.descriptions[band], source.units[band]
    except rasterio.errors.RasterioIOError as error:
        raise OSError(
            f"{path} cannot be read as a GeoTIFF ({error}). If it is truncated or damaged, copy "
            "or download it again."
        ) from error
    values = np.where(np.ma.getmaskarray(values), np.nan, values.data) * scale + offset
    dims = tuple(coords) or ("y", "x")
    return xr.DataArray(values, coords, dims, name, {"units": units} if units else {}), []


def _band_index(descriptions: tuple[str | None, ...], variable: str | int | None) -> int:
    numbers = [str(number + 1) for number in range(len(descriptions))]
    if str(variable) in numbers and variable not in descriptions:
        return numbers.index(str(variable))
    names = [name or number for name, number in zip(descriptions, numbers, strict=True)]
    return names.index(choose_variable(names, variable))


def _coordinates(source: Any) -> dict[str, Any]:
    transform, crs = source.transform, source.crs
    if transform.is_identity:
        return {}
    if transform.b or transform.d:
        raise ValueError("The raster is rotated. Resample it to be north up, as gdalwarp does.")
    dims = ("lat", "lon") if crs and crs.is_geographic else ("y", "x")
    attrs = {"units": crs.linear_units} if crs and crs.is_projected else {}
    rows = transform.f + transform.e * (np.arange(source.height) + 0.5)
    columns = transform.c + transform.a * (np.arange(source.width) + 0.5)
    return {dim: (dim, axis, attrs) for dim, axis in zip(dims, (rows, columns), strict=True)}
