"""GeoJSON, GeoPackage, shapefiles and Parquet, through the optional GeoPandas and PyArrow."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from dwjax._runtime.extras import require_extra
from dwjax.io.checks import existing_file
from dwjax.io.formats import TABLE_FORMATS, file_format
from dwjax.io.text.lines import read_lines

if TYPE_CHECKING:
    import pandas as pd


def read_features(path: Path, encoding: str | None = None) -> "pd.DataFrame":
    """The table in a file of any of these formats, as a GeoDataFrame if it has geometry."""
    return _read_parquet(path) if file_format(path) == "parquet" else _read_vectors(path, encoding)


def read_polygons(path: str | os.PathLike[str]) -> "pd.DataFrame":
    """A GeoDataFrame of regions."""
    file = existing_file(path)
    try:
        if file_format(file) in TABLE_FORMATS and hasattr(frame := read_features(file), "crs"):
            return frame
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    raise ValueError(
        f"{file} holds no polygons, as GeoJSON, a GeoPackage, a shapefile or GeoParquet would. "
        "Open a raster of labels with dwjax.read."
    )


def _read_vectors(path: Path, encoding: str | None) -> "pd.DataFrame":
    """The one layer of features in a file, as a GeoDataFrame."""
    require_extra("geopandas", f"Reading {path}")
    pyogrio = require_extra("pyogrio", f"Reading {path}")
    try:
        if file_format(path) == "geojson":
            return pyogrio.read_dataframe(_checked_geojson(path, encoding))
        layers = [str(name) for name, kind in pyogrio.list_layers(path.resolve()) if kind]
        if len(layers) > 1:
            raise ValueError(
                f"There are several layers: {', '.join(map(repr, layers))}. Open one with "
                "`geopandas.read_file(path, layer=...)`, and pass that instead."
            )
        return pyogrio.read_dataframe(path.resolve(), next(iter(layers), None), encoding)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise _damaged(path, "vector data", error) from error


def _read_parquet(path: Path) -> "pd.DataFrame":
    """A DataFrame, or a GeoDataFrame if the file is GeoParquet."""
    pyarrow = require_extra("pyarrow", f"Reading {path}")
    import pandas as pd
    from pyarrow import parquet

    try:
        has_geometry = b"geo" in (parquet.read_schema(path).metadata or {})
        library = require_extra("geopandas", f"Reading {path}") if has_geometry else pd
        return library.read_parquet(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise _damaged(path, "Parquet", error) from error


def _checked_geojson(path: Path, encoding: str | None) -> bytes:
    """The file in UTF-8. GDAL would skip a malformed feature in silence, and fetch a linked CRS."""
    text = "\n".join(read_lines(path, encoding)[0])
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise _damaged(path, "GeoJSON", error) from error
    if content.get("type") != "FeatureCollection" or not isinstance(content.get("features"), list):
        raise ValueError('This is JSON, but not a GeoJSON "FeatureCollection". Save it as one.')
    for index, feature in enumerate(content["features"]):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise ValueError(f'The feature at index {index} lacks "type": "Feature". Correct it.')
    if isinstance(crs := content.get("crs"), dict) and str(crs.get("type")).lower() in (
        "link",
        "url",
    ):
        raise ValueError('The CRS is given by a link, which is not followed. Give it by "name".')
    return text.encode()


def _damaged(path: Path, kind: str, cause: Exception) -> OSError:
    return OSError(
        f"{path} cannot be read as {kind} ({cause}). If it is truncated or damaged, or a file that "
        "goes with it is absent, copy it again."
    )
