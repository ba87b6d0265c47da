"""The time of a default `infer`, from the first call to the fifth, beside another checkout's.

    python -m benchmarks.repeated_calls [--against CHECKOUT] [JOB ...]

Each job runs in a new process with no compilation cache. "README" is the whole of a script that
imports dwjax, reads the PAR data and prints one summary. The other jobs make five calls, and give
each a different field or key.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import describe_machine, report

# The jobs are scripts that use only the public interface, so that any checkout can run them.
START = """
import json, time, warnings
import jax
import dwjax as dw
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore", dw.DwjaxWarning)
"""
CALLS = """
seconds = []
for key, field in enumerate(fields):
    started = time.perf_counter()
    dw.infer(field, dw.Matern(), key=key)
    seconds.append(time.perf_counter() - started)
print(json.dumps(seconds))
"""
JOBS = {
    "64": "fields = dw.simulate(dw.Matern(6.0, 1.0, 1.0), dw.Grid((64, 64)), key=0, num=5)" + CALLS,
    "PAR": "fields = [dw.datasets.par()] * 5" + CALLS,
    "README": "print(dw.infer(dw.datasets.par(), dw.Matern()).summary())",
}


def seconds(job: str, checkout: Path) -> list[float]:
    """The time of each call, or for "README" that of the whole process."""
    command = [sys.executable, "-c", START + JOBS[job]]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    started = time.perf_counter()
    output = subprocess.check_output(command, cwd=checkout, env=environment)
    return [time.perf_counter() - started] if job == "README" else json.loads(output)


def listed(times: list[float]) -> str:
    return ", ".join(f"{each:.2f}" for each in times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of: {', '.join(JOBS)}")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="the root of another one")
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {', '.join(unknown)}")
    columns = {"job": "{job}", "seconds": "{ours}"}
    if arguments.against:
        columns |= {"the other's": "{other}", "its last over ours": "{ratio:.2f}"}
    for job in arguments.jobs or JOBS:
        ours = seconds(job, Path(__file__).resolve().parent.parent)
        rows.append({"job": job, "ours": listed(ours)})
        if arguments.against:
            other = seconds(job, arguments.against.resolve())
            rows[-1] |= {"other": listed(other), "ratio": other[-1] / ours[-1]}
    print(describe_machine())
    report(rows, columns, None)
