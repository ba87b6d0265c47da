"""NumPy's .npy and .npz."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.variables import choose_variable
from dwjax.io.checks import require_cells

if TYPE_CHECKING:
    import xarray as xr


def read_npy(path: Path, variable: str | int | None) -> tuple["xr.DataArray", list[str]]:
    """The file's one array."""
    if variable is not None:
        raise ValueError(
            f"A .npy file holds one array with no name. Leave out {option('variable')}."
        )
    with path.open("rb") as stream:
        return _read_array(stream, path.stat().st_size, None), []


def read_npz(path: Path, variable: str | int | None) -> tuple["xr.DataArray", list[str]]:
    """One array of the archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise ValueError(
                    "This is a zip archive or a workbook, with no NumPy arrays in it. Unpack it, "
                    "or save the sheet as CSV."
                )
            name = choose_variable(names, variable)
            member = archive.getinfo(name + ".npy")
            with archive.open(member) as stream:
                return _read_array(stream, member.file_size, name), []
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise OSError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def _read_array(stream: IO[bytes], size: int, name: str | None) -> "xr.DataArray":
    import xarray as xr

    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    require_cells(shape)
    if dtype.kind not in "fiub":
        raise ValueError(
            f"The array has type {dtype}, and a field holds real numbers. Save it as floats; "
            "pickled objects are never loaded."
        )
    if stream.tell() + math.prod(shape) * dtype.itemsize > size:
        raise ValueError(
            "The file is truncated: it is shorter than its header says. Copy it again."
        )
    stream.seek(0)
    return xr.DataArray(npy.read_array(stream, allow_pickle=False), name=name)
