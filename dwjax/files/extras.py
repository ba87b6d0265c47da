"""The optional packages that some formats need."""

import importlib
from types import ModuleType

_EXTRAS = {"rasterio": "geotiff", "geopandas": "vector", "pyogrio": "vector", "pyarrow": "parquet"}


def require_extra(package: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {package}, from the "{_EXTRAS[package]}" extra of dwjax. Install it '
            f"with: pip install {package}"
        ) from error
