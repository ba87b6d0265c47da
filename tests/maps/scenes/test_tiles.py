"""How tiles and the coarse pass are put together."""

from dataclasses import replace

import dask
import jax
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import dwjax as dw
from dwjax.maps.scenes import options as tiles
from dwjax.maps.scenes.texture import measure_texture
from dwjax.maps.scenes.tiling import Tiling
from tests.maps.scenes.stand_in import cloudy, nearest_value


def scene(values):
    return xr.DataArray(values, dims=("y", "x"))


@pytest.mark.parametrize(("shape", "side"), [((100, 97), 32), ((49, 200), 16), ((40, 48), 32)])
def test_windows_have_one_shape_and_their_weights_sum_to_one(shape, side):
    tiling, total = Tiling(shape, side), np.zeros(shape)
    for tile in tiling:
        total[tile.window] += tile.weights()
        near = np.zeros(shape)
        for other in tiling.around(tile):
            near[other.window] += other.weights()
        np.testing.assert_allclose(near[tile.core], 1, atol=1e-14)
        assert tile.weights().min() >= 0
    np.testing.assert_allclose(total, 1, atol=1e-14)
    assert len({total[tile.window].shape for tile in tiling}) == 1


def test_the_answer_does_not_depend_on_chunks_threads_or_the_number_of_draws(fills):
    values = cloudy()
    lazy = dw.fill_scene(scene(values), tile=32, num_draws=2)
    assert not fills
    assert set(lazy) == {"mean", "sd", "draws"}
    found = lazy.compute(scheduler="synchronous")
    assert {field.shape for field in fills} == {(48, 48), (25, 23)}  # the tiles, and the blocks
    known = ~np.isnan(values)
    np.testing.assert_equal(found["draws"].values[1][known], values[known])
    np.testing.assert_equal(found["sd"].values > 0, ~known)
    other = dw.fill_scene(scene(values).chunk(y=17, x=60), tile=32, num_draws=1)
    xr.testing.assert_identical(other.compute(num_workers=3), found.isel(draw=[0]))
    assert not dw.fill_scene(scene(values), tile=32, num_draws=1, key=1).equals(other)


def test_draws_have_the_stated_sd_where_tiles_and_the_coarse_pass_overlap(fills, monkeypatch):
    def with_one_error(field, **options):
        """The spline leaves an error that is the same in all blocks as it is."""
        found = nearest_value(field, **options)
        first = np.argwhere(~field.mask & options["region"])[0]
        errors = (found.draws - found.mean)[:, *first, None, None]
        return replace(found, sd=np.ones(field.shape), draws=found.mean + errors)

    monkeypatch.setattr(tiles, "fill_by_recipe", with_one_error)
    values, count = cloudy() / 100, 400  # whose texture is negligible beside an sd of 1
    found = dw.fill_scene(scene(values), tile=32, num_draws=count).compute()
    gaps = np.isnan(values)
    np.testing.assert_allclose(found["sd"].values[gaps], 1, atol=0.01)
    errors = (found["draws"] - found["mean"]).values
    # Weights that were not square roots would give 0.5 at the corners of tiles.
    np.testing.assert_allclose(errors.std(axis=0)[gaps], 1, atol=5 / np.sqrt(2 * count))
    # Deep in the hole, different tiles share the coarse pass's error.
    assert np.corrcoef(errors[:, 55, 30], errors[:, 55, 66])[0, 1] > 0.5


@pytest.mark.parametrize("smoothing", [0, (1, 3)])
def test_a_texture_has_the_variance_within_blocks_and_the_fine_structure(smoothing):
    generator = np.random.default_rng(0)
    values = gaussian_filter(generator.normal(size=(512, 512)), smoothing)
    cover = gaussian_filter(generator.normal(size=values.shape), 12)
    texture = measure_texture(np.where(cover > np.quantile(cover, 0.25), values, np.nan), 8)
    # Some 100 segments give a standard error of a few percent, and the taper a bias like it.
    within = values.reshape(64, 8, 64, 8).var(axis=(1, 3)).mean()
    assert texture.variance == pytest.approx(within, rel=0.15)
    draw = texture.draw(values.shape, generator)
    for axis in (0, 1):
        ratio = np.diff(draw, 2, axis).std() / np.diff(values, 2, axis).std()
        assert ratio == pytest.approx(1, abs=0.15)


def test_a_region_is_matched_by_its_coordinates(fills):
    places = {"y": np.arange(100.0), "x": np.arange(90.0)}
    array = scene(cloudy()).assign_coords(places)
    region = (array.y < 60) & (array.x > 15)
    expected = dw.fill_scene(array, tile=32, region=region.values).compute()
    np.testing.assert_equal(expected["mean"].notnull().values, region.values)
    turned = region.isel(y=np.s_[::-1]).T
    xr.testing.assert_identical(dw.fill_scene(array, tile=32, region=turned).compute(), expected)
    with pytest.raises(ValueError, match="another grid"):
        dw.fill_scene(array, region=region.assign_coords(x=region.x + 5))
    with pytest.raises(ValueError, match="has shape"):
        dw.fill_scene(array, region=region.values.T)


def test_each_date_is_filled_and_an_empty_one_stays_missing(fills):
    dates = np.array(["2024-01-01", "2024-01-02", "2024-01-09"], "datetime64[ns]")
    values = np.stack([cloudy(), np.full((100, 90), np.nan), cloudy(seed=1)])
    stack = xr.DataArray(values, {"time": dates}, ("time", "y", "x")).transpose("x", "time", "y")
    with pytest.warns(dw.DwjaxWarning, match="2024-01-02.*Every cell is missing"):
        found = dw.fill_scene(stack, tile=32, num_draws=1).compute(scheduler="synchronous")
    assert found["draws"].dims == ("draw", "time", "y", "x")
    np.testing.assert_equal(found.time.values, dates)
    assert found["mean"][1].isnull().all()
    np.testing.assert_equal(
        found["mean"][2].values, dw.fill_scene(stack[:, 2], tile=32)["mean"].values
    )


def test_a_tile_whose_models_fail_falls_back_on_the_coarse_pass(fills, monkeypatch):
    values = cloudy(hole=np.s_[:0])
    values[0, 0] = 110

    def failing(field, **options):
        if field.values[0, 0] == 110:
            raise ValueError("The matrix is singular.")
        return nearest_value(field, **options)

    monkeypatch.setattr(tiles, "fill_by_recipe", failing)
    with pytest.warns(
        dw.DwjaxWarning, match="rows 0 to 31 and columns 0 to 31: No model.*singular"
    ):
        dw.fill_scene(scene(values), "out.nc", tile=32)
    with pytest.warns(dw.DwjaxWarning), dask.config.set(scheduler="synchronous"):
        expected = dw.fill_scene(scene(values), tile=32)["mean"].values
    assert np.isfinite(expected).all()
    np.testing.assert_equal(xr.load_dataset("out.nc")["mean"].values, expected)


def test_bad_arguments_are_explained(fills):
    with pytest.raises(TypeError, match="DataArray"):
        dw.fill_scene(cloudy())
    with pytest.raises(ValueError, match="two axes"):
        dw.fill_scene(scene(cloudy())[0])
    with pytest.raises(ValueError, match="tile must be"):
        dw.fill_scene(scene(cloudy()), tile=4)
    with pytest.raises(ValueError, match="names no format"):
        dw.fill_scene(scene(cloudy()), "out.csv")
    with pytest.raises(ValueError, match="Every cell is missing"):
        dw.fill_scene(scene(cloudy() * np.nan), "out.nc")


@pytest.mark.slow
def test_real_fills_are_calibrated_and_seamless_on_workers_that_set_up_jax():
    from dwjax.maps.scenes.workers import local_cluster

    truth = np.asarray(dw.simulate(dw.Matern(6.0, 1.0, 1.0), dw.Grid((256, 256)), key=0))
    cover = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 4)
    gaps, hole = cover < np.quantile(cover, 0.2), np.s_[110:210, 110:210]
    gaps[hole] = True
    array = scene(np.where(gaps, np.nan, truth))
    with local_cluster(2), jax.enable_x64(False):
        found = dw.fill_scene(array, tile=64, num_draws=1).compute()
    mean, sd, [draw] = (found[name].values for name in ("mean", "sd", "draws"))
    # The gaps hold some 200 independent errors, so a mean square has a standard error of 0.1.
    for values in (truth, draw):
        assert np.mean(((values - mean)[gaps] / sd[gaps]) ** 2) == pytest.approx(1, abs=0.3)
    whole = dw.fill(array, num_draws=0)
    assert np.std((mean - truth)[gaps]) < 1.05 * np.std((whole.mean - truth)[gaps])
    # A seam would multiply these several times, and a missing texture would divide them.
    curvature, usual = np.diff(draw, 2, axis=0), np.diff(truth, 2, axis=0).std()
    edges = np.isin(np.arange(1, 255) % 64, (0, 63))[:, None] & gaps[1:-1]
    assert curvature[edges].std() == pytest.approx(usual, rel=0.2)
    assert curvature[140:180, 140:180].std() == pytest.approx(usual, rel=0.2)
