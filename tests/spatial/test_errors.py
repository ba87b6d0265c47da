"""Every likelihood, its score and its simulated data, for values with known errors."""

import jax
import numpy as np
import pytest
from scipy import stats

import dwjax as dw
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.likelihood import expand
from tests import cases, dense, dense_joint
from tests import dense_points as exact
from tests.whittle.test_prewhitening import dense_transforms, problem

KERNEL, SPACE = dw.Matern(3.0, 0.3, 1.5), ParameterSpace(dw.Matern(nu=1.5))
VECTOR = np.log([3.0, 0.3])


def tenfold(shape, least=0.03):
    return least * 10 ** np.random.default_rng(5).random(shape)


def with_errors(covariance, data):
    return covariance + np.diag(np.nan_to_num(data.errors).ravel() ** 2)


def prewhitened(ndim):
    plain = problem(ndim)
    field = plain.field.with_errors(tenfold(plain.field.shape))
    return dw.DebiasedWhittle(field, trend=plain.trend, prewhiten=plain.filters)


def dense_parts(likelihood, kernel):
    """Σ, and each part's transform and Ī without the mean's frequency."""
    field = likelihood.field
    sigma = with_errors(dense.covariance(kernel, field.grid), field)
    transforms = np.array(dense_transforms(likelihood))[:, 1:]
    return sigma, transforms, np.sum((transforms @ sigma) * transforms.conj(), axis=2).real


@pytest.mark.parametrize("ndim", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_the_prewhitened_likelihood_equals_its_dense_definition(ndim):
    likelihood = prewhitened(ndim)
    _, transforms, means = dense_parts(likelihood, KERNEL)
    powers = np.abs(transforms @ np.nan_to_num(likelihood.field.values).ravel()) ** 2
    weights = [part.weight for part in likelihood.filters]
    expected = -np.dot(weights, np.sum(np.log(means) + powers / means, axis=1)) / 2
    assert expand(likelihood.terms, SPACE, VECTOR).scoring.value == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.slow
def test_probes_and_simulations_give_the_covariance_of_the_score():
    likelihood = prewhitened(2)
    sigma, transforms, means = dense_parts(likelihood, KERNEL)

    def log_means(vector):
        return np.log(dense_parts(likelihood, dw.Matern(*np.exp(vector), 1.5))[2])

    slopes = [(log_means(VECTOR + h) - log_means(VECTOR - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    weights = np.array([[part.weight / 2] for part in likelihood.filters]) * slopes / means
    rows = transforms.reshape(-1, len(sigma))
    forms = [((rows.conj().T * own.ravel()) @ rows).real @ sigma for own in weights]
    expected = np.array([[2 * np.sum(a * b.T) for a in forms] for b in forms])

    def simulator(key, kernel):
        return dw.simulate(kernel, likelihood.field.grid, key=key)

    for options in ((), (4000,), (4000, simulator)):
        meter = Meter(likelihood, SPACE, jax.random.key(0), *options)
        estimate = meter(VECTOR, error=0.02).estimate
        assert dense.relative_error(estimate.matrix, expected) < 4 * estimate.error


def test_the_expected_periodogram_of_two_tapered_variables_is_the_dense_one():
    grids, kernel = dense_joint.grids((6, 7), 2), dense_joint.Delayed(2.0, 0.8)
    fields = dense_joint.draw(kernel, grids).with_errors({"a": tenfold((6, 7), 0.2), "b": None})
    taper = 0.5 + np.random.default_rng(0).random((6, 7))
    sigma = with_errors(dense_joint.covariance(kernel, grids[0]), fields)
    expected = dense_joint.expected_periodogram(sigma, dense_joint.transform(grids, taper, (1, 1)))
    found = dw.expected_periodogram(kernel, fields, taper, trend=1)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Whittle, dw.Vecchia, dw.Gaussian])
def test_equal_errors_are_a_nugget(kind):
    field = problem(2).field
    expected = float(kind(field).log_prob(KERNEL + dw.Nugget(0.05)))
    found = kind(field.with_errors(0.2)).log_prob(KERNEL + dw.Nugget(0.01))
    assert found == pytest.approx(expected, rel=1e-10)


def noisy_points(count, errors, nugget=0.0):
    places = exact.clustered(count)
    matrix = exact.covariance(places, 0.15, 1.3, nugget) + np.diag(np.square(errors))
    return dw.Points(places, 4 + exact.draw(matrix), errors=errors), matrix


def test_at_points_both_likelihoods_are_dense_and_new_errors_compile_nothing():
    errors, kernel = np.append(np.zeros(10), np.geomspace(1e-3, 1e4, 30)), dw.Matern(0.15, 1.3, 1.5)
    points, matrix = noisy_points(40, errors)
    expected = exact.restricted_log_likelihood(matrix, points.values, np.ones((40, 1)))
    assert dw.Gaussian(points).log_prob(kernel) == pytest.approx(expected, rel=1e-7)
    dw.Vecchia(points.with_errors(0.5), num_neighbours=39).log_prob(kernel)
    with cases.compilations() as compiled:
        found = dw.Vecchia(points, num_neighbours=39).log_prob(kernel)
    assert found == pytest.approx(expected, rel=1e-7)
    assert not compiled


@pytest.mark.slow
def test_precise_values_are_conditioned_on_precise_neighbours():
    points, matrix = noisy_points(800, np.where(np.arange(800) % 5, 1e4, 0), 1e-4)
    patterns = np.reshape(dw.Vecchia(points).terms.patterns, (-1, 21))[:800]
    blocks = (matrix[np.ix_(row[row >= 0], row[row >= 0])] for row in patterns)
    log_sds = [np.log(np.linalg.cholesky(block)[-1, -1]) for block in blocks]
    # This is the Kullback-Leibler divergence. The nearest earlier neighbours would give 20.
    assert sum(log_sds) - np.linalg.slogdet(matrix)[1] / 2 < 0.5


@pytest.mark.slow
def test_vecchias_probes_give_the_covariance_of_its_score():
    points, matrix = noisy_points(800, tenfold(800, 0.5))
    likelihood, vector = dw.Vecchia(points, trend=None), np.log([0.15, 1.3])
    terms, forms = likelihood.terms, expand(likelihood.terms, SPACE, vector).forms
    patterns = np.reshape(terms.patterns, (-1, 21))[:800]
    factor, *changes = dense_rows = np.zeros((3, 800, 801))
    dense_rows[:, np.arange(800)[:, None], patterns] = np.array([forms.values, *forms.changes])[
        :, :800
    ]
    halves = [factor[:, :-1].T @ change[:, :-1] for change in changes]
    products = [(half + half.T) @ matrix for half in halves]
    expected = np.array([[np.sum(a * b.T) / 2 for a in products] for b in products])
    estimate = Meter(likelihood, SPACE, jax.random.key(0))(vector, error=0.02).estimate
    assert estimate.draws
    assert dense.relative_error(estimate.matrix, expected) < 4 * estimate.error


@pytest.mark.parametrize("known", [True, False], ids=["errors", "nugget"])
def test_a_trend_under_heavy_noise_at_points_is_that_of_dense_least_squares(known):
    points, matrix = noisy_points(1200, tenfold(1200, 1.0) if known else np.full(1200, 4.0))
    kernel = dw.Matern(0.15, 1.3, 1.5)
    if not known:
        points, kernel = points.with_errors(None), kernel + dw.Nugget(16.0)
    design = np.column_stack([np.ones(1200), points.coordinates[:, 0]])
    covariance = np.linalg.inv(design.T @ np.linalg.solve(matrix, design))
    mean = covariance @ design.T @ np.linalg.solve(matrix, points.values)
    found = Detrended(points, design[:, 1]).trend_estimate(kernel)
    assert np.abs((found[0] - mean) / np.sqrt(covariance.diagonal())).max() < 0.05
    assert dense.relative_error(found[1], covariance) < 0.05


def test_the_spread_and_the_start_ignore_values_with_huge_errors():
    field, useless = cases.field(), np.random.default_rng(0).random(cases.SHAPE) < 0.3
    noise = 1e4 * useless * np.random.default_rng(1).normal(size=cases.SHAPE)
    noisy = Detrended(dw.Field(field.values + noise, errors=1e4 * useless), 1)
    clean = Detrended(field.with_values(np.where(useless, np.nan, field.values)), 1)
    assert noisy.spreads == pytest.approx(clean.spreads, rel=1e-3)
    for found, expected in zip(noisy.roughness()[0], clean.roughness()[0], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-2)


def test_simulated_errors_have_their_sds_and_leave_the_field_as_it_was():
    field, kernel = cases.field().with_errors(tenfold(cases.SHAPE)), dw.Exponential(**cases.TRUTH)
    added = dw.simulate(kernel, field, key=0) - field.values
    assert np.array_equal(np.isnan(added), ~field.mask)
    assert stats.kstest((added / field.errors)[field.mask], "norm").pvalue > 1e-5


@pytest.mark.slow
def test_repeated_points_share_the_field_and_differ_by_their_errors():
    points = dw.Points([0.0, 0.0, 1.0], np.zeros(3), errors=[0.0, 0.5, 2.0])
    draws = dw.simulate(dw.Exponential(1.0, 1.0), points, key=0, num=4000)
    expected = np.exp(-np.abs(points.coordinates - points.coordinates.T)) + np.diag([0, 0.25, 4])
    assert dense.relative_error(np.cov(draws.T), expected) < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.slow
def test_a_whittle_field_takes_its_errors_from_the_data_and_refuses_others():
    field = problem(2).field.with_errors(tenfold((16, 19), 3.0))
    own = dw.WhittleField(KERNEL, field, trend=0)
    np.testing.assert_allclose(own.log_prob(field), dw.DebiasedWhittle(field).log_prob(KERNEL))
    scaled = own.sample(jax.random.key(0)) / np.hypot(0.3, field.errors)
    assert stats.kstest(scaled[field.mask], "norm").pvalue > 1e-5
    with pytest.raises(ValueError, match="known errors that the likelihood was not made with"):
        dw.WhittleField(KERNEL, field.grid).log_prob(field)
