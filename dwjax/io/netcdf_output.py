"""What NetCDF asks of the things written to it."""

import os
import re
import unicodedata
from collections.abc import Container, Hashable, Iterable
from typing import TYPE_CHECKING, Any

from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.io.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

# The fastest level of compression, and checksums that expose damage.
COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
_LONGEST_NAME = 200  # bytes; the limit is 256, and a suffix may follow


def legal_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """For each name, a distinct one that NetCDF and xarray accept: itself wherever possible."""
    names, used = list(names), set(taken)
    legal = {}
    for name in sorted(names, key=lambda name: _cleaned(name) != name):
        legal[name] = _cleaned(name)
        while legal[name] in used:
            legal[name] += "_"
        used.add(legal[name])
    return {name: legal[name] for name in names}


def compressed(dataset: "xr.Dataset", coords: Container[object]) -> dict[Hashable, dict]:
    """xarray's encoding for the numbers. Coordinates get no fill value, as CF allows no gaps."""
    return {
        name: COMPRESSION | ({"_FillValue": None} if name in coords else {})
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "fiub" and variable.ndim and variable.size
    }


def write_netcdf(tree: "xr.DataTree", path: str | os.PathLike[str]) -> None:
    """Write a DataTree, such as a posterior, atomically."""
    encoding = {group.path: compressed(group.dataset, group.coords) for group in tree.subtree}
    with replacing(path) as draft, NETCDF_LOCK:
        tree.to_netcdf(draft, engine="netcdf4", encoding=encoding)


def _cleaned(name: str) -> str:
    # NumPyro's scopes put "/" in a name, and NetCDF would take it for a group.
    name = unicodedata.normalize("NFC", name).replace("/", ".")
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
    return re.sub(r"^\W|[\x00-\x1f\x7f]|\s$", "_", name) or "_"
