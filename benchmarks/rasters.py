"""Real rasters to benchmark on."""

import os
from pathlib import Path

import numpy as np
from matplotlib import cbook

import dwjax as dw


def terrain() -> np.ndarray:
    """Heights around the Jacksboro fault, 344 × 403, which come with matplotlib."""
    return cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def from_file(name: str, variable: str | int | None = None, **options: object) -> np.ndarray:
    """The values in a file of the data folder."""
    if "DWJAX_DATA_DIR" not in os.environ:
        raise SystemExit(f"Set DWJAX_DATA_DIR to a folder that holds {name}: see docs/data.md.")
    return np.array(dw.read(Path(os.environ["DWJAX_DATA_DIR"], name), variable, **options).values)


def landsat(band: int) -> np.ndarray:
    """One of six Landsat 7 bands of Olinda, 352 × 349."""
    return from_file("real/L7_ETMs.tif", band)
