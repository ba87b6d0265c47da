"""Write fields and predictions, placed as their input was: as rasters, or as a table of places."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax.data.geo.crs import crs_units_in
from dwjax.data.geo.dates import GREGORIAN, as_dates
from dwjax.data.geo.labels import Labels
from dwjax.data.observations import Observations
from dwjax.io.atomic import replacing, require_writable
from dwjax.io.formats import is_geotiff, is_netcdf
from dwjax.io.netcdf_output import write_netcdf
from dwjax.io.rasters.writing import placement, replace_sidecars, write_raster

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from geopandas import GeoDataFrame

_PURPOSE = "Writing a GeoPackage"


def write_csv(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """The coordinates and then the variables, in UTF-8, with dates in ISO 8601."""
    table = _as_table(dataset, places)
    headings = list(map(inert, table.columns))
    for column, (axis, name) in enumerate(zip(places.frame.axes, places.frame.names, strict=True)):
        if axis.unit and not axis.calendar and name not in ("longitude", "latitude"):
            headings[column] += f" ({axis.unit})"
    with replacing(path) as draft:
        table.to_csv(draft, header=headings, index=False, encoding="utf-8")


def inert(text: str) -> str:
    """The text, with a quote before it if a spreadsheet would otherwise run it as a formula."""
    return "'" * text.startswith(tuple("=+-@\t\r")) + text


def check_geopackage(places: Observations) -> list[int]:
    """The columns of x and y, after checking that a GeoPackage can be written."""
    for package in ("geopandas", "pyogrio"):
        require_extra(package, _PURPOSE)
    bare = [column for column, axis in enumerate(places.frame.axes) if axis.role is None]
    if len(columns := places.frame.map_columns or bare[:2]) < 2:
        raise ValueError(
            f"A GeoPackage holds points on a map, and the coordinates {places.frame.describe()} "
            "have no x and y. End the name in .csv or .nc."
        )
    return columns


def write_geopackage(
    dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]
) -> None:
    """One layer of points, named as the file is, with any time or height among its attributes."""
    columns, frame = check_geopackage(places), places.frame
    import geopandas

    table = _as_table(dataset, places)
    x, y = (places.coordinates[:, column] for column in columns)
    if frame.crs is not None:
        x, y = (at * crs_units_in(frame.axes[columns[0]].unit, frame.crs) for at in (x, y))
    # The format has a code of its own for a plane that is not tied to the Earth.
    local = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
    crs = frame.crs or ("EPSG:4326" if frame.in_degrees else local)
    attributes = table.drop(columns=table.columns[columns])
    layer = geopandas.GeoDataFrame(attributes, geometry=geopandas.points_from_xy(x, y), crs=crs)
    _write_layer(layer, dataset, path)


def _apart_from(layer: "GeoDataFrame", names: Iterable[str]) -> "GeoDataFrame":
    """The layer with any column renamed that has one of these names. A GeoPackage ignores case."""
    taken = {name.casefold() for name in names}
    return layer.rename(columns=lambda x: f"{x}_given" if str(x).casefold() in taken else str(x))


def _write_layer(
    layer: "GeoDataFrame", dataset: "xr.Dataset", path: str | os.PathLike[str]
) -> None:
    """Write a GeoPackage, with the dataset's attributes as its notes."""
    notes = {str(key): str(value) for key, value in dataset.attrs.items()}
    with replacing(path) as draft:
        layer.to_file(draft, driver="GPKG", layer=Path(path).stem, engine="pyogrio", metadata=notes)


def _as_table(dataset: "xr.Dataset", places: Observations) -> "pd.DataFrame":
    """A column for each coordinate, each variable and each draw, in that order."""
    import pandas as pd

    frame, columns = places.frame, {}
    for name, axis, values in zip(frame.names, frame.axes, places.coordinates.T, strict=True):
        values = as_dates(values, axis.calendar) if axis.calendar else values
        columns[name] = values if axis.calendar in (None, GREGORIAN) else values.astype(str)
    for key, array in sorted(dataset.data_vars.items(), key=lambda item: item[1].ndim):
        if array.ndim == len(places.shape):
            columns[str(key)] = array.values.ravel()
        else:
            stem = str(key).removesuffix("s")
            columns |= {f"{stem}_{i}": np.ravel(draw) for i, draw in enumerate(array.values, 1)}
    return pd.DataFrame(columns)


_TABLES = {".csv": write_csv, ".gpkg": write_geopackage}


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
        placement(_labels_of(places))
    elif Path(path).suffix.lower() == ".gpkg":
        check_geopackage(places)


def write_maps(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """Write variables on a grid or at points atomically, in the format of the extension."""
    check_format(places, path)
    suffix = Path(path).suffix.lower()
    if is_geotiff(path):
        with replacing(path) as draft:
            write_raster(dataset, _labels_of(places), draft, path)
            replace_sidecars(draft, require_writable(path))
    elif suffix in _TABLES:
        _TABLES[suffix](dataset, places, path)
    elif is_netcdf(path):
        write_cf(dataset, places, path)
    else:
        raise ValueError(
            f"{path} names no format. End it in .nc for NetCDF, .tif for GeoTIFF, .csv, or .gpkg "
            "for GeoPackage."
        )


def check_regions_format(path: str | os.PathLike[str], has_polygons: bool) -> None:
    """Raise unless the name asks for a format that holds a row for each of these regions."""
    if not (is_netcdf(path) or Path(path).suffix.lower() in (".csv", *[".gpkg"] * has_polygons)):
        raise ValueError(
            f"Averages are saved as CSV or NetCDF, so end {path} in .csv or .nc. Those over "
            "polygons can also be saved as a GeoPackage, which ends in .gpkg."
        )


def write_regions(
    dataset: "xr.Dataset", polygons: "GeoDataFrame | None", path: str | os.PathLike[str]
) -> None:
    """Write variables along the axis "region" atomically, in the format of the extension."""
    import xarray as xr

    check_regions_format(path, polygons is not None)
    if polygons is not None and Path(path).suffix.lower() == ".gpkg":
        results = {str(name): array.values for name, array in dataset.data_vars.items()}
        # An index that only counts the rows is no loss, and nor is one that a column repeats.
        index = polygons.index
        is_spare = index.name in polygons.columns or (not index.name and index.dtype.kind in "iu")
        layer = polygons.reset_index(drop=is_spare)
        _write_layer(_apart_from(layer, results).assign(**results), dataset, path)
        return
    if is_netcdf(path):
        write_netcdf(xr.DataTree(dataset), path)
        return
    table = dataset.to_dataframe().rename(lambda x: inert(x) if isinstance(x, str) else x)
    with replacing(path) as draft:
        table.to_csv(draft, encoding="utf-8")


def write_cf(dataset: "xr.Dataset", places: Observations, path: str | os.PathLike[str]) -> None:
    """Write NetCDF that follows the CF conventions, whatever the extension."""
    if not places.gridded:
        dataset = dataset.assign_attrs(featureType="point")
    with replacing(path) as draft:
        write_raster(dataset, _labels_of(places), draft, named="maps.nc")


def _labels_of(places: Observations) -> Labels:
    labels = places.labels or Labels.of_a_bare_array(len(places.shape))
    return replace(labels, spacing=places.index_grid.spacing) if places.gridded else labels
