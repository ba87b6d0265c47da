"""Nearly all of these share one kernel and one size of window, and so one compilation."""

import json
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import rasterio
import xarray as xr

import dwjax as dw
from benchmarks.calibration.windows import angle_between, turning_field
from dwjax import cli
from dwjax.data.kinds import as_template
from dwjax.maps.windows.estimates import Status
from dwjax.maps.windows.fit_windows import pooled_relative_sds
from dwjax.maps.windows.layout import WindowLayout
from tests.cases import compilations

KERNEL = dw.Anisotropic(dw.Exponential())
ANGLES = np.linspace(0, np.pi, 192)


@cache
def values():
    """Two rows of six windows, with a hole in the first."""
    field = turning_field(ANGLES, 64)
    field[5:14, 10:22] = np.nan
    return field


@cache
def maps():
    """On a map with north up, and cells of 30 m."""
    y, x = 5e6 - 30 * (np.arange(64) + 0.5), 4e5 + 30 * (np.arange(192) + 0.5)
    coords = [("y", y, {"units": "m"}), ("x", x, {"units": "m"})]
    array = xr.DataArray(values(), coords, attrs={"units": "K"})
    return dw.fit_windows(array, KERNEL, size=32, step=32)


def assert_agrees_with_fit(window, crop, kernel, **options):
    fit = dw.fit(dw.DebiasedWhittle(crop, prewhiten=True, **options), kernel)
    for name, value in fit.params.items():
        assert abs(window[name] - value) < 0.1 * window[f"{name}_sd"], name
    return fit


@pytest.mark.parametrize("column", [0, 2, 4])
def test_a_window_has_the_estimate_and_the_sandwich_of_its_crop(column):
    crop = dw.Field(values()[:32, 32 * column : 32 * (column + 1)], 30.0)
    window = maps().isel(y=0, x=column)
    fit = assert_agrees_with_fit(window, crop, KERNEL)
    assert window["num_observed"] == crop.grid.num_observed
    # Alone, it has no neighbours to steady its sds.
    alone = [dw.fit_windows(crop, KERNEL, size=32, key=key) for key in range(9)]
    window = xr.concat(alone, "key").mean()
    sds = np.sqrt(np.diag(dw.adjust(fit, "C1", interpolate=False).covariance))
    for (name, value), sd in zip(fit.params.items(), sds, strict=True):
        # The two sds have Monte Carlo errors of 7% / √9 and 2.3%, and this is three of both.
        expected = sd if name == "angle" else sd * value
        assert float(window[f"{name}_sd"]) == pytest.approx(expected, rel=0.1)


def test_pooling_frees_an_sd_from_the_error_of_its_own_estimate():
    layout = WindowLayout((8, 8), (8, 8), (40, 40))
    errors, counts = np.random.default_rng(0).normal(0, 0.25, (1600, 1)), np.full(1600, 64)
    own = 0.25 * np.exp(errors)
    pooled = pooled_relative_sds(own, np.ones(1600, bool), counts, layout)
    assert np.mean(errors / own) < -0.25 + 4 / 40
    assert abs(np.mean(errors / pooled)) < abs(np.mean(errors / own)) / 2


def test_pooling_passes_over_windows_that_overlap_differ_or_have_no_estimate():
    own = np.array([0.10, 0.5, 0.11, 0.5, 0.21, np.nan, 0.9])[:, None]
    counts, chosen = np.array([64, 64, 64, 64, 16, 0, 64]), ~np.isnan(own[:, 0])
    found = pooled_relative_sds(own, chosen, counts, WindowLayout((64,), (32,), (7,)))
    expected = [np.sqrt(0.10 * 0.11), 0.5, 0.105, 0.5, 0.22, 0.9]
    np.testing.assert_allclose(found[:, 0], expected)


def test_the_map_follows_a_turning_direction():
    truth = ANGLES.reshape(6, 32).mean(1)
    errors = angle_between(maps()["angle"].values, truth)
    assert (maps()["angle_sd"] < 0.1).all()
    assert (np.abs(errors) < 4 * maps()["angle_sd"]).all()
    assert (maps()["range_0"] > maps()["range_1"]).all()
    assert [maps()[name].units for name in ("range_0_sd", "sigma", "angle")] == [
        "m",
        "K",
        "radians",
    ]


def test_each_window_is_marked_and_none_affects_the_estimates_of_another():
    spoiled = values()[:32].copy()
    spoiled[:, 32:64] = np.nan
    spoiled[3:, 64:96] = np.nan
    spoiled[:, 96:128] = 7.0
    # An exponential can only approach so smooth a field by an ever longer range.
    spoiled[:, 128:160] = dw.simulate(dw.Matern(20.0, 1.0, 1.5), dw.Grid((32, 32)), key=0)
    expected = maps().isel(y=0, x=[0, 5])
    with compilations() as events, pytest.warns(dw.DwjaxWarning, match="1 of 6 .* at a bound"):
        found = dw.fit_windows(dw.Field(spoiled, 30.0), KERNEL, size=32, step=32).isel(dim_0=0)
    assert events == []
    few, constant, bound = Status.TOO_FEW_CELLS, Status.CONSTANT, Status.AT_BOUND
    assert found["status"].values.tolist() == [0, few, few, constant, bound, 0]
    assert found["num_observed"].values[1:3].tolist() == [0, 96]
    assert found["sigma"][1:4].isnull().all()
    assert float(found["range_0"][4]) == pytest.approx(20 * 32 * 30.0)  # twenty windows
    assert found["range_0_sd"][4].isnull()
    assert "at a bound" in found.attrs["warnings"]
    for name in ("sigma", "range_0", "angle_sd"):
        np.testing.assert_allclose(found[name][[0, 5]], expected[name], rtol=1e-6)


def test_a_search_that_does_not_converge_leaves_no_estimate():
    huge = 1e200 * values()[:32, :32]  # whose squares overflow
    with pytest.warns(dw.DwjaxWarning, match="1 of 1 .* could not be fitted"):
        found = dw.fit_windows(dw.Field(huge, 30.0), KERNEL, size=32)
    assert found["status"] == Status.FAILED
    assert found["sigma"].isnull()


def test_centres_of_dates_and_of_longitudes_that_cross_the_date_line():
    times = np.datetime64("2020-01-01", "ns") + np.arange(8) * np.timedelta64(1, "D")
    east = (np.arange(176, 186) + 180) % 360 - 180
    array = xr.DataArray(np.eye(8, 10), [("time", times), ("lon", east, {"units": "degrees_east"})])
    field = dw.Field(array)
    centres = WindowLayout.of(field.grid, (3, 4), (5, 2)).blank_map(field)
    np.testing.assert_array_equal(centres["time"], times[[1, 6]])
    np.testing.assert_array_equal(centres["lon"], [177.5, 179.5, -178.5, -176.5])
    assert as_template(centres).grid.spacing == (5, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 65}, "do not fit in a grid"),
        ({"size": (32, 32, 32)}, "one per axis"),
        ({"size": 32.0}, "whole number"),
        ({"size": 4}, "Give a larger `size`"),
        ({"step": 0}, "step must be"),
        ({"trend": -1}, "degree"),
        ({"trend": np.full((64, 192), np.nan)}, "covariate .* is missing"),
        ({"kernel": dw.Exponential(1.0, 1.0)}, "nothing to estimate"),
        ({"kernel": dw.Coregional(dw.Exponential())}, "is for 2 variable"),
        ({"field": dw.Points(np.eye(3), np.arange(3.0))}, "one variable on a grid"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dw.fit_windows(**{"field": values(), "kernel": KERNEL} | options)


@pytest.mark.parametrize(
    "rearranged",
    [lambda m: m, lambda m: m.transpose(), lambda m: m.sortby("y").isel(x=slice(1, None, 2))],
    ids=["as given", "transposed", "flipped and thinned"],
)
def test_ellipses_point_the_way_on_the_ground(rearranged):
    shown = rearranged(maps())
    axes = dw.plot.windows(shown)
    assert [ax.get_title() for ax in axes] == ["sigma", "range_0", "range_1", "anisotropy"]
    outlines = [path.vertices[:-1] for path in axes[-1].collections[-1].get_paths()]
    assert len(outlines) == shown["angle"].size
    for outline in outlines:
        x, y = outline.mean(0)
        window = maps().sel(x=x, y=y, method="nearest", tolerance=1e-3)
        variances, directions = np.linalg.eigh(np.cov(outline.T))
        east, north = directions[:, 1]
        # Axis 0 runs south and axis 1 runs east.
        assert abs(angle_between(np.arctan2(east, -north), float(window["angle"]))) < 1e-6
        ratio = float(window["range_0"] / window["range_1"])
        assert np.sqrt(variances[1] / variances[0]) == pytest.approx(ratio)
    plt.close("all")


def test_a_map_of_the_status_tells_every_code_apart():
    [ax] = dw.plot.windows(maps(), "status")
    assert ax.collections[0].get_clim() == (0, 5)
    plt.close("all")


def test_the_command_writes_maps_that_lie_on_the_windows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)  # it would outlast the test
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)}
    with rasterio.open("in.tif", "w", "GTiff", 64, 40, 1, dtype="float64", **place) as file:
        file.write(values()[:40, :64], 1)
    line = "windows in.tif --kernel anisotropic(exponential) --size 32 --step 8,32 --out "
    assert cli.main(f"{line} out.tif --plot out.png --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["status"]["fitted"] == 4
    with rasterio.open("out.tif") as file:
        assert file.crs == place["crs"]
        assert file.xy(1, 1) == (4e5 + 30 * (32 + 16), 5e6 - 30 * (8 + 16))
        band = file.read(file.descriptions.index("range_0") + 1)
    np.testing.assert_allclose(band[0], maps()["range_0"][0, :2], rtol=1e-6)
    assert cli.main(f"{line} out.nc".split()) == 0
    assert "2 × 2 windows: 4 fitted" in capsys.readouterr().out
    saved = dw.read("out.nc", "range_0")
    np.testing.assert_array_equal(saved.values, band)
    assert saved.crs.to_epsg() == 32633


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*say little:dwjax.DwjaxWarning")
def test_a_nugget_of_zero_and_a_covariate_that_is_constant_in_one_window():
    kernel, covariate = dw.Exponential() + dw.Nugget(), np.zeros((32, 64))
    covariate[:, 32:] = np.random.default_rng(0).normal(size=(32, 32))
    # A field that is smoother than the kernel leaves no room for a nugget.
    field = np.array(dw.simulate(dw.Matern(2.0, 1.0, 0.8), dw.Grid((32, 64)), key=0))
    field[:, 32:] += 3 * covariate[:, 32:] + np.random.default_rng(1).normal(size=(32, 32))
    found = dw.fit_windows(field, kernel, size=32, step=32, trend=covariate).isel(dim_0=0)
    assert found["status"].values.tolist() == [Status.ZERO_VARIANCE, Status.FITTED]
    for index, cells in enumerate(np.split(np.arange(64), 2)):
        window = found.isel(dim_1=index)
        assert_agrees_with_fit(window, field[:, cells], kernel, trend=covariate[:, cells])
