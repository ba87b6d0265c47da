"""GPBoost's side of a comparison, run in an environment of its own.

    python gpboost_peer.py JOB.npz RESULT.npz

It fits a Matérn with a nugget by Vecchia's likelihood, with its defaults and 20 neighbours. It
gives standard errors, and the mean and sd at the targets. With `nu` NaN it estimates ν. Given
parameters as `at`, it only times the likelihood there. Any `weights` divide the nugget.
"""

import sys
import time

import gpboost
import numpy as np


def design(coordinates: np.ndarray, reference: np.ndarray, degree: int) -> np.ndarray:
    standard = (coordinates - reference.mean(0)) / reference.std(0)
    return np.column_stack([np.ones(len(coordinates)), standard[:, : degree * standard.shape[1]]])


job = np.load(sys.argv[1])
coordinates, values, nu = job["coordinates"], job["values"], job["nu"]
started = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=coordinates,
    cov_function="matern_estimate_shape" if np.isnan(nu) else "matern",
    cov_fct_shape=1.5 if np.isnan(nu) else float(nu),
    gp_approx="vecchia",
    num_neighbors=20,
    weights=job.get("weights"),
)
if "at" in job:
    times = []
    for step in range(8):
        started = time.perf_counter()
        model.neg_log_likelihood(job["at"] * (1 + step / 1000), values)
        times.append(time.perf_counter() - started)
    np.savez(sys.argv[2], value_seconds=np.median(times[1:]))
    sys.exit()

targets, degree = job["targets"], job["trend"]
model.fit(y=values, X=design(coordinates, coordinates, degree))
estimates = model.get_cov_pars(std_err=True)
fit_seconds = time.perf_counter() - started
found = model.predict(
    gp_coords_pred=targets, X_pred=design(targets, coordinates, degree), predict_var=True
)
np.savez(
    sys.argv[2],
    mean=found["mu"],
    sd=np.sqrt(found["var"]),
    estimates=np.asarray(estimates),
    fit_seconds=fit_seconds,
)
