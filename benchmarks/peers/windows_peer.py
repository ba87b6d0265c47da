"""DSWL's side of `benchmarks.calibration.windows speed`. It runs in DSWL's own environment.

python windows_peer.py JOB.npz RESULT.npz
"""

import sys
import time

import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.univariate import ExponentialModel
from debiased_spatial_whittle.sampling.samples import SampleOnRectangularGrid


def fit(crop: np.ndarray) -> list[float]:
    grid, periodogram = RectangularGrid(crop.shape, mask=~np.isnan(crop) * 1.0), Periodogram()
    likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram))
    data = SampleOnRectangularGrid(grid, np.nan_to_num(crop - np.nanmean(crop)))
    model = Estimator(likelihood)(ExponentialModel(rho=3.0, sigma=float(np.nanstd(crop))), data)
    return [model.rho, model.sigma]


if __name__ == "__main__":
    crops = np.load(sys.argv[1])["crops"]
    fit(crops[0])
    wall, processor = time.perf_counter(), time.process_time()
    estimates = [fit(crop) for crop in crops]
    times = [time.perf_counter() - wall, time.process_time() - processor]
    np.savez(sys.argv[2], times=times, estimates=estimates)
