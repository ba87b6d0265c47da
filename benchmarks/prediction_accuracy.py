"""The mean and the sd from `predict`'s defaults, against dense kriging, from rough to smooth.

    python -m benchmarks.prediction_accuracy

The grid is 56 × 56, with 30% missing in blobs and an unknown constant mean.
"""

from typing import Any

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report
from tests.prediction.dense import covariance_matrix, krige

KERNELS = {
    "exponential, ρ 10, nugget 0.01": dw.Exponential(10.0, 1.0) + dw.Nugget(0.01),
    "Matérn 5/2, ρ 10, no nugget": dw.Matern(10.0, 1.0, 2.5),
    "squared exponential, ρ 5, nugget 1e-3": dw.SquaredExponential(5.0, 1.0) + dw.Nugget(1e-3),
    "squared exponential, ρ 5, nugget 1e-6": dw.SquaredExponential(5.0, 1.0) + dw.Nugget(1e-6),
}
COLUMNS = {
    "kernel, with σ 1": "{kernel}",
    "iterations": "{iterations}",
    "largest error of the mean": "{mean_error:.0e}",
    "rms error of the sd": "{true_sd_error:.1%}",
    "`sd_error`": "{sd_error:.1%}",
}


def run(name: str) -> dict[str, Any]:
    grid, kernel = dw.Grid((56, 56)), KERNELS[name]
    clouds = dw.simulate(dw.SquaredExponential(5.0, 1.0), grid, key=2)
    gaps = clouds <= np.quantile(clouds, 0.3)
    field = dw.Field(dw.simulate(kernel, grid, key=1), mask=~gaps)
    prediction = dw.predict(field, kernel)
    mean, covariance = krige(field, covariance_matrix(kernel, grid), 0)
    errors = prediction.sd[gaps] / np.sqrt(np.diag(covariance)[gaps.ravel()]) - 1
    return {
        "kernel": name,
        "iterations": prediction.iterations,
        "mean_error": np.abs(prediction.mean.ravel() - mean).max(),
        "true_sd_error": np.sqrt(np.mean(errors**2)),
        "sd_error": prediction.sd_error,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report([run(name) for name in KERNELS], COLUMNS, save_as="prediction_accuracy")
