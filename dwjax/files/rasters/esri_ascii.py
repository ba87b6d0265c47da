"""ESRI ASCII grids."""

from pathlib import Path
from typing import Any

import numpy as np

from dwjax.domain.labels.fill_values import without_values
from dwjax.files.limits import require_cells
from dwjax.files.text.numerals import as_floats

_KEYS = {
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter"),
    *("cellsize", "dx", "dy", "nodata_value"),
}


def is_esri_ascii(lines: list[str]) -> bool:
    """Whether the text opens with the header of an ESRI grid."""
    return {"ncols", "nrows"} <= {word.lower() for line in lines[:12] for word in line.split()[:1]}


def read_esri_ascii(
    path: Path, lines: list[str], variable: str | int | None, decimal: str | None
) -> Any:
    """The grid, with row 0 north. A .prj file beside it says if it is in degrees."""
    import xarray as xr

    if variable is not None:
        raise ValueError("An ESRI ASCII grid holds one array with no name. Leave out `variable`.")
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
    values = without_values(values, header.get("nodata_value", ())).reshape(shape)
    rows, columns = _centres(header, "y", shape[0])[::-1], _centres(header, "x", shape[1])
    projection = path.with_suffix(".prj")
    geographic = projection.is_file() and projection.read_bytes().lstrip().startswith(b"GEOG")
    return xr.DataArray(values, [rows, columns], ("lat", "lon") if geographic else ("y", "x"))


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


def _centres(header: dict[str, float], axis: str, size: int) -> np.ndarray:
    step = header.get("cellsize", header.get(f"d{axis}", 0.0))
    if not step > 0:
        raise ValueError("The header of an ESRI ASCII grid needs a positive cellsize.")
    first = header.get(f"{axis}llcenter", header.get(f"{axis}llcorner", 0.0) + step / 2)
    return first + step * np.arange(size)
