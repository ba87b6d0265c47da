"""Kriging from values with known errors, against the dense definition."""

import numpy as np
import pytest

import dwjax as dw
from tests import dense_points as exact
from tests.maps import dense

ERRORS = {
    "tenfold": lambda random, n: 0.1 * 10 ** random.random(n),
    "exact or useless": lambda random, n: np.where(random.random(n) < 0.2, 0, 1e4),
    "every size": lambda random, n: 10 ** random.uniform(-4, 4, n),
}


def problem(places, count, errors, rho):
    """Values at the first `count` places, their errors, and dense kriging at all the places."""
    random = np.random.default_rng(0)
    errors, signal = ERRORS[errors](random, count), exact.covariance(places, rho, 1.3, 1e-12)
    values = 5 + exact.draw(signal)[:count] + errors * random.normal(size=count)
    rows = np.append(np.arange(count), np.arange(len(places)))
    matrix = signal[np.ix_(rows, rows)] + np.diag(np.pad(errors**2, (0, len(places))))
    mean, covariance = exact.kriging(matrix, values, np.ones((len(rows), 1)))
    return values, errors, mean, np.sqrt(np.maximum(covariance.diagonal(), 0))


@pytest.mark.parametrize("errors", ERRORS)
def test_on_a_lattice_the_mean_is_exact_and_the_solve_is_short(errors):
    cells = np.indices((40, 40)).reshape(2, -1).T
    in_gap = np.hypot(*(cells - 14).T) < 8
    order, count = np.argsort(in_gap, kind="stable"), np.count_nonzero(~in_gap)
    values, errors, mean, sd = problem(cells[order], count, errors, 6.0)
    maps = np.full((2, 1600), np.nan)
    maps[:, order[:count]] = values, errors
    field = dw.Field(maps[0].reshape(40, 40), errors=maps[1].reshape(40, 40))

    found = dw.predict(field, dw.Matern(6.0, 1.3, 1.5), target="latent", num_draws=0)
    np.testing.assert_allclose(found.mean.ravel()[order], mean, atol=1e-6)
    np.testing.assert_allclose(found.sd.ravel()[order], sd, rtol=0.06, atol=1e-5)
    assert found.iterations < 40


@pytest.mark.parametrize("errors", ERRORS)
def test_at_many_points_the_sweep_is_close_to_exact(errors):
    places = exact.clustered(1500)
    values, errors, mean, sd = problem(places, 1200, errors, 0.15)
    points = dw.Points(places[:1200], values, errors=errors)
    found = dw.predict(points, dw.Matern(0.15, 1.3, 1.5), at=places[1200:], num_draws=0)
    assert np.sqrt(np.mean(((found.mean - mean[1200:]) / sd[1200:]) ** 2)) < 0.1
    np.testing.assert_allclose(found.sd, sd[1200:], rtol=0.06)


def test_errors_add_to_the_nugget_and_no_prediction_includes_them():
    field, kernel = dense.gappy_field(2), dw.Exponential(4.0, 1.2) + dw.Nugget(0.1)
    errors, seen = np.random.default_rng(0).random(field.shape), field.mask.ravel()
    rows = np.append(np.flatnonzero(seen), np.arange(seen.size))
    matrix = dense.covariance_matrix(kernel.parts[0], field.grid)[np.ix_(rows, rows)]
    matrix += np.diag(np.pad(0.1 + errors[field.mask] ** 2, (0, seen.size)))
    design = dense.regressors(field.shape, 1)[rows]
    mean, covariance = exact.kriging(matrix, field.values[field.mask], design)

    field = field.with_errors(errors)
    latent, measured = (
        dw.predict(field, kernel, trend=1, target=target) for target in ("latent", "observation")
    )
    np.testing.assert_allclose(latent.mean.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(latent.sd.ravel() ** 2, covariance.diagonal(), rtol=1e-7)
    np.testing.assert_allclose(measured.mean.ravel(), np.where(seen, field.values.ravel(), mean))
    expected = np.where(seen, 0, covariance.diagonal() + 0.1)
    np.testing.assert_allclose(measured.sd.ravel() ** 2, expected, rtol=1e-7)


def test_a_place_may_be_repeated_unless_two_of_its_values_are_exact():
    places, kernel = np.array([0.0, 0.0, 1.0, 2.0]), dw.Exponential(1e-3, 1.0)
    points = dw.Points(places, [1.0, 4.0, 0.0, 0.0], errors=[1.0, 2.0, 0.0, 0.0])
    found = dw.predict(points, kernel, at=[0.0], trend=None)
    assert found.mean[0] == pytest.approx((1 + 4 / 4) / (1 + 1 + 1 / 4))
    with pytest.raises(ValueError, match="repeated"):
        dw.predict(points.with_errors([0, 0, 1, 1]), kernel, at=[0.0])


def test_a_held_out_value_is_scored_with_its_own_error():
    field, kernel = dense.gappy_field(2), dw.Exponential(4.0, 1.2)
    found, errors = dw.predict(field, kernel), np.random.default_rng(0).random(field.shape)
    edge = found.mean + 1.96 * np.hypot(found.sd, errors)
    for step, coverage in ((-0.01, 1), (0.01, 0)):
        assert found.score(dw.Field(edge + step, errors=errors))["coverage"] == coverage
