"""The largest inputs that `read` takes, checked before their values are loaded."""

import math
from collections.abc import Sequence
from pathlib import Path

MAX_CELLS = 100_000_000
MAX_TEXT_BYTES = 100_000_000


def require_cells(shape: Sequence[float]) -> None:
    """Refuse a grid of more than `MAX_CELLS` cells."""
    sizes = [int(size) for size in shape]  # Python integers do not overflow
    if math.prod(sizes) > MAX_CELLS:
        raise ValueError(
            f"The grid has {' × '.join(f'{size:,}' for size in sizes)} cells, and the limit is "
            f"{MAX_CELLS:,}. Choose a time or a level with `select`, or load the part that you "
            "need yourself and pass it to Field. fill_scene fills a file of any size."
        )


def require_text_size(path: Path) -> None:
    """Refuse a text file of more than `MAX_TEXT_BYTES`, as parsing takes many times its size."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The file has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Convert "
            "it to NetCDF, GeoTIFF or .npy, or load it yourself and pass the values to Field."
        )
