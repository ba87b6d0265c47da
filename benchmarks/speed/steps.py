"""dwjax's side of the speed benchmarks: the fields, the whole job, and how it is timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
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


def warm_job(values: np.ndarray) -> tuple[dict[str, float], dict[str, Any]]:
    """The timing once compiled, and the answers and settings that DSWL's side needs."""
    configure()
    posterior, timing = measure(lambda: whole_job(values, dw.Exponential()), 3)
    fit, adjustment = posterior.fit, posterior.adjustment
    value, gradient = jax.value_and_grad(fit.likelihood.log_prob)(dw.Exponential(*POINT))
    walk = dw.sample(adjustment, sampler="metropolis", num_samples=20_000)
    return timing, {
        "value": float(value),
        "gradient": [float(gradient.rho), float(gradient.sigma)],
        "estimate": list(fit.params.values()),
        "sd_of_log_rho": float(adjustment.covariance[0, 0] ** 0.5),
        "start": np.exp(fit.search.start),
        "matrix": adjustment.matrix,
        "proposal_root": 1.7 * np.linalg.cholesky(adjustment.covariance),
        "steps_for_ess_1000": round(1000 * walk.diverging.size / min(walk.ess.values())),
    }
