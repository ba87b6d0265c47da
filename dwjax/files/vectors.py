"""GeoJSON, GeoPackage, shapefiles and Parquet, through the optional GeoPandas and PyArrow."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from dwjax.files.extras import require_extra
from dwjax.files.formats import file_format
from dwjax.files.text.lines import read_lines

if TYPE_CHECKING:
    import pandas as pd


def read_vectors(path: Path, encoding: str | None) -> "pd.DataFrame":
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
                "`geopandas.read_file(path, layer=...)`, and pass that to read_points."
            )
        return pyogrio.read_dataframe(path.resolve(), next(iter(layers), None), encoding)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise _damaged(path, "vector data", error) from error


def read_parquet(path: Path) -> "pd.DataFrame":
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
