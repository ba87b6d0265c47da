import io
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dwjax as dw
from dwjax import plot
from dwjax.io.saved import load
from dwjax.maps.result import Prediction
from tests import cases


@pytest.fixture(scope="module")
def posterior():
    return load(cases.SAVED / "format_1" / "auto.nc")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def cells(ax):
    """The centres and values of a map's cells."""
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres[..., 0], centres[..., 1], mesh.get_array().filled(np.nan)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def printed(figure):
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream := io.StringIO(), format="svg")
    return stream.getvalue()


def prediction_of(field):
    mean = np.nan_to_num(field.values, nan=10)
    sd = 1.0 * ~field.grid.mask
    return Prediction(mean, sd, np.stack([mean + sd, mean - sd]), field, 0, 0, 0, "observation", ())


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_a_wave_is_drawn_at_its_coordinates_and_its_frequency(order):
    y = xr.DataArray(30.0 - 2 * np.arange(16), dims="y", attrs={"units": "km"})
    x = xr.DataArray(2.0 * np.arange(20), dims="x", attrs={"units": "km"})
    wave = np.cos(2 * np.pi * (0.1 * x + 0.125 * y)).assign_coords(y=y, x=x).transpose(*order)
    left, right = plot.field(wave)
    across, up, values = cells(left)
    np.testing.assert_allclose(values, np.cos(2 * np.pi * (0.1 * across + 0.125 * up)), atol=1e-12)
    assert (left.get_xlabel(), left.get_ylabel(), left.yaxis_inverted()) == ("x (km)", "y (km)", 0)
    across, up, power = cells(right)
    peaks = power > np.nanmax(power) - 1
    np.testing.assert_allclose(
        sorted(np.c_[across[peaks], up[peaks]].tolist()), [[-0.1, -0.125], [0.1, 0.125]]
    )
    assert right.get_xlabel() == "x frequency (cycles / km)"


def test_a_series_has_its_peak_at_its_frequency():
    months = np.arange("2001-01", "2005-01", dtype="datetime64[M]").astype("datetime64[s]")
    series = xr.DataArray(np.cos(2 * np.pi * np.arange(48) / 12), {"time": months})
    _, right = plot.field(series)
    frequencies, power = right.lines[0].get_data()
    assert frequencies[np.nanargmax(power)] == pytest.approx(1 / 12)
    assert right.get_xlabel() == "time frequency (cycles / month)"
    [ax] = plot.prediction(prediction_of(dw.Field(series.where(series < 0.9))))
    assert "mean and 95% interval" in printed(ax.figure)


def test_a_cube_is_shown_by_a_named_slice():
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(3, 4, 5)), dims=("depth", "a", "b"))
    left, _ = plot.field(cube.assign_coords(depth=[0, 10, 20]), index=2)
    np.testing.assert_array_equal(cells(left)[2], cube[2])
    assert left.get_title().endswith("depth = 20")
    with pytest.raises(ValueError, match="picks a slice"):
        plot.field(cube, index=3)


def test_marginals_are_the_densities_of_the_draws(posterior):
    normal = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1]).reshape(4, -1)
    known = replace(posterior, draws={"rho": np.exp(normal), "sigma": 10 + normal})
    rho, sigma = plot.marginals({"_known": known, "fitted": posterior}, truth={"rho": 3})
    points, density = rho.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(np.log(points)), atol=0.01)
    assert (rho.get_xscale(), rho.get_xlabel(), sigma.get_xlabel()) == (
        "log",
        "rho (km)",
        "sigma (°C)",
    )
    assert [label.strip() for label in legend_of(rho)] == ["_known", "fitted", "truth"]
    _, mine = plt.subplots()
    assert plot.marginals(known, "sigma", axes=mine)[0] is mine
    points, density = mine.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(points, 10), atol=0.01)
    with pytest.raises(ValueError, match="among rho, sigma"):
        plot.marginals(known, ["nu"])
    with pytest.raises(ValueError, match="2 panel"):
        plot.marginals(known, axes=mine)


def test_residuals_stand_beside_uniform_noise(posterior):
    ideal, drawn = plot.residuals(posterior)
    np.testing.assert_array_equal(cells(drawn)[2], np.fft.fftshift(dw.residual_spectrum(posterior)))
    assert stats.kstest(np.unique(cells(ideal)[2]), "uniform", nan_policy="omit").pvalue > 0.01


def test_qq_counts_failures_and_its_band_holds_uniform_ranks():
    ranks = {"auto": {"rho": np.array([0.9, np.nan, 0.2, np.nan])}, "C1": {"rho": [np.nan] * 4}}
    [ax] = plot.qq(ranks)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0.25, 0.75], [0.2, 0.9]])
    assert legend_of(ax) == ["auto (2 of 4 failed)", "C1 (4 of 4 failed)", "95% band, n = 2"]
    [ax] = plot.qq(SimpleNamespace(ranks=ranks, skipped=np.array([False, True, False, False])))
    assert legend_of(ax)[0] == "auto (1 of 3 failed)"

    samples = np.sort(np.random.default_rng(0).uniform(size=(4000, 20)))
    [ax] = plot.qq({"auto": {"rho": samples[0]}}, level=0.9)
    reach = -ax.collections[0].get_paths()[0].vertices[:, 1].min()
    inside = np.abs(samples - ax.lines[0].get_xdata()).max(axis=1) < reach
    assert inside.mean() == pytest.approx(0.9, abs=0.015)


def test_prediction_maps_share_a_scale(posterior):
    result = prediction_of(posterior.fit.likelihood.field)
    axes = plot.prediction(result, num_draws=5)
    expected = (result.field.values, result.mean, result.sd, *result.draws)
    for ax, values in zip(axes, expected, strict=True):
        np.testing.assert_array_equal(cells(ax)[2], values)
    assert len({ax.collections[0].get_clim() for ax in np.delete(axes, 2)}) == 1


def test_the_report_prints_users_text_as_it_stands(posterior):
    field = posterior.fit.likelihood.field
    array = field.to_xarray().rename(r"$\cost$").rename(x="$x^$").assign_attrs(units="$ per $")
    fit = replace(posterior.fit, likelihood=dw.DebiasedWhittle(array))
    text = printed(plot.report(replace(posterior, fit=fit, warnings=("from $1 to $2",))))
    for expected in (r">$\cost$ ($ per $)<", ">$x^$ (km)<", ">sigma ($ per $)<", "from $1 to $2"):
        assert expected in text


def test_a_posterior_with_no_fit_has_a_report(posterior):
    assert len(plot.report(replace(posterior, fit=None, adjustment=None)).axes) == 2


def test_matplotlib_is_not_loaded_until_it_is_needed():
    code = "import sys, dwjax.cli, dwjax.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
