"""A few typical tiles choose for a scene, and the others follow them."""

import numpy as np
import pytest
import xarray as xr

import dwjax as dw
from benchmarks.calibration.windows import turning_field
from benchmarks.masks import clouds
from dwjax._runtime.checks import withholding_warnings
from dwjax.maps.fill import fill as filling
from dwjax.maps.fill.fill import choose_recipe, fill_by_recipe
from dwjax.maps.scenes.report import average_sds, pooled_scores
from dwjax.maps.scenes.survey import traits_of
from dwjax.response.scores import gaussian_scores

SHAPE = (64, 128)
MASK = clouds(SHAPE, 0.25)
OPTIONS = {"transform": None, "family": None, "as_numbers": False, "region": None}
OPTIONS |= {"key": 0, "num_draws": 0}


def uneven(seed=0):
    return np.where(MASK, turning_field(np.linspace(0, np.pi, SHAPE[1]), SHAPE[0], seed), np.nan)


@pytest.fixture
def choices(monkeypatch):
    """Lists the shape of each field that chooses its own models."""
    shapes, choose = [], filling._Request.choose

    def recorded(request):
        shapes.append(request.filling.data.shape)
        return choose(request)

    monkeypatch.setattr(filling._Request, "choose", recorded)
    return shapes


def test_a_recipe_gives_the_map_that_it_was_chosen_for_in_any_units(choices):
    expected = dw.fill(uneven(), **OPTIONS)
    recipe, scores = choose_recipe(dw.Field(uneven()), **OPTIONS)
    assert scores == expected.choice.scores
    result = fill_by_recipe(
        dw.Field(1000 * uneven() - 7), recipe=recipe, is_checked=False, **OPTIONS
    )
    assert len(choices) == 2
    np.testing.assert_allclose((result.mean + 7) / 1000, expected.mean, atol=1e-6)
    np.testing.assert_allclose(result.sd / 1000, expected.sd, rtol=1e-4)


@pytest.mark.slow
def test_a_follower_can_be_checked_and_an_unlike_map_chooses_for_itself(choices):
    recipe, scores = choose_recipe(dw.Field(uneven()), **OPTIONS)
    checked = fill_by_recipe(dw.Field(uneven(1)), recipe=recipe, is_checked=True, **OPTIONS)
    assert len(choices) == 1
    # Some 200 independent errors give a coverage a standard error of 0.015.
    assert checked.choice.scores["coverage"] == pytest.approx(0.95, abs=0.045)
    assert checked.choice.scores != scores
    broken = uneven(1)
    broken[::2] = np.nan
    with withholding_warnings():
        fill_by_recipe(dw.Field(broken), recipe=recipe, is_checked=False, **OPTIONS)
    assert len(choices) == 2


def test_traits_tell_apart_what_needs_another_model():
    def distance(values):
        return np.abs(traits_of(values) - traits_of(uneven())).max()

    noisy = uneven() + 2 * np.nanstd(uneven()) * np.random.default_rng(0).normal(size=SHAPE)
    assert distance(2 * uneven(1) + 100) < 1
    assert min(map(distance, (noisy, 10 * uneven(), np.maximum(uneven(), 0)))) > 1
    assert traits_of(0 * uneven()) is None


def test_a_tile_with_a_grain_is_unlike_the_same_tile_turned():
    grainy = np.where(MASK, turning_field(np.zeros(SHAPE[1]), SHAPE[0]), np.nan)
    assert np.abs(traits_of(grainy) - traits_of(grainy.T)).max() > 1


def test_a_scene_chooses_on_few_tiles_and_reports_on_a_sample(choices, tmp_path):
    truth = np.asarray(dw.simulate(dw.Exponential(5.0, 1.0), dw.Grid((96, 192)), key=0))
    mask = np.tile(clouds((48, 48), 0.2), (2, 4))
    array = xr.DataArray(np.where(mask, truth, np.nan), dims=("y", "x"))
    report = dw.fill_scene(array, tmp_path / "out.nc", tile=48)
    assert (report.num_tiles, len(choices), len(report.tile_scores)) == (8, 1, 2)
    assert all(set(own) == {*report.scores, "sd_error"} for own in report.tile_scores.values())
    maps = xr.load_dataset(tmp_path / "out.nc")
    errors = ((maps["mean"] - truth) / maps["sd"]).values[~mask]
    # The gaps hold some 600 independent errors, and the blend was calibrated on half as many.
    assert np.mean(errors**2) == pytest.approx(1, abs=3 * np.sqrt(2 / 600 + 2 / 300))


def test_an_outlier_is_named_by_its_place_in_the_scene(tmp_path):
    values = np.array(dw.simulate(dw.Exponential(5.0, 1.0), dw.Grid((96, 192)), key=0))
    values[~np.tile(clouds((48, 48), 0.2), (2, 4))], values[72, 168] = np.nan, 30
    with pytest.warns(UserWarning, match=r"cell at \(72, 168\) .* `values\[72, 168\] = np.nan`"):
        dw.fill_scene(xr.DataArray(values, dims=("y", "x")), tmp_path / "out.nc", tile=48)


def test_the_reported_errors_are_the_whole_scenes_although_few_tiles_are_scored():
    generator, tiles, errors = np.random.default_rng(0), [], []
    for sd in (1.0, 1.0, 2.0, 4.0):
        sds = sd * generator.uniform(0.5, 1.5, 10_000)
        errors.append((sds * generator.standard_normal(len(sds)), sds))
        tiles.append(average_sds(sds) | (gaussian_scores(*errors[-1], 0.95) if sd < 2 else {}))
    expected = gaussian_scores(*np.concatenate(errors, axis=1), 0.95)
    # The noisiest score, the interval score, has a standard error of about 1% in each estimate.
    assert pooled_scores(tiles, [1] * 4) == pytest.approx(expected, rel=0.04)
