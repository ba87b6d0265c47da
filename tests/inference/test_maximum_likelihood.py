"""Searches that meet a bound end soon, and in the right place."""

import numpy as np
import pytest

import dwjax as dw
from dwjax.inference import optimize
from dwjax.inference.optimize import Search, maximize
from dwjax.spatial import likelihood as base
from dwjax.spatial.likelihood import Scoring
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
NOISY = dw.Exponential() + dw.Nugget()


def counted_fit(values, monkeypatch, **options):
    calls, expand = [], base.expand
    with monkeypatch.context() as patch:
        patch.setattr(base, "expand", lambda *given: calls.append(None) or expand(*given))
        return dw.fit(dw.DebiasedWhittle(values, trend=None), NOISY, **options), len(calls)


def test_a_ridge_is_followed_up_to_a_bound():
    """The ridge y = x / 2 rises to x = 9, and the search ends at x = 1.3."""
    information = 1e5 * np.outer([-0.5, 1], [-0.5, 1]) + np.diag([1.0, 0])

    steps = []

    def scoring_at(vector):
        steps.append(tuple(np.asarray(vector)))
        gap = np.array([9.0, 4.5]) - vector
        return Scoring(-gap @ information @ gap / 2, information @ gap, information)

    search = Search(np.zeros(2), np.full(2, -9.0), np.array([1.3, 9.0]))
    optimum = maximize(scoring_at, search)
    assert optimum.converged
    np.testing.assert_allclose(optimum.vector, [1.3, 0.65], atol=1e-6)
    assert len(set(steps)) <= 5


def test_a_nugget_jumps_to_zero(monkeypatch):
    values = dw.simulate(dw.Matern(3.0, 1.5, 0.6), cases.grid(), key=0)
    jumped, few = counted_fit(values, monkeypatch)
    monkeypatch.setattr(optimize, "_MOST_JUMPS", 0)
    crept, many = counted_fit(values, monkeypatch)
    assert jumped.at_boundary == crept.at_boundary == ("nugget",)
    assert jumped.log_likelihood == pytest.approx(crept.log_likelihood, abs=1e-6)
    assert few < many / 2


def test_a_nugget_that_starts_near_zero_is_lifted(monkeypatch):
    values = dw.simulate(dw.Exponential(**cases.TRUTH) + dw.Nugget(0.5), cases.grid(), key=0)
    usual, _ = counted_fit(values, monkeypatch)
    lifted, count = counted_fit(values, monkeypatch, init={"nugget": 1e-10})
    np.testing.assert_allclose(lifted.vector, usual.vector, atol=1e-4)
    assert count < np.log(usual.params["nugget"] / 1e-10)
