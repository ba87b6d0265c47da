"""Write fields and predictions, placed as their input was."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.grid import Grid
from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.base import Labels
from dwjax.files.rasters.geotiff_output import write_geotiff
from dwjax.storage.netcdf_output import legal_names, write_netcdf

if TYPE_CHECKING:
    import xarray as xr

_NETCDF, _GEOTIFF = (".nc", ".nc4", ".cdf", ".netcdf"), (".tif", ".tiff")


def is_geotiff(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a GeoTIFF."""
    return Path(path).suffix.lower() in _GEOTIFF


def write_maps(
    dataset: "xr.Dataset", grid: Grid | None, labels: Labels | None, path: str | os.PathLike[str]
) -> None:
    """Write variables on a grid or at points atomically, in the format of the extension."""
    if is_geotiff(path):
        if grid is None:
            raise ValueError("A GeoTIFF holds a grid, and these are points. End the name in .nc.")
        write_geotiff(dataset, grid, labels, path)
    elif Path(path).suffix.lower() in _NETCDF:
        write_cf(dataset, labels, path)
    else:
        raise ValueError(f"{path} names no format. End it in .nc for NetCDF, or .tif for GeoTIFF.")


def write_cf(dataset: "xr.Dataset", labels: Labels | None, path: str | os.PathLike[str]) -> None:
    """NetCDF as CF asks for it and GDAL needs it: y and x last, and longitudes with no jump."""
    import xarray as xr

    if labels is not None and (plane := labels.plane) is not None:
        dataset = dataset.transpose(..., *plane.dims)
        x = dataset[plane.dims[1]]
        if geographic_role(plane.dims[1], x.attrs) and np.abs(np.diff(plane.x - x.values)).any():
            dataset = dataset.assign_coords({x.name: (x.name, plane.x, x.attrs)})
        if plane.y[0] < plane.y[-1]:
            dataset = _without_transform(dataset)
    axes = legal_names(map(str, dataset.coords))
    variables = legal_names(map(str, dataset.data_vars), axes.values())
    dataset = dataset.rename(axes | variables).assign_attrs(Conventions="CF-1.8")
    write_netcdf(xr.DataTree(dataset), path)


def _without_transform(dataset: "xr.Dataset") -> "xr.Dataset":
    """Newer GDALs flip rows that run northwards, yet trust the transform, so mirror the map."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.attrs.pop("GeoTransform", None)
    return dataset
