"""One map in a new process with no cache: `python map_job.py JOB.npz RESULT.npz`.

It uses only the public interface, so it runs with whichever release of dwjax is on the path. The
job holds `values`, and may hold `spacing` and `region`.
With a `model` it calls `predict`, and otherwise `fill`.
"""

import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import peak_gib


def true_kernel(size: int, num_variables: int) -> dw.Kernel:
    if num_variables == 1:
        return dw.Exponential(size / 16, 1.0) + dw.Nugget(0.01)
    return dw.Coregional(dw.Exponential(size / 16), (1.0, 2.0), 0.8) + dw.Nugget((0.01, 0.04))


def run(job: dict[str, Any]) -> dict[str, Any]:
    values, options = job["values"], {"region": job.get("region")}
    if job.get("several"):
        data = dw.Fields(dict(zip("ab", values, strict=True)))
    else:
        data = dw.Field(values, job.get("spacing"))
    model = str(job.get("model", ""))
    kernel = true_kernel(values.shape[-1], 2 if job.get("several") else 1)
    if "infer" in job:
        unknown = dw.Coregional(dw.Exponential()) if job.get("several") else dw.Exponential()
        dw.infer(data, unknown + dw.Nugget()).save(model)
        return {}
    source = dw.load(model) if model.endswith(".nc") else kernel
    started, processor = time.perf_counter(), time.process_time()
    found = dw.predict(data, source) if model else dw.fill(data, **options)
    times = {"call": time.perf_counter() - started, "processor": time.process_time() - processor}
    first = found["a"] if job.get("several") else found
    peak = peak_gib()
    return times | {
        "mean": first.mean,
        "sd": first.sd,
        "iterations": first.iterations,
        "peak": peak,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    np.savez(sys.argv[2], **run(dict(np.load(sys.argv[1]))))
