from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from dwjax.spectral.even import EvenWeighting
from dwjax.spectral.weighting import Weighting
from tests import dense


def grid_and_taper(shape):
    rng = np.random.default_rng(0)
    spacing = (0.7, 1.3, 1.0)[: len(shape)]
    return dw.Grid(shape, spacing, rng.random(shape) < 0.8), rng.uniform(0.5, 1, shape)


def expected(kernel, grid, taper):
    return EvenWeighting.of(grid, Weighting.of(grid, grid.mask * taper)).expected(kernel, grid)


@pytest.mark.parametrize(
    ("shape", "strip_cells"),
    [((6, 8), 48), ((7, 9), 16), ((1, 6), 2), ((5, 1), 9), ((3, 4, 5), 30)],
)
def test_half_the_lags_give_the_dense_expected_periodogram(shape, strip_cells, monkeypatch):
    monkeypatch.setattr("dwjax.spectral.even._STRIP_CELLS", strip_cells)
    grid, taper = grid_and_taper(shape)
    kernel = dw.Exponential(3.0, 1.2) + dw.Nugget(0.1)
    found, _ = jax.jit(lambda: expected(kernel, grid, taper))()
    wanted = dense.expected_periodogram(kernel, grid, taper).reshape(shape)[
        ..., : shape[-1] // 2 + 1
    ]
    np.testing.assert_allclose(found, wanted, rtol=1e-11)


def test_a_large_grid_has_the_same_value_derivatives_and_rounding_either_way():
    grid, taper = grid_and_taper((250, 263))
    values = np.where(grid.mask, np.random.default_rng(1).normal(size=grid.shape), np.nan)
    terms = dw.DebiasedWhittle(values, trend=None, taper=taper).terms
    general = replace(terms, window=replace(terms.window, even=None))
    assert terms.window.even is not None

    @jax.jit
    def results(theta, terms):
        def value(theta):
            return terms.value(dw.Exponential(*theta) + dw.Nugget(0.1))

        _, rounding = terms.window.expected_and_rounding(dw.Exponential(*theta))
        slopes = jax.grad(value)(theta), jax.hessian(value)(theta).ravel()
        return jnp.r_[value(theta), *slopes], rounding

    (found, level), (wanted, usual) = (results(np.array([2.0, 1.2]), x) for x in (terms, general))
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
    # The general way samples the lags, which errs high. So ℓ is defined wherever a fit ends.
    assert usual / 2 < level <= usual
