"""Arrays of parameters through `fit`, `adjust` and `infer`, and all that takes their results."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize

import dwjax as dw
from dwjax._runtime.checks import withholding_warnings
from dwjax.inference.adjust.base import ExactLikelihood
from dwjax.inference.adjust.snapshots import snapshot_likelihood
from tests import cases, dense

GRID = dw.Grid(512, mask=np.arange(512) % 100 < 90)
KNOTS = np.linspace(0, np.pi, 8)
LOGS = np.array([0.5, 0.0, -1.0, 1.0, 1.5, -0.5, -1.5, -1.0])


class Spline(dw.SpectralKernel):
    logs: jax.Array | None = dw.parameter(lower=-math.inf, shape=(8,))

    def spectral_density(self, omega):
        size = jnp.abs(omega[..., 0])
        return jnp.exp(jnp.interp(size, KNOTS, self.logs)) / (1 + size**2)


class MovingAverage(dw.Kernel):
    """x = w₀ e(s) + w₁ e(s - 1), for white noise e."""

    weights: jax.Array | None = dw.parameter("amplitude", lower=-math.inf, shape=(2,))

    def covariance(self, lags):
        lag = jnp.abs(lags[..., 0])
        return (lag == 0) * jnp.sum(self.weights**2) + (lag == 1) * jnp.prod(self.weights)


class Mixture(dw.Kernel):
    weights: jax.Array | None = dw.parameter("variance", shape=(2,))

    def covariance(self, lags):
        lag = jnp.abs(lags[..., 0])
        return self.weights[0] * jnp.exp(-lag) + self.weights[1] * jnp.exp(-lag / 6)


class NamedMixture(dw.Kernel):
    short: float | None = dw.parameter("variance")
    long: float | None = dw.parameter("variance")

    def covariance(self, lags):
        return Mixture(jnp.array([self.short, self.long])).covariance(lags)


@cache
def series():
    return dw.Field(dw.simulate(Spline(LOGS), GRID, key=0))


@cache
def posterior():
    return dw.infer(series(), Spline())


def test_the_estimate_is_an_array_and_maximises_the_definition():
    grid = dw.Grid(96)
    noise = np.random.default_rng(0).normal(size=97)
    values = 3 * noise[1:] - 1.2 * noise[:-1]
    powers = np.abs(dense.transform(grid) @ values) ** 2
    # Ī is linear in the two covariances.
    waves = np.cos(2 * np.pi * np.arange(96) / 96) * 2 * 95 / 96

    def misfit(weights):
        mean = (weights @ weights + waves * np.prod(weights)) / (2 * np.pi)
        return np.sum(np.log(mean) + powers / mean)

    expected = minimize(misfit, [3, -1.2], tol=1e-9).x
    likelihood = dw.DebiasedWhittle(values, trend=None)
    fit = dw.fit(likelihood, MovingAverage(), init={"weights": [2.5, 0.1]})
    np.testing.assert_allclose(fit.params["weights"], expected, rtol=1e-4)
    np.testing.assert_array_equal(fit.kernel.weights, fit.params["weights"])
    with pytest.raises(ValueError, match=r"weights must have shape \(2,\)"):
        dw.fit(likelihood, MovingAverage(), init={"weights": [1, 2, 3]})


@pytest.mark.slow
def test_a_short_array_is_the_same_as_so_many_numbers():
    values, prior = dw.simulate(Mixture([1.0, 2.0]), GRID, key=0), dist.LogNormal(0, 1)
    array = dw.infer(values, Mixture(), {"weights": prior})
    named = dw.infer(values, NamedMixture(), {"short": prior, "long": prior})
    assert array.adjustment.method == "auto"
    assert array.priors == {"weights": "LogNormal(loc=0, scale=1)"}
    draws = dict(zip(named.draws, np.moveaxis(array.draws["weights"], -1, 0), strict=True))
    ess = dict(zip(named.draws, array.ess.values(), strict=True))
    cases.assert_same_posterior(named, type("Renamed", (), {"draws": draws, "ess": ess}))


@pytest.mark.slow
def test_a_long_array_gets_c1_and_a_note_and_covers_the_truth():
    result = posterior()
    assert result.adjustment.method == "C1"
    assert any("C1" in note for note in result.notes)
    assert result.priors == {"logs": "Normal(loc=0, scale=10) (default)"}
    assert result.interpolation_error < 0.01
    draws = result.draws["logs"].reshape(-1, 8)
    error = draws.mean(0) - LOGS
    # The 0.999 quantile of χ² with 8 degrees of freedom.
    assert error @ np.linalg.solve(np.cov(draws.T), error) < 26.1
    assert result.summary().table["logs[3]"]["mean"] == pytest.approx(draws[:, 3].mean())
    np.testing.assert_allclose(result.kernel.logs, np.median(draws, axis=0))


def test_snapshots_reproduce_the_likelihood_with_a_nugget_and_known_errors():
    likelihood = dw.DebiasedWhittle(series().with_errors(np.linspace(0.1, 0.5, 512)))
    fit = dw.fit(likelihood, Spline() + dw.Nugget(0.1))
    vectors = np.random.default_rng(0).multivariate_normal(fit.vector, fit.covariance, 8)
    exact = ExactLikelihood(likelihood.terms, fit.space).at(vectors)
    np.testing.assert_allclose(snapshot_likelihood(fit).at(vectors), exact, atol=0.01, rtol=0)


@pytest.mark.slow
def test_its_posterior_can_be_saved_plotted_and_used(tmp_path):
    result = posterior()
    result.save(tmp_path / "spline.nc")
    loaded = dw.load(tmp_path / "spline.nc", kernel=Spline())
    np.testing.assert_array_equal(loaded.draws["logs"], result.draws["logs"])
    np.testing.assert_array_equal(loaded.fit.params["logs"], result.fit.params["logs"])

    gaps = ~GRID.mask
    averaged, plugged = (dw.predict(series(), x, num_draws=0) for x in (loaded, result.kernel))
    np.testing.assert_allclose(averaged.sd[gaps], plugged.sd[gaps], rtol=0.1)
    assert len(dw.plot.marginals(result)) == 8
    dw.plot.variogram(result)

    adjustment, logs = result.adjustment, result.kernel.logs
    density = jax.jit(
        lambda values: dw.WhittleField(Spline(logs), GRID, adjustment=adjustment).log_prob(values)
    )
    expected = float(adjustment.log_prob({"logs": logs}))
    assert density(series().values) == pytest.approx(expected)
    stack = dw.stack_adjustments([adjustment] * 2)
    np.testing.assert_allclose(stack.log_prob({"logs": np.stack([logs] * 2)}), expected)


@pytest.mark.slow
def test_c1_warns_if_an_entry_of_a_long_array_is_on_its_bound():
    class Scales(dw.Kernel):
        weights: jax.Array | None = dw.parameter("variance", shape=(7,))

        def covariance(self, lags):
            return jnp.exp(-jnp.abs(lags) / 2.0 ** np.arange(-1, 6)) @ self.weights

    likelihood = dw.DebiasedWhittle(dw.simulate(dw.Exponential(2.0, 1.0), GRID, key=0))
    with withholding_warnings() as messages:
        dw.adjust(dw.fit(likelihood, Scales()))
    assert any("C1 is unreliable for an estimate on a boundary" in each for each in messages)
