"""DSWL's fit of two variables, for `benchmarks.maps.several`. It runs in DSWL's own environment.

python several_peer.py JOB.npz RESULT.npz
"""

import sys
import time

import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import Estimator, MultivariateDebiasedWhittle
from debiased_spatial_whittle.inference.multivariate_periodogram import Periodogram
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram
from debiased_spatial_whittle.models.bivariate import BivariateUniformCorrelation
from debiased_spatial_whittle.models.univariate import ExponentialModel

if __name__ == "__main__":
    job = np.load(sys.argv[1])
    values, (rho, first, second, correlation) = (
        np.moveaxis(job["values"], 0, -1),
        job["start"].tolist(),
    )
    grid = RectangularGrid(values.shape[:2], mask=1.0 * ~np.isnan(values), nvars=2)
    likelihood = MultivariateDebiasedWhittle(
        Periodogram(), ExpectedPeriodogram(grid, Periodogram())
    )
    base = ExponentialModel(rho=rho, sigma=first)
    model = BivariateUniformCorrelation(base, r=correlation, f=second / first)
    likelihood(np.nan_to_num(values), model)  # which caches the overlaps of the masks
    started = time.perf_counter()
    Estimator(likelihood)(model, np.nan_to_num(values))
    estimate = [base.rho, base.sigma, base.sigma * model.f, model.r]
    np.savez(sys.argv[2], estimate=estimate, fit_seconds=time.perf_counter() - started)
