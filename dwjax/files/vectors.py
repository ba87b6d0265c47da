"""GeoJSON, GeoPackage, shapefiles and Parquet, through the optional GeoPandas and PyArrow."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_EXTRAS = {"geopandas": "vector", "pyogrio": "vector", "pyarrow": "parquet"}


def require_extra(package: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {package}, from the "{_EXTRAS[package]}" extra of dwjax. Install it '
            f"with: pip install {package}"
        ) from error


def read_vectors(path: Path, encoding: str | None) -> "pd.DataFrame":
    """The one layer of features in a file, as a GeoDataFrame."""
    require_extra("geopandas", f"Reading {path}")
    pyogrio = require_extra("pyogrio", f"Reading {path}")
    try:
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


def _damaged(path: Path, kind: str, cause: Exception) -> OSError:
    return OSError(
        f"{path} cannot be read as {kind} ({cause}). If it is truncated or damaged, or a file that "
        "goes with it is absent, copy it again."
    )
