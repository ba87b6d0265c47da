"""What the robust adjustment and the checks do, on right and wrong models.

    python -m benchmarks.robustness [coverage] [checks]

Coverage is of the central 95% posterior interval under the default priors, at one true θ.
"""

import argparse
import time
import warnings

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report
from benchmarks.masks import clouds
from benchmarks.uneven import TRUTH, uneven_field
from dwjax.diagnostics.checks import check_fit
from dwjax.runtime.compilation import repeated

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
    draw, rows = jax.jit(lambda key, strength: uneven_field(key, dw.Matern(**TRUTH), strength)), []
    truth = np.array(list(TRUTH.values()))
    for name, strength, count in [("uneven", 0.6, 200), ("Gaussian", 0.0, 40)]:
        intervals = {"auto": [], "robust": []}
        for index in range(count):
            values = np.asarray(draw(jax.random.fold_in(KEY, index), strength))
            fit = dw.fit(dw.DebiasedWhittle(values, prewhiten=True), dw.Matern())
            for method, found in intervals.items():
                table = (
                    dw.sample(dw.adjust(fit, method, key=index), key=index, num_chains=1)
                    .summary()
                    .table
                )
                found.append([[row[end] for row in table.values()] for end in ("lower", "upper")])
        widths = {method: np.diff(found, axis=1)[:, 0] for method, found in intervals.items()}
        for method, found in intervals.items():
            lower, upper = np.swapaxes(found, 0, 1)
            ratios = widths[method] / widths["auto"]
            rows.append(
                {
                    "fields": f"{count} {name}",
                    "adjustment": method,
                    "covered": np.mean((lower < truth) & (truth < upper), 0).tolist(),
                    "widths": ratios.mean(0).tolist(),
                    "widest": ratios.max(),
                }
            )
    columns = {"fields": "{fields}", "adjustment": "{adjustment}"}
    columns["coverage of ρ, σ, ν"] = "{covered[0]:.3f}, {covered[1]:.3f}, {covered[2]:.3f}"
    columns["mean width over the default's"] = "{widths[0]:.2f}, {widths[1]:.2f}, {widths[2]:.2f}"
    report(rows, columns, "robust")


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
    columns = {"right model": "{model}", "warned, whole": "{whole} of {count}"}
    report(
        rows,
        columns | {"with gaps": "{gaps} of {count}", "share of a warm `infer`": "{time:.0%}"},
        "checks",
    )


if __name__ == "__main__":
    parts = {"coverage": coverage, "checks": checks}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    with repeated(30):
        for name in parser.parse_args().parts or parts:
            parts.get(name, lambda: parser.error("the parts are coverage and checks"))()
