"""Write maps as the bands of a GeoTIFF."""

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dwjax.data.geo.axes import geographic_role
from dwjax.data.geo.crs import Transform
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid
from dwjax.io.atomic import replacing, require_writable
from dwjax.io.checks import require_extra

if TYPE_CHECKING:
    import xarray as xr

# GDAL trusts these files beside a GeoTIFF over its content, so they are removed along with it.
_SIDECARS = (".aux.xml", ".ovr", ".msk")
_PURPOSE = "Writing a GeoTIFF"


class Placement(NamedTuple):
    """Where a GeoTIFF's cells lie, and the axes that must be reversed to put them in its order."""

    transform: Transform
    crs: str | None
    reversed_axes: tuple[str, ...] = ()


def check_geotiff(grid: Grid, labels: Labels | None) -> None:
    """Raise if a GeoTIFF cannot hold this grid in its place."""
    require_extra("rasterio", _PURPOSE)
    if grid.ndim != 2:
        raise ValueError(
            f"A GeoTIFF holds maps with two axes, and this field has {grid.ndim}. Save it as "
            "NetCDF, with a name that ends in .nc."
        )
    placement(grid.spacing, labels)


def write_geotiff(
    dataset: "xr.Dataset", grid: Grid, labels: Labels | None, path: str | os.PathLike[str]
) -> None:
    """One band for each variable, or for each slice along its first axis if it has three."""
    transform, crs, reversed_axes = placement(grid.spacing, labels)
    if labels and (plane := labels.plane):
        dataset = dataset.transpose(..., *plane.dims).isel(
            dict.fromkeys(reversed_axes, np.s_[::-1])
        )
    bands = [
        (f"{str(name).removesuffix('s')}_{index + 1}" if array.ndim > 2 else str(name), band)
        for name, array in sorted(dataset.data_vars.items(), key=lambda item: item[1].ndim)
        for index, band in enumerate(array if array.ndim > 2 else [array])
    ]
    height, width = bands[0][1].shape
    target = require_writable(path)
    rasterio = require_extra("rasterio", _PURPOSE)
    with replacing(path) as draft:
        profile = {"height": height, "width": width, "count": len(bands), "dtype": "float64"}
        place = {"crs": crs, "transform": rasterio.Affine.from_gdal(*transform)}
        layout = {"compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
        with rasterio.open(
            draft, "w", "GTiff", nodata=np.nan, **profile, **place, **layout
        ) as file:
            for number, (name, band) in enumerate(bands, 1):
                file.write(band.values.astype(float), number)
                file.set_band_description(number, name)
                file.set_band_unit(number, band.attrs.get("units", ""))
            file.update_tags(**dataset.attrs)
        with rasterio.open(draft) as file:  # GDAL does not raise if its last write failed.
            file.read(len(bands))
        replace_sidecars(draft, target)


def replace_sidecars(draft: Path, target: Path) -> None:
    """Remove the files that GDAL keeps beside a GeoTIFF, and bring those of its successor."""
    for suffix in _SIDECARS:
        target.with_name(target.name + suffix).unlink(missing_ok=True)
    # Where GDAL keeps a CRS for which the format has no keys, such as a rotated pole.
    if (sidecar := draft.with_name(draft.name + _SIDECARS[0])).exists():
        shutil.move(sidecar, target.with_name(target.name + _SIDECARS[0]))


def placement(spacing: tuple[float, ...], labels: Labels | None) -> Placement:
    """The input's own transform if it had one, and otherwise one with north up."""
    if labels is None or (plane := labels.plane) is None:
        return Placement((0.0, spacing[1], 0.0, 0.0, 0.0, -spacing[0]), None)
    y, x = plane.dims
    crs = labels.crs
    if crs is None and all(geographic_role(d, labels.coord_attrs.get(d, {})) for d in (y, x)):
        crs = "EPSG:4326"  # nothing else in the format says that these are degrees
    if labels.transform is not None:
        return Placement(labels.transform, crs)
    if (transform := plane.north_up()) is None:
        raise ValueError(
            "A GeoTIFF needs evenly spaced coordinates, and this field's are not. Save it as "
            "NetCDF, with a name that ends in .nc."
        )
    backwards = {y: plane.y[0] < plane.y[-1], x: plane.x[0] > plane.x[-1]}
    return Placement(transform, crs, tuple(dim for dim in backwards if backwards[dim]))
