"""`fill` on radar rain under clouds, with its defaults and with `transform=None`.

    python -m benchmarks.maps.rain

It needs real/PrecipRate_00.00_20190610-000000.grib2 (NOAA MRMS, from pySTEPS/pysteps-data) in
DWJAX_DATA_DIR. Of the 33 crops of 256² that are complete and over 15% wet, it takes every fifth.
The method was settled on eleven of the others.
"""

import time
import warnings

import jax
import numpy as np
import rasterio

import dwjax as dw
from benchmarks.harness import report
from benchmarks.masks import clouds
from benchmarks.rasters import data_file

SIDE, CHANCES = 256, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95]


def rainy_crops() -> list[np.ndarray]:
    with rasterio.open(data_file("real/PrecipRate_00.00_20190610-000000.grib2")) as file:
        rates = file.read(1)
    rows, columns = (range(0, size - SIDE, SIDE) for size in rates.shape)
    crops = (rates[i : i + SIDE, j : j + SIDE] for i in rows for j in columns)
    return [crop for crop in crops if crop.min() >= 0 and np.mean(crop > 0) > 0.15]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    rows, chances, wet = [], [], []
    for seed, crop in enumerate(rainy_crops()[1::5], 1):
        field = dw.Field(crop, mask=(mask := clouds(crop.shape, 0.25, seed)))
        started = time.process_time()
        filled = dw.fill(field)
        row = {"wet": np.mean(crop > 0), "processor_seconds": time.process_time() - started}
        row |= {"family": repr(filled.family), "least": filled.draws.min()} | filled.score(crop)
        plain = dw.fill(field, transform=None, num_draws=0).score(crop)
        rows.append(row | {"ratio": row["crps"] / plain["crps"], "plain_rmse": plain["rmse"]})
        chances.append(filled.exceedance(0)[~mask])
        wet.append(crop[~mask] > 0)
    report(rows, "rain")

    # The crops are independent, so the spread between them gives each share's standard error.
    bins, rows = np.digitize(chances, CHANCES), []
    for index in range(len(CHANCES) + 1):
        counts, hits = np.sum(bins == index, axis=1), np.sum((bins == index) & wet, axis=1)
        share = hits.sum() / counts.sum()
        error = np.std(hits - share * counts, ddof=1) * np.sqrt(len(counts)) / counts.sum()
        stated = np.mean(chances, where=bins == index)
        rows.append({"stated": stated, "found": share, "error": error, "cells": int(counts.sum())})
    report(rows, "rain_reliability")


if __name__ == "__main__":
    main()
