import numpy as np
import pytest

import dwjax as dw
from tests import dense_points as exact

KERNEL = dw.Matern(0.15, 1.3, 1.5) + dw.Nugget(0.05)
COUNT, TARGETS = 800, 60


@pytest.fixture(scope="module")
def case():
    places = exact.clustered(COUNT + TARGETS)
    matrix = exact.covariance(places, 0.15, 1.3, 0.05)
    return places, matrix, (exact.draw(matrix) + 3 * places[:, 0])[:COUNT]


def assert_close(found, mean, covariance):
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((found.mean.ravel() - mean) / sd).max() < 0.1
    np.testing.assert_allclose(found.sd.ravel(), sd, rtol=0.03)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_points_give_dense_kriging(case, shift):
    places, matrix, values = case
    points = dw.Points(places[:COUNT] + shift, values)
    found = dw.predict(points, KERNEL, at=places[COUNT:] + shift, trend=1, num_draws=0)
    assert_close(found, *exact.kriging(matrix, values, np.insert(places, 0, 1, axis=1)))


def test_covariates_and_the_latent_field(case):
    places, matrix, values = case
    height = np.sin(9 * places[:, 1])
    points, wanted = dw.Points(places[:COUNT], values), places[COUNT:]
    options = {"at": wanted, "trend": height[:COUNT], "target": "latent", "num_draws": 0}
    found = dw.predict(points, KERNEL, trend_at=height[COUNT:], **options)
    mean, covariance = exact.kriging(matrix, values, np.column_stack([height**0, height]))
    assert_close(found, mean, covariance - 0.05 * np.eye(TARGETS))
    with pytest.raises(ValueError, match="trend_at"):
        dw.predict(points, KERNEL, **options)


def test_draws_are_joint(case):
    places, _, values = case
    patch = 0.5 + 0.03 * np.random.default_rng(0).random((TARGETS, 2))
    matrix = exact.covariance(np.vstack([places[:COUNT], patch]), 0.15, 1.3, 0.05)
    mean, covariance = exact.kriging(matrix, values, np.ones((len(matrix), 1)))
    draws = dw.predict(dw.Points(places[:COUNT], values), KERNEL, at=patch, num_draws=400).draws
    standard = (draws.mean(1) - mean.mean()) / np.sqrt(covariance.mean())
    assert covariance.mean() > 5 * np.trace(covariance) / TARGETS**2  # independent draws would fail
    assert abs(standard.mean()) < 4 / np.sqrt(400)
    assert abs(standard.std() - 1) < 4 / np.sqrt(2 * 400)


def test_a_field_is_predicted_between_its_cells_and_on_a_finer_grid():
    cells = 0.05 * np.indices((20, 24)).reshape(2, -1).T
    finer = 0.02 * np.indices((6, 10)).reshape(2, -1).T
    matrix = exact.covariance(np.vstack([cells, finer]), 0.15, 1.3, 0.05)
    values = exact.draw(matrix)[: len(cells)]
    field, at = dw.Field(values.reshape(20, 24), 0.05), dw.Field(np.zeros((6, 10)), 0.02)
    expected = exact.kriging(matrix, values, np.ones((len(matrix), 1)))
    found = dw.predict(field, KERNEL, at=at, num_draws=2)
    assert found.draws.shape == (2, 6, 10)
    assert_close(found, *expected)
    assert_close(dw.predict(field, KERNEL, at=finer, num_draws=0), *expected)


def test_prediction_crosses_the_dateline():
    unit = np.random.default_rng(0).random((COUNT + TARGETS, 2))
    places = np.column_stack([175 + 5 * unit[:, 0], 20 * unit[:, 1]])
    places[COUNT:, 0] = -179.9
    matrix = exact.covariance(places, 200.0, 1.3, 0.05, exact.chords)
    values = exact.draw(matrix)[:COUNT]
    points = dw.Points(places[:COUNT], values, geographic=True)
    kernel = dw.Matern(200.0, 1.3, 1.5) + dw.Nugget(0.05)
    found = dw.predict(points, kernel, at=places[COUNT:], num_draws=0)
    assert_close(found, *exact.kriging(matrix, values, np.ones((len(matrix), 1))))


def test_targets_that_are_missing_or_far_away_are_named(case):
    places, _, values = case
    points = dw.Points(places[:COUNT], values)
    with pytest.raises(ValueError, match="`at`"):
        dw.predict(points, KERNEL)
    with pytest.warns(dw.DwjaxWarning, match="far outside"):
        dw.predict(points, KERNEL, at=places[COUNT:] + 50, num_draws=0)
