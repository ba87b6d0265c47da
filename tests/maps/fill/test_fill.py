"""`fill` and `cross_validate`, on fields whose truth is known."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage

import dwjax as dw
from benchmarks.calibration.windows import turning_field
from dwjax import cli
from dwjax._runtime.checks import withholding_warnings
from dwjax.maps.fill import models
from dwjax.maps.fill.blend import HeldOutForecasts, fit_blend
from dwjax.maps.fill.models import KernelModel

SHAPE = (48, 56)
KERNEL = dw.Anisotropic(dw.Exponential(sigma=2.0), (9.0, 1.5), 0.7)
COVER = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1.5)
MASK = np.quantile(COVER, 0.25) < COVER


@cache
def truth():
    return 10 + dw.simulate(KERNEL, dw.Grid(SHAPE), key=0)


@cache
def filled():
    return dw.fill(dw.Field(truth(), mask=MASK), num_draws=100)


def test_it_comes_near_the_true_kernel_and_says_how():
    field, found = filled().field, filled().score(truth())
    best, isotropic = (
        dw.predict(field, k).score(truth()) for k in (KERNEL, dw.Exponential(3.0, 2.0))
    )
    assert found["crps"] < 1.04 * best["crps"] < isotropic["crps"]
    # The hidden cells are correlated, and count for about a third as many.
    error = np.sqrt(0.95 * 0.05 / ((~MASK).sum() / 3))
    choice = filled().choice
    assert [found["coverage"], choice.scores["coverage"]] == pytest.approx(
        [0.95] * 2, abs=3 * error
    )
    assert sum(choice.weights.values()) == pytest.approx(1)
    assert max(choice.weights, key=choice.weights.get).startswith(("anisotropic", "two scales"))
    assert "intervals covered" in repr(filled())


def test_its_draws_agree_with_its_mean_and_sd_and_with_the_data():
    found = filled()
    np.testing.assert_array_equal(
        found.draws[:, MASK], np.broadcast_to(truth()[MASK], (100, MASK.sum()))
    )
    standard = (found.draws[:, ~MASK] - found.mean[~MASK]) / found.sd[~MASK]
    for power, expected in ((1, 0), (2, 1)):
        each = np.mean(standard**power, axis=1)
        assert abs(each.mean() - expected) < 4 * each.std() / 10


def test_it_takes_covariates_and_a_region():
    covariate, region = np.random.default_rng(1).normal(size=(2, *SHAPE)), np.indices(SHAPE)[0] < 30
    values = truth() + 5 * covariate.sum(0)
    found = dw.fill(
        dw.Field(values, mask=MASK), trend=np.where(region | MASK, covariate, np.nan), region=region
    )
    np.testing.assert_array_equal(np.isnan(found.mean), ~region)
    assert (
        found.score(values)["rmse"]
        < 1.2 * filled().score(np.where(region, truth(), np.nan))["rmse"]
    )


def test_the_command_fills_a_geotiff_in_place(tmp_path, capsys):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5.2e6)}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", *SHAPE[::-1], 1, dtype="float64", nodata=-1, **place
    ) as file:
        file.write(np.where(MASK, truth(), -1), 1)
    assert (
        cli.main(["fill", str(tmp_path / "in.tif"), "--out", str(tmp_path / "out.tif"), "--json"])
        == 0
    )
    assert (
        json.loads(capsys.readouterr().out)["choice"]["weights"].keys()
        == filled().choice.weights.keys()
    )
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.crs, file.transform) == tuple(place.values())
        np.testing.assert_allclose(file.read(1), filled().mean, atol=0.1)


@pytest.mark.slow
def test_a_stack_of_dates_borrows_from_the_days_either_side():
    kernel = dw.Anisotropic(dw.Exponential(sigma=1.0), (8.0, 2.0, 2.0))
    values = dw.simulate(kernel, dw.Grid((8, 20, 22)), key=0)
    cloudy = np.where(
        np.random.default_rng(0).random((8, 2, 2)).repeat(10, 1).repeat(11, 2) > 0.2, values, np.nan
    )
    days = np.datetime64("2024-03-01") + np.arange(8)
    found = dw.fill(xr.DataArray(cloudy, {"time": days}, ("time", "y", "x")))
    assert (
        found.score(values)["rmse"] < 1.1 * dw.predict(cloudy, kernel).score(values)["rmse"] < 0.6
    )
    np.testing.assert_array_equal(found.to_xarray().time, days)


def test_edge_cases_are_plain():
    np.testing.assert_array_equal(dw.fill(truth()).mean, truth())
    with pytest.raises(ValueError, match="Too few cells"):
        dw.fill(np.append(np.arange(9.0), np.nan))
    with pytest.raises(ValueError, match="constant"):
        dw.fill(np.where(MASK, 3.0, np.nan))


def test_a_model_that_fails_is_named_and_running_out_of_memory_is_an_error(monkeypatch):
    fitted, field = KernelModel.fitted, dw.Field(truth(), mask=MASK)

    def failing(model, likelihood):
        if model.large_scales:
            raise RuntimeError(reason)
        return fitted(model, likelihood)

    monkeypatch.setattr(KernelModel, "fitted", failing)
    reason = "No maximum."
    choice = dw.fill(field, trend=0).choice
    assert choice.failed == {"exponential for the large scales, unknown mean": reason}
    assert "large scales" in str(choice)
    reason = "RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes."
    with pytest.raises(MemoryError, match="large scales"):
        dw.fill(field, trend=0)


def test_a_large_field_is_fitted_on_a_typical_window_and_on_a_coarser_grid(monkeypatch):
    monkeypatch.setattr(models, "_MOST_CELLS", 1000)
    scales = np.repeat([0.2, 1.0, 1.0, 1.8], 30)
    values = scales * np.random.default_rng(0).normal(size=(60, 120))
    values[:25] = np.nan
    window = models.typical_window(dw.Field(values))
    assert window.grid.num_observed <= 1000 < 1.5 * window.grid.num_observed
    assert np.nanstd(window.values) == pytest.approx(1, abs=4 / np.sqrt(2 * 700))
    coarse = models.every_few_cells(dw.Field(values, 2.0))
    assert coarse.grid.size <= 1000
    assert coarse.grid.extent == (120, 240)


def test_a_dozen_stations_get_intervals_that_cover():
    """Coverage varies from field to field, so its standard error comes from that spread."""
    places, found = np.random.default_rng(0).uniform(0, 100, (212, 2)), []
    kernel = dw.Exponential(30.0, 2.0) + dw.Nugget(0.1)
    for values in dw.simulate(kernel, dw.Points(places, np.zeros(212)), key=0, num=12):
        with withholding_warnings():
            filled = dw.fill(dw.Points(places[:12], values[:12]), at=places[12:], num_draws=0)
        found.append(filled.score(values[12:])["coverage"])
    assert abs(np.mean(found) - 0.95) < 4 * np.std(found, ddof=1) / np.sqrt(12) < 0.1
    assert filled.choice.sd_from.startswith("posterior")


def test_a_blend_finds_the_weights_and_the_sd_that_made_the_cells():
    rng, count = np.random.default_rng(0), 20_000
    sd, roughness = np.exp(rng.normal(0, 0.5, (2, count)))
    means = 3 * rng.normal(size=(3, count))
    cells = 0.7 * means[0] + 0.3 * means[1] + 2 * sd**0.8 * roughness**0.6 * rng.normal(size=count)
    forecasts = np.array(
        [[mean, sd ** (index == 1), roughness] for index, mean in enumerate(means)]
    )
    blend = fit_blend(
        HeldOutForecasts(cells, np.ones(count), np.arange(count) % 100, forecasts, np.zeros(count)),
        rng,
    )
    assert blend.leader == 1
    np.testing.assert_allclose(blend.weights.mean(0), [0.7, 0.3, 0], atol=4 / np.sqrt(count))
    np.testing.assert_allclose(
        blend.coefficients, [np.log(2), 0.8, 0.6], atol=4 / np.sqrt(count / 2)
    )


@pytest.mark.parametrize(("apart", "weight"), [(0.2, 0.4), (2.0, 0.1), (20.0, 0.0)])
def test_local_kernels_get_more_weight_only_while_that_costs_little(apart, weight):
    """The first model is right, so a weight w on the other adds (w × apart)² to an error of 1."""
    rng, count = np.random.default_rng(0), 200_000
    forecasts = np.ones((2, 3, count))
    forecasts[:, 0] = np.outer([0, apart], rng.normal(size=count))
    held = HeldOutForecasts(
        rng.normal(size=count), np.ones(count), np.arange(count) % 16, forecasts, np.zeros(count)
    )
    # The weights tried are 0.02 apart, and the fitted one has a standard error of at most 0.011.
    assert fit_blend(held, rng, uneven=True).weights[0, 1] == pytest.approx(weight, abs=0.04)


@pytest.mark.slow
def test_cross_validation_ranks_kernels_and_foretells_their_scores():
    field = dw.Field(truth(), mask=MASK)
    kernels = {
        "plain": dw.Exponential(),
        "<b>true</b>": KERNEL,
        "singular": dw.SquaredExponential(30.0, 1.0),
    }
    with pytest.warns(dw.DwjaxWarning, match="'singular' has no scores"):
        found = dw.cross_validate(field, kernels)
    assert found.best == "<b>true</b>"
    assert found.behind["plain"][0] > 3 * found.behind["plain"][1] > 0
    assert np.isnan(list(found.scores["singular"].values())).all()
    for name, actual in dw.predict(field, KERNEL).score(truth()).items():
        # The real gaps have a quarter as many cells as the folds, so twice the error.
        assert (
            abs(found.scores[found.best][name] - actual)
            < 4 * np.sqrt(5) * found.errors[found.best][name]
        )
    assert repr(found).splitlines()[1].startswith("<b>true</b>")
    assert "<b>" not in found._repr_html_()
    with pytest.raises(TypeError, match="maps labels"):
        dw.cross_validate(field, [KERNEL])


def test_an_even_map_tries_local_kernels_only_if_it_is_too_small_to_tell():
    assert any("local" in label for label in filled().choice.kernels)
    mask = np.tile(MASK, 2)
    larger = dw.Field(dw.simulate(KERNEL, dw.Grid(mask.shape), key=0), mask=mask)
    assert not any("local" in label for label in dw.fill(larger, num_draws=0).choice.kernels)


def test_local_kernels_lead_the_blend_where_the_field_changes():
    values = turning_field(np.linspace(0, np.pi, SHAPE[1]), SHAPE[0])
    found = dw.fill(dw.Field(values, mask=MASK), trend=0, transform=None, num_draws=200)
    weights = found.choice.weights
    assert max(weights, key=weights.get) == "local kernels, unknown mean"
    # The average over a region makes draws of its own, which must have the local kernels' texture.
    ensemble, t_values = pickle.loads(pickle.dumps(found)).joint.ensemble, []
    [more] = ensemble.draws(200, ensemble.neighbours(), np.random.default_rng(0))
    for draws in (found.draws[:, ~MASK], more):
        errors = np.zeros((200, *SHAPE))
        errors[:, ~MASK] = (draws - found.mean[~MASK]) / found.sd[~MASK]
        rising, falling = (
            errors[:, 1:, 1:] * errors[:, :-1, :-1],
            errors[:, 1:, :-1] * errors[:, :-1, 1:],
        )
        # The long axis lies along one diagonal in the left half, and along the other in the right.
        for half in np.array_split(rising - falling, 2, axis=2):
            each = half.mean(axis=(1, 2))
            t_values.append(each.mean() / each.std() * np.sqrt(200))
    assert np.all(np.array(t_values) * [1, -1, 1, -1] > 4)


@pytest.mark.parametrize(("blur", "partner"), [(0, "exponential"), (1.5, "anisotropic Matérn")])
def test_local_kernels_are_joined_by_a_matern_only_on_a_smooth_map(blur, partner):
    rough = dw.simulate(dw.Exponential(5.0, 1.0), dw.Grid(SHAPE), key=0)
    turning = turning_field(np.linspace(0, np.pi, SHAPE[1]), SHAPE[0])
    values = (
        ndimage.gaussian_filter(turning, blur) if blur else rough * np.geomspace(1, 30, SHAPE[1])
    )
    found = dw.fill(dw.Field(values, mask=MASK), trend=0, transform=None, num_draws=0)
    assert [label[: len(partner)] for label in found.choice.kernels][:-1] == [partner]
