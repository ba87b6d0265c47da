"""`predict` against dense kriging, from rough to smooth to noisy, under gaps of each kind.

    python -m benchmarks.maps.prediction_accuracy

The grid is 56 × 56, and its mean is an unknown constant. The points are 2000 of its cells, moved a
little, with the other cells as targets. Each row has the worst over these cases, for the latent
field and for observations. The draws' sds come from 2000 draws, so they have errors of 1.6%.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report
from benchmarks.masks import clouds, stripes
from tests.maps.dense import krige

SHAPE, DRAWS = (56, 56), 2000
KERNELS = {
    "exponential, ρ 20": (dw.Exponential(20.0, 1.0), 0.01),
    "Matérn 3/2, ρ 12": (dw.Matern(12.0, 1.0, 1.5), 1e-4),
    "Matérn 5/2, ρ 10": (dw.Matern(10.0, 1.0, 2.5), 1e-6),
    "Matérn 3/2, ρ 17": (dw.Matern(17.0, 1.0, 1.5), 1.0),
    "squared exponential, ρ 5": (dw.SquaredExponential(5.0, 1.0), 1e-3),
}


def cases() -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """The positions, which of them are observed, and whether they are a lattice."""
    generator, cells = np.random.default_rng(0), np.argwhere(np.ones(SHAPE)) * 1.0
    hole = np.hypot(*(cells - 26).T) > 19
    for mask in (clouds(SHAPE, 0.3), hole, stripes(SHAPE), generator.random(SHAPE) > 0.5):
        yield cells, mask.ravel(), True
    moved = cells + generator.uniform(-0.5, 0.5, cells.shape)
    yield moved, generator.permutation(len(cells)) < 2000, False


def errors(signal: dw.Kernel, nugget: float) -> Iterator[dict[str, float]]:
    kernel = signal + dw.Nugget(nugget)
    for places, seen, gridded in cases():
        matrix = np.asarray(kernel(places[:, None] - places))
        values = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=len(places))
        field = dw.Field(np.where(seen, values, np.nan).reshape(SHAPE))
        mean, latent = krige(field, matrix, 0, nugget)
        for target, noise in (("latent", 0), ("observation", nugget)):
            data = field if gridded else dw.Points(places[seen], values[seen])
            at, wanted = (None, ~seen) if gridded else (places[~seen], slice(None))
            found = dw.predict(data, kernel, at=at, target=target, num_draws=DRAWS)
            covariance = latent[np.ix_(~seen, ~seen)] + noise * np.eye(np.sum(~seen))
            sd, draws = np.sqrt(np.diag(covariance)), found.draws.reshape(DRAWS, -1)[:, wanted]
            ratios = found.sd.ravel()[wanted] / sd - 1
            yield {
                "iterations": found.iterations,
                "mean": np.sqrt(np.mean(((found.mean.ravel()[wanted] - mean[~seen]) / sd) ** 2)),
                "bias": abs(ratios.mean()),
                "rms": np.sqrt(np.mean(ratios**2)),
                "cell": np.sqrt(np.mean((draws.std(0) / sd - 1) ** 2)),
                "worst_cell": np.abs(draws.std(0) / sd - 1).max(),
                "total": abs(draws.sum(1).std() / np.sqrt(covariance.sum()) - 1),
            }


def worst(name: str) -> dict[str, Any]:
    each = list(errors(*KERNELS[name]))
    figures = {key: float(max(own[key] for own in each)) for key in each[0]}
    return {"kernel": name, "nugget": KERNELS[name][1]} | figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    report(list(map(worst, KERNELS)), "prediction_accuracy")
