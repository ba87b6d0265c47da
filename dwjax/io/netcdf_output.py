"""What NetCDF asks of the things written to it."""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.io.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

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


def write_netcdf(tree: "xr.DataTree", path: str | os.PathLike[str]) -> None:
    """Write a DataTree atomically. Its numbers are compressed, and checksums expose damage.

    Coordinates get no fill value, because CF allows them no gaps.
    """
    packed = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    encoding = {
        group.path: {
            name: packed | ({"_FillValue": None} if name in group.coords else {})
            for name, variable in group.variables.items()
            if variable.dtype.kind in "fiub" and variable.ndim and variable.size
        }
        for group in tree.subtree
    }
    with replacing(path) as draft, NETCDF_LOCK:
        tree.to_netcdf(draft, engine="netcdf4", encoding=encoding)


def _cleaned(name: str) -> str:
    # NumPyro's scopes put "/" in a name, and NetCDF would take it for a group.
    name = unicodedata.normalize("NFC", name).replace("/", ".")
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
    return re.sub(r"^\W|[\x00-\x1f\x7f]|\s$", "_", name) or "_"
