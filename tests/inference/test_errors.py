"""The choice of likelihood, the checks and `fill`, for values with known errors."""

import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.checks import variogram
from dwjax.inference.checks.checks import each_variable, outlier_warnings
from dwjax.inference.infer import Pipeline
from dwjax.maps.fill.blend import HeldOutForecasts, fit_blend
from tests import cases

KERNEL = dw.Exponential(**cases.TRUTH)


def noisy(errors):
    """The shared field, measured with errors of these sds."""
    field = cases.field().with_errors(errors)
    noise = np.random.default_rng(1).normal(size=cases.SHAPE)
    return field.with_values(field.values + field.errors * noise)


def spanning(least, most):
    return least * (most / least) ** np.random.default_rng(0).random(cases.SHAPE)


@pytest.mark.parametrize(
    ("errors", "expected"),
    [(3.0, "whittle"), (spanning(0.01, 0.1), "whittle"), (spanning(0.5, 5), "vecchia")],
    ids=["large and equal", "small and unequal", "large and unequal"],
)
def test_only_errors_that_are_both_large_and_unequal_call_for_vecchia(errors, expected):
    assert Pipeline(dw.Exponential(), None).likelihood_for(noisy(errors), "auto") == expected


def test_a_large_error_is_no_outlier_but_a_wild_precise_value_is():
    errors = np.full(cases.SHAPE, 0.1)
    errors[30, 30], errors[35, 20] = 14, 1e4
    values = np.array(cases.field().values)
    values[30, 30], values[35, 20] = 40, 1e4
    assert not outlier_warnings(dw.Field(values, errors=errors), 0, KERNEL)
    values[25, 40] = 40
    [message] = outlier_warnings(dw.Field(values, errors=errors), 0, KERNEL)
    assert message.startswith("The cell at (25, 40) is outlying")


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_an_outlier_among_skewed_values_with_errors_is_found_in_any_unit(unit):
    values = np.exp(0.6 * np.array(cases.field().values) / cases.TRUTH["sigma"])
    errors = spanning(0.01, 0.02)
    values[25, 40], errors[25, 40] = 100, 0.1
    [message] = outlier_warnings(dw.Field(unit * values, errors=unit * errors), 0, KERNEL)
    assert message.startswith("The cell at (25, 40) is outlying")


def test_the_variogram_leaves_the_errors_out():
    def at_one_step(field):
        [variable] = each_variable(field, 0)
        options = (variable.data.grid, (0,), 0.1, variable.errors, variable.spread)
        [curve] = variogram.on_grid(variable.residuals, *options)
        return curve.semivariances[0]

    # About 500 pairs carry the weight, and each half square has an sd of about 1.2.
    expected = pytest.approx(at_one_step(cases.field()), abs=4 * 1.2 / 500**0.5)
    assert at_one_step(noisy(spanning(0.1, 10))) == expected


def test_a_blends_sd_is_calibrated_apart_from_the_hidden_values_errors():
    random, count = np.random.default_rng(0), 4000
    known = np.where(np.arange(count) % 2, 1.0, 1e3)
    truth = np.hypot(2, known) * random.normal(size=count)
    forecasts = np.array([[np.zeros(count), np.ones(count), np.ones(count)]])
    blend = fit_blend(
        HeldOutForecasts(truth, np.ones(count), np.arange(count) // 100, forecasts, known), random
    )
    # The 2000 precise values give the variance 4 + 1 to within 5 √(2 / 2000).
    assert blend(forecasts)[1] ** 2 == pytest.approx(4, abs=4 * 5 * (2 / 2000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [250, 1500])
def test_fill_is_nearly_as_good_as_the_true_kernel(count):
    data, truth = noisy(spanning(0.1, 100)).to_points(), cases.field().to_points()
    hidden = np.random.default_rng(2).permutation(len(truth.values)) >= count
    data = data.with_values(np.where(hidden, np.nan, data.values))
    at, values = truth.coordinates[hidden], truth.values[hidden]
    found, best = dw.fill(data, at=at), dw.predict(data, KERNEL, at=at)
    assert found.score(values)["crps"] < 1.1 * best.score(values)["crps"]
    # A third of the values have errors below the field's sd, and the sd is estimated from those.
    assert abs(np.log(found.sd / best.sd).mean()) < 4 / np.sqrt(2 * count / 3)
