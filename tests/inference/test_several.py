"""Two variables, from the data to a posterior, a map and a file. All share one grid and kernel."""

import json
from functools import cache

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import dwjax as dw
from dwjax import cli
from dwjax.cli.expressions import parse_kernel
from dwjax.inference.adjust.quasi.profiles import Profiler
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand
from tests import cases, dense_joint

SHAPE = (24, 28)
TRUTH = {"rho": 3.0, "sigma_0": 1.5, "sigma_1": 40.0, "correlation_0_1": -0.9}
KERNEL = dw.Coregional(dw.Exponential())


def kernel_at(params):
    return ParameterSpace(KERNEL).with_params(params)


@cache
def whole():
    return dense_joint.draw(kernel_at(TRUTH), [dw.Grid(SHAPE)] * 2)


@cache
def fields():
    values = np.array(whole().values)
    values[0, 4:13, 5:15] = values[1, 17:21, 19:] = np.nan
    return dw.Fields({"heat": values[0] + 20, "rain": values[1]})


@cache
def posterior():
    return dw.infer(fields(), KERNEL)


@pytest.mark.slow
def test_the_posterior_is_nearly_the_exact_one():
    exact = dw.fit(dw.Gaussian(fields()), KERNEL, init=posterior().fit.params)
    vectors = exact.space.vector_of(posterior().draws).reshape(-1, 4)
    sds = np.sqrt(np.diag(exact.covariance))
    ratios = vectors.std(0) / sds
    assert np.all((ratios > 0.9) & (ratios < 1.6))
    assert np.all(np.abs(vectors.mean(0) - exact.space.unconstrain(TRUTH)) < 4 * vectors.std(0))
    assert posterior().priors["correlation_0_1"] == "Uniform(low=-1, high=1) (default)"


def test_swapping_or_rescaling_the_variables_changes_nothing_else():
    changed = dw.infer(
        dw.Fields({"rain": fields()["rain"].values * 1e6, "heat": fields()["heat"]}), KERNEL
    )
    names = {"sigma_0": ("sigma_1", 1e6), "sigma_1": ("sigma_0", 1)}
    for name, value in changed.fit.params.items():
        old, factor = names.get(name, (name, 1))
        assert value / factor == pytest.approx(posterior().fit.params[old], rel=1e-5)
        # The probes differ, each within its own error in a variance.
        error = np.hypot(changed.adjustment.standard_error, posterior().adjustment.standard_error)
        assert changed.adjustment.widening[name] == pytest.approx(
            posterior().adjustment.widening[old], rel=4 * error / 2
        )


def test_cokriging_from_the_posterior_follows_the_names_and_beats_kriging(tmp_path):
    found = dw.predict(dw.Fields({n: fields()[n] for n in ("rain", "heat")}), posterior())
    truth, gaps = whole().values[0] + 20, ~fields()["heat"].grid.mask
    mean, covariance = dense_joint.cokrige(posterior().kernel, fields(), (0, 0))
    mean, sd = (x.reshape(2, *SHAPE)[0][gaps] for x in (mean, np.sqrt(np.abs(np.diag(covariance)))))
    assert np.abs((found["heat"].mean[gaps] - mean) / sd).max() < 0.2
    assert found["heat"].score(truth)["rmse"] < 0.6 * np.std(truth)
    found.save(tmp_path / "both.tif")
    np.testing.assert_array_equal(
        dw.read(tmp_path / "both.tif", "rain_sd").values, found["rain"].sd
    )
    assert len(dw.plot.prediction(found)) == 8
    plt.close("all")


def test_a_saved_posterior_comes_back_whole(tmp_path):
    posterior().save(tmp_path / "both.nc")
    loaded = dw.load(tmp_path / "both.nc")
    assert loaded.summary() == posterior().summary()
    assert loaded.fit.likelihood.log_prob(loaded.fit.kernel) == pytest.approx(
        loaded.fit.log_likelihood
    )
    np.testing.assert_array_equal(loaded.fit.likelihood.field.values, fields().values)


def test_the_coherence_plot_shows_the_correlation():
    [ax] = dw.plot.coherence(posterior())
    observed, expected = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(expected, posterior().kernel.correlation[0], atol=0.02)
    assert np.median(observed) == pytest.approx(TRUTH["correlation_0_1"], abs=0.05)
    assert len(dw.plot.report(posterior()).axes) == 4 + 4 + 3 + 1
    plt.close("all")


def test_residuals_are_uniform_for_each_variable():
    residuals = dw.residual_spectrum(posterior())
    assert residuals.shape == (2, *SHAPE)
    # A quarter of the frequencies are taken as independent.
    np.testing.assert_allclose(np.nanmean(residuals, (1, 2)), 0.5, atol=4 / np.sqrt(12 * 168))


def test_whittle_field_is_the_same_likelihood_and_draws_stacks():
    kernel, means = kernel_at(TRUTH), np.reshape([20.0, 0.0], (2, 1, 1))
    distribution = dw.WhittleField(kernel, fields().grid, mean=means)
    centred = fields().with_values(fields().values - means)
    expected = dw.DebiasedWhittle(centred, trend=None).log_prob(kernel)
    assert distribution.log_prob(fields()) == pytest.approx(expected)
    draws = distribution.sample(jax.random.key(0), (3,))
    np.testing.assert_array_equal(np.isnan(draws), [~fields().grid.mask] * 3)
    adjusted = dw.WhittleField(kernel, fields().grid, adjustment=posterior().adjustment)
    assert adjusted.log_prob(fields()) == posterior().adjustment.log_prob(TRUTH)


def test_each_variable_has_its_own_covariates():
    height = np.random.default_rng(0).normal(size=SHAPE)
    likelihood = dw.DebiasedWhittle(fields(), trend={"rain": {"height": height}, "heat": 1})
    means, covariance = likelihood.detrended.trend_estimate(kernel_at(TRUTH))
    assert likelihood.detrended.column_names() == [None] * 3 + ["rain: (constant)", "rain: height"]
    seen, cells = fields().grid.mask.ravel(), np.indices(SHAPE).reshape(2, -1).T
    design = dense_joint.block_diag(
        np.c_[np.ones(672), cells], np.c_[np.ones(672), height.ravel()]
    )[seen]
    sigma = dense_joint.covariance(kernel_at(TRUTH), dw.Grid(SHAPE))[seen][:, seen]
    weights = np.linalg.solve(sigma, design).T
    exact = np.linalg.inv(weights @ design)
    np.testing.assert_allclose(
        means[3:], (exact @ weights @ fields().values.ravel()[seen])[3:], 1e-6
    )
    np.testing.assert_allclose(covariance[3:, 3:], exact[3:, 3:], 1e-6)


@pytest.mark.slow
def test_calibrate_takes_a_grid_for_each_variable():
    prior = {name: dist.Uniform(x - 0.01, x + 0.01) for name, x in TRUTH.items()}
    study = dw.calibrate(KERNEL, fields().grid.each, prior, num_replicates=2)
    assert not study.failures["auto"]
    assert np.isfinite(study.ranks["auto"]["correlation_0_1"]).all()


def test_the_command_line_takes_several_variables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)  # it would outlast the test
    fields().save("in.nc")
    line = "infer in.nc --variable heat --variable rain --kernel exponential --json --out post.nc"
    assert cli.main(line.split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["data"]["variables"] == ["heat", "rain"]
    estimates = {name: row["estimate"] for name, row in record["parameters"].items()}
    assert estimates == pytest.approx(posterior().fit.params)
    assert cli.main(["predict", "post.nc", "--out", "out.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["variables"]["heat"]["filled"] == 90
    assert dw.read("out.nc", "heat_mean").grid.mask.all()


def test_kernels_as_text_take_their_sizes_from_the_data():
    three = (None,) * 3
    assert repr(parse_kernel("multivariate_matern + exponential + nugget", 2, 3)) == repr(
        dw.MultivariateMatern(sigmas=three) + dw.Coregional(dw.Exponential(), three) + dw.Nugget()
    )
    assert repr(parse_kernel("advected(gneiting(beta=1))", 2)) == repr(
        dw.Advected(dw.Gneiting(beta=1), (None,))
    )


def test_a_file_of_format_3_keeps_its_variables():
    saved = dw.load(cases.SAVED / "format_3" / "fields.nc")
    likelihood = saved.fit.likelihood
    assert [(n, f.labels.units) for n, f in likelihood.field.items()] == [
        ("heat", "K"),
        ("a/b", "mm"),
    ]
    assert likelihood.log_prob(saved.fit.kernel) == pytest.approx(saved.fit.log_likelihood)
    assert saved.fit.kernel.correlation[0] == pytest.approx(-0.65525990)
    assert saved.adjustment.log_prob(saved.fit.params) == pytest.approx(saved.fit.log_likelihood)
    assert list(saved.coefficients) == ["a/b: (constant)", "a/b: height"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_fill_uses_the_other_variable():
    found, truth = dw.fill(fields()), whole().values[0] + 20
    best = dw.predict(fields(), kernel_at(TRUTH))["heat"]
    assert found["heat"].score(truth)["rmse"] < 1.15 * best.score(truth)["rmse"]
    assert np.median(found["heat"].sd[best.filled] / best.sd[best.filled]) == pytest.approx(
        1, abs=0.25
    )
    assert found["rain"].choice.scores["rmse"] > 10 * found["heat"].choice.scores["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["C2", "robust"])
def test_the_other_adjustments_agree_with_the_probes(method):
    other, probed = dw.adjust(posterior().fit, method), posterior().adjustment
    ratios = np.diag(other.covariance) / np.diag(probed.covariance)
    # Refits also have a variance of higher order, which on this small grid is not negligible.
    np.testing.assert_allclose(
        ratios, 1, atol=4 * np.hypot(other.standard_error, probed.standard_error)
    )


def test_j_is_measured_along_the_profile_of_the_range():
    """With this J its sd is under 20%, across which one variable's J would follow H."""
    measured, fit = [], posterior().fit
    scoring = jax.device_get(expand(fit.likelihood.terms, fit.space, fit.vector).scoring)

    def rough(vector, scoring):
        measured.append(vector[0])
        return scoring.information

    search = fit.search._replace(start=fit.vector)
    Profiler(fit, search, scoring, scoring.information / 2, rough).knots(0)
    assert min(measured) < fit.vector[0] < max(measured)


@pytest.mark.filterwarnings("ignore:.*cost precision:dwjax.DwjaxWarning")
def test_a_few_cells_of_one_variable_are_enough_for_its_correlation_with_another():
    seen = np.random.default_rng(0).random(SHAPE) < 0.1
    sparse = dw.Fields({"heat": np.where(seen, whole().values[0], np.nan), "rain": whole()["b"]})
    fit = dw.fit(dw.DebiasedWhittle(sparse, prewhiten=True), KERNEL)
    exact = dw.fit(dw.Gaussian(sparse), KERNEL, init=TRUTH).covariance[3, 3]
    assert dw.adjust(fit, "C1", interpolate=False).covariance[3, 3] < 2**2 * exact


def test_options_by_position_follow_the_data_when_a_fit_had_another_order():
    swapped = dw.Fields({name: fields()[name] for name in ("rain", "heat")})
    region = np.stack([np.zeros(SHAPE, bool), np.ones(SHAPE, bool)])
    # The heat is near 20, so a mean of zero for it would warn.
    found = dw.predict(swapped, posterior().fit, trend=[None, 0], region=region)
    assert np.isnan(found["rain"].mean).all()
    assert np.isfinite(found["heat"].mean).all()
