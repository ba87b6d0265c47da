"""Prediction from a posterior, against a mixture of dense krigings."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.maps.kriging import Kriged
from dwjax.maps.mixture import MOST_KERNELS, mixture
from dwjax.maps.predict import predict
from tests.maps.dense import covariance_matrix, critical_z, gappy_field, krige

# Far apart, so that the spread of the kriging means is a real part of the variance.
PARAMS = {"rho": [0.7, 6.0], "nugget": [0.6, 0.02]}


@pytest.fixture(scope="module")
def fit():
    field = gappy_field(1)
    kernel = dw.Exponential(sigma=1.0) + dw.Nugget()
    noisy = field.values + np.random.default_rng(0).normal(0, 0.5, field.grid.shape)
    with pytest.warns(dw.DwjaxWarning):
        return dataclasses.replace(dw.fit(dw.Gaussian(noisy, trend=1), kernel), warnings=())


def posterior_with(fit, params):
    blank = {field.name: {} for field in dataclasses.fields(dw.Posterior)}
    draws = {name: np.array([values]) for name, values in params.items()}
    return dw.Posterior(**blank | {"fit": fit, "draws": draws, "warnings": ()})


@pytest.mark.parametrize("target", ["observation", "latent"])
def test_it_averages_over_the_parameters_with_the_fitted_trend(fit, target):
    field, count = fit.likelihood.field, 200
    found = predict(field, posterior_with(fit, PARAMS), num_draws=count, target=target)
    means, variances = [], []
    for rho, nugget in zip(*PARAMS.values(), strict=True):
        matrix = covariance_matrix(dw.Exponential(rho, 1.0) + dw.Nugget(nugget), field.grid)
        mean, covariance = krige(field, matrix, 1, nugget * (target == "latent"))
        means.append(mean)
        variances.append(np.diag(covariance))
    unknown = ~field.grid.mask | (target == "latent")
    mean = np.mean(means, axis=0)[unknown]
    variance = (np.mean(variances, axis=0) + np.var(means, axis=0))[unknown]
    z = critical_z(unknown.sum())

    # Both draws are used equally often, so the mean has no Monte Carlo error.
    np.testing.assert_allclose(found.mean[unknown], mean, rtol=0, atol=1e-3)
    errors = found.sd[unknown] / np.sqrt(variance) - 1
    assert np.sqrt(np.mean(errors**2)) < critical_z(1) * found.sd_error
    squares = (found.draws[:, unknown] - mean) ** 2
    assert np.all(np.abs(squares.mean(0) - variance) < z * squares.std(0) / count**0.5)


def test_kernels_are_added_until_they_agree_and_share_the_draws():
    def run(spread):
        used = []

        def krige(kernel, generators):
            used.append(kernel)
            mean, errors = np.full(5, spread * (-1) ** kernel), np.zeros((len(generators), 5))
            return Kriged(mean + 1e-6 * kernel, np.ones(5), errors, 0.0, 1.0)

        found, _ = mixture(krige, list(range(MOST_KERNELS)), 60, jax.random.key(0))
        return len(used), np.unique(np.round(found.mean + found.errors, 9), return_counts=True)[1]

    for spread, expected in ((0.01, 3), (1.0, MOST_KERNELS)):
        count, shares = run(spread)
        assert count == len(shares) == expected
        assert np.ptp(shares) == 0


def test_a_draw_far_from_the_others_converges_as_quickly():
    field = gappy_field(2)
    params = {"rho": [100.0, 0.3], "sigma": [10.0, 1.0]}
    with warnings.catch_warnings(action="ignore"):
        fit = dataclasses.replace(
            dw.fit(dw.Gaussian(field, trend=1), dw.Exponential()), warnings=()
        )
    found = predict(field, posterior_with(fit, params), max_iterations=8)
    kernels = map(dw.Exponential, *params.values())
    means = [krige(field, covariance_matrix(kernel, field.grid), 1)[0] for kernel in kernels]
    np.testing.assert_allclose(found.mean.ravel(), np.mean(means, axis=0), atol=1e-3)


def test_a_fit_is_its_kernel_and_its_trend(fit):
    field = fit.likelihood.field
    np.testing.assert_array_equal(
        predict(field, fit).draws, predict(field, fit.kernel, trend=1).draws
    )


def test_doubts_about_the_fit_are_kept(fit):
    doubtful = dataclasses.replace(fit, warnings=("A doubt.",))
    assert predict(fit.likelihood.field, doubtful).warnings == ("A doubt.",)


def test_a_field_that_has_lost_its_spacing_is_reported(fit):
    with pytest.warns(dw.DwjaxWarning, match="fitted with spacing"):
        predict(dw.Field(fit.likelihood.field.values, 2.0), fit)


def test_a_posterior_without_a_kernel_is_refused():
    with pytest.raises(ValueError, match="Build a kernel"):
        predict(gappy_field(1), posterior_with(None, PARAMS))
