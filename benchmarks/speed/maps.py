"""The time and the memory that `predict` takes, each job in a new process with no cache.

    python -m benchmarks.speed.maps [JOB ...] [--beside CHECKOUT]

`predict` has 30% of the cells under clouds. The range and the clouds grow with the grid, which is
the hard case: the largest gap and the condition number both grow. `--beside` also times each job
with the dwjax of another checkout, such as an earlier release.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import CHECKOUT, report
from benchmarks.peers import SCRIPTS, in_cold_process
from benchmarks.peers.map_job import true_kernel


def in_checkout(checkout: Path, **job: Any) -> dict[str, Any]:
    """What `map_job.py` makes of this job, with the dwjax in that folder."""
    script = SCRIPTS / "map_job.py"
    return in_cold_process(["env", f"PYTHONPATH={checkout}", sys.executable, script], **job)


def cloudy(size: int, count: int = 1) -> dict[str, Any]:
    grid = dw.Grid((size, size))
    truth = dw.simulate(true_kernel(size, count), grid if count == 1 else [grid] * count, key=1)
    cover = np.asarray(dw.simulate(dw.SquaredExponential(size / 32, 1.0), grid, key=2, num=count))
    observed = cover > np.quantile(cover, 0.3, axis=(1, 2), keepdims=True)
    return {"values": np.where(observed, truth, np.nan).squeeze(), "several": count > 1}


JOBS = {
    "predict, 512²": lambda: cloudy(512) | {"model": "kernel"},
    "predict, 1024²": lambda: cloudy(1024) | {"model": "kernel"},
    "predict, 2048²": lambda: cloudy(2048) | {"model": "kernel"},
    "predict, 1024², from a posterior": lambda: cloudy(1024) | {"model": "posterior"},
    "predict, 1024², two variables": lambda: cloudy(1024, 2) | {"model": "kernel"},
}


def measure(name: str, beside: Path | None) -> dict[str, Any]:
    job = JOBS[name]()
    with tempfile.TemporaryDirectory() as folder:
        if job.get("model") == "posterior":  # saved by the other checkout, so that both can load it
            job["model"] = str(Path(folder, "posterior.nc"))
            in_checkout(beside or CHECKOUT, **job, infer=True)
        found = in_checkout(CHECKOUT, **job)
        row = {key: float(found[key]) for key in ("call", "processor", "peak", "iterations")}
        if beside:
            other = in_checkout(beside, **job)
            row |= {"other": float(other["call"]), "ratio": float(other["call"] / found["call"])}
    return {"job": name} | row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", type=int, help="their numbers, from 0")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    given = parser.parse_args()
    rows = []
    for name in [list(JOBS)[number] for number in given.jobs] or JOBS:
        rows.append(measure(name, given.beside))
        if given.beside:
            print(
                "The other checkout took {other:.1f} s, or {ratio:.2f} times ours.".format(
                    **rows[-1]
                )
            )
        report(rows, "map_speed", save=not given.jobs)
