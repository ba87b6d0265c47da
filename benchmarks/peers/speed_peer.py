"""DSWL's side of `benchmarks.speed.dswl`. It runs in DSWL's own environment, which has NumPy 1.

    python speed_peer.py CASE.npz  # prints JSON

Loops that would take hours are timed over a few rounds, and `scaled_from` says how many.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.univariate import ExponentialModel
from debiased_spatial_whittle.sampling.samples import SampleOnRectangularGrid

SCORES, STEPS = 10, 20


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def model_at(values: np.ndarray) -> ExponentialModel:
    return ExponentialModel(rho=float(values[0]), sigma=float(values[1]))


def whole_job(case: Any) -> dict[str, Any]:
    grid = RectangularGrid(case["values"].shape, mask=~np.isnan(case["values"]) * 1.0)
    periodogram = Periodogram()
    likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram))
    # In this wrapper the periodogram is computed once, as it is in dwjax.
    data = SampleOnRectangularGrid(grid, np.nan_to_num(case["values"]))
    point = model_at(case["point"])
    value, setup = timed(lambda: likelihood(data, point))
    _, gradient = likelihood(data, point, [point.param.rho, point.param.sigma])
    fitted, fit = timed(lambda: Estimator(likelihood)(model_at(case["start"]), data))
    estimate = np.array([fitted.rho, fitted.sigma])
    both = [fitted.param.rho, fitted.param.sigma]
    _, scores = timed(lambda: likelihood.jmatrix_sample(fitted, both, SCORES, block_size=SCORES))
    _, information = timed(lambda: likelihood.fisher(fitted, both))

    def random_walk() -> np.ndarray:
        rng, vector, current = np.random.default_rng(0), np.log(estimate), -np.inf
        for _ in range(STEPS):
            proposal = vector + case["proposal_root"] @ rng.normal(size=2)
            warped = np.log(estimate) + case["matrix"] @ (proposal - np.log(estimate))
            proposed = -case["values"].size / 2 * likelihood(data, model_at(np.exp(warped)))
            if np.log(rng.random()) < proposed - current:
                vector, current = proposal, proposed
        return vector

    steps = int(case["steps_for_ess_1000"])
    walk, thousand_scores = timed(random_walk)[1] * steps / STEPS, scores * 1000 / SCORES
    return {
        "seconds": setup + fit + information + thousand_scores + walk,
        "scaled_from": {"scores": SCORES, "steps": [STEPS, steps]},
        "value": float(value),
        "gradient": np.ravel(gradient).tolist(),
        "estimate": estimate.tolist(),
        "versions": {name: version(name) for name in ("debiased-spatial-whittle", "numpy")},
    }


if __name__ == "__main__":
    print(json.dumps(whole_job(np.load(sys.argv[1]))))
