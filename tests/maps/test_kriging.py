"""Prediction from a kernel, against dense kriging."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from dwjax.maps.predict import predict
from dwjax.maps.roughness import local_roughness
from dwjax.spatial.layouts import Lattice
from tests.maps.dense import (
    SHAPES,
    assert_draws_follow,
    covariance_matrix,
    gappy_field,
    krige,
)

ROUGH = dw.Exponential(4.0, 1.5) + dw.Nugget(0.1)


class Wave(dw.Kernel):
    """Not even in each axis, and negative at some lags."""

    rho: float = None

    def covariance(self, lags):
        envelope = jnp.exp(-jnp.abs(lags).sum(-1) / self.rho)
        return envelope * jnp.cos(0.6 * lags[..., 0] + 0.3 * lags[..., 1])


class SpectralMatern(dw.SpectralKernel):
    rho: float = None

    def spectral_density(self, omega):
        return dw.Matern(self.rho, 1.0, 1.5).spectral_density(omega)


def check(field, kernel, trend, *, noise=0.0, num_draws=1000, same_as=None):
    target = "latent" if noise else "observation"
    found = predict(field, kernel, trend=trend, target=target, num_draws=num_draws)
    mean, covariance = krige(field, covariance_matrix(same_as or kernel, field.grid), trend, noise)
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=0, atol=1e-6)

    unknown = ~field.grid.mask.ravel() | (noise > 0)
    covariance = covariance[np.ix_(unknown, unknown)]
    assert_draws_follow(found.draws.reshape(num_draws, -1)[:, unknown], mean[unknown], covariance)
    np.testing.assert_allclose(found.sd.ravel()[unknown], np.sqrt(np.diag(covariance)), rtol=1e-3)
    return found


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(("trend", "nugget"), [(None, 0.0), (None, 0.2), (1, 0.0), (1, 0.2)])
def test_mean_sd_and_draws_match_dense_kriging(ndim, trend, nugget):
    field = gappy_field(ndim)
    field = dw.Field(field.values - 10) if trend is None else field
    check(field, dw.Exponential(min(SHAPES[ndim]) / 5, 1.5) + dw.Nugget(nugget), trend)


@pytest.mark.parametrize("ndim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("trend", "nugget"), [(None, 0.0), (1, 0.05)])
def test_a_range_longer_than_the_grid(ndim, trend, nugget):
    kernel = dw.Exponential(2.0 * max(SHAPES[ndim]), 4.0) + dw.Nugget(nugget)
    check(gappy_field(ndim), kernel, trend, num_draws=600)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_latent_field_is_smoothed_at_observed_cells(ndim):
    check(gappy_field(ndim), dw.Exponential(1.0, 1.5) + dw.Nugget(0.1), 1, noise=0.1)


@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (dw.Anisotropic(dw.Exponential(1.0, 1.0), (4.0, 1.0), 0.6), 0.0),
        (Wave(5.0), 0.0),
        ((dw.SquaredExponential(3.0, 1.0) + dw.Nugget(0.1)) * dw.Exponential(9.0, 2.0), 0.4),
        pytest.param(dw.Matern(20.0, 1.0, 1.2), 0.0, marks=pytest.mark.slow),
        pytest.param(
            dw.SquaredExponential(20.0, 1.0) + dw.Nugget(1e-4), 0.0, marks=pytest.mark.slow
        ),
    ],
    ids=["anisotropic", "own", "product", "long Matérn", "long squared exponential"],
)
def test_other_kernels_on_oblong_cells(kernel, noise):
    check(gappy_field(2, spacing=(1.0, 0.7)), kernel, 1, noise=noise)


def test_a_kernel_given_by_its_density():
    kernel = SpectralMatern(1.5) + dw.Nugget(0.1)
    check(gappy_field(2), kernel, 1, noise=0.1, same_as=dw.Matern(1.5, 1.0, 1.5) + dw.Nugget(0.1))


def test_covariates():
    check(gappy_field(2), ROUGH, np.random.default_rng(0).normal(1e3, 1, (*SHAPES[2], 2)))


def test_a_repeated_covariate_changes_nothing():
    covariates = np.random.default_rng(0).normal(size=(*SHAPES[2], 2))
    once = predict(gappy_field(2), ROUGH, trend=covariates)
    twice = predict(gappy_field(2), ROUGH, trend=np.dstack([covariates, 2 * covariates]))
    np.testing.assert_allclose(twice.mean, once.mean)
    np.testing.assert_allclose(twice.sd, once.sd)


def test_the_default_trend_is_an_unknown_constant_and_the_sd_needs_no_draws():
    field = gappy_field(2)
    found = predict(field, ROUGH, num_draws=0)
    mean, covariance = krige(field, covariance_matrix(ROUGH, field.grid), 0)
    gaps = ~field.grid.mask
    errors = found.sd[gaps] / np.sqrt(np.diag(covariance)[gaps.ravel()]) - 1
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=0, atol=1e-6)
    assert np.abs(errors).max() < 1e-6
    assert found.draws.shape == (0, *field.grid.shape)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e7)])
def test_the_units_of_the_data_do_not_matter(scale, offset):
    field = gappy_field(2)
    kernel = dw.Exponential(4.0, 1.5 * scale) + dw.Nugget(0.1 * scale**2)
    plain, found = predict(field, ROUGH), predict(scale * field.values + offset, kernel)
    np.testing.assert_allclose((found.mean - offset) / scale, plain.mean, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.sd / scale, plain.sd, rtol=1e-3)


def test_constant_data_and_a_few_observed_cells():
    values = np.full(SHAPES[2], np.nan)
    values[[1, 5, 9], [2, 12, 4]] = 3.0
    np.testing.assert_allclose(predict(values, ROUGH).mean, 3.0)
    np.testing.assert_array_equal(predict(0 * values, ROUGH, trend=None).mean, 0.0)


def test_a_draw_depends_on_the_key_but_not_on_how_many_there_are():
    field = gappy_field(1)
    many = predict(field, ROUGH, trend=1, key=3, num_draws=21)
    assert not np.allclose(predict(field, ROUGH, trend=1, key=4, num_draws=21).draws, many.draws)
    few = predict(field, ROUGH, trend=1, key=3, num_draws=2)
    np.testing.assert_allclose(few.draws, many.draws[:2])
    np.testing.assert_array_equal(few.sd, many.sd)


def test_an_unfinished_solve_raises():
    with pytest.raises(RuntimeError, match=r"did not converge: after 2 iterations.*max_iterations"):
        predict(gappy_field(2), ROUGH, max_iterations=2)


def test_a_singular_covariance_raises():
    with pytest.raises(RuntimeError, match="Nugget"):
        predict(gappy_field(2), dw.SquaredExponential(8.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [dw.Exponential(100.0, 1.0), dw.Anisotropic(dw.Exponential(1.0, 1.0), (40.0, 3.0), 0.5)],
    ids=["long", "anisotropic"],
)
def test_the_preconditioner_copes_with_a_large_gap(kernel):
    rows, columns = np.indices((128, 128))
    grid = dw.Grid((128, 128), mask=np.hypot(rows - 50, columns - 70) > 40)
    assert predict(dw.simulate(kernel, grid, key=0), kernel).iterations < 50


@pytest.mark.slow
def test_the_heaton_twin_with_its_true_kernel(data_dir):
    data = dw.datasets.heaton("simulated")
    kernel = dw.Exponential(4 / 3, math.sqrt(16.40771)) + dw.Nugget(0.05)
    scores = predict(data.train, kernel).score(data.truth)
    assert scores["rmse"] <= 0.83
    assert 0.94 <= scores["coverage"] <= 0.96


def test_local_variance_follows_the_roughness_and_leaves_the_mean():
    kernel, grid = dw.Exponential(2.0, 1.0), dw.Grid((48, 56))
    scales = np.where(np.indices(grid.shape)[1] < 28, 0.5, 2.0)
    field = dw.Field(
        scales * dw.simulate(kernel, grid, key=0),
        mask=np.random.default_rng(0).random(grid.shape) > 0.2,
    )
    plain, local = (predict(field, kernel, local_variance=flag) for flag in (False, True))
    np.testing.assert_array_equal(local.mean, plain.mean)
    ratios = local.sd / np.where(plain.sd > 0, plain.sd, np.nan)
    # A window near an edge is about half full, so a twelfth of the weight goes to a variance of 1.
    expected = np.sqrt((11 * np.array([0.5, 2]) ** 2 + 1) / 12)
    found = [np.nanmean(ratios[:, :12]), np.nanmean(ratios[:, -12:])]
    np.testing.assert_allclose(found, expected, rtol=4 / np.sqrt(2 * 48 * 12))
    np.testing.assert_allclose(
        local.draws - local.mean, np.nan_to_num(ratios) * (plain.draws - plain.mean), atol=1e-12
    )


def test_deep_in_a_gap_the_roughness_is_that_of_the_data_around_it():
    rows, columns = np.indices((400, 400))
    distances = np.hypot(rows - 200, columns - 100).ravel()
    observed, innovations = (
        np.flatnonzero(distances > 30),
        np.where(columns < 200, 3.0, 0.5).ravel(),
    )
    lattice, deep = Lattice(rows.shape, (1.0, 1.0)), np.flatnonzero(distances < 3)
    found = local_roughness(lattice, observed, innovations[observed], deep)
    np.testing.assert_allclose(found, 3, rtol=0.05)
