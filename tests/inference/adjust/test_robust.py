import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.inference.adjust.quasi.profiles import Profiler, sensitivity
from dwjax.spatial.likelihood import expand
from tests import cases


def fitted(values):
    return dw.fit(dw.DebiasedWhittle(values, prewhiten=True), dw.Exponential())


def test_the_local_terms_add_up_to_the_score():
    fit = fitted(cases.field())
    terms, (scoring, forms) = (
        fit.likelihood.terms,
        expand(fit.likelihood.terms, fit.space, fit.vector + 0.1),
    )
    constant = np.sum(np.asarray(terms.counts)[None] * forms.slopes, axis=(1, 2, 3)) / 2
    local = jax.jit(type(terms).local_scores)(terms, forms, cases.field().values)
    np.testing.assert_allclose(local.sum((1, 2)) - constant, scoring.score, rtol=1e-6)


def test_on_gaussian_fields_j_is_never_less_than_the_models_and_hardly_more():
    ratios = []
    for key in range(10):
        fit = fitted(cases.field(key))
        modelled, robust = (
            dw.adjust(fit, method).score_covariance for method in ("auto", "robust")
        )
        ratios.append(np.linalg.eigvals(np.linalg.solve(modelled, robust)).real)
    assert np.min(ratios) > 1 - 1e-9
    assert np.sqrt(np.mean(ratios)) < 1.15


def test_it_finds_the_variance_that_heavy_tails_add():
    """For independent values of known correlation, Var log σ̂ is (kurtosis - 1) / 4n."""
    values = np.random.default_rng(0).laplace(size=(20, 4000))
    variances = [
        [
            dw.adjust(dw.fit(dw.DebiasedWhittle(x), dw.Exponential(rho=0.1)), method).covariance[
                0, 0
            ]
            for method in ("auto", "robust")
        ]
        for x in values
    ]
    modelled, robust = np.transpose(variances) * 4 * 4000
    assert modelled.mean() == pytest.approx(2, rel=0.05)
    # Widened as by Student's t on about twenty blocks.
    assert 4 * robust.std() / np.sqrt(len(robust)) > abs(robust.mean() - 5 * 1.15)
    assert robust.mean() > 2 * modelled.mean()


def test_the_excess_shrinks_with_the_models_variance_but_does_not_grow_with_it():
    fit = fitted(cases.field())
    scoring, search = expand(fit.likelihood.terms, fit.space, fit.vector)[0], fit.search
    information = np.asarray(scoring.information)
    profiler = Profiler(
        fit, search._replace(start=fit.vector), scoring, 4 * information, sensitivity, information
    )
    knots, excess = profiler.knots(0), 3 * fit.covariance[0, 0]
    assert knots[0].point[0] < 0 < knots[-1].point[0]
    for knot in knots:
        there = expand(fit.likelihood.terms, fit.space, fit.vector + knot.point).scoring
        # The profiles add a precision of 0.1, to keep a step along a plateau finite.
        modelled = np.linalg.inv(there.information + 0.1 * np.eye(2))[0, 0]
        expected = modelled + min(excess, 3 * modelled)
        assert knot.root[0, 0] ** 2 == pytest.approx(expected, rel=0.02)


def test_one_wild_patch_widens_the_interval_by_a_bounded_factor():
    """A sum that is all in one block is one standard error from zero, and never 1.96 or more."""
    values = np.random.default_rng(0).normal(size=4000)
    values[2000:2010] *= 1000
    fit = dw.fit(dw.DebiasedWhittle(values), dw.Exponential(rho=0.1))
    # The standard error of log σ̂ is half the patch's share of the sum of squares, which is all.
    half_width = 1.96 * np.sqrt(dw.adjust(fit, "robust").covariance[0, 0])
    assert 0.5 < half_width < 1.96 * 0.5


def test_it_is_sampled_and_saved_under_its_own_name(tmp_path):
    posterior = dw.infer(cases.field(), dw.Exponential(), adjustment="robust")
    posterior.save(tmp_path / "posterior.nc")
    loaded = dw.load(tmp_path / "posterior.nc")
    assert loaded.adjustment.method == "robust"
    assert loaded.summary() == posterior.summary()
