"""Coverage inside a user's own model: of a sampled mean, and of a learned spectrum.

python -m benchmarks.calibration.models [mean] [spectrum] [smoothed]
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import GaussianRandomWalk
from scipy import interpolate, optimize, stats

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.masks import clouds
from dwjax._runtime.checks import withholding_warnings
from dwjax.inference.numpyro.sampled_mean import mean_likelihood, packed, unpacked

SHAPE = (48, 48)
GRID = dw.Grid(SHAPE, mask=clouds(SHAPE, 0.25))
NUM_FIELDS = 400
MEAN = {"level": 2.0, "slope": 0.8, "width": np.log(6.0)}
# Each kernel as it is fitted, and as it is.
KERNELS = {
    "rough": (dw.Exponential(), dw.Exponential(4.0, 1.5)),
    "smooth": (dw.Matern(nu=1.5), dw.Matern(4.0, 1.5, 1.5)),
    "noisy": (dw.Exponential() + dw.Nugget(), dw.Exponential(4.0, 1.5) + dw.Nugget(2.25)),
}
# Normal priors for the mean's parameters. The logs of the kernel's are normal about 1, with sd 1.5.
PRIOR_MEANS = np.array([0.0, 0.0, np.log(5.0)])
PRIOR_SDS = np.array([10.0, 10.0, 1.0])
# Importance sampling pairs each of so many draws of the mean with each of as many of the kernel.
NUM_DRAWS = 128
DEGREES = 5  # of the Student's t from which they come


def mean_at(params: Array, covariate: Array) -> Array:
    """A level, a slope, and a hill of known height whose log width is unknown."""
    rows, columns = np.indices(SHAPE)
    hill = jnp.exp(-((rows - 26) ** 2 + (columns - 20) ** 2) / (2 * jnp.exp(2 * params[2])))
    return params[0] + params[1] * covariate + 10 * hill


compiled_mean, mean_slopes = jax.jit(mean_at), jax.jit(jax.jacfwd(mean_at))


def log_posterior(of_mean: Array, of_kernel: Array, data: tuple) -> Array:
    values, covariate, adjustment = unpacked(data)
    kernel, mean = adjustment.fit.space.kernel(of_kernel), mean_at(of_mean, covariate)
    field = dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=mean)
    deviations = jnp.concatenate([(of_mean - PRIOR_MEANS) / PRIOR_SDS, (of_kernel - 1) / 1.5])
    return field.log_prob(values) - deviations @ deviations / 2


on_pairs = jax.jit(
    lambda means, kernels, data: jax.lax.map(
        lambda mean: jax.vmap(lambda kernel: log_posterior(mean, kernel, data))(kernels), means
    )
)
energy = jax.jit(jax.value_and_grad(lambda x, data: -log_posterior(x[:3], x[3:], data)))


@cache
def student_points(size: int, seed: int) -> np.ndarray:
    uniform = stats.qmc.Sobol(size, seed=seed).random(NUM_DRAWS)
    return stats.t.ppf(uniform, DEGREES)


def posterior_ranks(start: np.ndarray, truth: np.ndarray, data: tuple) -> np.ndarray:
    """The posterior probability below each true value, by importance sampling around the mode."""
    mode = optimize.minimize(lambda x: jax.device_get(energy(x, data)), start, jac=True, tol=0.01).x
    steps = 1e-4 * np.eye(len(mode))
    hessian = (
        np.array([energy(mode + h, data)[1] - energy(mode - h, data)[1] for h in steps]) / 2e-4
    )
    covariance, draws, log_proposals = np.linalg.inv((hessian + hessian.T) / 2), [], []
    for seed, part in enumerate([slice(3), slice(3, None)]):
        points = student_points(len(mode[part]), seed)
        draws.append(mode[part] + 1.2 * points @ np.linalg.cholesky(covariance[part, part]).T)
        log_proposals.append(stats.t.logpdf(points, DEGREES).sum(1))
    logs = np.asarray(on_pairs(*draws, data)) - np.add.outer(*log_proposals)
    weights = np.exp(logs - logs.max())
    below = [weights.sum(1) @ (draws[0] < truth[:3]), weights.sum(0) @ (draws[1] < truth[3:])]
    return np.concatenate(below) / weights.sum()


def mean_ranks(kernel: str, index: int) -> np.ndarray:
    """The ranks for one field. Even fields get the plainest fit, and odd ones the best."""
    template, true_kernel = KERNELS[kernel]
    covariate = dw.simulate(dw.Exponential(2.0, 1.0), dw.Grid(SHAPE), key=2 * index)
    truth = np.array([*MEAN.values(), *np.log(jax.tree.leaves(true_kernel))])
    noise = dw.simulate(true_kernel, GRID, key=2 * index + 1)
    values = np.asarray(compiled_mean(truth[:3], covariate)) + np.asarray(noise)

    def residuals(params: np.ndarray) -> np.ndarray:
        return values - np.asarray(compiled_mean(params, covariate))

    guess = optimize.least_squares(lambda params: residuals(params)[GRID.mask], PRIOR_MEANS).x
    slopes = np.asarray(mean_slopes(guess, covariate))[..., 1:]
    options = {"trend": slopes, "prewhiten": True} if index % 2 else {"trend": None}
    with withholding_warnings():
        fit = dw.fit(dw.DebiasedWhittle(residuals(guess), **options), template)
        adjustment = dw.adjust(fit, key=index)
    mean_likelihood(adjustment)
    start = np.concatenate([guess, np.clip(fit.vector, -2, 4)])
    return posterior_ranks(start, truth, packed((values, np.asarray(covariate), adjustment)))


def mean() -> None:
    rows = []
    for kernel in KERNELS:
        ranks = np.array([mean_ranks(kernel, index) for index in range(NUM_FIELDS)])
        covered = np.abs(ranks - 0.5) < 0.475
        names = [*MEAN, "rho", "sigma", "nugget"][: ranks.shape[1]]
        for name, hits in zip(names, covered.T, strict=True):
            row = {"kernel": kernel, "parameter": name, "fields": NUM_FIELDS}
            row |= {"coverage": hits.mean(), "plain": hits[::2].mean(), "best": hits[1::2].mean()}
            rows.append(row)
    report(rows, "models_mean")


RADII = np.linspace(0, np.pi, 65)
SPLINES = interpolate.BSpline.design_matrix(
    RADII, np.pad(np.linspace(0, np.pi, 8), 3, "edge"), 3
).toarray()
# Each grid, and how many fields are drawn on it.
SPECTRUM_GRIDS = {
    "a series of 1024 with gaps": (dw.Grid(1024, mask=np.arange(1024) % 128 < 100), 40),
    "48 × 48 under clouds": (GRID, 40),
}


class Bumpy(dw.SpectralKernel):
    """A Matérn spectrum with a bump of seven times its height. No spline below is exactly it."""

    def spectral_density(self, omega: Array) -> Array:
        bump = jnp.exp(-((jnp.linalg.norm(omega, axis=-1) - 1.4) ** 2) / (2 * 0.3**2))
        return dw.Matern(3.0, 1.0, omega.shape[-1] / 2).spectral_density(omega) * (1 + 6 * bump)


class Spline(dw.SpectralKernel):
    """A cubic spline in the log of the spectrum, times a factor that makes it integrable."""

    coefficients: Array | None = dw.parameter(lower=-np.inf, shape=(10,))

    def spectral_density(self, omega: Array) -> Array:
        radii = jnp.linalg.norm(omega, axis=-1)
        places = [radii / RADII[1]]
        logs = jax.scipy.ndimage.map_coordinates(SPLINES @ self.coefficients, places, 1, "nearest")
        return jnp.exp(logs) / (1 + radii**2) ** omega.shape[-1]


def band(grid: dw.Grid, prior: Any, index: int) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """At each radius, whether one field's 95% band covers, and its log width. Also the warnings."""
    with withholding_warnings():
        values = dw.simulate(Bumpy(), grid, key=index)
        posterior = dw.infer(values, Spline(), prior, key=index, num_chains=2, num_samples=500)
    logs = posterior.draws["coefficients"].reshape(-1, 10) @ SPLINES.T
    low, high = np.quantile(logs - grid.ndim * np.log1p(RADII**2), [0.025, 0.975], axis=0)
    truth = np.log(Bumpy().spectral_density(RADII[:, None] * np.eye(grid.ndim)[0]))
    return (low < truth) & (truth < high), high - low, posterior.warnings


def bands(name: str, prior: Any) -> dict[str, Any]:
    grid, count = SPECTRUM_GRIDS[name]
    covered, widths, warnings = zip(*(band(grid, prior, i) for i in range(count)), strict=True)
    by_field = np.mean(covered, axis=1)
    row = {"grid": name, "fields": count, "coverage": by_field.mean()}
    row |= {"error": stats.sem(by_field), "lowest": np.mean(covered, axis=0).min()}
    return row | {"ratio": np.exp(np.median(widths)), "warned": sum(map(bool, warnings))}


def spectrum() -> None:
    """Under the default prior."""
    report([bands(name, None) for name in SPECTRUM_GRIDS], "models_spectrum")


def smoothed() -> None:
    """The series again, under the random walk that is usual for a spline's coefficients."""
    row = bands(next(iter(SPECTRUM_GRIDS)), {"coefficients": GaussianRandomWalk(1.0, 10)})
    row["grid"] += ", and a random-walk prior"
    report([row], "models_smoothed", like="models_spectrum")


if __name__ == "__main__":
    run_parts(__doc__, mean, spectrum, smoothed)
