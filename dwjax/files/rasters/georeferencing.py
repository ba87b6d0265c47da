"""A raster's values with the coordinates and the CRS that place them."""

from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.crs import GRID_MAPPING, Transform, horizontal_crs

if TYPE_CHECKING:
    import xarray as xr


def placed(values: np.ndarray, transform: Transform, crs: str | None) -> "xr.DataArray":
    """The array as rioxarray would give it, with "lat" and "lon" for axes that are those."""
    import xarray as xr

    left, width, _, top, _, height = transform
    rows = top + height * (np.arange(values.shape[0]) + 0.5)
    columns = left + width * (np.arange(values.shape[1]) + 0.5)
    geographic = crs and horizontal_crs(crs).is_geographic and not horizontal_crs(crs).is_derived
    array = xr.DataArray(values, [rows, columns], ("lat", "lon") if geographic else ("y", "x"))
    mapping = {"GeoTransform": " ".join(map(repr, transform))} | ({"crs_wkt": crs} if crs else {})
    return array.assign_coords({GRID_MAPPING: ((), 0, mapping)})
