"""Each family against SciPy's distributions and adaptive quadrature, and what it refuses."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import dwjax as dw
from dwjax.response.marginals import Marginals
from dwjax.response.response import FamilyResponse

CASES = [
    (dw.Poisson(2.5), 0, lambda f: stats.poisson.logpmf(0, 2.5 * np.exp(f))),
    (dw.Poisson(), 5000, lambda f: stats.poisson.logpmf(5000, np.exp(f))),
    (dw.Binomial(), 1, special.log_expit),
    (dw.Binomial(7), 2, lambda f: stats.binom.logpmf(2, 7, special.expit(f))),
    (dw.Binomial(3, "probit"), 0, lambda f: 3 * special.log_ndtr(-f)),
    (dw.Binomial(1, "probit"), 1, special.log_ndtr),
    (dw.Censored(lower=0.5), 0.1, lambda f: np.where(f < 0.5, 0, -np.inf)),
    (dw.Censored(upper=0.5), 0.5, lambda f: np.where(f > 0.5, 0, -np.inf)),
]


@pytest.mark.parametrize(("family", "value", "log_density"), CASES, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1.0), (-3.0, 0.2), (2.0, 6.0)])
def test_the_tilted_moments_are_those_of_a_fine_grid(family, value, log_density, mean, sd):
    latent = 0.5 + (np.arange(-60_000, 60_000) + 0.5) / 1500
    logs = log_density(latent) + stats.norm.logpdf(latent, mean, sd)
    weights = special.softmax(logs)
    centre = weights @ latent
    spread = np.sqrt(weights @ (latent - centre) ** 2)
    found = family.tilted(np.array([1.0 * value]), (np.array([mean]), np.array([sd**2])))
    assert found.log_mass == pytest.approx(special.logsumexp(logs) - np.log(1500), abs=2e-3)
    assert found.mean == pytest.approx(centre, abs=3e-3 * spread)
    assert np.sqrt(found.variance) == pytest.approx(spread, rel=5e-3)


def test_scores_of_counts_are_those_of_the_poisson_lognormal_distribution():
    counts, truth = np.arange(200), 7

    def density(latent):
        return stats.poisson.pmf(counts, 3 * np.exp(latent)) * stats.norm.pdf(latent, 0.5, 0.4)

    chances = integrate.quad_vec(density, -4, 5)[0]
    ones = np.ones(400)
    response = FamilyResponse(family=dw.Poisson(3))
    predicted = Marginals(0.5 * ones, 0.4 * ones, response.output())
    scores = response.score_terms(truth * ones, predicted, 0.95, predicted.moments()[0])
    assert scores["log_score"] == pytest.approx(-np.log(chances[truth]), abs=1e-5)
    assert scores["mae"] == pytest.approx(abs(truth - counts @ chances), abs=1e-5)
    crps = np.sum((np.cumsum(chances) - (counts >= truth)) ** 2)
    assert abs(scores["crps"].mean() - crps) < 4 * scores["crps"].std() / 20 + crps / 400


def test_a_censored_log_score_has_the_transforms_jacobian():
    points = dw.Points([[0.0], [1.0], [2.0], [3.0], [5.0]], [0.0, 2.0, 0.5, 0.0, 3.0])
    found = dw.predict(
        points,
        dw.Exponential(2.0, 1.0),
        at=[[4.0], [6.0]],
        family=dw.Censored(0.2),
        transform="log",
    )
    first, second = map(
        stats.lognorm, found.marginals.spread, [0, 0], np.exp(found.marginals.centre)
    )
    scores = found.score([0.0, 1.5])
    assert scores["log_score"] == pytest.approx(-(first.logcdf(0.2) + second.logpdf(1.5)) / 2)
    assert scores["brier"] == pytest.approx((first.sf(0.2) ** 2 + second.cdf(0.2) ** 2) / 2)
    assert found.draws.min() >= 0.2


LINE = np.arange(8.0)[:, None]
AMOUNTS = np.array([0.0, 0.4, 0.0, 0.0, 1.3, 0.001, 0.0, 0.9])


def latent_means(values, limit, **options):
    points, kernel = dw.Points(LINE, values), dw.Exponential(2.0, 1.0)
    family = dw.Censored(limit)
    return dw.predict(points, kernel, at=LINE + 0.5, family=family, target="latent", **options).mean


@pytest.mark.parametrize(("limit", "transform"), [(0.1, None), (1.1, "log"), (2731.6, None)])
def test_a_limit_is_met_by_its_value_in_single_precision(limit, transform):
    values = limit + AMOUNTS
    assert float(np.float32(limit)) > limit
    expected = latent_means(values, limit, transform=transform)
    rounded = latent_means(values.astype(np.float32), limit, transform=transform)
    np.testing.assert_allclose(rounded, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*marks a missing cell")
def test_exact_values_far_from_zero_are_not_censored():
    shifted = latent_means(1e7 + AMOUNTS, 1e7) - 1e7
    np.testing.assert_allclose(shifted, latent_means(AMOUNTS, 0), atol=1e-6)


def test_a_constant_limit_holds_beside_one_that_varies():
    points, kernel = dw.Points(LINE, AMOUNTS), dw.Exponential(2.0, 1.0)
    both, lower = (
        dw.predict(points, kernel, at=LINE + 0.5, family=dw.Censored(0, upper))
        for upper in (50 + LINE[:, 0], None)
    )
    assert both.draws.min() == 0
    np.testing.assert_allclose(both.mean, lower.mean)


def test_expected_counts_have_each_cells_own_exposure():
    exposure, kernel = np.linspace(50, 120, 8), dw.Exponential(2.0, 1.0)
    counts = np.where(LINE[:, 0] == 3, np.nan, 2 * exposure)
    rates = dw.predict(counts, kernel, family=dw.Poisson(exposure))
    np.testing.assert_allclose(rates.expected, exposure * rates.mean)
    np.testing.assert_allclose(rates.expected[counts > 0], counts[counts > 0], rtol=0.01)


def test_covariates_at_the_targets_need_targets():
    with pytest.raises(ValueError, match="there is no `at`"):
        dw.predict(AMOUNTS, dw.Exponential(2.0, 1.0), trend=LINE, trend_at=LINE)


XY = np.random.default_rng(0).random((12, 2))
PRESENT = 1.0 * (XY[:, 0] > 0.5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (PRESENT - 1, {"family": dw.Poisson()}, "negative: . of 12"),
        (PRESENT / 2, {"family": dw.Poisson()}, "not whole numbers.*exposure"),
        (PRESENT * 3, {"family": dw.Binomial(2)}, "more successes than trials"),
        (PRESENT * 0, {"family": dw.Poisson()}, "all zero"),
        (PRESENT * 0 + 1, {"family": dw.Binomial()}, "all successes"),
        (PRESENT, {"family": dw.Censored(2)}, "all censored"),
        (PRESENT, {"family": dw.Poisson(PRESENT)}, "exposure. is missing or not positive"),
        (PRESENT, {"family": dw.Binomial(np.ones(5))}, "one value for each point"),
        (PRESENT, {"family": dw.Censored(1, 0)}, "not below"),
        (PRESENT, {"family": dw.Binomial(), "trend": {"east": XY[:, 0]}}, "separates"),
        (PRESENT, {"family": dw.Binomial(), "trend": 1}, "separates"),
        (PRESENT, {"family": dw.Poisson(), "trend": {"land": PRESENT}}, "separates"),
        (PRESENT, {"family": dw.Poisson(), "transform": 0.5}, "own log link"),
        (PRESENT, {"family": dw.Censored(0), "transform": "log"}, "censored at 0"),
        (PRESENT, {"family": dw.Poisson(), "adjustment": "C1"}, "takes no adjustment"),
        (PRESENT, {"family": dw.Poisson(), "taper": "hann"}, "takes no taper"),
        (PRESENT, {"family": dw.Poisson}, "family is dwjax.Poisson"),
    ],
)
def test_impossible_data_are_refused(values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dw.infer(dw.Points(XY, values), dw.Exponential(), **options)
