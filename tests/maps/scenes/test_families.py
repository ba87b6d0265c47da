"""Tiles with a family, and the options of `fill` that they refuse."""

import inspect

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import dwjax as dw
from dwjax import cli
from dwjax.maps.scenes.scale import ValueRange, with_moments
from tests.maps.scenes.stand_in import cloudy, write_raster

IGNORING_DOUBTS = pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")


def scene(values):
    return xr.DataArray(values, dims=("y", "x"))


def rough(shape):
    """A field of unit variance, and the gaps that clouds leave in a fifth of it."""
    noise = np.random.default_rng(0).normal(size=(2, *shape))
    field, cover = gaussian_filter(noise, (0, 2, 2))
    field += 0.05 * noise[0]
    return field / field.std(), cover < np.quantile(cover, 0.2)


@IGNORING_DOUBTS
@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_desert_stays_dry(real, request):
    if not real:
        request.getfixturevalue("fills")
    field, gaps = rough((24, 129))
    rain = np.where(gaps, np.nan, np.maximum(field, 0) * (np.arange(129) >= 80))
    lazy = dw.fill_scene(scene(rain), tile=64, thresholds=[0], num_draws=5)
    maps = lazy.compute(scheduler="synchronous")  # Threads would only contend for the cores.
    desert = gaps & (np.arange(129) < 50)
    assert maps["exceedance_0"].values[desert].mean() < 0.02
    assert np.mean(maps["draws"].values[:, desert] > 0) < 0.02
    assert maps["exceedance_0"].values[:, 90:][gaps[:, 90:]].mean() > 0.2


@pytest.mark.parametrize(("bounds", "side"), [((0, np.inf), 1), ((-np.inf, 0), -1)])
def test_the_coarse_pass_keeps_its_moments_beside_a_pile(bounds, side):
    mean, sd = side * np.array([0.01, 0.5, 3, 20]), np.array([0.1, 1, 1, 1])
    marginals = with_moments(mean, sd, ValueRange(*sorted([0, side * 30]), bounds))
    np.testing.assert_allclose(marginals.moments(), [mean, sd], rtol=1e-3)


@IGNORING_DOUBTS
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rain", "presence", "counts"])
def test_one_tile_gives_what_fill_gives(kind):
    field, gaps = rough((24, 28))
    counts = np.random.default_rng(1).poisson(5 * np.exp(field))
    values = {"rain": np.maximum(field - 0.5, 0), "presence": field > 0, "counts": counts}[kind]
    array = scene(np.where(gaps, np.nan, values))
    family = dw.Poisson(exposure=5) if kind == "counts" else "auto"
    whole = dw.fill(array, family=family, num_draws=0)
    maps = dw.fill_scene(array, family=family, thresholds=0.4).compute()
    assert whole.family is not None
    expected = {"mean": whole.mean, "sd": whole.sd, "exceedance_0.4": whole.exceedance(0.4)}
    for name, values in expected.items():
        np.testing.assert_allclose(maps[name], values, atol=1e-6)


@IGNORING_DOUBTS
@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--tile", "32"]])
def test_values_only_gives_expected_counts(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    field, gaps = rough((24, 60))
    counts = np.random.default_rng(1).binomial(40, expit(field - 1))
    write_raster(tmp_path / "in.tif", np.where(gaps, -1, counts)[None].astype("i2"), nodata=-1)
    line = ["fill", str(tmp_path / "in.tif"), "--out", str(tmp_path / "out.tif"), "--values-only"]
    assert cli.main([*line, "--family", "binomial(trials=40)", *flags]) == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        filled = file.read(1)
    np.testing.assert_equal(filled[~gaps], counts[~gaps])
    assert np.sqrt(np.mean((filled - counts)[gaps] ** 2)) < counts[gaps].std()


def test_the_coarse_pass_gives_rates_and_not_counts(fills):
    counts = np.rint(cloudy())
    maps = dw.fill_scene(scene(counts), tile=32, family=dw.Poisson(exposure=50)).compute()
    assert maps["mean"][55, 48] == pytest.approx(100 / 50, rel=0.3)  # the middle of the hole


def test_each_option_of_fill_is_taken_or_refused_with_the_reason(fills):
    known = {"data", *inspect.signature(dw.fill_scene).parameters}
    assert set(inspect.signature(dw.fill).parameters) <= known
    for name in ("at", "trend", "trend_at", "target"):
        with pytest.raises(ValueError, match=f"takes no `{name}`, because"):
            dw.fill_scene(scene(cloudy()), **{name: 1})
    with pytest.raises(ValueError, match="one `exposure` for the whole scene"):
        dw.fill_scene(scene(cloudy()), family=dw.Poisson(np.ones((100, 90))))
    with pytest.raises(ValueError, match="Leave `transform` out"):
        dw.fill_scene(scene(cloudy()), family=dw.Poisson(), transform="log")
    with pytest.raises(ValueError, match="not whole numbers"):
        dw.fill_scene(scene(cloudy()), "out.nc", family=dw.Poisson())
