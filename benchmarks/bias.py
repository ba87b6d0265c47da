"""How far the default's posterior means are off centre, for smooth fields with gaps.

    python -m benchmarks.bias [cloudy] [round_domain]

Each θ is drawn from the prior, so a calibrated posterior's mean has an average error of zero. Ranks
need thousands of fields to show a tenth of a standard deviation. There are two quicker ways:

- Subtract the mean of Vecchia's posterior for the same field.
- Regress the error on control variates, whose means are exactly zero, and take the intercept. They
  are the gradient of the log prior at the truth, the scoring step from the truth with filters that
  were chosen for another field, and the products of the two.
"""

import itertools
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.special import softmax

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.masks import clouds
from benchmarks.replicates import replicates
from benchmarks.studies import disc, smooth
from dwjax.inference.infer import Pipeline
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand

FIRST_KEY = 5000  # the method was settled on keys below 1000
GAMMA_PRIORS = {"rho": (60.0, 10.0), "sigma": (60.0, 50.0), "nu": (28.0, 20.0)}  # shape and rate


def drawn(space: ParameterSpace, grid: dw.Grid, index: int) -> tuple[np.ndarray, dw.Field, Array]:
    """log θ from the prior, a field from θ, and a key for inference."""
    shapes, rates = np.transpose([GAMMA_PRIORS[each] for each in space.names])
    truth = np.log(np.random.default_rng(FIRST_KEY + index).gamma(shapes, 1 / rates))
    field_key, key = jax.random.split(jax.random.key(FIRST_KEY + index))
    return truth, dw.Field(dw.simulate(space.kernel(truth), grid, key=field_key)), key


def vecchia_moments(fields: list[dw.Field], truths: np.ndarray) -> np.ndarray:
    """The posterior means and sds of log ρ, log σ and log ν for each field, by quadrature.

    The fields share a mask, so one factor W serves them all. The two parts of the restricted
    likelihood are interpolated in ρ and ν from Chebyshev nodes, and σ is only a scale.
    """
    likelihood, mask = dw.Vecchia(fields[0]), fields[0].mask
    count, terms = np.count_nonzero(mask), likelihood.terms
    patterns = np.asarray(terms.patterns).reshape(-1, 21)[:count]
    columns = np.column_stack([np.ones(count), *(field.values[mask] for field in fields)])
    middle, half = (truths.max(0) + truths.min(0)) / 2, np.ptp(truths, axis=0) / 2 + 0.15
    nodes, fine = chebyshev.chebpts1(8), np.linspace(-1, 1, 160)
    constants, log_squares = [], []
    for rho, nu in itertools.product(middle[0] + half[0] * nodes, middle[2] + half[2] * nodes):
        forms = expand(terms, ParameterSpace(dw.Matern()), np.array([rho, 0, nu])).forms
        rows = np.asarray(forms.values)[np.ravel(terms.shapes)[:count]]
        entries = rows.ravel(), np.maximum(patterns, 0).ravel(), 21 * np.arange(count + 1)
        white = sparse.csr_array(entries) @ columns
        with_mean = white[:, 0] @ white
        constants.append(np.log(rows[:, -1]).sum() - np.log(with_mean[0]) / 2)
        log_squares.append(np.log(np.sum(white**2, 0)[1:] - with_mean[1:] ** 2 / with_mean[0]))
    weights = chebyshev.chebvander(fine, 7) @ np.linalg.inv(chebyshev.chebvander(nodes, 7))
    weights = np.kron(weights, weights)
    rho, _, nu = middle[:, None] + half[:, None] * np.stack(
        [np.repeat(fine, len(fine)), np.zeros(len(fine) ** 2), np.tile(fine, len(fine))]
    )
    shapes, rates = np.transpose(list(GAMMA_PRIORS.values()))
    moments = []
    for own in np.transpose(log_squares):
        # Given ρ and ν, the likelihood of log σ is a narrow normal, which the prior only shifts.
        sigma = (weights @ own - np.log(count - 1)) / 2
        logs = np.stack([rho, sigma, nu])
        density = weights @ constants - (count - 1) * sigma + shapes @ logs - rates @ np.exp(logs)
        logs[1] += (shapes[1] - rates[1] * np.exp(sigma) + 1) / (2 * count)
        mean = logs @ (masses := softmax(density))
        variance = logs**2 @ masses - mean**2 + [0, 1 / (2 * count), 0]
        moments.append([mean, np.sqrt(variance)])
    return np.swapaxes(moments, 0, 1)


def study(name: str, kernel: dw.Kernel, grid: dw.Grid, count: int, paired: bool) -> None:
    space = ParameterSpace(kernel)
    shapes, rates = np.transpose([GAMMA_PRIORS[each] for each in space.names])
    prior = {each: dist.Gamma(*GAMMA_PRIORS[each]) for each in space.names}
    pipeline = Pipeline(kernel, prior, num_chains=1)
    other = dw.simulate(space.kernel(np.log(shapes / rates)), grid, key=FIRST_KEY - 1)
    filters = dw.DebiasedWhittle(other, prewhiten=True).filters

    def replicate(index: int) -> dict[str, np.ndarray]:
        truth, field, key = drawn(space, grid, index)
        scoring = expand(dw.DebiasedWhittle(field, prewhiten=filters).terms, space, truth).scoring
        draws = pipeline.posterior(pipeline.fit(field, key), "auto", key).draws
        logs = np.log([np.ravel(draws[each]) for each in space.names])
        return {
            "truth": truth,
            "step": np.linalg.solve(scoring.information, scoring.score),
            "mean": logs.mean(1),
            "sd": logs.std(1),
            "rank": np.mean(logs < truth[:, None], axis=1),
        }

    found = replicates(f"bias-{name}", count, replicate)
    sd, step, slope = (
        found["sd"].mean(0),
        found["step"],
        shapes - rates * np.exp(found["truth"]),
    )
    errors = (found["mean"] - found["truth"]) / sd
    products = (step[:, :, None] * slope[:, None]).reshape(count, -1)
    design = np.column_stack([np.ones(count), step, slope, products])
    coefficients, squares, *_ = np.linalg.lstsq(design, errors)
    variances = squares / (count - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0]
    figures = {"error": coefficients[0], "error_se": np.sqrt(variances)}
    figures["coverage"] = np.mean(np.abs(found["rank"] - 0.5) < 0.475, axis=0)
    columns = {"parameter": "{name}", "mean error, in sds": "{error:.3f} ± {error_se:.3f}"}
    columns["95% coverage"] = "{coverage:.3f}"
    if paired:
        fields = [drawn(space, grid, index)[1] for index in range(count)]
        means, sds = vecchia_moments(fields, found["truth"])
        shifts = (found["mean"] - means) / sd
        figures |= {"shift": shifts.mean(0), "shift_se": shifts.std(0, ddof=1) / np.sqrt(count)}
        figures["width"] = sd / sds.mean(0)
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
