"""`WhittleField` with an adjustment and a mean, against the dense Gaussian likelihood."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import dwjax as dw
from dwjax.inference.numpyro import sampled_mean
from tests import cases, dense

GRID = cases.grid()
COVARIATE = np.sin(np.add.outer(np.arange(40) / 1.5, np.arange(48) / 4))
NOISE = cases.field().values


@cache
def first_guess():
    """The field with a mean, and the adjustment for its least-squares residuals."""
    values = 2 + 0.8 * COVARIATE + NOISE
    likelihood = dw.DebiasedWhittle(dw.Field(values).detrend(COVARIATE))
    return values, dw.adjust(dw.fit(likelihood, dw.Exponential()))


@jax.jit
def log_probs(coefficients, vectors, values, adjustment):
    """A row for each level and slope, and a column for each kernel."""

    def row(beta):
        kernel, mean = dw.Exponential(*jnp.exp(vectors).T), beta[0] + beta[1] * COVARIATE
        return dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=mean).log_prob(values)

    return jax.vmap(row)(coefficients)


def square(centre, covariance, half_width, points):
    axis = np.linspace(-half_width, half_width, points)
    offsets = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    return centre + offsets @ np.linalg.cholesky(covariance).T


def moments(points, logs):
    weights = np.exp(logs - logs.max())
    mean = np.average(points, 0, weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, weights))


def exact_posterior(values):
    """The mean and the covariance of the coefficients, under flat priors on the logs of ρ and σ."""
    seen = GRID.mask.ravel()
    columns = np.column_stack([np.ones(GRID.size), COVARIATE.ravel(), values.ravel()])[seen]
    cells = dense.positions(GRID)[seen]
    distances, degrees = np.linalg.norm(cells[:, None] - cells, axis=-1), len(cells) - 2
    logs, means, covariances = [], [], []
    for rho in 3 * np.exp(np.linspace(-0.5, 0.5, 7)):
        correlation = np.exp(-distances / rho)
        products = columns.T @ np.linalg.solve(correlation, columns)
        inverse = np.linalg.inv(products[:2, :2])
        means.append(inverse @ products[:2, 2])
        variance = (products[2, 2] - products[2, :2] @ means[-1]) / degrees
        covariances.append(variance * inverse)
        determinants = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(correlation)[1]
        logs.append((determinants - degrees * np.log(variance)) / 2)
    weights = np.exp(logs - logsumexp(logs))
    spread = np.cov(np.transpose(means), aweights=weights, ddof=0)
    return weights @ means, np.tensordot(weights, covariances, 1) + spread


def test_the_posterior_of_a_level_and_a_slope_is_the_exact_one_and_the_kernels_is_kept():
    values, adjustment = first_guess()
    centre, covariance = exact_posterior(values)
    coefficients = square(centre, covariance, 5, 11)
    vectors = square(adjustment.fit.vector, adjustment.covariance, 6, 21)
    logs = np.asarray(log_probs(coefficients, vectors, values, adjustment))

    mean, sd = moments(coefficients, logsumexp(logs, axis=1))
    exact_sd = np.sqrt(np.diag(covariance))
    assert np.abs((mean - centre) / exact_sd).max() < 0.1
    np.testing.assert_allclose(sd, exact_sd, rtol=0.05)

    # One covariate among 1800 values leaves the kernel's posterior much as it was.
    alone = jax.vmap(lambda v: adjustment.log_prob({"rho": v[0], "sigma": v[1]}))(np.exp(vectors))
    (mean, sd), (mean_alone, sd_alone) = (
        moments(vectors, each) for each in (logsumexp(logs, axis=0), np.asarray(alone))
    )
    assert np.abs((mean - mean_alone) / sd_alone).max() < 0.2
    np.testing.assert_allclose(sd, sd_alone, rtol=0.05)


def test_the_density_vanishes_as_sigma_goes_to_zero_or_the_mean_goes_far():
    values, adjustment = first_guess()
    # There are as many means and kernels as in the test above, so that the two share a program.
    angles, radii = np.linspace(0, 2 * np.pi, 11, endpoint=False), np.geomspace(0.01, 1000, 11)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    coefficients = ([2, 0.8] + radii[:, None, None] * ring).reshape(-1, 2)
    offsets = np.meshgrid(np.linspace(-2, 2, 21), -np.arange(21), indexing="ij")
    vectors = adjustment.fit.vector + np.stack(offsets, -1).reshape(-1, 2)
    logs = np.reshape(log_probs(coefficients, vectors, values, adjustment), (11, 11, 21, 21))
    assert np.isfinite(logs).all()
    by_sigma, by_radius = logs.max((0, 1, 2)), logs.max((1, 2, 3))
    assert np.all(np.diff(by_sigma[2:]) < -10)
    assert np.all(np.diff(by_radius[radii > 1]) < -10)


def test_a_fit_that_took_the_mean_for_part_of_the_field_gets_a_warning():
    rough = np.random.default_rng(0).normal(size=GRID.shape)
    values, kernel = 3 * rough + NOISE, dw.Exponential(3.0, 1.5)
    adjustment = dw.adjust(dw.fit(dw.DebiasedWhittle(values), dw.Exponential()), "C1")
    field = dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=5 - 0.1 * rough)
    with pytest.warns(dw.DwjaxWarning, match="residuals from a first estimate"):
        jax.eval_shape(lambda: field.log_prob(values))


@pytest.mark.slow
def test_a_parameter_that_the_fit_held_cannot_be_freed_beside_a_mean():
    fit = dw.fit(dw.DebiasedWhittle(NOISE), dw.Exponential(rho=3.0))
    adjustment = dw.adjust(fit, "C1", interpolate=False)

    def log_prob(rho):
        kernel = dw.Exponential(rho, 1.5)
        return dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=0.1).log_prob(NOISE)

    with pytest.raises(ValueError, match="leave it out of the fit's kernel"):
        log_prob(3.5)
    np.testing.assert_array_equal(np.isnan(jax.vmap(log_prob)(np.array([3.0, 3.5]))), [0, 1])


def test_without_an_adjustment_a_traced_mean_under_a_mask_gets_a_warning():
    def log_prob(level, grid=GRID):
        field = dw.WhittleField(dw.Exponential(3.0, 1.5), grid, mean=level)
        return field.log_prob(np.nan_to_num(NOISE))

    jax.eval_shape(lambda level: log_prob(level, dw.Grid(GRID.shape)), 0.0)
    jax.eval_shape(lambda: log_prob(0.0))
    with pytest.warns(dw.DwjaxWarning, match="far too sure of a mean"):
        jax.eval_shape(log_prob, 0.0)


@pytest.mark.slow
def test_sample_model_builds_the_factor_once_for_an_adjustment_that_is_an_argument(monkeypatch):
    def model(values, adjustment):
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]).to_event(1))
        rho, sigma = (numpyro.sample(name, prior) for name, prior in cases.prior().items())
        kernel, mean = dw.Exponential(rho, sigma), beta[0] + beta[1] * COVARIATE
        field = dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=mean)
        numpyro.sample("z", field, obs=values)

    builds, build = [], sampled_mean._build
    monkeypatch.setattr(sampled_mean, "_build", lambda *given: builds.append(1) or build(*given))
    posterior = dw.sample_model(model, *first_guess(), num_chains=2, num_warmup=300)
    assert len(builds) == 1
    centre, covariance = exact_posterior(first_guess()[0])
    errors = (posterior.draws["beta"].mean((0, 1)) - centre) / np.sqrt(np.diag(covariance))
    assert np.abs(errors).max() < 0.1 + 4 / np.sqrt(min(posterior.ess.values()))
