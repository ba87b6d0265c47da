"""How the time and memory of a whole job grow with the grid and with the number of simulations.

python -m benchmarks.speed.scaling [time] [memory]
"""

import argparse
import math
from typing import Any

import numpy as np

import dwjax as dw
from benchmarks.harness import in_fresh_process, report
from benchmarks.speed import steps

DEFAULTS = {"trend": 0, "taper": "auto", "adjustment": "auto"}
Job = tuple[str, tuple[int, ...], dict[str, Any]]  # a name, a shape and infer's options
TIMED: list[Job] = [
    *(("C1", (size, size), {}) for size in (512, 1024, 2048)),
    ("defaults", (1024, 1024), DEFAULTS),
]
WEIGHED: list[Job] = [
    ("C1, 100 simulations", (512, 512), {"num_simulations": 100}),
    ("C1, 2000 simulations", (512, 512), {"num_simulations": 2000}),
    ("C1", (128, 128, 128), {}),
    ("C1", (4096, 4096), {}),
    ("defaults", (4096, 4096), DEFAULTS),
]


def run(values: np.ndarray, options: dict[str, Any], repeats: int) -> dict[str, float]:
    steps.configure()

    def job() -> dw.Posterior:
        return steps.whole_job(values, dw.Exponential(), **options)

    return steps.measure(job if repeats else lambda: None, max(repeats, 1), warm_up=job)[1]


def row(job: Job, repeats: int) -> dict[str, Any]:
    name, shape, options = job
    values = in_fresh_process(steps.make_values, shape)
    grid = f"{shape[0]}{'²³'[len(shape) - 2]}"
    return {"job": name, "grid": grid} | in_fresh_process(run, values, options, repeats)


def time() -> None:
    rows = [row(job, repeats=3 if job[1][0] < 2048 else 1) for job in TIMED]
    costs = [
        r["seconds"] / (n * math.log(n))
        for r, n in zip(rows, (math.prod(j[1]) for j in TIMED), strict=True)
    ]
    rows = [r | {"growth": cost / costs[0]} for r, cost in zip(rows, costs, strict=True)]
    report(rows, "scaling_time")


def memory() -> None:
    rows = []
    for job in WEIGHED:
        found = row(job, repeats=0)
        rows.append({name: found[name] for name in ("job", "grid", "peak_gib")})
        report(rows, "scaling_memory")


if __name__ == "__main__":
    parts = {"time": time, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    for name in parser.parse_args().parts or parts:
        parts.get(name, lambda: parser.error("the parts are time and memory"))()
