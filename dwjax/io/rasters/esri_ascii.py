"""ESRI ASCII grids."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.encoding import without_values
from dwjax.io.checks import require_cells
from dwjax.io.rasters.georeferencing import placed, read_prj
from dwjax.io.text.numerals import as_floats

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_NODATA = -9999
_KEYS = {
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter"),
    *("cellsize", "dx", "dy", "nodata_value"),
}


def is_esri_ascii(lines: list[str]) -> bool:
    """Whether the text opens with the header of an ESRI grid."""
    return {"ncols", "nrows"} <= {word.lower() for line in lines[:12] for word in line.split()[:1]}


def read_esri_ascii(
    path: Path, lines: list[str], variable: str | int | None, decimal: str | None
) -> tuple["xr.DataArray", list[str]]:
    """The grid, with row 0 north. A .prj file beside it gives its CRS."""
    if variable is not None:
        raise ValueError(
            f"An ESRI ASCII grid holds one array with no name. Leave out {option('variable')}."
        )
    header, start = _header(lines)
    shape = int(header["nrows"]), int(header["ncols"])
    require_cells(shape)
    # Rows may be wrapped over several lines, so only the total count says that all are there.
    words = [line.split() for line in lines[start:]]
    ends = np.cumsum([len(line) for line in words], dtype=int)
    cells = np.array([word for line in words for word in line], dtype=object)
    if cells.size != shape[0] * shape[1]:
        raise ValueError(
            f"The header gives {shape[0]} rows of {shape[1]} values, and {cells.size:,} values "
            "follow it. The file is truncated, or its header is wrong."
        )
    values = as_floats(cells, decimal, " ", lambda index: start + 1 + int((ends <= index).sum()))
    values = without_values(values, header.get("nodata_value", _DEFAULT_NODATA)).reshape(shape)
    (left, width), (bottom, height) = _edge_and_step(header, "x"), _edge_and_step(header, "y")
    transform = left, width, 0.0, bottom + height * shape[0], 0.0, -height
    crs, scale, doubts = read_prj(path)
    return placed(values, tuple(scale * term for term in transform), crs), doubts


def _header(lines: list[str]) -> tuple[dict[str, float], int]:
    """The header's entries, and the number of lines that it takes."""
    header, start = {}, 0
    for line in lines:
        key, *rest = line.lower().split() or [""]
        if key and key not in _KEYS:
            break
        start += 1
        if key:
            try:
                header[key] = float(" ".join(rest).replace(",", "."))
            except ValueError:
                raise ValueError(f"{key} in line {start} needs one number after it.") from None
    if not all(header.get(key, 0) >= 1 and header[key].is_integer() for key in ("nrows", "ncols")):
        raise ValueError("An ESRI ASCII grid must start with positive whole ncols and nrows.")
    return header, start


def _edge_and_step(header: dict[str, float], axis: str) -> tuple[float, float]:
    step = header.get("cellsize", header.get(f"d{axis}", 0.0))
    if not step > 0:
        raise ValueError("The header of an ESRI ASCII grid needs a positive cellsize.")
    if f"{axis}llcenter" in header:
        return header[f"{axis}llcenter"] - step / 2, step
    return header.get(f"{axis}llcorner", 0.0), step
