"""Many small fields through one compiled function, from values and masks to estimates and sds.

    python -m benchmarks.speed.traced [accuracy] [speed]

Each field has 32² cells, an unknown mean, and a quarter of its cells under clouds of its own. The
first run of `speed` installs DSWL in .venv-dswl.
"""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

import dwjax as dw
from benchmarks.calibration.windows import by_dswl, timed
from benchmarks.harness import report, run_parts
from benchmarks.masks import clouds

TRUTH, KERNEL = dw.Exponential(4.0, 1.0), dw.Exponential()
SHAPE, COUNT, COMPARED = (32, 32), 1000, 40


def cloudy_fields(count: int = COUNT) -> tuple[np.ndarray, np.ndarray]:
    """Stacked values, each with a mean of its own, and their masks."""
    values = dw.simulate(TRUTH, dw.Grid(SHAPE), key=0, num=count)
    means = np.random.default_rng(0).normal(0, 10, (count, 1, 1))
    return values + means, np.stack([clouds(SHAPE, 0.25, seed) for seed in range(count)])


def estimate(values: Array, mask: Array) -> tuple[dict[str, float], np.ndarray]:
    """The parameters, and the sandwich covariance of their logarithms."""
    fit = dw.fit(dw.DebiasedWhittle(dw.Field(values, mask=mask), prewhiten=True), KERNEL)
    return fit.params, dw.adjust(fit, "C1", interpolate=False).covariance


estimate_all = jax.jit(jax.vmap(estimate))


def many_fields(count: int = COUNT) -> Callable[[], np.ndarray]:
    """A job that fits this many fields at once, and gives each log parameter and its sd."""
    return partial(_logs_and_sds, *cloudy_fields(count))


def _logs_and_sds(values: np.ndarray, masks: np.ndarray) -> np.ndarray:
    params, covariances = jax.device_get(estimate_all(values, masks))
    return np.stack([np.log(list(params.values())).T, np.diagonal(covariances, 0, 1, 2) ** 0.5])


def accuracy() -> None:
    """The standardised errors, and the distances from eager calls and from finite differences."""
    values, masks = cloudy_fields()
    logs, sds = _logs_and_sds(values, masks)
    eager = [estimate(values[index], masks[index]) for index in range(COMPARED)]
    eager_logs = np.log([list(params.values()) for params, _ in eager])
    eager_sds = np.sqrt([np.diag(covariance) for _, covariance in eager])

    # The gradient along a random direction in each field, against central differences.
    directions, step = np.random.default_rng(1).normal(size=values.shape), 1e-4
    ahead, behind = (_logs_and_sds(values + h * directions, masks)[0] for h in (step, -step))
    differences = (ahead - behind)[:COMPARED] / (2 * step)
    jacobian = jax.jit(jax.vmap(jax.jacrev(lambda x, mask: estimate(x, mask)[0])))
    gradients = np.array(list(jacobian(values[:COMPARED], masks[:COMPARED]).values()))
    slopes = np.einsum("pfij,fij->fp", gradients, directions[:COMPARED]) / np.exp(logs[:COMPARED])

    rows = []
    for index, name in enumerate(eager[0][0]):
        errors = (logs[:, index] - np.log(getattr(TRUTH, name))) / sds[:, index]
        rows.append(
            {"name": name, "failed": int(np.isnan(errors).sum())}
            | {"mean": np.nanmean(errors), "sd": np.nanstd(errors, ddof=1)}
            | {"coverage": np.mean(np.abs(errors) < 1.96)}
            | {"apart": np.abs((logs[:COMPARED] - eager_logs) / eager_sds)[:, index].max()}
            | {"sds_apart": np.abs(sds[:COMPARED] / eager_sds - 1)[:, index].max()}
            | {"gradient": np.abs(slopes - differences)[:, index].max() / slopes[:, index].std()}
        )
    report(rows, "traced_accuracy")


def speed() -> None:
    """The compiled call, against loops that are timed on a sample of the fields."""
    values, masks = cloudy_fields()
    compiling = timed(lambda: _logs_and_sds(values, masks))
    ours = timed(lambda: _logs_and_sds(values, masks))
    # JAX returns from a call at once, so the wait that follows is all spent in the program.
    start = time.perf_counter()
    results = estimate_all(values, masks)
    dispatched = time.perf_counter()
    jax.block_until_ready(results)
    inside = (time.perf_counter() - dispatched) / (time.perf_counter() - start)

    def loop() -> None:
        for index in range(COMPARED):
            estimate(values[index], masks[index])

    loop()
    sample = np.where(masks, values, np.nan)[:COMPARED]
    times = {
        "`jit(vmap(estimate))`": ours,
        "the same, with its compilation": compiling,
        "a loop of `estimate`": timed(loop) * COUNT / COMPARED,
        "a loop of DSWL's fit, with no sd": by_dswl(sample, KERNEL) * COUNT / COMPARED,
    }
    print(f"{inside:.2%} of the call is inside its compiled program.")
    rows = [
        {"job": job, "seconds": wall, "processor_seconds": processor, "ratio": wall / ours[0]}
        | {"inside": inside}
        for job, (wall, processor) in times.items()
    ]
    report(rows, "traced_speed")


if __name__ == "__main__":
    run_parts(__doc__, accuracy, speed)
