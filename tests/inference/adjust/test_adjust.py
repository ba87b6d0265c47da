from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import dwjax as dw
from dwjax.inference.adjust import refits
from dwjax.inference.adjust.simulated import replicate
from dwjax.spatial.likelihood import expand
from tests import cases, dense


def exact_log_prob(adjustment, vector):
    fit = adjustment.fit
    warped = fit.vector + adjustment.matrix @ (vector - fit.vector)
    return fit.likelihood.log_prob(dw.Exponential(*jnp.exp(warped)))


def log_prob(adjustment, vector):
    return adjustment.log_prob({"rho": jnp.exp(vector[0]), "sigma": jnp.exp(vector[1])})


def test_c1_and_c2_are_the_papers_matrices():
    fit, first, second = cases.fit(), cases.adjustment("C1"), cases.adjustment("C2")
    sandwich = fit.information @ np.linalg.solve(first.score_covariance, fit.information)
    np.testing.assert_allclose(
        first.matrix,
        np.linalg.solve(linalg.sqrtm(fit.information), linalg.sqrtm(sandwich)),
        rtol=1e-6,
    )
    roots = map(linalg.sqrtm, (fit.observed_information(), np.linalg.inv(second.covariance)))
    np.testing.assert_allclose(second.matrix, np.linalg.solve(*roots), rtol=1e-6)
    assert (first.num_simulations, second.num_simulations, second.num_failed) == (0, 500, 0)
    assert first.num_probes >= 8


def test_giving_a_number_of_simulations_runs_algorithm_1():
    simulated, probed = dw.adjust(cases.fit(), "C1", num_simulations=999), cases.adjustment("C1")
    assert (simulated.num_simulations, simulated.num_probes) == (999, 0)
    error = np.hypot(simulated.standard_error, probed.standard_error)
    assert dense.relative_error(simulated.score_covariance, probed.score_covariance) < 4 * error


def test_shared_node_refits_agree_with_direct_ones_and_with_fit():
    fit, key = cases.fit(), jax.random.key(0)
    source = fit.likelihood.detrended.gaussian_source(fit.kernel)[0]
    covariance = cases.adjustment("C1").covariance
    shared = refits.refit_on_shared_nodes(fit, source, key, 60, covariance)
    direct = refits.refit_directly(fit, source, key, np.arange(60))
    gaps = np.linalg.solve(np.linalg.cholesky(covariance), (shared.vectors - direct).T)
    assert 0 < np.linalg.norm(gaps, axis=0).max() < 0.02

    field = dw.Field(replicate(3, source, key)[1], mask=cases.grid().mask)
    np.testing.assert_allclose(
        direct[7], dw.fit(dw.DebiasedWhittle(field), dw.Exponential()).vector, atol=1e-5
    )


def test_refits_are_direct_when_asked_or_when_the_nodes_fail_their_check(monkeypatch):
    shared = cases.adjustment("C2")
    asked = dw.adjust(cases.fit(), "C2", interpolate=False)
    monkeypatch.setattr(refits, "_TOLERANCE", 0.0)
    forced = dw.adjust(cases.fit(), "C2")
    assert shared.refit_error < 0.02
    assert asked.refit_error is forced.refit_error is None
    np.testing.assert_array_equal(forced.covariance, asked.covariance)
    assert dense.relative_error(shared.covariance, asked.covariance) < 0.01


def test_log_prob_is_exact_to_tolerance_near_the_estimate_and_far_from_it():
    adjustment = cases.adjustment("C1")
    assert adjustment.interpolated
    assert adjustment.interpolation_error < 0.01
    directions = np.random.default_rng(0).normal(size=(60, 2)) * np.linspace(0, 12, 60)[:, None]
    vectors = adjustment.fit.vector + directions @ np.linalg.cholesky(adjustment.covariance).T
    (found, slopes), (exact, exact_slopes) = (
        jax.jit(jax.vmap(jax.value_and_grad(f, 1), (None, 0)))(adjustment, vectors)
        for f in (log_prob, exact_log_prob)
    )
    np.testing.assert_allclose(found, exact, rtol=0, atol=0.01)
    np.testing.assert_allclose(slopes, exact_slopes, rtol=0.01, atol=0.3)
    far = exact < adjustment.fit.log_likelihood - 30
    assert 10 < far.sum() < 50
    np.testing.assert_allclose(found[far], exact[far], rtol=1e-12)


def test_auto_has_the_slope_of_the_quasi_score_as_g_changes_along_the_ridge():
    adjustment, fit = cases.adjustment("auto"), cases.fit()
    terms = fit.likelihood.terms
    assert log_prob(adjustment, fit.vector) == pytest.approx(fit.log_likelihood, abs=0.01)

    @jax.jit
    def marginal(log_rho):
        log_sigmas = fit.vector[1] + jnp.linspace(-0.5, 0.5, 201)
        return jax.nn.logsumexp(jax.vmap(lambda s: log_prob(adjustment, (log_rho, s)))(log_sigmas))

    for distance in (-2.5, 3.0):
        log_rho = fit.vector[0] + distance * np.sqrt(adjustment.covariance[0, 0])
        log_sigma = dw.fit(fit.likelihood, dw.Exponential(rho=np.exp(log_rho))).vector[0]
        vector = np.array([log_rho, log_sigma])
        there = dw.adjust(replace(fit, vector=vector), "C1", key=1, interpolate=False)
        scoring = expand(terms, fit.space, vector).scoring
        expected = np.linalg.solve(scoring.information, scoring.score)[0] / there.covariance[0, 0]
        found = (marginal(log_rho + 0.01) - marginal(log_rho - 0.01)) / 0.02
        error = np.hypot(there.standard_error, adjustment.standard_error)
        assert found == pytest.approx(expected, rel=4 * error)
        assert abs(np.log(there.covariance[0, 0] / adjustment.covariance[0, 0])) > 4 * error


def test_a_users_simulator_sets_the_variance_and_its_failures_are_counted():
    grid = cases.grid()

    def mixture(key, kernel):
        """Gaussian fields whose variance is 0.5 or 1.5 times the kernel's, or else a failure."""
        field_key, choice_key = jax.random.split(key)
        choice = jax.random.uniform(choice_key)
        variance = jnp.where(choice < 0.1, jnp.nan, jnp.where(choice < 0.55, 0.5, 1.5))
        return jnp.sqrt(variance) * dw.simulate(kernel, grid, key=field_key)

    with pytest.warns(dw.DwjaxWarning, match=r"\d+ of 1000 simulated fields"):
        found = dw.adjust(cases.fit(), "C1", simulator=mixture)
    assert abs(found.num_failed - 100) < 4 * np.sqrt(1000 * 0.1 * 0.9)
    # A factor v scales the score's noise by v, and shifts it by (v - 1) H e / 2 along log σ.
    shift = cases.fit().information[:, 1] / 2
    expected = 1.25 * cases.adjustment("C1").score_covariance + 0.25 * np.outer(shift, shift)
    error = np.hypot(found.standard_error, cases.adjustment("C1").standard_error)
    assert dense.relative_error(found.score_covariance, expected) < 4 * error


def test_refits_that_run_to_a_boundary_are_counted():
    values = dw.simulate(dw.Exponential(25.0, 1.0), cases.grid(), key=0)
    fit = dw.fit(dw.DebiasedWhittle(values), dw.Exponential(), init={"rho": 25.0})
    object.__setattr__(fit, "search", fit.search._replace(upper=fit.vector + np.array([0.3, 9])))
    with pytest.warns(dw.DwjaxWarning, match="left out") as caught:
        adjustment = dw.adjust(fit, "C2", num_simulations=60, interpolate=False)
    assert 0 < adjustment.num_failed < 60
    assert f"{adjustment.num_failed} of 60" in str(caught[-1].message)
    assert f"{adjustment.num_failed} failed" in adjustment.describe()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "C3"}, ValueError, "auto, robust, C1, C2"),
        ({"num_simulations": 2}, ValueError, "at least 10"),
        ({"key": 0.5}, TypeError, "integer or one JAX random key"),
        ({"simulator": lambda key, kernel: jnp.zeros(3)}, ValueError, r"shape \(40, 48\)"),
        ({"simulator": lambda key, kernel: np.full(3, kernel.rho)}, TypeError, "written in JAX"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        dw.adjust(cases.fit(), **options)
