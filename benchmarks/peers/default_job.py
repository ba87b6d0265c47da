"""Our side of a comparison: what a user's script does, with no compilation cache.

python -m benchmarks.peers.default_job [--warm] JOB.npz RESULT.npz
"""

import sys
import time
import warnings

import jax
import numpy as np

import dwjax as dw

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore", dw.DwjaxWarning)

job = np.load(sys.argv[-2])
data = dw.Points(job["coordinates"], job["values"]) if "targets" in job else dw.Field(job["values"])
kernel = dw.Matern(nu=float(job["nu"])) + dw.Nugget()
for _ in range(2 if "--warm" in sys.argv else 1):
    started = time.perf_counter()
    posterior = dw.infer(data, kernel, trend=int(job["trend"]))
    prediction = dw.predict(data, posterior, at=job.get("targets"))
np.savez(
    sys.argv[-1],
    mean=prediction.mean,
    sd=prediction.sd,
    last=time.perf_counter() - started,
    **posterior.draws,
)
