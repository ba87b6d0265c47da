"""The coordinates and the CRS that place a raster. The CRS may be in a .prj file beside it."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax.data.geo.crs import GRID_MAPPING, Transform, horizontal_crs, parse_crs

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


# The CRS in a .prj file beside a raster.

_ONE_CELL = "ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n"
_LONGEST_PRJ = 100_000  # characters, which is far more than any WKT takes


def read_prj(raster: Path) -> tuple[str | None, float, list[str]]:
    """The CRS beside a raster, its units in one of the raster's, and why it could not be read."""
    beside = (raster.with_suffix(suffix) for suffix in (".prj", ".PRJ"))
    if (path := next(filter(Path.is_file, beside), None)) is None:
        return None, 1.0, []
    from pyproj.exceptions import CRSError

    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        text = stream.read(_LONGEST_PRJ).strip()
    problem = f"{path.name} holds no CRS that can be read. Export it again as WKT."
    if not text.lower().startswith("projection"):
        with suppress(CRSError):
            return parse_crs(text).to_wkt(), 1.0, []
    else:
        try:
            if crs_and_scale := _old_style(text):
                return *crs_and_scale, []
        except ImportError as error:
            problem = f"{error}."
    return None, 1.0, [f"{problem} Until then the field has no CRS."]


def _old_style(text: str) -> tuple[str, float] | None:
    """The CRS in ArcInfo's keywords, and its units in one of the raster's, such as an arc second.

    GDAL reads these keywords only from beside a grid, so it is given a grid of one cell.
    """
    rasterio = require_extra("rasterio", "An old-style .prj file")
    with tempfile.TemporaryDirectory() as tmp:
        grid = Path(tmp) / "grid.asc"
        grid.write_text(_ONE_CELL)
        grid.with_suffix(".prj").write_text(text + "\n", encoding="utf-8")
        with rasterio.open(grid, driver="AAIGrid") as source:
            known = source.crs and (source.crs.is_projected or source.crs.is_geographic)
            return (source.crs.to_wkt(version="WKT2_2019"), source.transform.a) if known else None
