"""How prediction grows with the grid: the mean, the sd and 20 draws, with 30% missing in blobs.

    python -m benchmarks.prediction_scaling            # 256², 512² and 1024²
    python -m benchmarks.prediction_scaling 128 256

The range and the blobs grow with the grid, which is the hard case: the largest gap and the
condition number both grow. Times include compilation.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import in_fresh_process, peak_gib, report

SIZES = (256, 512, 1024)
MISSING = 0.3
COLUMNS = {
    "grid": "{size}²",
    "missing cells": "{missing:,}",
    "iterations": "{iterations}",
    "seconds": "{seconds:.0f}",
    "peak (GiB)": "{peak_gib:.2f}",
    "`sd_error`": "{sd_error:.1%}",
    "coverage": "{coverage:.3f}",
}


def run(size: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    grid = dw.Grid((size, size))
    kernel = dw.Exponential(size / 16, 1.0) + dw.Nugget(0.01)
    truth = dw.simulate(kernel, grid, key=1)
    clouds = dw.simulate(dw.SquaredExponential(size / 32, 1.0), grid, key=2)
    observed = clouds > np.quantile(clouds, MISSING)

    start = time.perf_counter()
    prediction = dw.predict(dw.Field(truth, mask=observed), kernel, num_draws=20)
    return {
        "size": size,
        "missing": int(np.sum(~observed)),
        "seconds": time.perf_counter() - start,
        "peak_gib": peak_gib(),
        "iterations": prediction.iterations,
        "sd_error": prediction.sd_error,
        "coverage": prediction.score(truth)["coverage"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=int)
    chosen = parser.parse_args().sizes
    rows = [in_fresh_process(run, size) for size in chosen or SIZES]
    report(rows, COLUMNS, save_as=None if chosen else "prediction_scaling")
