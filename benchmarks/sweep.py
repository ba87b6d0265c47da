"""Ordinary jobs on 256², to show that none is far slower than the rest.

    python -m benchmarks.sweep [NUMBER ...]

Each is one `infer` in a fresh process with no cache, timed from its first line to its last.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np

import dwjax as dw
from benchmarks import rasters, speed_steps
from benchmarks.harness import in_fresh_process, report
from benchmarks.masks import clouds

SHAPE = (256, 256)


def simulated(kernel: dw.Kernel) -> np.ndarray:
    return np.asarray(dw.simulate(kernel, dw.Grid(SHAPE), key=0))


DATA = {
    "terrain": lambda: rasters.terrain()[:256, :256],
    "Landsat": lambda: rasters.landsat(4)[:256, :256],
    "rough": lambda: simulated(dw.Exponential(8.0, 1.0)),
    "long": lambda: simulated(dw.Exponential(300.0, 1.0)),
    "smooth": lambda: simulated(dw.SquaredExponential(6.0, 1.0) + dw.Nugget(1e-4)),
    "turned": lambda: simulated(
        dw.Anisotropic(dw.Matern(1.0, 1.0, 1.0), (12.0, 4.0), 0.6) + dw.Nugget(0.05)
    ),
}
NUGGET, TURNED = dw.Nugget(), dw.Anisotropic(dw.Matern())
MODELS = [  # the data, whether under clouds, the kernel, and the trend's degree
    ("rough", False, dw.Exponential(), 0),
    ("rough", True, dw.Exponential() + NUGGET, 1),
    ("long", True, dw.Matern(), 1),
    ("smooth", True, dw.SquaredExponential() + NUGGET, 0),
    ("smooth", False, dw.Matern() + NUGGET, 0),
    ("turned", True, TURNED + NUGGET, 0),
    ("terrain", True, dw.Matern(nu=1.5) + NUGGET, 1),
    ("terrain", False, dw.Matern() + NUGGET, 2),
    ("Landsat", True, dw.RationalQuadratic(), 0),
    ("Landsat", True, dw.Exponential() + dw.Exponential(), 1),
    ("Landsat", False, TURNED, 0),
]
JOBS = [(*model, adjustment) for model in MODELS for adjustment in ("auto", "C1")]
COLUMNS = {
    "data": "{data}",
    "kernel": "`{kernel}`",
    "trend": "{trend}",
    "adjustment": "{adjustment}",
    "seconds": "{seconds:.0f}",
    "over the median": "{ratio:.1f}",
}


def values_of(name: str, cloudy: bool) -> np.ndarray:
    speed_steps.configure()
    return np.where(clouds(SHAPE, 0.25) | (not cloudy), DATA[name](), np.nan)


def run(values: np.ndarray, number: int) -> dict[str, Any]:
    speed_steps.configure()
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    name, cloudy, kernel, trend, adjustment = JOBS[number]
    started = time.perf_counter()
    posterior = dw.infer(values, kernel, trend=trend, adjustment=adjustment)
    return {
        "data": name + " under clouds" * cloudy,
        "kernel": repr(kernel),
        "trend": trend,
        "adjustment": adjustment,
        "seconds": time.perf_counter() - started,
        "interpolation_error": posterior.interpolation_error,
        "warnings": posterior.warnings,
    }


if __name__ == "__main__":
    chosen = [int(text) for text in sys.argv[1:]]
    fields = {
        key: in_fresh_process(values_of, *key)
        for key in {JOBS[n][:2] for n in chosen or range(len(JOBS))}
    }
    rows = [in_fresh_process(run, fields[JOBS[n][:2]], n) for n in chosen or range(len(JOBS))]
    median = np.median([row["seconds"] for row in rows])
    rows = [row | {"ratio": row["seconds"] / median} for row in rows]
    report(rows, COLUMNS, save_as=None if chosen else "sweep")
