"""`NegativeBinomial` against SciPy and a dense likelihood, and the check of a family's fit."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import dwjax as dw
from dwjax._runtime.checks import withholding_warnings
from dwjax.response.misfit import HeldOutValues, misfit_warnings
from dwjax.response.propagation.scores import Scorer
from dwjax.spatial.detrended import Detrended

PLACES = np.random.default_rng(0).uniform(0, 20, (100, 2))
FEW_DRAWS = {"num_chains": 2, "num_samples": 500}


def rates(key=0):
    places = dw.Points(PLACES, np.zeros(100))
    return 20 * np.exp(np.asarray(dw.simulate(dw.Exponential(5.0, 0.6), places, key=key)))


@cache
def survey():
    counts = np.random.default_rng(1).negative_binomial(0.5, 0.5 / (0.5 + rates()))
    return dw.Points(PLACES, counts)


@cache
def posterior():
    return dw.infer(survey(), dw.Exponential(), family=dw.NegativeBinomial())


def test_the_density_and_the_draws_are_the_negative_binomials():
    family, latent = dw.NegativeBinomial(exposure=3, size=0.7), np.array([-2.0, 0.5, 4.0])
    peer, values = stats.nbinom(0.7, 0.7 / (0.7 + 3 * np.exp(latent))), np.array([0, 3, 500])
    np.testing.assert_allclose(family.log_density(values, latent), peer.logpmf(values))
    draws = family.simulate(np.tile(latent, (20_000, 1)), np.random.default_rng(0))
    assert np.all(np.abs(draws.mean(0) - peer.mean()) < 4 * peer.std() / np.sqrt(20_000))
    assert np.all(np.abs(np.mean(draws == 0, 0) - peer.pmf(0)) < 4 * 0.5 / np.sqrt(20_000))


def test_the_score_of_the_size_is_the_slope_of_the_evidence():
    scorer = Scorer(Detrended(survey(), 0), dw.NegativeBinomial(), dw.Exponential())
    assert scorer.space.names == ("rho", "sigma", "size")
    vector = np.log([5.0, 0.6, 1.5])
    slopes = [
        (scorer(vector + step, 1e-4).evidence - scorer(vector - step, 1e-4).evidence) / 2e-3
        for step in 1e-3 * np.eye(3)
    ]
    np.testing.assert_allclose(scorer(vector, 1e-4).scoring.score, slopes, atol=0.01)


def test_the_size_is_reported_and_saved_like_any_parameter(tmp_path):
    row = posterior().summary().table["size"]
    assert abs(np.log(row["mean"] / 0.5)) < 3 * row["sd"] / row["mean"] < 0.7
    assert type(posterior().kernel) is dw.Exponential
    assert posterior().family.size == np.median(posterior().draws["size"])
    posterior().save(tmp_path / "counts.nc")
    loaded = dw.load(tmp_path / "counts.nc")
    assert loaded.summary() == posterior().summary()
    assert loaded.fit.params == posterior().fit.params


def test_with_a_known_kernel_the_size_has_the_posterior_of_independent_counts():
    """The latent field is all but constant, so a grid over the mean and the size is exact."""
    prior, counts = dist.LogNormal(0.0, 1.0), survey().values
    kernel, family = dw.Exponential(1e-3, 0.01), dw.NegativeBinomial()
    with withholding_warnings():
        result = dw.infer(survey(), kernel, {"size": prior}, family=family, **FEW_DRAWS)
    logs, means = np.linspace(-2, 1, 121), np.exp(np.linspace(2, 4.5, 101))[:, None, None]
    sizes = np.exp(logs)[:, None]
    joint = stats.nbinom.logpmf(counts, sizes, sizes / (sizes + means)).sum(-1) - logs**2 / 2
    masses = np.exp(joint - joint.max()).sum(0)
    mean = np.average(logs, weights=masses)
    sd, draws = (
        np.sqrt(np.average((logs - mean) ** 2, weights=masses)),
        np.log(result.draws["size"]),
    )
    error = 1 / np.sqrt(result.ess["size"])
    assert abs(draws.mean() - mean) < 4 * error * sd
    assert abs(draws.std() / sd - 1) < 4 * error


def test_a_prediction_takes_the_size_from_the_posterior_and_needs_one_with_a_kernel():
    at = PLACES[:5] + 0.1
    averaged = dw.predict(survey(), posterior(), at=at)
    plugged = dw.predict(survey(), posterior().kernel, at=at, family=posterior().family)
    assert averaged.family.size == posterior().family.size
    assert np.all(np.abs(averaged.mean - plugged.mean) < 0.3 * averaged.sd)
    truth = np.array([0, 4, 30, 2, 11])
    assert averaged.score(truth) == averaged.score(truth, family=dw.NegativeBinomial())
    with pytest.raises(ValueError, match="has no `size`"):
        dw.predict(survey(), posterior().kernel, at=at, family=dw.NegativeBinomial())


def test_fill_warns_of_poisson_and_follows_the_data_with_the_negative_binomial():
    counts = np.random.default_rng(2).poisson(rates()) * (np.arange(100) % 5 > 1)
    points, at = dw.Points(PLACES, counts), np.random.default_rng(3).uniform(0, 20, (50, 2))
    with pytest.warns(dw.DwjaxWarning, match=r"do not fit the Poisson.*NegativeBinomial"):
        dw.fill(points, at=at, family=dw.Poisson())
    with withholding_warnings():
        filled = dw.fill(points, at=at, family=dw.NegativeBinomial())
    assert abs(filled.mean.mean() - counts.mean()) < 2 * stats.sem(counts)


def test_cross_validation_estimates_the_size_in_each_fold():
    kernels = {"known": dw.Exponential(5.0, 0.6)}
    right, wrong = (
        dw.cross_validate(survey(), kernels, family=dw.NegativeBinomial(size=size))
        for size in (None, 20.0)
    )
    assert right.scores["known"]["log_score"] < wrong.scores["known"]["log_score"] - 0.5


def test_the_report_shows_the_residuals_and_their_variogram():
    figure = dw.plot.report(posterior())
    titles = {ax.get_title(): ax for ax in figure.axes}
    quantiles, residuals = titles["Held-out quantile residuals"].lines[0].get_data()
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert len(quantiles) == 100
    assert "Their variogram" in titles


@pytest.mark.parametrize("size", [0, -1.0, np.inf, [1.0, 2.0], "big"])
def test_a_size_is_one_positive_number(size):
    with pytest.raises(ValueError, match="one positive number"):
        dw.NegativeBinomial(size=size)


def held_out(family, seed, count=400, source=None, stretch=1.0):
    generator = np.random.default_rng(seed)
    centre, spread = generator.normal(0.5, 0.5, count), np.full(count, 0.7)
    latent = centre + stretch * spread * generator.standard_normal(count)
    return HeldOutValues(family, (source or family).simulate(latent, generator), centre, spread)


FAMILIES = [dw.Poisson(5), dw.NegativeBinomial(5, 1.0), dw.Binomial(20), dw.Censored(lower=0)]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_residuals_are_standard_normal_and_right_models_are_seldom_doubted(family):
    assert stats.kstest(held_out(family, 0, 5000).residuals(), "norm").pvalue > 0.001
    # At a rate of 5%, more than five of thirty would happen once in 300 times.
    assert sum(bool(misfit_warnings(held_out(family, seed, 100))) for seed in range(30)) <= 5


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_every_family_notices_values_that_scatter_too_widely(family):
    [message] = misfit_warnings(held_out(family, 0, stretch=3.0))
    assert "times as widely" in message
    assert message.endswith(family.misfit_remedy())


def test_extra_zeros_are_named():
    right = held_out(dw.Poisson(5), 0)
    [message] = misfit_warnings(right._replace(values=right.values * (np.arange(400) % 4 > 0)))
    assert "are zero where" in message
