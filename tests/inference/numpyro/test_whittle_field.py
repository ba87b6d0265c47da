"""`WhittleField` on values other than the fitted ones, in batches, and on a traced grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import initialize_model, log_density

import dwjax as dw
from tests import cases, dense

GRID = cases.grid()


@jax.jit
def log_probs(vectors, values, adjustment, mean):
    kernel = dw.Exponential(*jnp.exp(vectors).T)
    return dw.WhittleField(kernel, GRID, adjustment=adjustment, mean=mean).log_prob(values)


def test_other_values_get_their_own_likelihood_and_quasi_score():
    grid = dw.Grid(120)
    fitted, other = dw.simulate(dw.Exponential(4.0, 1.0), grid, key=0, num=2)
    fit = dw.fit(dw.DebiasedWhittle(fitted, trend=None, taper="hann"), dw.Exponential())
    adjustment, taper = dw.adjust(fit), np.sin(np.pi * (np.arange(120) + 0.5) / 120) ** 2

    def powers(values):
        return np.abs(dense.transform(grid, taper) @ values) ** 2

    def dense_log_prob(vector):
        mean = dense.expected_periodogram(dw.Exponential(*np.exp(vector)), grid, taper)
        return -np.sum(np.log(mean) + powers(other) / mean) / 2

    def density(vector):
        kernel = dw.Exponential(*jnp.exp(vector))
        return dw.WhittleField(kernel, grid, adjustment=adjustment).log_prob(other)

    variance = np.mean(powers(other) / dense.expected_periodogram(fit.kernel, grid, taper))
    vector, steps = fit.vector + np.array([0, np.log(variance) / 2]), 1e-5 * np.eye(2)
    score = [(dense_log_prob(vector + h) - dense_log_prob(vector - h)) / 2e-5 for h in steps]
    value, gradient = jax.jit(jax.value_and_grad(density))(vector)
    assert value == pytest.approx(dense_log_prob(vector), abs=0.01)
    expected = fit.information @ np.linalg.solve(adjustment.score_covariance, score)
    # In units of the quasi-score's sd. The tables know the ridge's direction only so well.
    error, size = np.linalg.norm(
        np.stack([gradient - expected, expected]) @ np.linalg.cholesky(adjustment.covariance),
        axis=1,
    )
    assert error < 0.1 * size


@pytest.mark.parametrize("has_mean", [False, True])
@pytest.mark.parametrize("case", ["fitted", "another", "shrunk"])
def test_the_default_adjustment_is_proper_whatever_the_values(case, has_mean):
    adjustment, values = cases.adjustment("auto"), cases.field(int(case == "another")).values
    mean = 0.1 * np.nan_to_num(values) if has_mean else None
    values = 0.3 * values if case == "shrunk" else values
    peak = dw.fit(
        dw.DebiasedWhittle(values - mean if has_mean else values), dw.Exponential()
    ).vector
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    highest = [
        log_probs(peak + radius * ring, values, adjustment, mean).max()
        for radius in (0, 1.5, 4, 10)
    ]
    assert np.all(np.diff(highest) < -5)


@pytest.mark.slow
def test_values_far_from_the_fitted_ones_get_a_warning():
    field = dw.WhittleField(dw.Exponential(3.0, 1.5), GRID, adjustment=cases.adjustment("auto"))
    field.log_prob(cases.field(1))
    with pytest.warns(dw.DwjaxWarning, match="fit and adjust this one"):
        field.log_prob(dw.simulate(dw.Exponential(0.7, 1.5), GRID, key=0))


def test_a_plate_of_parameters_and_means_is_so_many_independent_fields():
    grid = dw.Grid(GRID.shape)
    values = np.nan_to_num([cases.field(key).values for key in (0, 1)])
    params = {"rho": np.array([2.8, 3.3]), "mean": np.array([0.2, -0.1])}

    def model():
        with numpyro.plate("fields", 2):
            rho = numpyro.sample("rho", dist.Gamma(9.0, 3.0).mask(False))
            mean = numpyro.sample("mean", dist.Normal().mask(False))
            field = dw.WhittleField(dw.Exponential(rho, 1.5), grid, mean=mean)
            numpyro.sample("z", field, obs=values)

    singly = [
        dw.DebiasedWhittle(x - mean, trend=None).log_prob(dw.Exponential(rho, 1.5))
        for rho, mean, x in zip(*params.values(), values, strict=True)
    ]
    together = jax.jit(lambda params: log_density(model, (), {}, params)[0])(params)
    assert together == pytest.approx(float(sum(singly)), rel=1e-12)


def test_one_fields_adjustment_is_refused_for_several():
    field = dw.WhittleField(dw.Exponential(3.0, 1.5), GRID, adjustment=cases.adjustment("auto"))
    with pytest.raises(ValueError, match="replicates"):
        field.log_prob(np.stack([cases.field(key).values for key in (0, 1)]))


def test_a_traced_grid_that_is_not_the_adjustments_gives_nan():
    adjustment, values = cases.adjustment("auto"), cases.field().values

    @jax.jit
    @jax.value_and_grad
    def density(rho, mask, spacing):
        grid = dw.Grid(GRID.shape, spacing, mask)
        field = dw.WhittleField(dw.Exponential(rho, 1.5), grid, adjustment=adjustment)
        return field.log_prob(values)

    expected = adjustment.log_prob(cases.TRUTH)
    assert density(3.0, GRID.mask, 1.0)[0] == pytest.approx(float(expected))
    assert np.isnan(density(3.0, GRID.mask & (np.arange(48) != 7)[None], 1.0)).all()
    assert np.isnan(density(3.0, GRID.mask, 2.0)).all()


def test_as_a_latent_site_it_warns_and_names_latent_field():
    def model(values=None):
        numpyro.sample("z", dw.WhittleField(dw.Exponential(3.0, 1.0), dw.Grid(12)), obs=values)
        numpyro.sample("other", dist.Normal())

    values = Predictive(model, num_samples=1)(jax.random.key(0))["z"][0]
    initialize_model(jax.random.key(0), model, model_args=(values,))
    with pytest.warns(dw.DwjaxWarning, match="latent_field"):
        initialize_model(jax.random.key(0), model)


def test_a_batch_draws_each_field_with_its_own_parameters_and_mean():
    sigmas, means, count = np.array([1.0, 5.0]), np.array([10.0, -20.0]), 500
    batch = dw.WhittleField(dw.Exponential(1.0, sigmas), dw.Grid(12), mean=means)
    np.testing.assert_array_equal(batch.mean, np.repeat(means[:, None], 12, 1))
    draws = batch.sample(jax.random.key(0), (count,))
    standard = (draws[..., 0] - means[None]) / sigmas[None]
    assert np.abs(np.mean(standard**2, 0) - 1).max() < 4 * np.sqrt(2 / count)


def test_arrays_are_not_taken_for_batches_where_that_would_be_a_slip():
    with pytest.raises(ValueError, match="taken for a batch"):
        dw.WhittleField(dw.Exponential(3.0, 1.5), GRID, mean=np.zeros(48)).log_prob(cases.field())
    with pytest.raises(ValueError, match="use Anisotropic"):
        dw.simulate(dw.Exponential(np.array([1.0, 2.0]), 1.0), GRID, key=0)


@pytest.mark.parametrize(
    "taper", ["edge", np.hanning(50)[1:41, None] * np.ones(48)], ids=["edge", "own"]
)
def test_a_traced_grid_gives_what_a_known_one_does(taper):
    def density(grid):
        field = dw.WhittleField(dw.Exponential(3.0, 1.5), grid, taper=taper, trend=0)
        return field.log_prob(np.nan_to_num(cases.field().values))

    expected = dw.DebiasedWhittle(cases.field(), taper=taper).log_prob(dw.Exponential(3.0, 1.5))
    assert jax.jit(density)(GRID) == pytest.approx(float(expected), rel=1e-12)
