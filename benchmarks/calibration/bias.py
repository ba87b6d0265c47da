"""Whether the default's posteriors are off centre or too narrow, for smooth fields with gaps.

    python -m benchmarks.calibration.bias

Each θ is drawn from the prior, so a calibrated posterior's standardised error, (mean - θ) / sd, has
mean 0 and sd 1. From 400 fields that mean is known only to 0.05, and that sd to 0.035. Most of the
noise is the luck of the fields, and there are two ways to remove it:

- Compare with the exact posterior of the same field, whose mean is m and whose sd is s. Given the
  field, the error has the mean (mean - m) / sd and the mean square ((mean - m)² + s²) / sd².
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
from scipy import linalg
from scipy.special import softmax

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.masks import clouds
from benchmarks.replicates import replicates
from dwjax.inference.infer import Pipeline
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand

NODES = 8  # along each of log ρ and log ν, at which the exact likelihood is evaluated
GAMMA_PRIORS = {"rho": (60.0, 10.0), "sigma": (60.0, 50.0), "nu": (28.0, 20.0)}  # shape and rate


def drawn(space: ParameterSpace, grid: dw.Grid, seed: int) -> tuple[np.ndarray, dw.Field, Array]:
    """log θ from the prior, a field from θ, and a key for inference."""
    shapes, rates = np.transpose([GAMMA_PRIORS[each] for each in space.names])
    truth = np.log(np.random.default_rng(seed).gamma(shapes, 1 / rates))
    field_key, key = jax.random.split(jax.random.key(seed))
    return truth, dw.Field(dw.simulate(space.kernel(truth), grid, key=field_key)), key


def exact_moments(fields: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """The exact posterior means and sds of log ρ, log σ and log ν for each field, by quadrature.

    The fields share their gaps, so one Cholesky factor serves them all. The two parts of the
    restricted likelihood are interpolated in ρ and ν from Chebyshev nodes, and σ is only a scale.
    """
    mask = ~np.isnan(fields[0])
    count, cells = np.count_nonzero(mask), np.argwhere(mask)
    lags = np.moveaxis(np.indices(mask.shape, float), 0, -1)
    between = np.ravel_multi_index(tuple(np.abs(cells[:, None] - cells).T), mask.shape)
    columns = np.column_stack([np.ones(count), fields[:, mask].T])
    middle, half = (truths.max(0) + truths.min(0)) / 2, np.ptp(truths, axis=0) / 2 + 0.15
    nodes, fine = chebyshev.chebpts1(NODES), np.linspace(-1, 1, 160)
    constants, log_squares = [], []
    for rho, nu in itertools.product(middle[0] + half[0] * nodes, middle[2] + half[2] * nodes):
        covariances = np.ravel(dw.Matern(np.exp(rho), 1.0, np.exp(nu))(lags))
        root = linalg.cholesky(covariances[between], lower=True)
        white = linalg.solve_triangular(root, columns, lower=True)
        with_mean = white[:, 0] @ white
        constants.append(-np.log(root.diagonal()).sum() - np.log(with_mean[0]) / 2)
        log_squares.append(np.log(np.sum(white**2, 0)[1:] - with_mean[1:] ** 2 / with_mean[0]))
    weights = chebyshev.chebvander(fine, NODES - 1) @ np.linalg.inv(
        chebyshev.chebvander(nodes, NODES - 1)
    )
    weights = np.kron(weights, weights)
    rho, _, nu = middle[:, None] + half[:, None] * np.stack(
        [np.repeat(fine, len(fine)), np.zeros(len(fine) ** 2), np.tile(fine, len(fine))]
    )
    shapes, rates = np.transpose(list(GAMMA_PRIORS.values()))
    moments = []
    for at_nodes in np.transpose(log_squares):
        # Given ρ and ν, the likelihood of log σ is a narrow normal, which the prior only shifts.
        sigma = (weights @ at_nodes - np.log(count - 1)) / 2
        logs = np.stack([rho, sigma, nu])
        density = weights @ constants - (count - 1) * sigma + shapes @ logs - rates @ np.exp(logs)
        logs[1] += (shapes[1] - rates[1] * np.exp(sigma) + 1) / (2 * count)
        mean = logs @ (masses := softmax(density))
        variance = logs**2 @ masses - mean**2 + [0, 1 / (2 * count), 0]
        moments.append([mean, np.sqrt(variance)])
    return np.swapaxes(moments, 0, 1)


def study(name: str, kernel: dw.Kernel, grid: dw.Grid, seeds: range) -> None:
    space, count = ParameterSpace(kernel), len(seeds)
    shapes, rates = np.transpose([GAMMA_PRIORS[each] for each in space.names])
    prior = {each: dist.Gamma(*GAMMA_PRIORS[each]) for each in space.names}
    pipeline = Pipeline(kernel, prior, num_chains=1)
    other = dw.simulate(space.kernel(np.log(shapes / rates)), grid, key=seeds[0] - 1)
    filters = dw.DebiasedWhittle(other, prewhiten=True).filters

    def replicate(index: int) -> dict[str, np.ndarray]:
        truth, field, key = drawn(space, grid, seeds[index])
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

    results = replicates(f"bias-{name}", count, replicate)
    sd, step, slope = (
        results["sd"].mean(0),
        results["step"],
        shapes - rates * np.exp(results["truth"]),
    )
    errors = (results["mean"] - results["truth"]) / sd
    products = (step[:, :, None] * slope[:, None]).reshape(count, -1)
    design = np.column_stack([np.ones(count), step, slope, products])
    coefficients, squares, *_ = np.linalg.lstsq(design, errors)
    variances = squares / (count - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0]
    figures = {"error": coefficients[0], "error_se": np.sqrt(variances)}
    figures["coverage"] = np.mean(np.abs(results["rank"] - 0.5) < 0.475, axis=0)
    figures["spread"] = np.std((results["mean"] - results["truth"]) / results["sd"], axis=0)
    fields = np.array([drawn(space, grid, seed)[1].values for seed in seeds])
    means, sds = exact_moments(np.where(grid.mask, fields, np.nan), results["truth"])
    figures["exact_spread"] = np.std((means - results["truth"]) / sds, axis=0)
    shifts, widths = (results["mean"] - means) / results["sd"], results["sd"] / sds
    mean_squares = shifts**2 + widths**-2
    figures["expected"] = np.sqrt(mean_squares.mean(0))
    figures["expected_se"] = mean_squares.std(0) / np.sqrt(count) / (2 * figures["expected"])
    figures |= {"shift": shifts.mean(0), "shift_se": shifts.std(0, ddof=1) / np.sqrt(count)}
    figures["width"] = widths.mean(0)
    rows = [
        {"name": each, "fields": count} | {figure: values[i] for figure, values in figures.items()}
        for i, each in enumerate(space.names)
    ]
    report(rows, f"bias_{name}")


def cloudy() -> None:
    shape = (52, 68)
    mask = clouds(shape, 0.2) & (np.random.default_rng(1).random(shape) > 0.03)
    # The method was settled on seeds below 7000.
    study("cloudy", dw.Matern(), dw.Grid(shape, mask=mask), range(20_000, 21_200))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, cloudy)
