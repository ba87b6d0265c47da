import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from dwjax.adjustment import probes
from dwjax.adjustment.replicates import field_source, simulated_score_covariance
from dwjax.kernels.parameters import ParameterSpace
from tests import dense

RNG = np.random.default_rng(0)
GRID = dw.Grid((12, 15), (1.0, 0.8), RNG.random((12, 15)) < 0.9)
TAPER = RNG.uniform(0.5, 1, GRID.shape)
KEY = jax.random.key(0)


def problem(rho, degree=1):
    field = dw.Field(RNG.normal(size=GRID.shape), GRID.spacing, GRID.mask)
    terms = dw.DebiasedWhittle(field, trend=degree, taper=TAPER).terms
    vector = np.log([rho, 1.3])
    forms = probes.score_forms(terms, ParameterSpace(dw.Exponential()), vector)
    information, exact = dense.information_and_score_covariance(
        dw.Exponential, vector, GRID, TAPER, degree
    )
    np.testing.assert_allclose(forms.scoring.information, information, rtol=1e-5)
    return terms.window, forms, exact


@pytest.mark.parametrize(
    ("rho", "excess"),
    [(2.0, None), (30.0, 1.0), (30.0, 100.0)],
    ids=["definite", "signed", "whitened"],
)
def test_probes_agree_with_the_dense_trace(rho, excess):
    window, forms, exact = problem(rho)
    assert (forms.embedding.eigenvalues.min() < 0) == (forms.excess > 0) == bool(excess)
    forms = forms._replace(excess=jnp.array(excess or 0, float))
    estimate = probes.probe_score_covariance(window, forms, KEY, target=0.01)
    assert estimate.error < 0.03
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error


def test_probes_stay_accurate_for_a_smooth_tapered_kernel_longer_than_the_grid():
    grid, vector = dw.Grid((20, 24)), np.log([30.0, 1.0])
    terms = dw.DebiasedWhittle(RNG.normal(size=grid.shape), taper="hann").terms
    forms = probes.score_forms(terms, ParameterSpace(dw.Matern(nu=1.5)), vector)
    estimate = probes.probe_score_covariance(terms.window, forms, KEY)
    exact = dense.information_and_score_covariance(
        lambda rho, sigma: dw.Matern(rho, sigma, 1.5),
        vector,
        grid,
        np.asarray(terms.window.weights),
        0,
    )[1]
    assert estimate.error <= probes.ERROR_OF_1000_SIMULATIONS
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error


def test_the_reported_error_is_the_spread_between_keys():
    window, forms, exact = problem(2.0)
    estimates = [
        probes.probe_score_covariance(window, forms, key) for key in jax.random.split(KEY, 100)
    ]
    assert max(estimate.error for estimate in estimates) <= probes.ERROR_OF_1000_SIMULATIONS
    spread = np.std([estimate.matrix[0, 0] / exact[0, 0] for estimate in estimates])
    assert spread < probes.ERROR_OF_1000_SIMULATIONS * (1 + 4 / np.sqrt(2 * 100))


def test_simulated_scores_agree_with_the_dense_trace():
    window, forms, exact = problem(2.0)
    source = field_source(dw.Exponential(2.0, 1.3), GRID, None)[0]
    estimate = simulated_score_covariance(window, forms, source, KEY, 20_001)
    assert estimate.draws == 20_001
    assert estimate.error < 0.02
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error
