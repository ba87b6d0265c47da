"""The default adjustment's tables, given an exact J so that no Monte Carlo error blurs them."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

import dwjax as dw
from dwjax.inference.adjust.base import ExactLikelihood
from dwjax.inference.adjust.quasi.profiles import Knot, Profiler, reference_search
from dwjax.inference.adjust.quasi.tabulation import tabulate
from dwjax.spatial.likelihood import expand
from tests import cases, dense

pytestmark = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
SERIES = dw.Grid(120)


def scoring_at(terms, space, vector):
    return jax.device_get(expand(terms, space, vector).scoring)


def tabulated(fit, score_covariance):
    def measure(vector, scoring):
        return score_covariance(vector, scoring.information)

    search = reference_search(fit, fit.covariance)
    scoring = scoring_at(fit.likelihood.terms, fit.space, search.start)
    profiler = Profiler(fit, search, scoring, measure(search.start, scoring), measure)
    return tabulate(profiler, float(scoring.value)), profiler


def test_j_is_measured_along_a_prewhitened_profile_with_an_sd_of_five_percent():
    """To take J in proportion to H there would move a smooth field's posterior by 0.04 sd."""
    fit = dw.fit(dw.DebiasedWhittle(cases.field(), prewhiten=True), dw.Exponential())
    measured, share = [], 0.05**2 / fit.covariance[0, 0]

    def score_covariance(vector, information):
        measured.append(vector[0])
        return share * information

    tabulated(fit, score_covariance)
    assert min(measured) < fit.vector[0] < max(measured)


def test_j_measured_at_fewer_knots_gives_the_same_likelihood(monkeypatch):
    """This J outgrows H about as fast as a smooth field's under clouds, and not linearly."""
    fit = dw.fit(dw.DebiasedWhittle(cases.field(), prewhiten=True), dw.Exponential())
    share, calls = 0.1**2 / fit.covariance[0, 0], []

    def score_covariance(vector, information):
        calls.append(vector)
        return share * information * (1 + np.exp(2 * (vector[0] - fit.vector[0]))) / 2

    interpolated, fewer = tabulated(fit, score_covariance)[0], len(calls)
    monkeypatch.setattr("dwjax.inference.adjust.quasi.profiles._LEG", 0.0)
    measured = tabulated(fit, score_covariance)[0]
    assert fewer < len(calls) - fewer
    constant = tabulated(fit, lambda _, information: share * information)[0]
    vectors = fit.vector + np.linspace(-2.5, 2.5, 11)[:, None] * measured.axes[:, 0]
    falls = [each.peak - each.at(vectors) for each in (measured, interpolated, constant)]
    # The curvature of log J / H is at most 1, so a chord of 4.5 sds is off by up to 0.45² / 8.
    np.testing.assert_allclose(falls[1], falls[0], rtol=0.025, atol=0.005)
    assert not np.allclose(falls[2], falls[0], rtol=0.1, atol=0.1)


def test_j_is_measured_at_every_knot_of_a_likelihood_that_leaks():
    fit, calls = dw.fit(dw.DebiasedWhittle(cases.field()), dw.Exponential()), []
    share = 0.1**2 / fit.covariance[0, 0]
    profiler = tabulated(fit, lambda x, information: calls.append(x) or share * information)[1]
    calls.clear()
    knots = profiler.knots(0)
    assert len(calls) == len(knots) - 1 >= 4


def dense_matrices(vector):
    return dense.information_and_score_covariance(dw.Exponential, vector, SERIES, degree=1)


def dense_slope(log_rho, values):
    """The quasi-score of log ρ where σ is at its best, and that log σ."""
    periodogram = np.abs(dense.transform(SERIES, degree=1) @ values)[1:] ** 2

    def mean(step):
        kernel = dw.Exponential(np.exp(log_rho + step), 1.0)
        return dense.expected_periodogram(kernel, SERIES, degree=1)[1:]

    variance = np.mean(periodogram / mean(0))
    score = np.log(mean(1e-3) / mean(-1e-3)) / 2e-3 @ (periodogram / mean(0) / variance - 1) / 2
    information, middle = dense_matrices(np.array([log_rho, 0.0]))
    bread = np.linalg.inv(information)
    return bread[0, 0] * score / (bread @ middle @ bread)[0, 0], np.log(variance) / 2


@pytest.mark.parametrize("on_plateau", [False, True])
def test_the_marginal_of_the_range_is_the_integral_of_the_dense_quasi_score(on_plateau):
    fields = np.asarray(dw.simulate(dw.Exponential(15.0, 1.0), SERIES, key=0, num=30))
    fits = (dw.fit(dw.DebiasedWhittle(values, trend=1), dw.Exponential()) for values in fields)
    fit = next(fit for fit in fits if bool(fit.at_boundary) == on_plateau)
    likelihood = tabulated(fit, lambda vector, _: dense_matrices(vector)[1])[0]

    log_rhos = np.linspace(np.log(2), np.log(1000), 25)
    values = np.asarray(fit.likelihood.field.values)
    slopes, log_sigmas = np.transpose([dense_slope(log_rho, values) for log_rho in log_rhos])
    expected = integrate.cumulative_simpson(slopes, x=log_rhos, initial=0)
    columns = np.broadcast_arrays(log_rhos[:, None], log_sigmas[:, None] + np.linspace(-2, 2, 201))
    vectors = np.stack(columns, -1).reshape(-1, 2)
    found = special.logsumexp(np.reshape(likelihood.at(vectors), (len(log_rhos), -1)), axis=1)
    matters = expected > expected.max() - 5
    assert matters.sum() > 10
    np.testing.assert_allclose(
        (found - found.max())[matters], (expected - expected.max())[matters], rtol=0.1, atol=0.1
    )


def test_where_j_is_a_multiple_of_h_it_is_that_fraction_of_the_likelihood():
    """But for the factor that normalises the later parameters, given the first."""
    values = dw.simulate(dw.Matern(3.0, 1.5, 1.0) + dw.Nugget(0.2), cases.grid(), key=0)
    fit = dw.fit(dw.DebiasedWhittle(values, trend=None), dw.Matern(nu=1.5) + dw.Nugget())
    likelihood, profiler = tabulated(fit, lambda _, information: 2 * information)
    assert [fit.space.names[index] for index in profiler.order[-1:]] == ["sigma"]

    def half_log_determinant(vector):
        information = scoring_at(fit.likelihood.terms, fit.space, vector).information
        stretch = np.exp(profiler.linear * (fit.vector - vector))
        later = np.ix_(profiler.order[1:], profiler.order[1:])
        return np.linalg.slogdet((information * np.outer(stretch, stretch))[later])[1] / 2

    normals = np.random.default_rng(0).normal(size=(40, 3))
    vectors = fit.vector + normals @ np.linalg.cholesky(2 * fit.covariance).T
    exact = ExactLikelihood(fit.likelihood.terms, fit.space).at(vectors)
    factors = np.array([half_log_determinant(v) for v in vectors])
    expected = (exact - fit.log_likelihood) / 2 + factors - half_log_determinant(fit.vector)
    found = likelihood.at(vectors) - fit.log_likelihood
    np.testing.assert_allclose(found, expected, rtol=0.1, atol=0.1)
    assert not np.allclose(-np.sum(normals**2, axis=1) / 2, expected, rtol=0.1, atol=0.1)


def test_j_is_carried_along_a_plateau_and_gives_the_same_knots(monkeypatch):
    fields = np.asarray(dw.simulate(dw.Exponential(15.0, 1.0), SERIES, key=0, num=30))
    fits = (dw.fit(dw.DebiasedWhittle(values, trend=1), dw.Exponential()) for values in fields)
    fit = next(fit for fit in fits if fit.at_boundary)

    def counted():
        calls = []
        likelihood, _ = tabulated(fit, lambda x, _: calls.append(x) or dense_matrices(x)[1])
        return likelihood, len(calls)

    carried, fewer = counted()
    monkeypatch.setattr("dwjax.inference.adjust.quasi.profiles._ALIKE", 0.0)
    measured, every = counted()
    assert fewer < every - 2
    np.testing.assert_allclose(carried.profiles[..., 0], measured.profiles[..., 0], atol=0.05)
    np.testing.assert_allclose(
        carried.conditionals[:, :, 0], measured.conditionals[:, :, 0], atol=0.05
    )


@pytest.mark.parametrize(("unadjusted", "kept"), [([2, 5, 9, 14], 2), ([2, 3, 1, -1], 4)])
def test_a_score_that_turns_round_ends_a_profile_unless_the_likelihood_turns_too(
    unadjusted, kept, monkeypatch
):
    """The first scores are like those of a second scale's amplitude on a Landsat scene."""
    profiler = tabulated(cases.fit(), lambda _, information: information)[1]

    def steps(axis, direction):
        for scores in zip([1.6, 1.7, 0.8, -1.3], unadjusted, strict=True):
            yield [Knot(np.full(2, direction * z), np.zeros(2), np.eye(2)) for z in scores]

    monkeypatch.setattr(profiler, "_steps", steps)
    assert len(profiler.knots(0)) == 2 * kept + 1


def test_a_profile_stops_where_j_is_undefined_and_says_so():
    fit = cases.fit()

    def lost_beyond(vector, information):
        return information * (np.nan if vector[0] > fit.vector[0] + 0.01 else 1)

    likelihood, profiler = tabulated(fit, lost_beyond)
    assert profiler.lost == {"rho"}
    step = fit.covariance[0] / np.sqrt(fit.covariance[0, 0])
    assert -1 < likelihood(fit.vector + step) - fit.log_likelihood < -0.25


def test_on_white_noise_any_range_well_under_a_cell_is_as_likely_as_another():
    values = np.random.default_rng(0).normal(size=cases.SHAPE)
    adjustment = dw.adjust(dw.fit(dw.DebiasedWhittle(values), dw.Exponential()))
    shortest, short, long = (
        adjustment.log_prob({"rho": rho, "sigma": values.std()}) for rho in (0.03, 0.12, 0.7)
    )
    # Neighbours are correlated by exp(-1/ρ): 0.0002 is far below what 1920 cells show, 0.24 is not.
    assert abs(shortest - short) < 0.3
    assert long < short - 10


def test_a_nugget_pulled_below_zero_leaves_the_rest_as_if_it_were_fixed_there():
    values = dw.simulate(dw.Matern(4.0, 1.0, 1.0), cases.grid(), key=0)
    fixed, pinned = (
        dw.adjust(dw.fit(dw.DebiasedWhittle(values, trend=None), kernel))
        for kernel in (dw.Exponential(), dw.Exponential() + dw.Nugget())
    )
    normals = np.random.default_rng(0).normal(size=(40, 2))
    vectors = fixed.fit.vector + normals @ np.linalg.cholesky(fixed.covariance).T
    with_nugget = np.column_stack([vectors, np.full(len(vectors), pinned.fit.vector[-1])])
    np.testing.assert_allclose(
        pinned.tables.at(with_nugget) - fixed.fit.log_likelihood,
        fixed.tables.at(vectors) - fixed.fit.log_likelihood,
        rtol=0.1,
        atol=0.1,
    )
    assert fixed.warnings == ()
    assert any("smoother than this kernel" in message for message in pinned.warnings)


def test_a_nugget_that_is_truly_zero_is_not_called_a_misfit():
    fields = dw.simulate(dw.Exponential(**cases.TRUTH), cases.grid(), key=0, num=10)
    kernel = dw.Exponential() + dw.Nugget()
    fits = (dw.fit(dw.DebiasedWhittle(values, trend=None), kernel) for values in fields)
    assert dw.adjust(next(fit for fit in fits if fit.at_boundary)).warnings == ()


@pytest.mark.slow
def test_draws_that_the_data_rule_out_are_reported():
    posterior = dw.infer(cases.field(), dw.Exponential() + dw.Exponential(), taper="tukey:0.15")
    assert any("The data rule out" in message for message in posterior.warnings)
    assert posterior.adjustment.ruled_out(posterior.fit.vector[None]) == ()


@pytest.mark.slow
def test_a_smoothness_that_the_data_push_to_its_bound_is_not_taken_for_a_plateau():
    values = dw.simulate(dw.SquaredExponential(6.0, 1.0) + dw.Nugget(1e-6), dw.Grid(30_000), key=0)
    fit = dw.fit(dw.DebiasedWhittle(values, prewhiten=True), dw.Matern() + dw.Nugget())
    at_ten = dw.fit(fit.likelihood, dw.Matern(nu=10.0) + dw.Nugget())
    assert fit.at_boundary == ("nu",)
    assert at_ten.log_likelihood < fit.log_likelihood - 1000
    np.testing.assert_array_equal(dw.adjust(fit).tables.reference, fit.vector)
