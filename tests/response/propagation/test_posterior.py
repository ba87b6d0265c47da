"""Posteriors with a family, and the steps that follow them."""

import json
import pickle
from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import dwjax as dw
from dwjax.cli import main
from tests import cases

COUNT = 80
XY = 10 * np.random.default_rng(0).random((COUNT, 2))
DISTANCES = np.linalg.norm(XY[:, None] - XY, axis=-1)
COVARIATE = np.random.default_rng(1).normal(size=COUNT)
EXPOSURE = np.linspace(200, 400, COUNT)
PRIOR = {"rho": dist.LogNormal(1.0, 0.7), "sigma": dist.LogNormal(-0.5, 0.5)}
OPTIONS = {"trend": {"soil": COVARIATE}, "num_chains": 2}


@cache
def counts():
    generator = np.random.default_rng(2)
    latent = 0.6 * np.linalg.cholesky(np.exp(-DISTANCES / 3)) @ generator.normal(size=COUNT)
    return dw.Points(XY, generator.poisson(EXPOSURE * np.exp(latent + 0.3 * COVARIATE)))


@cache
def posterior():
    return dw.infer(counts(), dw.Exponential(), PRIOR, family=dw.Poisson(EXPOSURE), **OPTIONS)


def test_large_counts_give_the_dense_posterior_of_their_logs():
    """The log of a count of hundreds is normal, with a variance of one over the count."""
    values, noise = np.log(counts().values / EXPOSURE), np.diag(1 / counts().values)
    columns, rows = np.column_stack([np.ones(COUNT), COVARIATE]), []
    for log_rho in np.linspace(-1, 4, 30):
        for log_sigma in np.linspace(-1.6, 1, 45):
            matrix = np.exp(2 * log_sigma - DISTANCES / np.exp(log_rho)) + noise
            solved = np.linalg.solve(matrix, np.column_stack([columns, values]))
            covariance = np.linalg.inv(columns.T @ solved[:, :2])
            beta = covariance @ columns.T @ solved[:, 2]
            deviance = (values - columns @ beta) @ solved[:, 2] + np.linalg.slogdet(matrix)[1]
            deviance += ((log_rho - 1) / 0.7) ** 2 + ((log_sigma + 0.5) / 0.5) ** 2
            log_density = (np.linalg.slogdet(covariance)[1] - deviance) / 2
            rows.append([log_density, log_rho, log_sigma, *beta, 0, 0, *covariance.diagonal()])
    rows = np.array(rows)
    weights = special.softmax(rows[:, 0])
    means = weights @ rows[:, 1:5]
    sds = np.sqrt(weights @ ((rows[:, 1:5] - means) ** 2 + rows[:, 5:]))

    logs = [np.log(posterior().draws[name]) for name in ("rho", "sigma")]
    found = np.array([*((x.mean(), x.std()) for x in logs), *posterior().coefficients.values()])
    error = 4 / np.sqrt(min(posterior().ess.values()))
    assert np.abs((found[:, 0] - means) / sds).max() < error
    assert found[:, 1] == pytest.approx(sds, rel=error)


def test_a_saved_posterior_keeps_its_family(tmp_path):
    posterior().save(tmp_path / "counts.nc")
    options = {"at": XY[:5] + 0.1, "trend_at": {"soil": COVARIATE[:5]}, "num_draws": 0}
    expected = dw.predict(counts(), posterior(), **options)
    for copy in (dw.load(tmp_path / "counts.nc"), pickle.loads(pickle.dumps(posterior()))):
        assert str(copy.summary()) == str(posterior().summary())
        assert np.array_equal(copy.family.exposure, EXPOSURE)
        assert dw.predict(copy.fit.data, copy, **options).mean == pytest.approx(expected.mean)
    with pytest.raises(ValueError, match="needs the `exposure` of the true values"):
        expected.score(np.ones(5))
    truth = np.round(300 * expected.mean)
    assert expected.score(truth, family=dw.Poisson(300))["mae"] <= 0.5


def test_a_file_of_format_5_opens_with_its_family():
    saved = dw.load(cases.SAVED / "format_5" / "counts.nc")
    assert isinstance(saved.family, dw.Poisson)
    assert np.array_equal(saved.family.exposure, EXPOSURE)
    assert saved.coefficients["soil"] == pytest.approx((0.3413, 0.03711), rel=1e-3)
    found = dw.predict(saved.fit.data, saved, at=XY[:5], trend_at={"soil": COVARIATE[:5]})
    counted = saved.fit.data.values[:5]
    assert np.all(np.abs(found.mean * EXPOSURE[:5] - counted) < 2 * np.sqrt(counted))


@pytest.mark.parametrize(
    "step", [dw.adjust, dw.sample, dw.residual_spectrum, dw.goodness_of_fit, dw.plot.variogram]
)
def test_steps_for_gaussian_values_refuse_the_fit(step):
    with pytest.raises(ValueError, match="has a family"):
        step(posterior().fit)


def test_predict_refuses_another_family_or_other_places():
    with pytest.raises(ValueError, match="was fitted with Poisson"):
        dw.predict(counts(), posterior(), at=XY, family=dw.Binomial(1000))
    with pytest.raises(ValueError, match="belongs to other places"):
        dw.predict(dw.Points(XY[::-1], counts().values[::-1]), posterior(), at=XY)


def test_cross_validation_prefers_the_kernel_that_made_the_counts():
    kernels = {"white": dw.Exponential(0.01, 0.6), "right": dw.Exponential(3.0, 0.6)}
    found = dw.cross_validate(
        counts(), kernels, family=dw.Poisson(EXPOSURE), trend=OPTIONS["trend"]
    )
    assert found.best == "right"
    assert "log score over the best" in found.summary()


def test_a_study_belongs_to_its_family(tmp_path):
    arguments = dw.Exponential(), counts(), PRIOR
    options = OPTIONS | {"num_replicates": 1, "path": tmp_path / "study.jsonl"}
    study = dw.calibrate(*arguments, family=dw.Poisson(EXPOSURE), **options)
    assert not any(study.failures.values())
    for other in (dw.Poisson(EXPOSURE + 1), None):
        with pytest.raises(ValueError, match=r"different study.*family"):
            dw.calibrate(*arguments, family=other, **options)


def test_the_command_line_reads_the_exposure_from_a_column(tmp_path, capsys):
    table = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "n": counts().values, "hours": EXPOSURE})
    table.to_csv(tmp_path / "counts.csv", index=False)
    command = ["infer", str(tmp_path / "counts.csv"), "--points", "--variable", "n", "--quiet"]
    command += ["--coordinates", "x,y", "--kernel", "exponential", "--chains", "2", "--json"]
    command += ["--prior", "rho=lognormal(1, 0.7)", "--prior", "sigma=lognormal(-0.5, 0.5)"]
    assert main([*command, "--family", "poisson(exposure=hours)"]) == 0
    constant = json.loads(capsys.readouterr().out)["coefficients"]["(constant)"]
    assert constant["lower"] < 0 < constant["upper"] < 2  # the counts' own logs are near 6
    assert main([*command, "--family", "poisson(hours=2)"]) != 0
    assert "poisson takes exposure" in capsys.readouterr().err


@pytest.mark.slow
def test_a_few_presences_leave_the_prior_almost_as_it_was():
    """They cannot tell a nugget from their own scatter, so its likelihood has no maximum."""
    generator = np.random.default_rng(1)
    points = dw.Points(np.repeat(XY[:12], 2, axis=0), generator.random(24) < 0.4)
    prior = PRIOR | {"nugget": dist.LogNormal(-2.0, 0.5)}
    found = dw.infer(points, dw.Exponential() + dw.Nugget(), prior, family=dw.Binomial())
    for name, own in prior.items():
        logs = np.log(found.draws[name])
        assert abs(logs.mean() - own.loc) < 0.3 * own.scale
        assert logs.std() == pytest.approx(own.scale, rel=0.15)
