"""Our side of a comparison on counts or presence: a user's script, with no compilation cache.

    python -m benchmarks.peers.family_job JOB.npz RESULT.npz

The job and the result are those of `family_gpboost.py`.
"""

import sys

import jax
import numpy as np

import dwjax as dw

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

job = np.load(sys.argv[1])
coordinates, values, covariates = job["coordinates"], job["values"], job["covariates"]
centre, spread, sizes = np.full((3, len(values)), np.nan)
for train in job["training"]:
    link = str(job["link"])
    counts = dw.NegativeBinomial if "overdispersed" in job else dw.Poisson
    family = counts(job["exposure"][train]) if link == "log" else dw.Binomial(link=link)
    trend, trend_at = (covariates[train], covariates[~train]) if covariates.size else (0, None)
    points = dw.Points(coordinates[train], values[train])
    posterior = dw.infer(points, dw.Exponential(), family=family, trend=trend)
    found = dw.predict(points, posterior, at=coordinates[~train], trend_at=trend_at).marginals
    centre[~train], spread[~train] = found.centre, found.spread
    sizes[~train] = getattr(posterior.family, "size", np.nan)
np.savez(sys.argv[2], centre=centre, spread=spread, sizes=sizes)
