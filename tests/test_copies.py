"""Data, kernels, likelihoods and results survive `pickle`, `copy` and `deepcopy`."""

import copy
import pickle
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest

import dwjax as dw
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
TESTS = Path(__file__).parent


@cache
def saved(name):
    return dw.load(TESTS / "io" / "saved" / f"{name}.nc")


def data_of(name):
    return saved(f"format_3/{name}").fit.likelihood.field


def copies(thing):
    return pickle.loads(pickle.dumps(thing)), copy.copy(thing), copy.deepcopy(thing)


@pytest.mark.parametrize(
    "name", ["format_1/auto", "format_3/auto", "format_3/C2", "format_3/fields", "format_3/points"]
)
def test_a_posterior_with_its_adjustment_fit_likelihood_and_data(name):
    def parts(posterior):
        fit = posterior.fit
        return posterior, posterior.adjustment, fit, fit.likelihood, fit.likelihood.field

    original = saved(name)
    for part in parts(original):
        assert [repr(each) for each in copies(part)] == [repr(part)] * 3
    for posterior in copies(original):
        fit = posterior.fit
        np.testing.assert_equal(posterior.draws, original.draws)
        assert fit.likelihood.log_prob(fit.kernel) == pytest.approx(original.fit.log_likelihood)
        assert posterior.adjustment.log_prob(fit.params) == original.adjustment.log_prob(fit.params)
        assert fit.likelihood.field.to_xarray().identical(original.fit.likelihood.field.to_xarray())


@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Whittle, dw.Vecchia, dw.Gaussian])
def test_a_likelihood_keeps_its_precision_in_a_process_that_has_not_enabled_float64(kind):
    likelihood = kind(cases.field())
    pickled = pickle.dumps(likelihood)
    with jax.enable_x64(False):
        unpickled = pickle.loads(pickled)
    assert jax.tree.structure(unpickled) == jax.tree.structure(likelihood)
    for found, wanted in zip(*map(jax.tree.leaves, (unpickled, likelihood)), strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize(
    "kernel",
    [
        dw.Anisotropic(dw.Matern(nu=1.5)) + dw.Nugget(),
        dw.Anisotropic(dw.RationalQuadratic(), angle=0) * dw.SquaredExponential(sigma=1.0),
        dw.Coregional(dw.Advected(dw.Exponential())),
        dw.MultivariateMatern(),
        dw.Gneiting(),
    ],
)
def test_a_kernel(kernel):
    assert all(each == kernel for each in copies(kernel))


def predicted(name):
    return dw.predict(data_of(name), saved(f"format_3/{name}").kernel, num_draws=2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dw.predict(cases.field(), dw.Exponential(**cases.TRUTH)),
        pytest.param(lambda: predicted("fields"), marks=pytest.mark.slow),
        pytest.param(lambda: dw.fill(cases.field()), marks=pytest.mark.slow),
    ],
    ids=["Prediction", "Predictions", "fill"],
)
def test_a_prediction(make):
    original = make()
    for each in copies(original):
        assert each.to_xarray().identical(original.to_xarray())
        assert repr(each) == repr(original)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dw.Calibration.load(TESTS / "inference" / "studies" / "format_2.jsonl"),
        lambda: dw.cross_validate(cases.field(), {"a": dw.Exponential()}),
        lambda: dw.goodness_of_fit(cases.fit(), num_simulations=49),
    ],
    ids=["Calibration", "CrossValidation", "GoodnessOfFit"],
)
def test_a_check(make):
    original = make()
    assert [repr(each) for each in copies(original)] == [repr(original)] * 3


def test_a_summary_keeps_its_table():
    summary = saved("format_3/auto").summary()
    assert [(each, each.table) for each in copies(summary)] == [(summary, summary.table)] * 3
