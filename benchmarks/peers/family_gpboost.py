"""GPBoost's side of a comparison on counts or presence, run in an environment of its own.

    python family_gpboost.py JOB.npz RESULT.npz

For each row of `training`, it fits an exponential kernel by the Laplace approximation with its
defaults, and gives the latent field's mean and sd at the other points. Beyond 500 points it uses
Vecchia's approximation with 20 neighbours.
"""

import sys

import gpboost
import numpy as np

LIKELIHOODS = {"log": "poisson", "logit": "bernoulli_logit", "probit": "bernoulli_probit"}

job = np.load(sys.argv[1])
coordinates, values, offset = job["coordinates"], job["values"], np.log(job["exposure"])
design = np.column_stack([np.ones(len(values)), job["covariates"]])
centre, spread, sizes = np.full((3, len(values)), np.nan)
likelihood = "negative_binomial" if "overdispersed" in job else LIKELIHOODS[str(job["link"])]
for train in job["training"]:
    sparse = {"gp_approx": "vecchia", "num_neighbors": 20} if train.sum() > 500 else {}
    model = gpboost.GPModel(
        gp_coords=coordinates[train],
        cov_function="matern",
        cov_fct_shape=0.5,
        likelihood=likelihood,
        **sparse,
    )
    offsets = {"offset": offset[train]} if offset.any() else {}
    model.fit(y=values[train], X=design[train], **offsets)
    if offsets:  # The rate is predicted for a unit of exposure.
        offsets["offset_pred"] = np.zeros(np.count_nonzero(~train))
    found = model.predict(
        gp_coords_pred=coordinates[~train],
        X_pred=design[~train],
        predict_var=True,
        predict_response=False,
        **offsets,
    )
    centre[~train], spread[~train] = found["mu"], np.sqrt(found["var"])
    if "overdispersed" in job:
        sizes[~train] = np.ravel(model.get_aux_pars())[0]
np.savez(sys.argv[2], centre=centre, spread=spread, sizes=sizes)
