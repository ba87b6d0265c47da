import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.fit import fit_quietly
from dwjax.inference.infer import PILOT_DISTANCE, fit_with_kernel_filters
from dwjax.spatial.lag_table import all_lags, cross_table
from dwjax.whittle.stencils import filter_for_covariance, fitted_filters
from tests import cases, dense


def kriging_filter(kernel, grid, offsets):
    """The coefficients and variance of a filter, from the dense precision matrix of its cells."""
    cells = np.ravel_multi_index((np.array(grid.shape) // 2 + np.array(offsets)).T, grid.shape)
    matrix = dense.covariance(kernel, grid)[np.ix_(cells, cells)]
    precision = np.linalg.inv(matrix / matrix[0, 0])[0]
    return precision / precision[0], 1 / precision[0]


def test_a_kernels_filter_is_its_kriging_predictor():
    grid = dw.Grid((7, 6), (0.1, 0.05))
    turned = dw.Anisotropic(dw.Matern(1.0, 1.3, 0.8), (0.3, 0.1), 0.5) + dw.Nugget(0.05)
    covariances = all_lags(cross_table(turned, grid.shape, grid.spacing)[0, 0])
    noise = np.random.default_rng(0).normal(size=(20, 20))
    for each in fitted_filters(noise, np.ones(noise.shape, bool)):
        found = filter_for_covariance(each, covariances)
        coefficients, variance = kriging_filter(turned, grid, each.offsets)
        np.testing.assert_allclose(found.coefficients, coefficients, atol=1e-7)
        assert found.variance == pytest.approx(variance)


def test_infer_ends_with_the_filters_of_the_first_fits_kernel():
    likelihood = dw.DebiasedWhittle(cases.field(), prewhiten=True)
    first = fit_quietly(likelihood, dw.Exponential(), None, PILOT_DISTANCE)
    fit = dw.infer(cases.field(), dw.Exponential()).fit
    for before, after in zip(first.likelihood.filters, fit.likelihood.filters, strict=True):
        assert (after.offsets, after.weight) == (before.offsets, before.weight)
        coefficients, _ = kriging_filter(first.kernel, dw.Grid((7, 6)), after.offsets)
        np.testing.assert_allclose(after.coefficients, coefficients, atol=1e-7)
    assert fit.params == pytest.approx(dw.fit(fit.likelihood, dw.Exponential()).params, rel=1e-3)


def test_stopping_the_first_fit_early_hardly_moves_the_estimate(monkeypatch):
    likelihood = dw.DebiasedWhittle(cases.field(), prewhiten=True)
    early = fit_with_kernel_filters(likelihood, dw.Exponential())
    monkeypatch.setattr("dwjax.inference.infer.PILOT_DISTANCE", 1e-5)
    finished = fit_with_kernel_filters(likelihood, dw.Exponential())
    gap = early.vector - finished.vector
    assert 0 < np.sqrt(gap @ finished.information @ gap) < PILOT_DISTANCE / 10
