import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import dwjax as dw

ORDERS = [0.1, 0.3, 0.5, 1 - 1e-9, 1.0, 1 + 1e-9, 1.5, 2.0, 3.7, 7.0, 15.0, 30.0]
DISTANCES = np.array([0.0, 1e-8, 1e-4, 0.01, 0.3, 1.0, 2.5, 8.0, 30.0])


def reference(distance, nu):
    if distance == 0:
        return mpmath.mpf(1)
    z = mpmath.sqrt(2 * nu) * distance
    return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)


@jax.jit
def value_and_derivatives(nu, distances):
    def value(nu):
        return dw.Matern(1.0, 1.0, nu)(distances[:, None])

    return jnp.stack([value(nu), jax.jacfwd(value)(nu), jax.jacfwd(jax.jacfwd(value))(nu)])


@pytest.mark.parametrize("nu", ORDERS)
def test_matern_and_its_order_derivatives_match_mpmath(nu):
    with mpmath.workdps(40):
        step = mpmath.mpf("1e-10")
        rows = [
            [reference(float(r), mpmath.mpf(nu) + k * step) for r in DISTANCES] for k in (-1, 0, 1)
        ]
        below, at, above = map(np.array, rows)
        exact = np.array(
            [at, (above - below) / (2 * step), (above - 2 * at + below) / step**2], float
        )
    # A few distances go through quadrature, and many through the table.
    for distances in (DISTANCES, np.resize(DISTANCES, 2000)):
        found = value_and_derivatives(nu, distances)[:, : len(DISTANCES)]
        np.testing.assert_allclose(found[0], exact[0], rtol=1e-10)
        np.testing.assert_allclose(found[1:], exact[1:], rtol=0, atol=1e-7)


def test_reverse_mode_agrees_with_forward_mode():
    lags = np.linspace(0, 9, 1000)[:, None]

    def total(theta):
        return dw.Matern(*theta)(lags).sum()

    theta = jnp.array([2.0, 1.3, 0.8])
    forward = jax.jit(jax.jacfwd(jax.jacfwd(total)))(theta)
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(theta), forward, rtol=1e-8)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 7.5])
def test_half_integer_orders_take_the_closed_form(nu):
    kernel = dw.Matern(1.0, 1.0, nu)
    assert "lgamma" not in str(jax.make_jaxpr(lambda k: k(DISTANCES[:, None]))(kernel))
    exact = [float(reference(float(r), mpmath.mpf(nu))) for r in DISTANCES]
    np.testing.assert_allclose(kernel(DISTANCES[:, None]), exact, rtol=1e-12)
    assert kernel.nu == nu
