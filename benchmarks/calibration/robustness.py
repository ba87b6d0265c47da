"""What the robust adjustment and the checks do, on right and wrong models.

    python -m benchmarks.calibration.robustness [coverage] [checks]

Coverage is of the central 95% posterior interval under the default priors, at one true θ. Its
figures are for ρ, σ and ν.
"""

import argparse
import time
import warnings
from functools import partial

import jax
import numpy as np

import dwjax as dw
from benchmarks.calibration.uneven import TRUTH, uneven_field
from benchmarks.harness import report
from benchmarks.masks import clouds
from benchmarks.replicates import replicates
from dwjax._runtime.compilation import repeated
from dwjax.inference.checks.checks import check_fit
from dwjax.inference.infer import Pipeline

KEY = jax.random.key(1000)  # the methods were settled on keys below 10
RIGHT_MODELS = {  # the truth, what is fitted, the shape and the trend's degree
    "exponential, 64²": (dw.Exponential(6.0, 1.0), dw.Exponential(), (64, 64), 0),
    "exponential, ρ = 30 on 64², linear trend": (
        dw.Exponential(30.0, 1.0),
        dw.Exponential(),
        (64, 64),
        1,
    ),
    "Matérn, ν = 2, and a nugget, 64²": (
        dw.Matern(8.0, 1.0, 2.0) + dw.Nugget(0.01),
        dw.Matern() + dw.Nugget(),
        (64, 64),
        0,
    ),
    "Matérn 5/2, 32²": (dw.Matern(6.0, 1.0, 2.5), dw.Matern(nu=2.5), (32, 32), 0),
    "exponential, 500 points": (dw.Exponential(10.0, 1.0), dw.Exponential(), (500,), 0),
}


def coverage() -> None:
    draw = jax.jit(lambda key, strength: uneven_field(key, dw.Matern(**TRUTH), strength))
    pipeline, truth = Pipeline(dw.Matern(), None, num_chains=1), np.array(list(TRUTH.values()))

    def replicate(strength: float, index: int) -> dict[str, list]:
        field, key = dw.Field(draw(jax.random.fold_in(KEY, index), strength)), jax.random.key(index)
        fit = pipeline.fit(field, key)
        row = {"estimate": list(fit.params.values())}
        for method in ("auto", "robust"):
            table = pipeline.posterior(fit, method, key).summary().table
            row[method] = [[each[end] for each in table.values()] for end in ("lower", "upper")]
        return row

    rows = []
    for name, strength, count in [("uneven", 0.6, 200), ("Gaussian", 0.0, 40)]:
        found = replicates(f"robust-{name.lower()}", count, partial(replicate, strength))
        # The width of the interval that is centred on the log estimate and would just cover 95%.
        reach = np.quantile(np.abs(np.log(found["estimate"] / truth)), 0.95, axis=0)
        needed, default = 2 * truth * np.sinh(reach), np.diff(found["auto"], axis=1)[:, 0]
        for method in ("auto", "robust"):
            lower, upper = np.swapaxes(found[method], 0, 1)
            figures = {
                "coverage": np.mean((lower < truth) & (truth < upper), 0),
                "median_width": np.median((upper - lower) / default, 0),
                "largest_width": np.max((upper - lower) / default, 0),
                "median_over_needed": np.median((upper - lower) / needed, 0),
            }
            texts = {key: ", ".join(f"{x:.2f}" for x in each) for key, each in figures.items()}
            rows.append({"fields": f"{count} {name}", "adjustment": method} | texts)
    report(rows, "robust")


def checks(count: int = 60) -> None:
    rows = []
    for index, (name, (truth, kernel, shape, trend)) in enumerate(RIGHT_MODELS.items()):
        row = {"model": name, "count": count}
        gappy = clouds(shape, 0.25) & (np.random.default_rng(0).random(shape) > 0.03)
        for label, mask in {"whole": None, "gaps": gappy}.items():
            fields = dw.simulate(
                truth,
                dw.Grid(shape, mask=mask),
                key=jax.random.fold_in(KEY, 2 * index + (label == "gaps")),
                num=count,
            )
            fits = [
                dw.fit(dw.DebiasedWhittle(x, trend=trend, prewhiten=True), kernel) for x in fields
            ]
            row[label] = sum(bool(check_fit(fit, robust=False)[0]) for fit in fits)
        dw.infer(fields[0], kernel, trend=trend)
        started = time.perf_counter()
        fit = dw.infer(fields[0], kernel, trend=trend).fit
        inferred = time.perf_counter()
        check_fit(fit, robust=False)
        rows.append(row | {"time": (time.perf_counter() - inferred) / (inferred - started)})
    report(rows, "checks")


if __name__ == "__main__":
    parts = {"coverage": coverage, "checks": checks}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    with repeated(30):
        for name in parser.parse_args().parts or parts:
            parts.get(name, lambda: parser.error("the parts are coverage and checks"))()
