"""Write fields and predictions, placed as their input was."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.base import Labels
from dwjax.domain.observations import Observations
from dwjax.files.rasters.geotiff_output import check_geotiff, write_geotiff
from dwjax.files.write_table import check_geopackage, inert, write_csv, write_geopackage
from dwjax.storage.atomic import replacing
from dwjax.storage.netcdf_output import legal_names, write_netcdf

if TYPE_CHECKING:
    import xarray as xr

_NETCDF, _GEOTIFF = (".nc", ".nc4", ".cdf", ".netcdf"), (".tif", ".tiff")
_TABLES = {".csv": write_csv, ".gpkg": write_geopackage}


def is_geotiff(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a GeoTIFF."""
    return Path(path).suffix.lower() in _GEOTIFF


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a NetCDF file."""
    return Path(path).suffix.lower() in _NETCDF


def is_table(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a CSV file or a GeoPackage."""
    return Path(path).suffix.lower() in _TABLES


def check_format(places: Observations, path: str | os.PathLike[str]) -> None:
    """Raise if the format that a name asks for cannot hold values at these places."""
    if is_geotiff(path):
        if not places.gridded:
            raise ValueError(
                "A GeoTIFF holds a grid, and these are points. End the name in .csv, .gpkg or .nc."
            )
        check_geotiff(places.index_grid, places.labels)
    elif Path(path).suffix.lower() == ".gpkg":
        check_geopackage(places)


def write_maps(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """Write variables on a grid or at points atomically, in the format of the extension."""
    check_format(places, path)
    suffix = Path(path).suffix.lower()
    if is_geotiff(path):
        write_geotiff(dataset, places.index_grid, places.labels, path)
    elif suffix in _TABLES:
        _TABLES[suffix](dataset, places, path)
    elif is_netcdf(path):
        write_cf(dataset, places, path)
    else:
        raise ValueError(
            f"{path} names no format. End it in .nc for NetCDF, .tif for GeoTIFF, .csv, or .gpkg "
            "for GeoPackage."
        )


def check_regions_format(path: str | os.PathLike[str]) -> None:
    """Raise unless the name asks for a format that holds a row for each region."""
    if not (is_netcdf(path) or Path(path).suffix.lower() == ".csv"):
        raise ValueError(f"Averages are saved as CSV or NetCDF, so end {path} in .csv or .nc.")


def write_regions(dataset: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Write variables along the axis "region" atomically, in the format of the extension."""
    import xarray as xr

    check_regions_format(path)
    if is_netcdf(path):
        write_netcdf(xr.DataTree(dataset), path)
        return
    table = dataset.to_dataframe().rename(lambda x: inert(x) if isinstance(x, str) else x)
    with replacing(path) as draft:
        table.to_csv(draft, encoding="utf-8")


def write_cf(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """Write NetCDF that follows the CF conventions."""
    import xarray as xr

    if not places.gridded:
        dataset = dataset.assign_attrs(featureType="point")
    write_netcdf(xr.DataTree(as_cf(dataset, places.labels)), path)


def as_cf(dataset: "xr.Dataset", labels: Labels | None) -> "xr.Dataset":
    """The dataset as CF asks for it and GDAL needs it: y and x last, and no jump in longitude."""
    if labels is not None and (plane := labels.plane) is not None:
        dataset = dataset.transpose(..., *plane.dims)
        x = dataset[plane.dims[1]]
        if geographic_role(plane.dims[1], x.attrs) and np.abs(np.diff(plane.x - x.values)).any():
            dataset = dataset.assign_coords({x.name: (x.name, plane.x, x.attrs)})
        if plane.y[0] < plane.y[-1]:
            dataset = _without_transform(dataset)
    axes = legal_names(map(str, dataset.coords))
    variables = legal_names(map(str, dataset.data_vars), axes.values())
    return dataset.rename(axes | variables).assign_attrs(Conventions="CF-1.8")


def _without_transform(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset without GDAL's transform, which is misread if the rows run northwards.

    Newer versions of GDAL flip such rows and still apply the transform, which mirrors the map.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.attrs.pop("GeoTransform", None)
    return dataset
