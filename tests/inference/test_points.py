"""Every step of the job, on scattered points and on a broken grid."""

import json
from dataclasses import replace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pyproj
import pytest
import xarray as xr

import dwjax as dw
from dwjax.cli import main
from dwjax.kernels.space import ParameterSpace
from tests import cases, dense
from tests import dense_points as exact

TRUTH, COUNT = {"rho": 0.15, "sigma": 1.3}, 500
MODEL = dw.Matern(nu=1.5) + dw.Nugget(0.05)
PRIOR = {"rho": dist.LogNormal(np.log(0.15), 0.5), "sigma": dist.LogNormal(0.0, 0.5)}


@pytest.fixture(scope="module")
def whole():
    places = exact.clustered(COUNT + 200)
    return places, 10 + exact.draw(exact.covariance(places, 0.15, 1.3, 0.05))


@pytest.fixture(scope="module")
def points(whole):
    return dw.Points(whole[0][:COUNT], whole[1][:COUNT])


@pytest.fixture(scope="module")
def posterior(points):
    return dw.infer(points, MODEL, PRIOR)


def test_the_posterior_is_close_to_the_exact_one(points, posterior):
    likelihood = dw.Gaussian(points)

    def log_density(vector):
        kernel = dw.Matern(*jnp.exp(vector), 1.5) + dw.Nugget(0.05)
        return likelihood.log_prob(kernel) - 2 * ((vector - np.log([0.15, 1])) ** 2).sum()

    centre = np.log(list(posterior.fit.params.values()))
    mean, sd = dense.posterior_moments(log_density, centre, posterior.fit.covariance, 5.0, 15)
    draws = np.log([posterior.draws[name].ravel() for name in TRUTH])
    np.testing.assert_array_less(np.abs(draws.mean(1) - mean), 0.3 * sd)
    np.testing.assert_allclose(draws.std(1), sd, rtol=0.15)
    assert "Vecchia" in str(posterior.summary())


def test_a_saved_posterior_predicts_the_same(whole, points, posterior, tmp_path):
    posterior.save(tmp_path / "points.nc")
    loaded, at = dw.load(tmp_path / "points.nc"), whole[0][COUNT:]
    assert str(loaded.summary()) == str(posterior.summary())
    first = dw.predict(points, posterior, at=at)
    second = dw.predict(loaded.fit.likelihood.field, loaded, at=at)
    np.testing.assert_allclose(second.draws, first.draws)
    assert abs(first.score(whole[1][COUNT:])["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)
    first.save(tmp_path / "predicted.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "predicted.nc")["mean"], first.mean)


def test_plots_show_every_point(whole, points, posterior):
    at_points = dw.predict(points, posterior.fit, at=whole[0][COUNT:])
    on_grid = dw.predict(points, posterior.fit, at=dw.Field(np.zeros((10, 20)), 0.05))
    for axes in (dw.plot.field(points), *map(dw.plot.prediction, (at_points, on_grid))):
        assert len(axes[0].collections[0].get_offsets()) == COUNT
        axes[0].figure.canvas.draw()
    dw.plot.report(posterior).canvas.draw()
    plt.close("all")


def test_the_likelihood_is_a_factor_in_a_model(points, posterior):
    likelihood = posterior.fit.likelihood

    def model():
        rho, sigma = (numpyro.sample(name, prior) for name, prior in PRIOR.items())
        numpyro.factor("z", likelihood.log_prob(dw.Matern(rho, sigma, 1.5) + dw.Nugget(0.05)))

    found = numpyro.infer.util.log_density(model, (), {}, TRUTH)[0]
    matrix = exact.covariance(points.coordinates, 0.15, 1.3, 0.05)
    expected = exact.restricted_log_likelihood(matrix, points.values, np.ones((COUNT, 1)))
    expected += sum(prior.log_prob(TRUTH[name]) for name, prior in PRIOR.items())
    assert abs(found - expected) < 0.01 * COUNT


@pytest.mark.parametrize("count", [300, 3200])
def test_simulated_points_have_the_covariance(count):
    places = exact.clustered(count)
    kernel = dw.Matern(0.15, 1.3, 1.5) + dw.Nugget(0.05)
    draws = dw.simulate(kernel, dw.Points(places, np.zeros(count)), key=0, num=40)
    root = np.linalg.cholesky(exact.covariance(places[:300], 0.15, 1.3, 0.05))
    white = np.linalg.solve(root, draws[:, :300].T)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


def test_cross_validation_prefers_the_right_kernel(points):
    wrong = dw.Exponential(rho=0.003) + dw.Nugget(0.05)
    found = dw.cross_validate(points, {"wrong": wrong, "right": MODEL})
    assert found.best == "right"


@pytest.mark.slow
def test_fill_is_nearly_as_good_as_the_true_model(whole, points):
    places, values = whole
    matrix = exact.covariance(places, 0.15, 1.3, 0.05)
    best, _ = exact.kriging(matrix, points.values, np.ones((len(places), 1)))
    scores = dw.fill(points, at=places[COUNT:]).score(values[COUNT:])
    assert scores["rmse"] < 1.1 * np.sqrt(np.mean((best - values[COUNT:]) ** 2))
    assert abs(scores["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)


def test_a_coverage_study_runs_and_resumes(points, tmp_path):
    options = {"path": tmp_path / "study.jsonl", "key": 1}
    first = dw.calibrate(MODEL, points, PRIOR, num_replicates=2, **options)
    second = dw.calibrate(MODEL, points, PRIOR, num_replicates=3, **options)
    np.testing.assert_array_equal(second.ranks["auto"]["rho"][:2], first.ranks["auto"]["rho"])
    assert np.all(np.abs(second.ranks["auto"]["rho"] - 0.5) < 0.5)


@pytest.mark.slow
def test_a_broken_grid_goes_to_vecchia_and_keeps_its_checks(tmp_path):
    grid = dw.Grid((30, 30), mask=np.random.default_rng(0).random((30, 30)) > 0.5)
    field = dw.Field(dw.simulate(dw.Exponential(3.0, 1.0), grid, key=0))
    found = dw.infer(field, dw.Exponential())
    assert "Vecchia's was used" in str(found.summary())
    assert found.taper == "none"
    assert 0.4 < np.nanmean(dw.residual_spectrum(found)) < 0.6
    assert dw.goodness_of_fit(found, num_simulations=49).num_failed == 0
    for method in ("C1", "C2"):
        widening = dw.adjust(found.fit, method, num_simulations=200).widening
        np.testing.assert_allclose(list(widening.values()), 1, atol=0.3)
    found.save(tmp_path / "broken.nc")
    assert np.isfinite(dw.predict(field, dw.load(tmp_path / "broken.nc")).sd).all()
    with pytest.warns(dw.DwjaxWarning, match="cost precision"):
        whittle = dw.infer(field, dw.Exponential(), likelihood="whittle")
    assert isinstance(whittle.fit.likelihood, dw.DebiasedWhittle)


def test_the_command_line_maps_a_table(points, tmp_path, capsys):
    table, saved, grid, out = (str(tmp_path / n) for n in ("a.csv", "a.nc", "grid.nc", "map.nc"))
    rows = np.column_stack([points.coordinates, points.values])
    np.savetxt(table, rows, delimiter=",", header="x,y,depth", comments="")
    axes = {"y": np.linspace(0.9, 0.1, 10), "x": np.linspace(0, 0.5, 20)}
    xr.DataArray(np.zeros((10, 20)), axes, name="cells").to_netcdf(grid)
    assert main(["infer", table]) == 1
    assert "--points" in capsys.readouterr().err
    kernel = "matern(nu=1.5) + nugget(0.05)"
    assert main(["infer", table, "--points", "--kernel", kernel, "--out", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["data"]["observed"] == COUNT
    assert main(["predict", saved, "--at", grid, "--out", out]) == 0
    cells = np.stack(np.meshgrid(axes["x"], axes["y"]), -1).reshape(-1, 2)
    matrix = exact.covariance(np.vstack([points.coordinates, cells]), 0.15, 1.3, 0.05)
    mean, covariance = exact.kriging(matrix, points.values, np.ones((len(matrix), 1)))
    errors = xr.load_dataset(out)["mean"].values.ravel() - mean
    assert np.sqrt(np.mean(errors**2 / np.diag(covariance))) < 0.3


def test_a_kernel_with_a_range_for_each_axis_gets_no_note_on_their_units(points, posterior):
    places = np.column_stack([points.coordinates, np.linspace(0, 1, COUNT)])
    likelihood = dw.Gaussian(dw.Points(places, points.values, geographic=True))
    for kernel, count in [(MODEL, 1), (dw.Anisotropic(dw.Exponential(), angle=0), 0)]:
        fit = replace(posterior.fit, likelihood=likelihood, space=ParameterSpace(kernel))
        assert sum("units" in note for note in replace(posterior, fit=fit).notes) == count


def test_points_saved_in_format_3_still_open():
    saved = dw.load(cases.SAVED / "format_3" / "points.nc")
    likelihood = saved.fit.likelihood
    assert (likelihood.num_neighbours, likelihood.field.geographic) == (5, True)
    assert likelihood.log_prob(saved.fit.kernel) == pytest.approx(saved.fit.log_likelihood)
    assert saved.adjustment.log_prob(saved.fit.params) == pytest.approx(
        saved.fit.log_likelihood, abs=0.01
    )


def test_points_saved_in_format_4_keep_their_crs_roles_and_units(tmp_path):
    path = cases.SAVED / "format_4" / "points.nc"
    saved = dw.load(path)
    likelihood = saved.fit.likelihood
    points = likelihood.field
    assert (points.crs.to_epsg(), points.frame.lag_order) == (32633, [2, 0, 1])
    assert [axis[1:] for axis in points.frame.axes] == [
        ("y", "km", None),
        ("x", "km", None),
        ("time", "days", "noleap"),
    ]
    assert likelihood.log_prob(saved.fit.kernel) == pytest.approx(saved.fit.log_likelihood)
    saved.save(tmp_path / "again.nc")
    assert dw.load(tmp_path / "again.nc").fit.likelihood.field.frame == points.frame

    # Without a nugget, the prediction at an observed place and date is the observation.
    y, x, _ = points.coordinates[0]
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(1e3 * x, 1e3 * y)
    (wells := tmp_path / "wells.csv").write_text(f"date,lat,lon\n2001-03-10,{lat},{lon}\n")
    out = tmp_path / "out.csv"
    assert main(["predict", str(path), "--at", str(wells), "--out", str(out), "--draws", "0"]) == 0
    found = dw.read_points(out, "mean")
    assert found.coordinates[0, :2] == pytest.approx([lon, lat])
    assert found.values[0] == pytest.approx(points.values[0], abs=1e-3)
