"""Prediction and inference with a transform, against kriging of the transformed values."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import dwjax as dw
from dwjax.response.transforms import Transform
from tests import cases
from tests.maps.dense import covariance_matrix, gappy_field, krige

KERNEL = dw.Exponential(4.0, 0.8) + dw.Nugget(0.05)
LOGS = gappy_field(2).with_values(gappy_field(2).values - 10)
FIELD, GAPS = LOGS.with_values(np.exp(LOGS.values)), ~LOGS.mask


@cache
def lognormal_kriging():
    mean, covariance = krige(LOGS, covariance_matrix(KERNEL, LOGS.grid), 0)
    gaps = GAPS.ravel()
    return stats.lognorm(np.sqrt(covariance.diagonal()[gaps]), scale=np.exp(mean[gaps]))


@cache
def posterior():
    field = cases.field().with_values(np.exp(cases.field().values))
    return field, dw.infer(field, dw.Exponential(), cases.prior(), transform="log")


def test_a_log_gives_lognormal_kriging():
    found, exact = dw.predict(FIELD, KERNEL, transform="log"), lognormal_kriging()
    pairs = [
        (found.mean, exact.mean()),
        (found.sd, exact.std()),
        (found.quantile(0.9), exact.ppf(0.9)),
        (found.exceedance(1.5), exact.sf(1.5)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours[GAPS], theirs, rtol=1e-6)
    np.testing.assert_allclose(found.draws, np.exp(dw.predict(LOGS, KERNEL).draws), rtol=1e-6)
    assert (str(found.transform), found.field) == ("log", FIELD)


@pytest.mark.parametrize("transform", [None, "log", 0.3, -0.5, "logit"])
def test_observed_cells_keep_their_exact_values(transform):
    field = LOGS.with_values(special.expit(LOGS.values))
    kernel = dw.Exponential(4.0, 0.2)
    found, values = dw.predict(field, kernel, transform=transform), field.values[~GAPS]
    for each in (found.mean, *found.draws, *found.quantile([0.1, 0.9])):
        assert (each[~GAPS] == values).all()
    assert (found.sd[~GAPS] == 0).all()
    assert (found.exceedance(values[0])[~GAPS] == (values > values[0])).all()


def test_scores_are_those_of_the_back_transformed_distribution():
    found, exact = dw.predict(FIELD, KERNEL, transform="log"), lognormal_kriging()
    truth, (s, m) = np.full(GAPS.shape, 2.0), (exact.args[0], np.log(exact.median()))
    t = (np.log(2) - m) / s
    tail = stats.norm.cdf(t - s) + stats.norm.cdf(s / 2**0.5) - 1
    crps = 2 * (2 * stats.norm.cdf(t) - 1) - 2 * exact.mean() * tail
    scores = found.score(truth, 0.8)
    assert scores["crps"] == pytest.approx(crps.mean())
    assert scores["mae"] == pytest.approx(np.abs(2 - exact.mean()).mean())
    assert scores["coverage"] == pytest.approx(np.mean(np.abs(t) < stats.norm.ppf(0.9)))


def test_known_errors_are_carried_over_by_the_delta_method():
    found = dw.predict(FIELD.with_errors(0.4 * FIELD.values), KERNEL, transform="log")
    logs = dw.predict(LOGS.with_errors(0.4), KERNEL)
    np.testing.assert_allclose(found.mean, np.exp(logs.mean + logs.sd**2 / 2), rtol=1e-6)
    # Twice the root of a zero that is good to 0.09 is good to 0.6.
    roots = Transform("power", 0.5).errors(np.array([0.0, 4.0]), np.array([0.09, 0.2]))
    np.testing.assert_allclose(roots, [0.6, 0.1])


def test_each_of_several_variables_has_its_own_transform():
    kernel = dw.Coregional(dw.Exponential(4.0), (0.5, 0.8), 0.5)
    other = np.flip(LOGS.values)
    plain = dw.predict(dw.Fields({"a": other, "b": LOGS.values}), kernel)
    fields = dw.Fields({"a": other, "b": FIELD.values})
    found = dw.predict(fields, kernel, transform={"b": "log", "a": None})
    np.testing.assert_allclose(found["a"].mean, plain["a"].mean, atol=1e-6)
    expected = np.exp(plain["b"].mean + plain["b"].sd ** 2 / 2)
    np.testing.assert_allclose(found["b"].mean, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="Variable 'a': The transform"):
        dw.predict(fields, kernel, transform="log")


def test_a_mean_that_rests_on_an_unseen_tail_is_reported():
    with pytest.warns(dw.DwjaxWarning, match="above the largest observed value"):
        found = dw.predict(FIELD, dw.Exponential(1.0, 2.0), transform="log")
    assert "median" in found.warnings[0]


@pytest.mark.parametrize(
    ("shift", "transform", "message"),
    [
        (-np.nanmin(FIELD.values), "log", r"above 0, and 1 of the 14\d cells .* `transform=0.5`"),
        (-100, 0.5, "0 or more, .* Add a constant"),
        (0, "logit", "strictly between 0 and 1, .* dividing percentages"),
        (0, "sqrt", "or a Box-Cox power"),
        (0, True, "or a Box-Cox power"),
        (0, "auto", "Only `fill` chooses"),
        (1e6, -3, "rounding error"),
    ],
)
def test_a_transform_that_does_not_suit(shift, transform, message):
    with pytest.raises(ValueError, match=message):
        dw.predict(FIELD.values + shift, KERNEL, transform=transform)


@pytest.mark.filterwarnings("ignore:.*largest observed value")
def test_a_posterior_remembers_its_transform(tmp_path):
    field, original = posterior()
    np.testing.assert_allclose(original.fit.likelihood.field.values, cases.field().values, 0, 1e-12)
    original.save(tmp_path / "saved.nc")
    expected = dw.predict(field, original)
    for each in (dw.load(tmp_path / "saved.nc"), pickle.loads(pickle.dumps(original))):
        assert repr(each) == repr(original)
        np.testing.assert_array_equal(each.fit.data.values, field.values)
        for data in (field, each.fit.likelihood.field):
            np.testing.assert_array_equal(dw.predict(data, each).mean, expected.mean)
    assert str(dw.predict(field, original.fit, transform=0).transform) == "log"
    with pytest.raises(ValueError, match=r"another transform \(log\)"):
        dw.predict(field, original, transform=0.5)
    with pytest.raises(ValueError, match="Pass `transform` to `infer`"):
        dw.predict(cases.field(), cases.fit(), transform="log")


def test_a_file_of_format_5_keeps_its_transform_its_errors_and_its_units():
    saved = dw.load(cases.SAVED / "format_5" / "points.nc")
    fit, data = saved.fit, saved.fit.data
    assert (data.values[0], data.errors[0], data.labels.units) == (37.29, 3.73, "mg/kg")
    assert fit.likelihood.log_prob(fit.kernel) == pytest.approx(-34.367331)
    assert "transform   log" in repr(saved)
    assert "mg/kg" not in repr(saved)  # sigma is on the log scale


@pytest.mark.filterwarnings("ignore:.*largest observed value")
def test_the_mean_over_unlike_kernels_is_the_average_of_their_lognormal_means():
    field, fitted = posterior()
    sigmas = np.array([[0.3, 0.5, 3.0]])
    wide = replace(fitted, draws={"rho": np.full((1, 3), 3.0), "sigma": sigmas})
    each = [dw.predict(field, dw.Exponential(3.0, s), transform="log") for s in sigmas[0].tolist()]
    found = dw.predict(field, wide)
    np.testing.assert_allclose(found.mean, np.mean([own.mean for own in each], 0), rtol=2e-3)
    squares = np.mean([own.mean**2 + own.sd**2 for own in each], 0)
    np.testing.assert_allclose(found.mean**2 + found.sd**2, squares, rtol=4e-3)


def test_cross_validation_compares_transforms_on_the_scale_of_the_data():
    kernels = dict.fromkeys(["plain", "logs"], dw.Exponential())
    found = dw.cross_validate(posterior()[0], kernels, transform={"logs": "log"})
    gap, error = found.behind["plain"]
    assert found.best == "logs"
    assert gap > 2 * error
    with pytest.raises(ValueError, match="has an entry for 'log'"):
        dw.cross_validate(FIELD, kernels, transform={"log": "log"})
