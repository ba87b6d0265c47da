"""The coefficients of covariates, against dense generalised least squares."""

import numpy as np
import pytest
from scipy import ndimage, stats

import dwjax as dw
from tests import cases, dense

RNG = np.random.default_rng(0)
HEIGHT = 800 + 3000 * ndimage.gaussian_filter(RNG.normal(size=cases.SHAPE), 3)
ROUGH = RNG.normal(size=cases.SHAPE)
VALUES = cases.field().values + 280 - 0.006 * HEIGHT + 0.5 * ROUGH


def test_they_and_their_intervals_are_those_of_dense_least_squares(tmp_path):
    posterior = dw.infer(VALUES, dw.Exponential(), trend={"height": HEIGHT, "rough": ROUGH})
    observed = cases.grid().mask.ravel()
    design = np.column_stack([np.ones(HEIGHT.size), HEIGHT.ravel(), ROUGH.ravel()])[observed]
    matrix = dense.covariance(posterior.kernel, cases.grid())[np.ix_(observed, observed)]
    weighted = np.linalg.solve(matrix, design)
    covariance = np.linalg.inv(design.T @ weighted)
    means, sds = covariance @ weighted.T @ VALUES.ravel()[observed], np.sqrt(np.diag(covariance))

    summary = posterior.summary(0.9)
    assert list(summary.coefficients) == ["(constant)", "height", "rough"]
    found = [list(row.values()) for row in summary.coefficients.values()]
    expected = np.column_stack([means, sds, *stats.norm(means, sds).interval(0.9)])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert np.all(np.abs(means - [280, -0.006, 0.5]) < 4 * sds)
    assert "height" in summary

    posterior.save(tmp_path / "posterior.nc")
    assert dw.load(tmp_path / "posterior.nc").summary(0.9) == summary


def test_collinear_covariates_get_no_coefficients_and_the_others_keep_theirs():
    trend = {"metres": HEIGHT, "feet": HEIGHT / 0.3048, "rough": ROUGH}
    with pytest.warns(dw.DwjaxWarning, match="cannot tell metres, feet apart"):
        found = dw.infer(VALUES, dw.Exponential(), trend=trend).coefficients
    assert np.isnan([found["metres"], found["feet"]]).all()
    assert abs(found["rough"].mean - 0.5) < 4 * found["rough"].sd
