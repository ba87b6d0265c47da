"""dwjax's side of the speed benchmarks: the fields, and each step timed apart from compiling."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dwjax as dw
from benchmarks.harness import peak_gib

TRUTH = dw.Exponential(10.0, 1.0)
POINT = (8.0, 1.1)  # where ℓ and its gradient are compared


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def make_values(shape: tuple[int, ...], masked: bool = False) -> np.ndarray:
    """A field of range 10, whole or with 30% missing in blobs."""
    configure()
    values = dw.simulate(TRUTH, dw.Grid(shape), key=0)
    if not masked:
        return values
    clouds = dw.simulate(dw.SquaredExponential(shape[0] / 32, 1.0), dw.Grid(shape), key=1)
    return np.where(clouds > np.quantile(clouds, 0.3), values, np.nan)


def whole_job(values: np.ndarray, kernel: dw.Kernel, **options: Any) -> dw.Posterior:
    """The fit, C1 and a posterior, by the paper's method, which is the one DSWL can follow."""
    posterior = dw.infer(
        values, kernel, **{"trend": None, "taper": None, "adjustment": "C1"} | options
    )
    if min(posterior.ess.values()) < 1000:
        raise RuntimeError(f"The job is defined by an ESS of 1000, and this has {posterior.ess}.")
    return posterior


def measure(
    function: Callable[[], Any], repeats: int, warm_up: Callable[[], Any] | None = None
) -> tuple[Any, dict[str, float]]:
    """The median run time, after a first call whose new programs are counted and timed."""
    compiling: list[tuple[str, float]] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            compiling.append((event, duration))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.block_until_ready((warm_up or function)())
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - started)
    jax.monitoring.unregister_event_duration_listener(listen)
    return result, {
        "seconds": statistics.median(seconds),
        "programs": sum("backend" in event for event, _ in compiling),
        "compile_seconds": sum(duration for _, duration in compiling),
        "peak_gib": device_peak_gib(),
    }


def device_peak_gib() -> float:
    """The peak so far: of the accelerator if there is one, and otherwise of the process."""
    found = jax.local_devices()[0].memory_stats() or {}
    return found["peak_bytes_in_use"] / 2**30 if "peak_bytes_in_use" in found else peak_gib()


def cold_job(values: np.ndarray) -> dict[str, float]:
    """For a fresh process, which the caller times from outside."""
    configure()
    return measure(lambda: None, 1, warm_up=lambda: whole_job(values, dw.Exponential()))[1]


def short_steps(values: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Those that are short enough to be timed in turns with DSWL's."""
    configure()
    likelihood, point = dw.DebiasedWhittle(values, trend=None), dw.Exponential(*POINT)
    with_gradient = jax.jit(jax.value_and_grad(lambda kernel, data: data.log_prob(kernel)))
    array, transform = jnp.nan_to_num(values), jax.jit(jnp.fft.rfft2)
    return {
        "value": lambda: likelihood.log_prob(point),
        "gradient": lambda: with_gradient(point, likelihood),
        "fit": lambda: dw.fit(likelihood, dw.Exponential()),
        "rfft2": lambda: transform(array),
    }


def all_steps(values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """The timings, and the answers and settings that DSWL's side needs."""
    short, steps = short_steps(values), {}
    value, steps["value"] = measure(short["value"], 1)
    (_, gradient), steps["gradient"] = measure(short["gradient"], 1)
    fit, steps["fit"] = measure(short["fit"], 1)

    def adjusting(method: str, count: int | None) -> Callable[[], dw.Adjustment]:
        return lambda: dw.adjust(fit, method, num_simulations=count, interpolate=method == "C2")

    probed, steps["probes"] = measure(adjusting("C1", None), 3)
    simulated, steps["scores"] = measure(adjusting("C1", 1000), 1, warm_up=adjusting("C1", 10))
    refitted, steps["refits"] = measure(adjusting("C2", 500), 1, warm_up=adjusting("C2", 10))
    posterior, steps["whole"] = measure(lambda: whole_job(values, dw.Exponential()), 3)
    _, steps["free_nu"] = measure(lambda: whole_job(values, dw.Matern()), 3)

    walk = dw.sample(posterior.adjustment, sampler="metropolis", num_samples=20_000)
    adjustments = {"probes": probed, "scores": simulated, "refits": refitted}
    return steps, {
        "value": float(value),
        "gradient": [float(gradient.rho), float(gradient.sigma)],
        "estimate": list(fit.params.values()),
        "start": np.exp(fit.search.start),
        "matrix": probed.matrix,
        "proposal_root": 1.7 * np.linalg.cholesky(probed.covariance),
        "steps_for_ess_1000": round(1000 * walk.diverging.size / min(walk.ess.values())),
        "sd_of_log_rho": {name: a.covariance[0, 0] ** 0.5 for name, a in adjustments.items()},
        "standard_error": {name: a.standard_error for name, a in adjustments.items()},
    }
