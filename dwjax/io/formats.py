"""A file's format: from its first bytes if it is read, and from its name if it is written."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path

from dwjax.io.rasters.gdal import open_raster

TABLE_FORMATS = ("geojson", "vectors", "parquet")  # These never hold a grid.

_BINARY = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): "netcdf",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "geotiff",
    (b"GRIB",): "gdal",
    (b"\x93NUMPY",): "npy",
    (b"PK\x03\x04",): "npz",
    (b"PAR1",): "parquet",
    (b"SQLite format 3", b"\0\0\x27\x0a"): "vectors",  # a GeoPackage, and a shapefile
}
_COMPRESSED: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
# The first bytes from R's save(), in each of its forms and versions, and from its saveRDS().
_R_DATA = (*(f"RD{form}{n}\n".encode() for form in "XAB" for n in "23"), b"X\n\0\0\0")
_UNREADABLE = {
    _R_DATA: (
        "This is an R data file. Open it with `rdata.read_rda` or `rdata.read_rds` and pass the "
        "array to Field, or export it from R as CSV, NetCDF or GeoTIFF."
    ),
    tuple(_COMPRESSED): "The file is compressed. Decompress it first.",
    (b"\xd0\xcf\x11\xe0",): "This is an Excel workbook. Save the sheet as CSV.",
    (b"version https://git-lfs",): "This is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}


def file_format(file: Path | str) -> str:
    """One of "netcdf", "zarr", "geotiff", "gdal", "npy", "npz", "text" and `TABLE_FORMATS`.

    A name such as NETCDF:"sst.nc":sst is a "netcdf variable". Formats that are known and cannot be
    read are refused, with advice.
    """
    if isinstance(file, str):  # one of GDAL's names, which is no path
        return "netcdf variable" if netcdf_variable(file) else "gdal"
    if is_zarr_store(file):
        return "zarr"
    with file.open("rb") as stream:
        start, is_binary = stream.read(32), b"\0" in stream.read(1024)
    for signature, opener in _COMPRESSED.items():
        if start.startswith(signature):  # as R's files are, unless it is told otherwise
            with suppress(OSError, EOFError, lzma.LZMAError, zlib.error), opener(file) as inside:
                start = content if (content := inside.read(8)).startswith(_R_DATA) else start
    for signatures, problem in _UNREADABLE.items():
        if start.startswith(signatures):
            raise ValueError(problem)
    # JSON opens with a brace, after any byte-order mark and in any of Unicode's encodings.
    if re.match(rb'[\xef\xbb\xbf\xfe\xff]*\s*\{\s*("|$)', start.replace(b"\0", b"")):
        return "geojson"
    if start.startswith(b"PK") and _is_a_zipped_shapefile(file):
        return "vectors"
    kind = next((name for marks, name in _BINARY.items() if start.startswith(marks)), "text")
    if kind == "text" and (is_binary or file.suffix.lower() == ".vrt"):
        with suppress(OSError, ImportError), open_raster(file):
            return "gdal"
    return kind


def is_gdal_name(text: str) -> bool:
    """Whether this is a name such as /vsizip/a.zip/b.tif or NETCDF:"a.nc":b, and not a path."""
    has_prefix = re.match(r"/vsi\w+/|[A-Z][A-Z0-9_]+:|netcdf:", text)
    return bool(has_prefix) and not os.path.exists(text)


def netcdf_variable(text: str) -> tuple[Path, str] | None:
    """The file and the variable in a name such as NETCDF:"a.nc":b, if that file is on the disk."""
    match = re.fullmatch(r'netcdf:"?(?!/vsi)(.+?)"?:/?([^:"]+)', text, re.IGNORECASE)
    return match and (Path(match[1]).expanduser(), match[2])


def is_zarr_store(path: Path) -> bool:
    """Whether this is a folder that holds a group of Zarr arrays."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def is_geotiff(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a GeoTIFF."""
    return Path(path).suffix.lower() in (".tif", ".tiff")


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a NetCDF file."""
    return Path(path).suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf")


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a Zarr store."""
    return Path(path).suffix.lower() == ".zarr"


def _is_a_zipped_shapefile(file: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())
    return False
