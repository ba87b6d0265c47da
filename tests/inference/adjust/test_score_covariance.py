import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.adjust.score_covariance import (
    ERROR_OF_1000_SIMULATIONS,
    Meter,
    probe_score_covariance,
    simulated_score_covariance,
)
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand
from dwjax.whittle.probes import FilteredProbes, WhitenedProbes
from tests import dense

RNG = np.random.default_rng(0)
GRID = dw.Grid((12, 15), (1.0, 0.8), RNG.random((12, 15)) < 0.9)
TAPER = RNG.uniform(0.5, 1, GRID.shape)
KEY = jax.random.key(0)


def problem(rho, degree=1):
    field = dw.Field(RNG.normal(size=GRID.shape), GRID.spacing, GRID.mask)
    likelihood = dw.DebiasedWhittle(field, trend=degree, taper=TAPER)
    vector = np.log([rho, 1.3])
    expansion = expand(likelihood.terms, ParameterSpace(dw.Exponential()), vector)
    information, exact = dense.information_and_score_covariance(
        dw.Exponential, vector, GRID, TAPER, degree
    )
    np.testing.assert_allclose(expansion.scoring.information, information, rtol=1e-5)
    return likelihood, expansion, exact


@pytest.mark.parametrize(
    ("rho", "tolerable", "kind"),
    [(2.0, np.inf, FilteredProbes), (30.0, np.inf, FilteredProbes), (30.0, 0, WhitenedProbes)],
    ids=["definite", "signed", "whitened"],
)
def test_probes_agree_with_the_dense_trace(rho, tolerable, kind, monkeypatch):
    monkeypatch.setattr("dwjax.whittle.probes._TOLERABLE_EXCESS", tolerable)
    likelihood, expansion, exact = problem(rho)
    probes = likelihood.probes(ParameterSpace(dw.Exponential()), np.log([rho, 1.3]), expansion)
    assert type(probes) is kind
    assert (probes.embedding.eigenvalues.min() < 0) == getattr(probes, "signed", True) == (rho > 2)
    estimate = probe_score_covariance(probes, KEY, error=0.01)
    assert estimate.error < 0.03
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error


def test_probes_stay_accurate_for_a_smooth_tapered_kernel_longer_than_the_grid():
    grid, vector = dw.Grid((20, 24)), np.log([30.0, 1.0])
    likelihood = dw.DebiasedWhittle(RNG.normal(size=grid.shape), taper="hann")
    estimate = Meter(likelihood, ParameterSpace(dw.Matern(nu=1.5)), KEY)(vector).estimate
    exact = dense.information_and_score_covariance(
        lambda rho, sigma: dw.Matern(rho, sigma, 1.5),
        vector,
        grid,
        np.asarray(likelihood.terms.window.weighting.weights),
        0,
    )[1]
    assert estimate.error <= ERROR_OF_1000_SIMULATIONS
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error


def test_the_reported_error_is_the_spread_between_keys():
    likelihood, expansion, exact = problem(2.0)
    probes = likelihood.probes(ParameterSpace(dw.Exponential()), np.log([2.0, 1.3]), expansion)
    estimates = [probe_score_covariance(probes, key) for key in jax.random.split(KEY, 100)]
    assert max(estimate.error for estimate in estimates) <= ERROR_OF_1000_SIMULATIONS
    spread = np.std([estimate.matrix[0, 0] / exact[0, 0] for estimate in estimates])
    assert spread < ERROR_OF_1000_SIMULATIONS * (1 + 4 / np.sqrt(2 * 100))


def test_simulated_scores_agree_with_the_dense_trace():
    likelihood, expansion, exact = problem(2.0)
    source = likelihood.detrended.gaussian_source(dw.Exponential(2.0, 1.3))[0]
    estimate = simulated_score_covariance(likelihood.terms, expansion.forms, source, KEY, 20_001)
    assert estimate.draws == 20_001
    assert estimate.error < 0.02
    assert dense.relative_error(estimate.matrix, exact) < 4 * estimate.error
