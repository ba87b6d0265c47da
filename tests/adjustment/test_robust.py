import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax.likelihoods.base import expand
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


def test_it_is_sampled_and_saved_under_its_own_name(tmp_path):
    posterior = dw.infer(cases.field(), dw.Exponential(), adjustment="robust")
    posterior.save(tmp_path / "posterior.nc")
    loaded = dw.load(tmp_path / "posterior.nc")
    assert loaded.adjustment.method == "robust"
    assert loaded.summary() == posterior.summary()
