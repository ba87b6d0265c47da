"""How far the default's posterior means are off centre, for smooth fields with gaps.

    python -m benchmarks.bias [cloudy] [round_domain]

Each θ is drawn from the prior, so a calibrated posterior's mean has an average error of zero. Ranks
need thousands of fields to show a tenth of a standard deviation. There are two quicker ways:

- Subtract the mean of Vecchia's posterior for the same field.
- Regress the error on control variates, whose means are exactly zero, and take the intercept. They
  are the gradient of the log prior at the truth, the scoring step from the truth with filters that
  were chosen for another field, and the products of the two.
"""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.masks import clouds
from benchmarks.replicates import replicates
from benchmarks.studies import disc, smooth
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import expand
from dwjax.workflows.infer import Pipeline

FIRST_KEY = 5000  # the method was settled on keys below 1000
GAMMA_PRIORS = {"rho": (60.0, 10.0), "sigma": (60.0, 50.0), "nu": (28.0, 20.0)}  # shape and rate


def study(name: str, kernel: dw.Kernel, grid: dw.Grid, count: int, paired: bool) -> None:
    space = ParameterSpace(kernel)
    shapes, rates = np.transpose([GAMMA_PRIORS[each] for each in space.names])
    prior = {each: dist.Gamma(*GAMMA_PRIORS[each]) for each in space.names}
    other = dw.simulate(space.kernel(np.log(shapes / rates)), grid, key=FIRST_KEY - 1)
    filters = dw.DebiasedWhittle(other, prewhiten=True).filters

    def replicate(index: int) -> dict[str, np.ndarray]:
        truth = np.log(np.random.default_rng(FIRST_KEY + index).gamma(shapes, 1 / rates))
        field_key, key = jax.random.split(jax.random.key(FIRST_KEY + index))
        field = dw.Field(dw.simulate(space.kernel(truth), grid, key=field_key))
        scoring = expand(dw.DebiasedWhittle(field, prewhiten=filters).terms, space, truth).scoring
        row = {"truth": truth, "step": np.linalg.solve(scoring.information, scoring.score)}
        for likelihood in ("auto", "vecchia")[: 1 + paired]:
            pipeline = Pipeline(kernel, prior, likelihood=likelihood, num_chains=1)
            draws = pipeline.posterior(pipeline.fit(field, key), "auto", key).draws
            logs = np.log([np.ravel(draws[each]) for each in space.names])
            row |= {f"{likelihood} mean": logs.mean(1), f"{likelihood} sd": logs.std(1)}
            row[f"{likelihood} rank"] = np.mean(logs < truth[:, None], axis=1)
        return row

    found = replicates(f"bias-{name}", count, replicate)
    sd, step, slope = (
        found["auto sd"].mean(0),
        found["step"],
        shapes - rates * np.exp(found["truth"]),
    )
    errors = (found["auto mean"] - found["truth"]) / sd
    products = (step[:, :, None] * slope[:, None]).reshape(count, -1)
    design = np.column_stack([np.ones(count), step, slope, products])
    coefficients, squares, *_ = np.linalg.lstsq(design, errors)
    variances = squares / (count - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0]
    figures = {"error": coefficients[0], "error_se": np.sqrt(variances)}
    figures["coverage"] = np.mean(np.abs(found["auto rank"] - 0.5) < 0.475, axis=0)
    columns = {"parameter": "{name}", "mean error, in sds": "{error:.3f} ± {error_se:.3f}"}
    columns["95% coverage"] = "{coverage:.3f}"
    if paired:
        shifts = (found["auto mean"] - found["vecchia mean"]) / sd
        figures |= {"shift": shifts.mean(0), "shift_se": shifts.std(0, ddof=1) / np.sqrt(count)}
        figures["width"] = sd / found["vecchia sd"].mean(0)
        columns["shift from Vecchia's"] = "{shift:.3f} ± {shift_se:.3f}"
        columns["sd over Vecchia's"] = "{width:.2f}"
    rows = [
        {"name": each} | {figure: values[i] for figure, values in figures.items()}
        for i, each in enumerate(space.names)
    ]
    report(rows, columns, None)


def cloudy() -> None:
    shape = (52, 68)
    mask = clouds(shape, 0.2) & (np.random.default_rng(1).random(shape) > 0.03)
    study("cloudy", dw.Matern(), dw.Grid(shape, mask=mask), 400, paired=True)


def round_domain() -> None:
    """For so smooth a kernel Vecchia's likelihood is far from exact, and is no standard."""
    study("disc", smooth(), disc(128), 100, paired=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, cloudy, round_domain)
