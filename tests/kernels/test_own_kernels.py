"""A user's kernel that holds arrays, holds a neural network, or closes over traced values."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dwjax as dw
from tests import dense

GRID = dw.Grid(48)
RANGES, WEIGHTS = np.array([1.0, 3.0, 9.0]), np.array([0.5, 1.0, 2.0])
VALUES = np.random.default_rng(0).normal(size=(4, 48)).cumsum(axis=1) / 3


def mixture(weights, lags):
    return jnp.sum(weights * jnp.exp(-jnp.abs(lags) / RANGES), axis=-1)


class Mixture(dw.Kernel):
    weights: jax.Array | None = dw.parameter("variance", shape=(3,))

    def covariance(self, lags):
        return mixture(self.weights, lags)


class Undeclared(dw.Kernel):
    weights: jax.Array | None = None

    def covariance(self, lags):
        return mixture(self.weights, lags)


class Scalar(dw.Kernel):
    rho: float | None = None

    def covariance(self, lags):
        return jnp.exp(-jnp.abs(lags[..., 0]) / self.rho)


class Network(dw.SpectralKernel):
    network: eqx.nn.MLP
    sigma: float | None = None

    def spectral_density(self, omega):
        envelope = 1 / (1 + omega[..., 0] ** 2)
        logs = jax.vmap(self.network)(envelope.reshape(-1, 1)).reshape(envelope.shape)
        return self.sigma**2 * envelope * jnp.exp(logs)


def whittle(weights, values):
    """The definition, with the mixture as a sum of built-in kernels."""
    parts = [dw.Exponential(rho, w**0.5) for rho, w in zip(RANGES, weights, strict=True)]
    mean = dense.expected_periodogram(parts[0] + parts[1] + parts[2], GRID)
    return -np.sum(np.log(mean) + np.abs(dense.transform(GRID) @ values) ** 2 / mean) / 2


@pytest.mark.parametrize("kind", [Mixture, Undeclared])
def test_a_vector_of_weights_is_one_kernel(kind):
    expected = [whittle(WEIGHTS, values) for values in VALUES]
    field = dw.WhittleField(kind(WEIGHTS), GRID)
    assert field.batch_shape == ()
    np.testing.assert_allclose(field.log_prob(VALUES), expected)
    traced = jax.jit(lambda weights: dw.WhittleField(kind(weights), GRID).log_prob(VALUES[0]))
    assert traced(WEIGHTS) == pytest.approx(expected[0])
    likelihood = dw.DebiasedWhittle(VALUES[0], trend=None)
    assert likelihood.log_prob(kind(WEIGHTS)) == pytest.approx(expected[0])


def test_a_plate_of_vectors_is_a_batch_of_kernels():
    weights = np.stack([WEIGHTS, WEIGHTS[::-1], 2 * WEIGHTS])
    field = dw.WhittleField(Mixture(weights), GRID)
    np.testing.assert_allclose(field.log_prob(VALUES[:3]), list(map(whittle, weights, VALUES)))
    with pytest.raises(ValueError, match=r"must have shape \(3,\)"):
        dw.simulate(Mixture(weights), GRID, key=0)


def test_numbers_for_a_formula_that_takes_one_are_still_a_batch():
    assert dw.WhittleField(Scalar(RANGES), GRID).batch_shape == (3,)
    with pytest.raises(ValueError, match="must be one number"):
        dw.DebiasedWhittle(VALUES[0]).log_prob(Scalar(RANGES))
    with pytest.raises(ValueError, match="one kernel's array or a number for each field"):
        dw.WhittleField(Undeclared(WEIGHTS), GRID).log_prob(VALUES[:3])


def test_an_array_is_checked_and_printed():
    assert repr(Mixture([0.5, 1, 2])) == "Mixture(weights=[0.5, 1, 2])"
    for weights, message in [
        ([1.0, 2.0], r"must have shape \(3,\)"),
        ([1.0, -2.0, 1.0], "must be positive"),
        ([1.0, None, 1.0], "as a whole"),
    ]:
        with pytest.raises(ValueError, match=message):
            Mixture(weights)
    with pytest.raises(ValueError, match="Each size in a shape"):
        dw.parameter(lower=-math.inf, shape=(0,))


@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Gaussian])
def test_a_kernel_may_close_over_a_traced_value(kind):
    likelihood = kind(VALUES[0], trend=None)

    def log_prob(rho):
        class Closure(dw.Kernel):
            def covariance(self, lags):
                return jnp.exp(-jnp.abs(lags[..., 0]) / rho)

        return likelihood.log_prob(Closure())

    expected = jax.value_and_grad(lambda rho: likelihood.log_prob(dw.Exponential(rho, 1.0)))(3.0)
    np.testing.assert_allclose(jax.value_and_grad(log_prob)(3.0), expected)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(log_prob))(3.0), expected)


def test_optax_trains_a_network_in_a_kernel():
    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, use_final_bias=False, key=jax.random.key(0))
    values = dw.simulate(dw.Exponential(1.5, 1.0), dw.Grid(256), key=0)
    likelihood, optimiser = dw.DebiasedWhittle(values, trend=None), optax.adam(0.05)

    @eqx.filter_jit
    def step(network, state):
        loss, slope = eqx.filter_value_and_grad(lambda n: -likelihood.log_prob(Network(n, 0.2)))(
            network
        )
        updates, state = optimiser.update(slope, state)
        return eqx.apply_updates(network, updates), state, loss

    state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(200):
        network, state, loss = step(network, state)
        losses.append(loss)
    # The network can all but match the true spectrum, so its maximum is about as high as that.
    at_truth = likelihood.log_prob(dw.Exponential(1.5, 1.0))
    assert -losses[0] < at_truth - 50
    assert likelihood.log_prob(Network(network, 0.2)) > at_truth - 1
    # A fit leaves the network alone, though one of its biases is `None`.
    assert dw.fit(likelihood, Network(network)).params == pytest.approx({"sigma": 0.2}, rel=0.02)


class Lorentzian(dw.SpectralKernel):
    rho: float

    def spectral_density(self, omega):
        return self.rho / jnp.pi / (1 + (self.rho * omega[..., 0]) ** 2)


@pytest.mark.parametrize("through", ["likelihood", "distribution"])
def test_a_truncated_spectral_kernel_is_never_silent(through):
    def log_prob(rho):
        if through == "distribution":
            return dw.WhittleField(Lorentzian(rho), GRID).log_prob(VALUES[0])
        return dw.DebiasedWhittle(VALUES[0], trend=None).log_prob(Lorentzian(rho))

    traced = jax.jit(jax.value_and_grad(log_prob))
    expected = dw.DebiasedWhittle(VALUES[0], trend=None).log_prob(dw.Exponential(3.0, 1.0))
    assert traced(3.0)[0] == pytest.approx(float(expected), abs=1e-3)
    assert np.isnan(traced(200.0)).all()
    with pytest.warns(dw.DwjaxWarning, match="has not died away"):
        log_prob(200.0)
