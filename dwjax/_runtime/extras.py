"""The optional packages that some formats and calls need."""

import importlib
from types import ModuleType

_EXTRAS = {
    "geotiff": ("rasterio",),
    "vector": ("exactextract", "geopandas", "pyogrio"),
    "parquet": ("pyarrow",),
    "scenes": ("dask", "distributed", "zarr", "rasterio"),
}


def require_extra(package: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        extra = next(name for name, packages in _EXTRAS.items() if package in packages)
        raise ImportError(
            f'{purpose} needs {package}, from the "{extra}" extra of dwjax. Install it with: pip '
            f"install {' '.join(_EXTRAS[extra])}"
        ) from error
