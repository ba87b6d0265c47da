"""How the time and memory of a whole job grow with the grid and with the number of simulations.

python -m benchmarks.scaling
"""

import math
import time
from typing import Any

import numpy as np

import dwjax as dw
from benchmarks import speed_steps
from benchmarks.harness import in_fresh_process, report

DEFAULTS = {"trend": 0, "taper": "auto", "adjustment": "auto"}
# The name, the shape, infer's options, and how often to repeat the job once it is compiled.
JOBS = [
    *(("C1", (size, size), {}, 3 if size < 2048 else 1) for size in (512, 1024, 2048)),
    ("C1", (4096, 4096), {}, 0),
    ("C1", (128, 128, 128), {}, 0),
    ("C1, 100 simulations", (512, 512), {"num_simulations": 100}, 0),
    ("C1, 2000 simulations", (512, 512), {"num_simulations": 2000}, 0),
    ("defaults", (1024, 1024), DEFAULTS, 1),
    ("defaults", (4096, 4096), DEFAULTS, 0),
]
COLUMNS = {
    "job": "{job}",
    "grid": "{grid}",
    "first call (s)": "{first_seconds:.0f}",
    "compiled (s)": "{seconds}",
    "over n log n, 512² as 1": "{growth}",
    "peak (GiB)": "{peak_gib:.2f}",
}


def run(values: np.ndarray, options: dict[str, Any], repeats: int) -> dict[str, Any]:
    speed_steps.configure()
    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        speed_steps.whole_job(values, dw.Exponential(), **options)
        seconds.append(time.perf_counter() - started)
    compiled = round(float(np.median(seconds[1:])), 2) if repeats else ""
    return {
        "first_seconds": seconds[0],
        "seconds": compiled,
        "peak_gib": speed_steps.device_peak_gib(),
    }


def main() -> None:
    rows, first = [], None
    for job, shape, options, repeats in JOBS:
        row = in_fresh_process(
            run, in_fresh_process(speed_steps.make_values, shape), options, repeats
        )
        cells, growth = math.prod(shape), ""
        if repeats and not options:
            first = first or row["seconds"] / (cells * math.log(cells))
            growth = round(row["seconds"] / (cells * math.log(cells)) / first, 2)
        rows.append(
            {"job": job, "grid": f"{shape[0]}{'²³'[len(shape) - 2]}", "growth": growth} | row
        )
        report(rows, COLUMNS, save_as="scaling")


if __name__ == "__main__":
    main()
