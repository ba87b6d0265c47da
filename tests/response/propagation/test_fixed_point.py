"""Expectation propagation under a known kernel, against dense kriging and importance sampling."""

import numpy as np
import pytest
from scipy import special, stats

import dwjax as dw
from dwjax.response.propagation import blocks, pseudo_observations
from dwjax.response.propagation.mode import plan_latent_search
from dwjax.response.propagation.posterior import _coefficients
from dwjax.response.propagation.pseudo_observations import Cavities
from dwjax.response.propagation.scores import Scorer
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.layouts import Lattice
from tests import cases, dense

KERNEL = dw.Exponential(3.0, 1.0) + dw.Nugget(0.3)


@pytest.mark.parametrize(("count", "tolerance"), [(300, 1e-8), (900, 0.05)])
def test_cavities_are_universal_kriging_from_the_other_values(count, tolerance):
    generator, layout = np.random.default_rng(0), Lattice(cases.SHAPE, (1.0, 1.0))
    sites = np.sort(generator.permutation(layout.size)[:count])
    cells, variances = layout.in_steps(sites), generator.choice([0, 0.5, 4, 1e5], count)
    matrix = np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1) / 3) + np.diag(0.3 + variances)
    values = 2 + np.linalg.cholesky(matrix) @ generator.normal(size=count)
    columns = np.column_stack([np.ones(count), cells[:, 0]])
    bordered = np.linalg.inv(np.block([[matrix, columns], [columns.T, np.zeros((2, 2))]]))
    precision = bordered[:count, :count]
    mean = values - precision @ values / precision.diagonal()
    variance = 1 / precision.diagonal() - variances

    parts = blocks.surrounded_blocks(layout, sites, np.eye(2))
    found = Cavities(layout.covariance(KERNEL), parts, sites, columns)(values, variances)
    assert np.sqrt(np.mean((found[0] - mean) ** 2 / variance)) < tolerance
    assert found[1] == pytest.approx(variance, rel=max(tolerance, 1e-6))


VALUES = np.array([0, 1, 3, np.nan, 2, 0, 0, 1])
SIZES = np.array([1, 2, 3, 1, 4, 2, 1, 1])


@pytest.mark.parametrize(
    ("family", "log_density", "inverse"),
    [
        (dw.Poisson(SIZES), lambda f: stats.poisson.logpmf(VALUES, SIZES * np.exp(f)), np.log),
        (
            dw.Binomial(SIZES),
            lambda f: stats.binom.logpmf(VALUES, SIZES, special.expit(f)),
            special.logit,
        ),
    ],
)
def test_a_prediction_is_the_weighted_prior(family, log_density, inverse):
    """Observed cells are predicted too, each with its own share of the nugget."""
    field = dw.Field(VALUES)
    root = np.linalg.cholesky(dense.covariance(KERNEL, dw.Grid(len(VALUES))))
    latent = np.random.default_rng(0).normal(size=(100_000, len(VALUES))) @ root.T
    weights = special.softmax(np.nansum(log_density(latent), axis=1))
    mean = weights @ latent
    sd, error = np.sqrt(weights @ (latent - mean) ** 2), np.linalg.norm(weights)

    found = dw.predict(field, KERNEL, family=family, trend=None)
    median = inverse(found.quantile(0.5))
    # Four standard errors of the weighted draws, and 2% for the approximation itself.
    assert np.abs((median - mean) / sd).max() < 4 * error + 0.02
    assert inverse(found.quantile(special.ndtr(1))) - median == pytest.approx(
        sd, rel=3 * error + 0.02
    )


def test_a_censored_value_alone_gives_a_truncated_normal():
    field = dw.Field([2.0, 0.0, np.nan])
    options = {"family": dw.Censored(0), "trend": None}
    latent = dw.predict(field, dw.Exponential(3.0, 1.0), target="latent", **options)
    link = np.exp(-1 / 3)
    mean, sd = 2 * link, np.sqrt(1 - link**2)
    exact = stats.truncnorm(-np.inf, -mean / sd, mean, sd)
    assert latent.mean == pytest.approx([2, exact.mean(), link * exact.mean()], abs=2e-3)
    assert latent.sd[1] == pytest.approx(exact.std(), rel=5e-3)
    observed = dw.predict(field, dw.Exponential(3.0, 1.0), **options)
    assert (observed.mean[1], observed.sd[1], observed.draws.min()) == (0, 0, 0)
    assert observed.exceedance(0)[2] == pytest.approx(latent.exceedance(0)[2])
    points = field.to_points()
    again = dw.predict(points, dw.Exponential(3.0, 1.0), at=[[0.0], [1.0]], **options)
    assert (again.mean.tolist(), again.sd.tolist()) == ([2, 0], [0, 0])


def test_a_rate_follows_the_unit_of_the_exposure():
    hours, minutes = (
        dw.predict(dw.Field(VALUES), KERNEL, family=dw.Poisson(unit * SIZES)) for unit in (1, 60)
    )
    assert minutes.mean == pytest.approx(hours.mean / 60)


def test_sweeps_that_do_not_converge_are_reported(monkeypatch):
    monkeypatch.setattr(pseudo_observations, "MOST_SWEEPS", 1)
    with pytest.warns(dw.DwjaxWarning, match="propagation did not converge"):
        dw.predict(dw.Field(VALUES), KERNEL, family=dw.Poisson())


def test_the_score_in_blocks_is_the_dense_one_for_rare_presences():
    """With 20 neighbours for each value, it was low by half of its sd."""
    field, gaps = dw.simulate(KERNEL, dw.Grid(cases.SHAPE), key=0)[:24, :28], []
    cells = np.argwhere(np.ones(field.shape))
    distances = np.linalg.norm(cells[:, None] - cells, axis=-1)
    signal = np.exp(-distances / 5)
    for seed in range(4):
        values = dw.Binomial().simulate(np.asarray(field) - 2.6, np.random.default_rng(seed))
        scorer = Scorer(Detrended(dw.Field(values), 0), dw.Binomial(), dw.Exponential())
        _, pseudo, scoring = scorer(np.log([5.0, 1.0]), 0.05)
        precision = np.linalg.inv(signal + np.diag(pseudo.variances))
        precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
        weights = precision @ pseudo.values
        changes = signal * distances / 5, 2 * signal
        exact = [(weights @ own @ weights - np.sum(precision * own)) / 2 for own in changes]
        gaps.append((scoring.score - exact) / np.sqrt(scoring.information.diagonal()))
    assert len(scorer.blocks) > 1
    assert np.abs(np.mean(gaps, axis=0)).max() < 0.12


def presences(kernel, mean, family):
    field = np.asarray(dw.simulate(kernel, dw.Grid(cases.SHAPE), key=0))[:24, :28]
    return Detrended(dw.Field(family.simulate(field + mean, np.random.default_rng(0))), 0)


def exact_scoring(monkeypatch, data, family, vector):
    monkeypatch.setattr(blocks, "MOST_DENSE", 1000)
    return Scorer(data, family, dw.Exponential())(vector, 1e-4).scoring


def test_the_cavities_and_the_likelihood_agree_on_the_trend(monkeypatch):
    """At a short range the mean and the amplitude are confounded, so any gap shows in the score."""
    data, vector = presences(KERNEL, -3, dw.Binomial()), np.log([1.0, 2.0])
    found = Scorer(data, dw.Binomial(), dw.Exponential())(vector, 1e-4).scoring
    exact = exact_scoring(monkeypatch, data, dw.Binomial(), vector)
    assert found.score == pytest.approx(exact.score, abs=0.5)


def test_the_bias_from_local_cavities_is_taken_out_on_a_sharp_map(monkeypatch):
    family, vector = dw.Binomial(link="probit"), np.log([20.0, 8.0])
    data = presences(dw.Matern(6.0, 20.0, 1.5), 0, family)
    scorer = Scorer(data, family, dw.Exponential())
    objective, _ = plan_latent_search(scorer, None)
    before = objective.scoring(objective.space, vector).score
    raw = scorer.nearest(vector).scoring.score
    objective.measure(vector)
    corrected = raw + objective.scoring(objective.space, vector).score - before
    exact = exact_scoring(monkeypatch, data, family, vector).score
    assert abs(corrected - exact)[1] < abs(raw - exact)[1] / 10


def test_the_coefficients_of_many_values_are_those_of_one_dense_block(monkeypatch):
    """Under a long range, blocks alone make the constant too precise."""
    data, family = presences(dw.Exponential(20.0, 2.0), -1, dw.Binomial()), dw.Binomial()
    draws, found = np.log([20.0, 2.0]) + np.random.default_rng(0).normal(0, 0.2, (100, 2)), []
    for most_dense in (blocks.MOST_DENSE, 1000):
        monkeypatch.setattr(blocks, "MOST_DENSE", most_dense)
        scorer = Scorer(data, family, dw.Exponential())
        scorer(np.log([20.0, 2.0]), 0.05)
        found.append(_coefficients(scorer, data, draws)[0]["(constant)"])
    (mean, sd), (exact_mean, exact_sd) = found
    assert abs(mean - exact_mean) < 0.02 * exact_sd
    assert sd == pytest.approx(exact_sd, rel=0.01)
