"""The jobs. Each hands its steps to `run`, which gives back the result of a step's first call.

Nearly all their data come from NumPy, so that both sides start from the same bits.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import fft

import dwjax as dw
from benchmarks.accelerator.side import Answer, Step, timed
from benchmarks.calibration import studies
from benchmarks.masks import clouds
from benchmarks.speed import traced
from dwjax._runtime.compilation import stage
from dwjax.maps.windows.fit_windows import window_maps

Run = Callable[[Step], Any]

RHO = 10.0
# Noise is drawn in float32, and a search stops within a tolerance, so the two sides differ by more
# than float64's rounding. This share of an answer is still far below any statistical error.
ROUNDING = 1e-4
# Chains part ways after a difference in rounding, so they agree only to this many standard errors.
STANDARD_ERRORS = 5
# A field and its periodogram each take an FFT, which reads and writes 8 bytes a cell on each axis.
LEAST_BYTES_PER_CELL = 2 * 2 * 2 * 8


def field(size: int, clouded: float = 0.0, seed: int = 0) -> np.ndarray:
    """An exponential field with a range of `RHO` cells, of which this share lies under clouds."""
    period = size + round(16 * RHO)
    lags = np.fft.fftfreq(period, 1 / period)
    spectrum = fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / RHO)).real
    noise = np.random.default_rng(seed).normal(size=(period, period))
    values = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(noise), noise.shape)[:size, :size]
    return np.where(clouds(values.shape, clouded, seed), values, np.nan) if clouded else values


def rounded(*arrays: Any) -> Answer:
    """Arrays that agree to `ROUNDING` of the largest entry of each."""
    flat = [np.ravel(array) for array in arrays]
    allowed = [np.full(len(array), ROUNDING * np.abs(array).max()) for array in flat]
    return Answer(np.concatenate(flat), np.concatenate(allowed))


def posterior_means(posterior: dw.Posterior) -> Answer:
    draws = posterior.draws
    errors = [np.std(draws[name]) / np.sqrt(posterior.ess[name]) for name in draws]
    return Answer(np.mean(list(draws.values()), axis=(1, 2)), STANDARD_ERRORS * np.array(errors))


def within_sds(estimates: np.ndarray, sds: np.ndarray) -> Answer:
    """Estimates and their sds, which agree to a fiftieth of an sd. Failures must match."""
    allowed = np.tile(np.nan_to_num(np.ravel(sds), nan=1.0) / 50, 2)
    return Answer(np.nan_to_num(np.ravel([estimates, sds]), nan=-1.0), allowed)


def mean_and_sd(prediction: dw.Prediction) -> Answer:
    return rounded(prediction.mean, prediction.sd)


def floor_seconds(size: int, count: int) -> dict[str, float]:
    """How long the device's memory takes to carry the least traffic of this many simulations."""
    array, add = jnp.zeros(2**25), jax.jit(lambda array: array + 1)
    bandwidth = 2 * array.nbytes / min(timed(add, array)[1] for _ in range(5))
    floor = count * LEAST_BYTES_PER_CELL * size**2 / bandwidth
    return {"bytes_per_second": bandwidth, "floor_seconds": floor}


def floor_and_peer(size: int, count: int) -> dict[str, Any]:
    script = Path(__file__).with_name("peer.py")
    command = [sys.executable, script, str(size), str(RHO), str(count)]
    peer = subprocess.run(command, capture_output=True, text=True)
    outcome = {"problem": peer.stderr.strip().rpartition("\n")[2]}
    if peer.returncode == 0:
        outcome = json.loads(peer.stdout.splitlines()[-1])
    return floor_seconds(size, count) | {"dswl": outcome}


def paper(size: int, scores: tuple[int, int], refits: tuple[int, int], run: Run) -> None:
    """The paper's method, step by step."""
    values = field(size)

    def find_fit() -> dw.Fit:
        return dw.fit(dw.DebiasedWhittle(values, trend=None), dw.Exponential())

    def adjusting(method: str, counts: tuple[int, int], stage: str, extras: Callable) -> Step:
        return Step(
            f"{method} from {counts[1]}",
            lambda count: dw.adjust(fit, method, num_simulations=count),
            lambda adjustment: rounded(adjustment.covariance),
            counts,
            stage,
            partial(extras, size),
        )

    fit = run(Step("fit", find_fit, lambda fit: rounded(*fit.params.values())))
    adjustment = run(adjusting("C1", scores, "score_pair", floor_and_peer))
    run(Step("posterior", lambda: dw.sample(adjustment), posterior_means))
    run(adjusting("C2", refits, "forms_of_pair", floor_seconds))


def first_study(size: int, count: int, run: Run) -> None:
    """Replicates of the paper's Simulation 1."""
    arguments = studies.STUDIES["simulation1-256"].arguments() | {"grid": dw.Grid((size, size))}

    def ranks(study: dw.Calibration) -> Answer:
        # A rank's sd is at most a half, and the study's chains have an ESS of at least 1000.
        return Answer(np.ravel(jax.tree.leaves(study.ranks)), STANDARD_ERRORS * 0.5 / 1000**0.5)

    run(Step(f"{count} of {size}²", lambda: dw.calibrate(num_replicates=count, **arguments), ranks))


def default_infer(size: int, run: Run) -> None:
    values = field(size, 0.25)
    run(Step(f"Matérn, {size}²", lambda: dw.infer(values, dw.Matern()), posterior_means))


def nuts(size: int, draws: int, run: Run) -> None:
    """`WhittleField` without an adjustment, so that every step of NUTS takes FFTs."""
    values = field(size)

    def model(values: np.ndarray) -> None:
        rho = numpyro.sample("rho", dist.LogNormal(np.log(RHO), 0.2))
        sigma = numpyro.sample("sigma", dist.LogNormal(0.0, 0.2))
        kernel = dw.Exponential(rho, sigma)
        numpyro.sample("field", dw.WhittleField(kernel, dw.Grid(values.shape)), obs=values)

    sample = partial(dw.sample_model, model, values, num_samples=draws, num_warmup=draws)
    run(Step(f"4 × {2 * draws} steps, {size}²", sample, posterior_means))


@stage(calls=16)
def value_and_gradient(terms: Any, kernel: dw.Kernel) -> Any:
    """As a chain on Vecchia's likelihood compiles it."""
    return jax.value_and_grad(terms.value)(kernel)


def vecchia(count: int, run: Run) -> None:
    generator = np.random.default_rng(0)
    places = count**0.5 * generator.random((count, 2))
    values = np.sin(places / RHO).sum(axis=1) + 0.3 * generator.normal(size=count)
    terms, kernel = dw.Vecchia(dw.Points(places, values)).terms, dw.Exponential(RHO, 1.0)
    gradient = partial(value_and_gradient, terms, kernel + dw.Nugget(0.1))
    run(Step(f"gradient, {count:,} points", gradient, lambda x: rounded(*jax.tree.leaves(x))))


def predict(size: int, run: Run) -> None:
    values, kernel = field(size, 0.25), dw.Exponential(RHO, 1.0)
    run(Step(f"{size}²", lambda: dw.predict(values, kernel), mean_and_sd))


def fill(size: int, run: Run) -> None:
    values = field(size, 0.25)
    run(Step(f"{size}²", lambda: dw.fill(values), mean_and_sd))


def windows(size: int, run: Run) -> None:
    """`fit_windows` without its Dataset, which would need xarray."""
    fit_all = partial(window_maps, field(size), dw.Exponential(), size=32)
    run(Step(f"32² in {size}²", fit_all, lambda maps: within_sds(*maps.estimates[1:])))


@stage(calls=1000)
def estimate_each(values: np.ndarray, masks: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """A user's `jit(vmap(...))`, as a stage so that its time counts as the device's."""
    params, covariances = jax.vmap(traced.estimate)(values, masks)
    return jnp.log(jnp.stack(list(params.values()), 1)), jax.vmap(jnp.diag)(covariances) ** 0.5


def many_fields(count: int, run: Run) -> None:
    fit_all = partial(estimate_each, *traced.cloudy_fields(count))
    run(Step(f"fit and C1, {count} of 32²", fit_all, lambda both: within_sds(*both)))


# The jobs that matter most come first, in case time runs out.
FULL = {
    "paper-1024": partial(paper, 1024, (20, 1000), (50, 500)),
    "paper-256": partial(paper, 256, (200, 1000), (100, 500)),
    "infer": partial(default_infer, 512),
    "vmap": partial(many_fields, 1000),
    "vecchia": partial(vecchia, 1_000_000),
    "nuts": partial(nuts, 256, 40),
    "predict": partial(predict, 512),
    "fill": partial(fill, 256),
    "windows": partial(windows, 256),
    "study": partial(first_study, 256, 2),
    "paper-4096": partial(paper, 4096, (10, 1000), (10, 500)),
}
QUICK = {
    "paper-128": partial(paper, 128, (40, 100), (50, 100)),
    "infer": partial(default_infer, 64),
    "vmap": partial(many_fields, 20),
    "vecchia": partial(vecchia, 3000),
    "nuts": partial(nuts, 32, 100),
    "predict": partial(predict, 128),
    "fill": partial(fill, 64),
    "windows": partial(windows, 96),
    "study": partial(first_study, 64, 1),
}
