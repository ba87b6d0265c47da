import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import dwjax as dw
from dwjax.inference.adjust import c1_c2, interpolant
from tests import cases, dense


def assert_matches_quadrature(posterior, log_likelihood, prior, covariance):
    def log_density(vector):
        params = dict(zip(("rho", "sigma"), jnp.exp(vector), strict=True))
        density = sum(prior[name].log_prob(value) for name, value in params.items())
        return log_likelihood(params) + density + vector.sum()

    logs = {name: np.log(draws) for name, draws in posterior.draws.items()}
    centre = np.array([draws.mean() for draws in logs.values()])
    means, sds = dense.posterior_moments(log_density, centre, covariance)
    for (name, draws), mean, sd in zip(logs.items(), means, sds, strict=True):
        error = sd / np.sqrt(posterior.ess[name])
        assert abs(draws.mean() - mean) < 4 * error
        assert abs(draws.std() - sd) < 4 * error


@pytest.mark.parametrize("method", ["auto", "C1"])
def test_draws_match_quadrature_with_the_jacobian_counted_once(method):
    posterior, adjustment = cases.posterior(method), cases.adjustment(method)
    assert posterior.draws["rho"].shape == (4, 1000)
    assert posterior.warnings == ()
    assert_matches_quadrature(posterior, adjustment.log_prob, cases.prior(), adjustment.covariance)


def test_a_fit_gives_the_unadjusted_posterior():
    fit = cases.fit()
    posterior = dw.sample(fit, cases.prior())
    assert posterior.adjustment is None
    assert_matches_quadrature(
        posterior,
        lambda params: fit.likelihood.log_prob(dw.Exponential(**params)),
        cases.prior(),
        fit.covariance,
    )


def test_the_random_walk_agrees_with_nuts():
    walk = dw.sample(cases.adjustment("C1"), cases.prior(), sampler="metropolis", num_samples=5000)
    cases.assert_same_posterior(walk, cases.posterior("C1"))


def test_a_bounded_prior_that_excludes_the_estimate_is_respected():
    adjustment = cases.adjustment("auto")
    low = 1.2 * adjustment.fit.params["rho"]
    posterior = dw.sample(adjustment, {"rho": dist.Uniform(low, 2 * low)})
    assert low < posterior.draws["rho"].min() < np.median(posterior.draws["rho"]) < 1.5 * low


def test_interpolated_and_exact_posteriors_agree_and_the_fallback_fires(monkeypatch):
    options = {"sampler": "metropolis", "num_samples": 5000}
    exact = dw.sample(cases.adjustment("C1"), cases.prior(), interpolate=False, **options)
    assert cases.posterior("C1").interpolation_error < 0.01
    assert not exact.interpolated
    cases.assert_same_posterior(exact, cases.posterior("C1"))

    monkeypatch.setattr(interpolant, "TOLERANCE", 1e-13)
    tabulated = dw.sample(cases.adjustment("C1"), cases.prior(), **options)
    assert 1e-13 < tabulated.interpolation_error < 0.5
    cases.assert_same_posterior(exact, tabulated)

    monkeypatch.setattr(c1_c2, "_TABLE_TOLERANCE", 0)
    fallen_back = dw.sample(cases.adjustment("C1"), cases.prior(), **options)
    assert "not interpolated" in fallen_back.summary()
    np.testing.assert_allclose(fallen_back.draws["rho"], exact.draws["rho"], cases.ROUNDING)


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_c1_with_a_nugget_at_zero_needs_no_exact_sampling():
    values = dw.simulate(dw.Matern(3.0, 1.0, 0.7), cases.grid(), key=0)
    fit = dw.fit(dw.DebiasedWhittle(values, trend=None), dw.Exponential() + dw.Nugget())
    adjustment = dw.adjust(fit, "C1")
    assert (fit.at_boundary, adjustment.interpolated) == (("nugget",), False)
    options = {"sampler": "metropolis", "num_samples": 8000, "num_warmup": 1000}
    quick, exact = (dw.sample(adjustment, interpolate=flag, **options) for flag in (None, False))
    assert quick.interpolation_error < 0.5
    cases.assert_same_posterior(quick, exact)


def test_a_prior_that_pulls_draws_off_the_interpolant_gets_a_new_one():
    fit = cases.fit()
    prior = {"rho": dist.Gamma(4e3, 4e3 / (0.5 * fit.params["rho"])), "sigma": dist.Gamma(9.0, 6.0)}
    posterior = dw.sample(fit, prior)
    draws = np.log(np.stack([draws.ravel() for draws in posterior.draws.values()], axis=1))
    first = interpolant.interpolate_fit(fit).region
    assert np.linalg.norm(first.to_unit(draws), axis=1).max() > 1
    assert posterior.interpolation_error < 0.01
    assert_matches_quadrature(
        posterior,
        lambda params: fit.likelihood.log_prob(dw.Exponential(**params)),
        prior,
        np.cov(draws.T),
    )


@pytest.mark.slow
def test_interpolated_and_exact_posteriors_agree_with_four_parameters():
    truth = dw.Anisotropic(dw.Exponential(sigma=1.0), (3.0, 1.2), 0.5)
    values = dw.simulate(truth, cases.grid(), key=0)
    fit = dw.fit(
        dw.DebiasedWhittle(values, trend=None, taper="tukey"), dw.Anisotropic(dw.Exponential())
    )
    adjustment = dw.adjust(fit, "C1")
    options = {"sampler": "metropolis", "num_samples": 8000, "num_warmup": 1000}
    quick, exact = (
        dw.sample(adjustment, interpolate=flag, key=int(flag), **options) for flag in (True, False)
    )
    assert (quick.interpolated, exact.interpolated) == (True, False)
    cases.assert_same_posterior(quick, exact)


def test_short_chains_are_flagged():
    with pytest.warns(dw.DwjaxWarning, match="have not mixed for rho"):
        posterior = dw.sample(cases.adjustment("auto"), sampler="metropolis", num_samples=20)
    assert "have not mixed" in posterior.summary()


def test_the_summary_reports_the_draws_and_how_they_were_made():
    posterior = cases.posterior("C1")
    summary, draws = posterior.summary(0.8), posterior.draws["sigma"]
    row = summary.table["sigma"]
    assert [row["mean"], row["lower"], row["upper"]] == pytest.approx(
        [draws.mean(), *np.quantile(draws, [0.1, 0.9])]
    )
    assert row["widening"] ** 2 == pytest.approx(
        posterior.adjustment.covariance[1, 1] / posterior.fit.covariance[1, 1]
    )
    for text in (
        "10%",
        "R-hat",
        "ESS",
        "0 divergences",
        "rho ~ Gamma(concentration=9, rate=3)",
        "C1",
    ):
        assert text in summary


def test_the_samplers_statistics_reach_arviz_and_a_saved_file(tmp_path):
    posterior = cases.posterior("auto")
    posterior.save(tmp_path / "posterior.nc")
    for data in (posterior.to_arviz(), dw.load(tmp_path / "posterior.nc").to_arviz()):
        az.plot_energy(data)
        # What the energy has beyond the potential is kinetic, and is χ²₂ / 2 with two parameters.
        kinetic = (data.sample_stats["energy"] + data.sample_stats["lp"]).values
        assert kinetic.min() > 0
        assert kinetic.mean() == pytest.approx(1, abs=4 / np.sqrt(min(posterior.ess.values())))
    plt.close("all")
