"""`fill` on rain and on presence, against the model that made them."""

import re

import numpy as np
import pytest
from scipy.special import ndtr

import dwjax as dw
from tests import cases

KERNEL = dw.Exponential(6.0, 2.0)
LATENT = np.asarray(dw.simulate(KERNEL, dw.Grid(cases.SHAPE), key=0))
MASK = cases.grid().mask & (np.random.default_rng(0).random(cases.SHAPE) > 0.03)


@pytest.mark.slow
def test_a_pile_of_zeros_is_taken_as_censored():
    rain = np.expm1(np.maximum(LATENT, 0) / 2)
    filled = dw.fill(dw.Field(rain, mask=MASK))
    assert "Censored(lower=0.0)" in str(filled.choice)
    assert filled.draws.min() == 0
    assert np.array_equal(filled.mean[MASK], rain[MASK])
    best = dw.predict(dw.Field(np.maximum(LATENT, 0), mask=MASK), KERNEL, family=dw.Censored(0))
    assert np.sqrt(np.mean((filled.exceedance(0) - best.exceedance(0))[~MASK] ** 2)) < 0.05


@pytest.mark.slow
def test_zeros_and_ones_are_taken_as_presence():
    present = np.random.default_rng(1).random(cases.SHAPE) < ndtr(LATENT)
    field = dw.Field(1.0 * present, mask=MASK)
    filled, best = dw.fill(field), dw.predict(field, KERNEL, family=dw.Binomial(link="probit"))
    assert "Binomial" in str(filled.choice)
    assert np.array_equal(filled.mean[MASK], present[MASK])
    assert not filled.sd[MASK].any()
    assert np.sqrt(np.mean((filled.mean - best.mean)[~MASK] ** 2)) < 0.05


@pytest.mark.slow
def test_presence_with_no_gaps_gives_the_smoothed_chances():
    present = 1.0 * (np.random.default_rng(1).random(cases.SHAPE) < ndtr(LATENT))
    filled = dw.fill(present, family=dw.Binomial(link="probit"))
    best = dw.predict(present, KERNEL, family=dw.Binomial(link="probit"))
    assert 0 < filled.mean.min() < filled.mean.max() < 1
    assert np.sqrt(np.mean((filled.mean - best.mean) ** 2)) < 0.05


@pytest.mark.slow
def test_limits_that_vary_put_no_floor_under_the_amounts_below_them():
    amounts = np.exp(LATENT / 2 - 0.5)
    family = dw.Censored(np.random.default_rng(2).choice([1.0, 2.0], cases.SHAPE))
    field = dw.Field(np.maximum(amounts, family.lower), mask=MASK)
    filled, logs = (dw.fill(field, family=family, transform=name) for name in ("auto", "log"))
    assert str(filled.transform) == "log"
    assert np.mean(filled.quantile(0.025)[~MASK] < amounts[~MASK]) > 0.9
    np.testing.assert_allclose(filled.mean, logs.mean, rtol=0.25)


@pytest.mark.parametrize(
    ("values", "named"),
    [(LATENT > 0, r"dwjax\.Binomial\(\)"), (np.maximum(LATENT, 0.25), r"Censored\(lower=0\.25\)")],
)
def test_the_warning_of_a_pile_names_its_family(values, named):
    field = dw.Field(1.0 * values, mask=cases.grid().mask)
    with pytest.warns(dw.DwjaxWarning) as caught:
        dw.infer(field, dw.Exponential(), cases.prior())
    assert any(re.search(named, str(each.message)) for each in caught)
