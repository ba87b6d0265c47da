import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.vecchia.factor import SignalFactor
from tests import dense
from tests import dense_points as exact

TRUTH = np.array([0.15, 1.3, 0.05])


def kernel(vector=TRUTH):
    return dw.Matern(vector[0], vector[1], 1.5) + dw.Nugget(vector[2])


def constant(count):
    return np.ones((count, 1))


@pytest.fixture(scope="module")
def many():
    places = exact.clustered(800)
    matrix = exact.covariance(places, *TRUTH)
    values = 4 + exact.draw(matrix)
    return places, values, exact.restricted_log_likelihood(matrix, values, constant(800))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_with_every_neighbour_the_value_and_gradient_are_dense(ndim):
    places = exact.clustered(40, ndim=ndim)
    values = exact.draw(exact.covariance(places, *TRUTH))
    design = np.column_stack([np.ones(40), places])
    contrasts = np.linalg.qr(design, mode="complete").Q[:, ndim + 1 :]
    matrix = exact.covariance(places, *TRUTH)
    precision = contrasts @ np.linalg.solve(contrasts.T @ matrix @ contrasts, contrasts.T)
    # A complex step differentiates Σ with no cancellation.
    changes = [exact.covariance(places, *(TRUTH + 1e-20j * e)).imag / 1e-20 for e in np.eye(3)]
    weights = precision @ values
    slopes = [(weights @ change @ weights - np.sum(precision * change)) / 2 for change in changes]

    for likelihood in (
        dw.Vecchia(dw.Points(places, values), trend=1, num_neighbours=39),
        dw.Gaussian(dw.Points(places, values), trend=1),
    ):
        found = jax.jit(jax.value_and_grad(lambda v, own=likelihood: own.log_prob(kernel(v))))
        value, gradient = found(TRUTH)
        assert value == pytest.approx(
            exact.restricted_log_likelihood(matrix, values, design), rel=1e-9
        )
        np.testing.assert_allclose(gradient, slopes, rtol=1e-9)


def test_on_a_grid_with_gaps_it_is_the_exact_likelihood_too():
    grid = dw.Grid((7, 6), (0.1, 0.05), np.random.default_rng(0).random((7, 6)) > 0.4)
    turned = dw.Anisotropic(dw.Matern(1.0, 1.3, 0.8), (0.3, 0.1), 0.5) + dw.Nugget(0.05)
    matrix = dense.covariance(turned, grid)
    values, seen = exact.draw(matrix), grid.mask.ravel()
    likelihood = dw.Vecchia(
        dw.Field(values.reshape(7, 6), grid.spacing, grid.mask), num_neighbours=50
    )
    expected = exact.restricted_log_likelihood(
        matrix[np.ix_(seen, seen)], values[seen], constant(seen.sum())
    )
    assert likelihood.log_prob(turned) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("change", ["none", "shuffle", "shift"])
def test_twenty_neighbours_come_close_on_clustered_points(many, change):
    places, values, expected = many
    order = np.random.default_rng(3).permutation(800) if change == "shuffle" else slice(None)
    points = dw.Points(places[order] + 1e6 * (change == "shift"), values[order])
    assert abs(dw.Vecchia(points).log_prob(kernel()) - expected) < 0.01 * 800


@pytest.mark.parametrize("centre", ["dateline", "pole"])
def test_the_sphere_has_no_seams(centre):
    unit = np.random.default_rng(0).random((800, 2))
    places = {
        "dateline": np.column_stack([(359 + 2 * unit[:, 0]) % 360 - 180, 40 * unit[:, 1]]),
        "pole": np.column_stack([360 * unit[:, 0], 90 - 3 * np.sqrt(unit[:, 1])]),
    }[centre]
    matrix = exact.covariance(places, 100.0, 1.3, 0.05, exact.chords)
    values = exact.draw(matrix)
    likelihood = dw.Vecchia(dw.Points(places, values, geographic=True))
    expected = exact.restricted_log_likelihood(matrix, values, constant(800))
    assert abs(likelihood.log_prob(kernel([100.0, 1.3, 0.05])) - expected) < 0.01 * 800


def test_a_fit_chooses_neighbours_along_the_anisotropy():
    places = np.random.default_rng(0).random((800, 2))
    matrix = exact.covariance(places / [1.0, 0.02], 1.0, 1.0, 0.01)
    values = exact.draw(matrix)
    truth = dw.Anisotropic(dw.Matern(1.0, 1.0, 1.5), (1.0, 0.02), 0) + dw.Nugget(0.01)
    first = dw.Vecchia(dw.Points(places, values))
    fit = dw.fit(first, dw.Anisotropic(dw.Matern(nu=1.5), angle=0) + dw.Nugget(0.01))
    expected = exact.restricted_log_likelihood(matrix, values, constant(800))
    errors = [abs(each.log_prob(truth) - expected) / 800 for each in (fit.likelihood, first)]
    assert errors[0] < 0.01 < errors[1]


def test_repeated_places_need_a_nugget():
    places = np.tile(exact.clustered(20), (2, 1))
    matrix = exact.covariance(places, *TRUTH)
    values = exact.draw(matrix)
    likelihood = dw.Vecchia(dw.Points(places, values), num_neighbours=39)
    expected = exact.restricted_log_likelihood(matrix, values, constant(40))
    assert likelihood.log_prob(kernel()) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match="Nugget"):
        dw.fit(likelihood, dw.Exponential())


def dense_score_covariance(likelihood, places, params, covariance=exact.covariance):
    """½ tr(B_j Σ B_k Σ), for B_j the derivative of Vecchia's precision matrix in log θ_j."""
    patterns = np.reshape(likelihood.terms.patterns, (-1, 21))[: len(places)]

    def precision(params):
        matrix = covariance(places, *params)
        total = np.zeros_like(matrix)
        for pattern in patterns:
            block = np.ix_(*[pattern[pattern >= 0]] * 2)
            last = np.linalg.inv(matrix[block])[-1]
            total[block] += np.outer(last, last) / last[-1]
        return total

    matrix = covariance(places, *params)
    parts = [precision(params * (1 + 1e-20j * e)).imag / 1e-20 @ matrix for e in np.eye(3)]
    return np.array([[np.sum(a * b.T) / 2 for a in parts] for b in parts])


@pytest.mark.parametrize("gridded", [False, True])
@pytest.mark.slow
def test_for_a_weak_signal_j_is_measured_and_equals_its_definition(many, gridded):
    places, values, _ = many
    data = dw.Points(places, values)
    if gridded:
        data = dw.Field(values.reshape(25, 32), 1 / 28)
        places = np.argwhere(data.mask) / 28
    likelihood, weak = dw.Vecchia(data), np.array([0.4, 1.0, 4.0])
    meter = Meter(likelihood, ParameterSpace(dw.Matern(nu=1.5) + dw.Nugget()), jax.random.key(0))
    scoring, estimate, *_ = meter(np.log(weak), error=0.02)
    expected = dense_score_covariance(likelihood, places, weak)
    assert dense.relative_error(estimate.matrix, expected) < 4 * estimate.error < 0.1
    assert dense.relative_error(np.asarray(scoring.information), expected) > 0.2

    strong = np.array([0.05, 1.0, 0.01])
    estimate = meter(np.log(strong)).estimate
    assert estimate.draws == 0
    expected = dense_score_covariance(likelihood, places, strong)
    assert dense.relative_error(estimate.matrix, expected) < 0.1


def test_for_a_smooth_field_with_little_noise_j_equals_its_definition(many):
    def covariance(places, rho, sigma, nugget):
        squares = np.sum((places[:, None] - places) ** 2, axis=-1)
        return sigma**2 * np.exp(-squares / (2 * rho**2)) + nugget * np.eye(len(places))

    places, values, _ = many
    likelihood, smooth = dw.Vecchia(dw.Points(places, values)), np.array([0.1, 1.0, 1e-4])
    space = ParameterSpace(dw.SquaredExponential() + dw.Nugget())
    scoring, estimate, *_ = Meter(likelihood, space, jax.random.key(0))(np.log(smooth), error=0.02)
    expected = dense_score_covariance(likelihood, places, smooth, covariance)
    assert dense.relative_error(estimate.matrix, expected) < 4 * estimate.error < 0.1
    assert dense.relative_error(np.asarray(scoring.information), expected) > 0.2


def test_a_j_that_rounding_error_hides_is_reported(many, monkeypatch):
    def singular(layout, covariance, patterns):
        raise SingularCovariance(covariance.kernel)

    monkeypatch.setattr(SignalFactor, "of", singular)
    likelihood = dw.Vecchia(dw.Points(*many[:2]))
    meter = Meter(likelihood, ParameterSpace(dw.Matern(nu=1.5) + dw.Nugget()), jax.random.key(0))
    [problem] = meter(np.log([0.4, 1.0, 4.0])).problems
    assert "may be too narrow" in problem


def test_cells_with_the_same_neighbourhood_share_their_work():
    terms = dw.Vecchia(np.random.default_rng(0).normal(size=(150, 150))).terms
    assert np.count_nonzero(terms.counts) < 150**2 / 10


@pytest.mark.parametrize("nu", [0.5, 1.0, 2.0])
def test_with_half_the_cells_missing_the_default_is_nearly_as_precise_as_exact(nu):
    grid = dw.Grid((40, 40), mask=np.random.default_rng(0).random((40, 40)) > 0.5)
    seen = np.ix_(grid.mask.ravel(), grid.mask.ravel())
    field = dw.Field(dw.simulate(dw.Matern(5.0, 1.0, nu), grid, key=0))
    posterior = dw.infer(field, dw.Matern())
    assert isinstance(posterior.fit.likelihood, dw.Vecchia)

    def matrix(vector):
        return dense.covariance(dw.Matern(*np.exp(vector)), grid)[seen]

    vector = np.log(list(posterior.fit.params.values()))
    precision = np.linalg.inv(matrix(vector))
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    parts = [precision @ (matrix(vector + h) - matrix(vector - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    fisher = np.array([[np.sum(a * b.T) / 2 for a in parts] for b in parts])
    ratios = np.sqrt(np.diag(posterior.adjustment.covariance) / np.diag(np.linalg.inv(fisher)))
    assert np.all((ratios > 1 / 1.2) & (ratios < 1.2))
