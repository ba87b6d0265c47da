"""`fit` and `adjust` under `jit`, `vmap`, `lax.map` and `grad`, against eager calls."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from benchmarks.masks import clouds
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
GOOD, SPOILED = range(3), range(3, 8)


@pytest.fixture(autouse=True, scope="module")
def shared_fit():
    """It is cached, so if a traced function made it first, later tests would get its tracers."""
    cases.fit()


@cache
def fields():
    """Three good fields, the last with a NaN that its mask does not show, and five bad ones."""
    values = 5 + dw.simulate(dw.Exponential(**cases.TRUTH), dw.Grid(cases.SHAPE), key=0, num=8)
    masks = np.stack([clouds(cases.SHAPE, 0.25, seed) for seed in range(8)])
    values[2, *np.argwhere(masks[2])[50]] = np.nan
    values[3] = 7.1
    masks[4] = False
    masks[5] = np.arange(masks[5].size).reshape(cases.SHAPE) < 9
    values[6, *np.argwhere(masks[6])[50]] = np.inf
    values[7] = np.nan
    return values, masks


def fitted(values, mask, kernel=None, **options):
    likelihood = dw.DebiasedWhittle(dw.Field(values, mask=mask), **{"prewhiten": True} | options)
    return dw.fit(likelihood, kernel or dw.Exponential())


def adjusted(*arguments, **options):
    return dw.adjust(fitted(*arguments, **options), "C1", interpolate=False)


@cache
def batch():
    return jax.jit(jax.vmap(adjusted))(*fields())


def one_of(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def assert_agree(traced, eager):
    """Both searches end within 1e-5 sd of one maximum, and both draw the same probes."""
    assert traced.fit.converged
    assert traced.fit.at_boundary == eager.fit.at_boundary
    assert (
        np.abs((traced.fit.vector - eager.fit.vector) / np.diag(eager.covariance) ** 0.5).max()
        < 1e-3
    )
    assert traced.fit.log_likelihood == pytest.approx(eager.fit.log_likelihood, abs=1e-5)
    free = np.ix_(*[~eager.fit.at_bound] * 2)
    np.testing.assert_allclose(traced.covariance[free], eager.covariance[free], 1e-2, 1e-7)


@pytest.mark.parametrize("index", GOOD)
def test_each_field_of_a_batch_gets_its_eager_result(index):
    traced, eager = one_of(batch(), index), adjusted(*one_of(fields(), index))
    assert_agree(traced, eager)
    assert traced.num_probes == eager.num_probes
    assert traced.fit.params == pytest.approx(eager.fit.params, rel=1e-5)
    assert traced.widening == pytest.approx(eager.widening, rel=1e-3)
    assert traced.log_prob(cases.TRUTH) == pytest.approx(
        float(eager.log_prob(cases.TRUTH)), abs=1e-3
    )
    assert traced.fit.likelihood.describe() == eager.fit.likelihood.describe()


def test_a_failure_is_a_flag_and_nan():
    fit = batch().fit
    assert fit.converged.tolist() == [index in GOOD for index in range(8)]
    results = (*fit.params.values(), fit.log_likelihood, fit.covariance, batch().covariance)
    for result in (*results, batch().matrix, *batch().widening.values()):
        assert np.isfinite(result[: len(GOOD)]).all()
        assert np.isnan(result[len(GOOD) :]).all()


def test_a_batch_says_what_it_is():
    assert repr(batch()) == "Adjustment(C1 of Fit(rho, sigma: a batch of shape (8,)))"
    for call in (lambda: dw.adjust(batch().fit), batch().fit.observed_information):
        with pytest.raises(ValueError, match="take one out"):
            call()


@pytest.mark.slow
def test_the_gradient_agrees_with_differences_of_eager_fits():
    values, mask = one_of(fields(), 0)

    def results(values):
        fit = fitted(values, mask)
        return jnp.stack([*fit.params.values(), fit.log_likelihood])

    jacobian = np.asarray(jax.jit(jax.jacrev(results))(np.where(mask, values, np.nan)))
    assert not jacobian[:, ~mask].any()
    for direction in np.random.default_rng(0).normal(size=(2, *cases.SHAPE)):
        differences = (
            results(values + 1e-3 * direction) - results(values - 1e-3 * direction)
        ) / 2e-3
        np.testing.assert_allclose(np.tensordot(jacobian, direction), differences, rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "subject"),
    [
        (
            lambda x: dw.fit(dw.Gaussian(dw.Field(x, mask=np.eye(*x.shape))), dw.Exponential()),
            "Gaussian",
        ),
        (
            lambda x: dw.fit(dw.DebiasedWhittle(dw.Field(x, errors=0.1)), dw.Matern()),
            "known errors",
        ),
        (lambda x: dw.DebiasedWhittle(dw.Fields({"a": x, "b": x**2}), prewhiten=True), "several"),
        (lambda x: dw.adjust(cases.fit(), key=x[0, 0].astype(int)), '"auto"'),
        (
            lambda x: dw.adjust(cases.fit(), "C1", key=x[0, 0].astype(int), num_simulations=50),
            "simulations",
        ),
        (lambda x: dw.fit_windows(x, dw.Exponential(), size=32), "fit_windows"),
        (lambda x: dw.infer(x, dw.Exponential()), "infer"),
        (lambda x: dw.sample(cases.fit(), key=x[0, 0].astype(int)), "sample"),
        (lambda x: dw.predict(x, dw.Exponential(1.0, 1.0)), "predict"),
        (dw.fill, "fill"),
    ],
)
def test_what_cannot_be_traced_names_what_can(call, subject):
    with pytest.raises(TypeError, match=rf"{subject}.* cannot take traced values.*DebiasedWhittle"):
        jax.eval_shape(call, fields()[0][0])


class Damped(dw.Kernel):
    rho: float | None = None
    sigma: float | None = None
    tilt: float | None = dw.parameter(upper=1.0)

    def covariance(self, lags):
        along = jnp.abs(lags[..., 0]) / self.rho
        return self.sigma**2 * jnp.exp(-along) * jnp.cos(self.tilt * lags[..., 0])


TURNED = dw.Anisotropic(dw.Exponential(1.0, 1.0), (2.0, 5.0), 0.3)
MOVING = dw.Advected(dw.Exponential(3.0, 1.0), (1.0, -0.5))
KERNELS = {
    "a nugget of zero": ((24, 28), dw.Matern(3.0, 1.0, 0.8), dw.Exponential() + dw.Nugget(), 1),
    "ranges to swap": ((24, 28), TURNED, dw.Anisotropic(dw.Exponential()), None),
    "a user's series": ((400,), Damped(8.0, 1.0, 0.5), Damped(), 2),
    "a velocity": ((6, 12, 12), MOVING, dw.Advected(dw.Exponential()), 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_other_kernels_and_trends_under_lax_map(name):
    shape, truth, kernel, trend = KERNELS[name]
    values, mask = dw.simulate(truth, dw.Grid(shape), key=1, num=2), clouds(shape, 0.1)
    values[1].flat[7] = np.nan  # a gap that the shared mask does not show
    traced = jax.lax.map(lambda x: adjusted(x, mask, kernel, trend=trend), values)
    for index in range(2):
        assert_agree(one_of(traced, index), adjusted(values[index], mask, kernel, trend=trend))
    assert list(jax.jit(lambda fit: fit.params)(traced.fit)) == list(traced.fit.space.names)


class Lorentzian(dw.SpectralKernel):
    rho: float | None = None
    sigma: float | None = None

    def spectral_density(self, omega):
        return self.sigma**2 * self.rho / jnp.pi / (1 + (self.rho * omega[..., 0]) ** 2)


@pytest.mark.slow
def test_a_spectral_kernel_that_has_not_died_away_is_a_failure():
    likelihood = dw.DebiasedWhittle(dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid(64), key=0))
    fits = jax.vmap(lambda rho: dw.fit(likelihood, Lorentzian(rho)))(np.array([3.0, 1000.0]))
    assert fits.converged.tolist() == [True, False]
    assert np.isnan(fits.params["sigma"]).tolist() == [False, True]


@pytest.mark.slow
def test_a_fixed_parameter_may_be_traced_and_has_a_gradient():
    def rho(nu):
        return dw.fit(cases.fit().likelihood, dw.Matern(nu=nu)).params["rho"]

    value, slope = jax.jit(jax.value_and_grad(rho))(0.6)
    assert value == pytest.approx(rho(0.6), rel=1e-5)
    assert slope == pytest.approx((rho(0.601) - rho(0.599)) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_the_sandwich_has_no_derivative_and_spoils_no_other():
    values, mask = one_of(fields(), 0)

    def results(values):
        adjustment = adjusted(values, mask, prewhiten=False)
        return adjustment.fit.params["rho"], adjustment.covariance[0, 0]

    forward = jax.jit(lambda x: jax.jvp(results, (x,), (x,))[1])(values)
    assert abs(forward[0]) < 1e-4  # a change of units leaves the range as it is
    assert np.isnan(forward[1])
    gradient = jax.jit(jax.grad(lambda x: jax.lax.map(results, x)[0].sum()))(values[None])[0]
    alone = jax.jit(jax.grad(lambda x: fitted(x, mask, prewhiten=False).params["rho"]))
    np.testing.assert_allclose(gradient, alone(values), atol=1e-5)


@pytest.mark.slow
def test_one_field_of_a_batch_can_be_sampled_and_predicted():
    values, mask = one_of(fields(), 0)
    traced, eager = one_of(batch(), 0), adjusted(values, mask)
    cases.assert_same_posterior(*(dw.sample(each, cases.prior()) for each in (traced, eager)))
    means = [dw.predict(dw.Field(values, mask=mask), each.fit).mean for each in (traced, eager)]
    np.testing.assert_allclose(*means, atol=1e-3)
