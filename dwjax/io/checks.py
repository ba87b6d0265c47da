"""What every reader checks first: its path, its options and the input's size."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.encoding import fill_value_warnings, missing_advice
from dwjax.data.geo.dates import DATE_ORDERS

POINTS_ADVICE = "For scattered points use dwjax.read_points, or --points on the command line."


def existing_file(path: str | os.PathLike[str]) -> Path:
    """The path, if there is a file there."""
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "is a folder, not a file" if file.is_dir() else "is not a file that exists"
        raise FileNotFoundError(f"{file} {problem}. Check the path.")
    return file


def check_text_options(decimal: str | None, date_order: str | None) -> None:
    """Raise for a value that is not one of the choices."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if date_order not in (None, *DATE_ORDERS):
        raise ValueError(f'date_order must be "dmy", "mdy" or "ymd", not {date_order!r}.')


def garbled(heading: str, guessed_encoding: bool) -> list[str]:
    """A warning if a heading rests on a guess at the encoding."""
    if not guessed_encoding or heading.isascii():
        return []
    return [
        f"The file is not Unicode, and its heading was read as Windows-1252: {heading.strip()!r}. "
        f"If that is garbled, pass {option('encoding')}. The numbers are not affected."
    ]


def error_source(errors: object) -> str | int | None:
    """The variable, column or band that a reader's `errors` names. A float is an sd, not a name."""
    if errors is None or isinstance(errors, float | np.floating):
        return None
    if isinstance(errors, bool) or not isinstance(errors, str | int | np.integer):
        raise TypeError(
            "Here `errors` names a column, a variable or a band, or is one sd as a float. For an "
            "array of sds, read the values first and then call `.with_errors(sds)`."
        )
    return errors if isinstance(errors, str) else int(errors)


def doubts_of_errors(errors: np.ndarray, values: np.ndarray) -> list[str]:
    """A warning if the errors of observed values seem to hold an undeclared fill value."""
    doubts = fill_value_warnings(np.where(np.isnan(values), np.nan, errors), missing_advice())
    return [f"Among the errors: {doubt}" for doubt in doubts]


# The largest inputs that `read` takes, checked before their values are loaded.

MAX_CELLS = 100_000_000  # 0.8 GB as floats, of which decoding holds several copies
MAX_TEXT_BYTES = 100_000_000  # Parsing takes many times the size of the file.


def require_cells(shape: Sequence[float]) -> None:
    """Refuse a grid of more than `MAX_CELLS` cells."""
    sizes = [int(size) for size in shape]  # Python integers do not overflow
    if math.prod(sizes) > MAX_CELLS:
        raise ValueError(
            f"The grid has {' × '.join(f'{size:,}' for size in sizes)} cells, and the limit is "
            f"{MAX_CELLS:,}. Choose a time or a level with {option('select')}, or load the part "
            "that you need yourself and pass it to Field. fill_scene fills a file of any size."
        )


def require_text_size(path: Path) -> None:
    """Refuse a text file of more than `MAX_TEXT_BYTES`, as parsing takes many times its size."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The file has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Convert "
            "it to NetCDF, GeoTIFF or .npy, or load it yourself and pass the values to Field."
        )
