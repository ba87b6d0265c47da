"""The README's jobs, each in a new process with no compilation cache.

    python -m benchmarks.speed.headline [--against CHECKOUT] [NUMBER ...]

A job is called several times, each with another key. Its first call is timed with all that comes
before it: the start of Python, the imports and the reading of the data. `--against` also runs each
job with the dwjax of another checkout, such as the one before your change.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import CHECKOUT, report

# The jobs are scripts that use only the public interface, so that any checkout can run them.
SCRIPT = """
import json, time, warnings
import jax, numpy as np
import dwjax as dw
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore", dw.DwjaxWarning)
{setup}
ends = []
for key in range({calls}):
    {call}
    ends.append(time.time())
print(json.dumps(ends))
"""


class Job(NamedTuple):
    setup: str
    call: str
    calls: int


JOBS = {
    "`infer`, a Matérn on the 75 × 75 temperatures": Job(
        "field = dw.datasets.sst()", "dw.infer(field, dw.Matern(), trend=2, key=key).summary()", 5
    ),
    "`infer`, a Matérn on the MODIS scene of 100 × 120": Job(
        "field = dw.datasets.par()", "dw.infer(field, dw.Matern(), key=key).summary()", 5
    ),
    "`fill`, the same scene": Job(
        "field, sea = dw.datasets.par(), ~dw.datasets.par_land()",
        "dw.fill(field, region=sea, key=key)",
        2,
    ),
    "`infer`, a Matérn on 64 × 64": Job(
        "fields = dw.simulate(dw.Matern(6.0, 1.0, 1.0), dw.Grid((64, 64)), key=0, num=5)",
        "dw.infer(fields[key], dw.Matern(), key=key)",
        5,
    ),
    "the paper's method with C1, on a million cells": Job(
        "field = dw.simulate(dw.Exponential(10.0, 1.0), dw.Grid((1024, 1024)), key=0)",
        "dw.infer(field, dw.Exponential(), trend=None, taper=None, adjustment='C1', key=key)",
        2,
    ),
    "`jit(vmap(...))` of `fit` and C1, on 1000 cloudy fields of 32 × 32": Job(
        "from benchmarks.speed.traced import many_fields; job = many_fields()", "job()", 2
    ),
}


def seconds(job: Job, checkout: Path) -> dict[str, float]:
    """The time until the first call has ended, and the time of the last call."""
    command = [sys.executable, "-c", SCRIPT.format(**job._asdict())]
    environment, started = os.environ | {"PYTHONPATH": str(checkout)}, time.time()
    ends = json.loads(subprocess.check_output(command, cwd=checkout, env=environment))
    return {"first": ends[0] - started, "last": ends[-1] - ends[-2]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", type=int, help="their numbers, from 0")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="the root of another one")
    arguments, rows = parser.parse_args(), []
    for name in [list(JOBS)[number] for number in arguments.jobs] or JOBS:
        rows.append({"job": name} | seconds(JOBS[name], CHECKOUT))
        if arguments.against:
            other = seconds(JOBS[name], arguments.against.resolve())
            rows.append({"job": "the same, in the other checkout"} | other)
    report(rows, "headline", save=not (arguments.jobs or arguments.against))
