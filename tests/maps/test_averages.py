"""Regional averages against dense kriging, and the maps that answer other questions."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib import pyplot as plt

import dwjax as dw
from dwjax import cli
from dwjax.maps import ensemble
from tests.maps.dense import covariance_matrix, critical_z, krige
from tests.maps.test_result import WEST, labelled
from tests.maps.test_transformed import FIELD, KERNEL, LOGS, posterior

LABELS = np.where(WEST, 7.0, np.where(np.indices(WEST.shape)[0] < 9, -1, np.nan))


@pytest.mark.parametrize("transform", [None, "log"])
def test_averages_have_the_moments_of_dense_kriging(transform, monkeypatch):
    monkeypatch.setattr(ensemble, "_VALUES_AT_A_TIME", 20_000)
    mean, covariance = krige(LOGS, covariance_matrix(KERNEL, LOGS.grid), 0)
    if transform:
        mean = np.exp(mean + covariance.diagonal() / 2)
        covariance = np.outer(mean, mean) * np.expm1(covariance)
    predicted = dw.predict(FIELD if transform else LOGS, KERNEL, transform=transform, num_draws=0)
    found = pickle.loads(pickle.dumps(predicted)).average(LABELS, 0.9)
    assert found.labels == [-1, 7]
    weights = np.array([LABELS.ravel() == label for label in found.labels], float)
    np.testing.assert_array_equal(found.num_cells, weights.sum(1))
    weights /= weights.sum(1, keepdims=True)
    np.testing.assert_allclose(found.mean, weights @ mean, rtol=1e-6)
    assert found.sd_error.max() <= 0.02
    sds = np.sqrt(np.diag(weights @ covariance @ weights.T))
    np.testing.assert_allclose(found.sd, sds, rtol=0.02 * critical_z(4))
    if not transform:  # The 5% quantile of n normal draws has a standard error of 2.11 / √n.
        ends = (np.array(found.interval) - found.mean) / sds
        assert np.abs(ends.T - [-1.645, 1.645]).max() < critical_z(4) * 2.11 / 1250**0.5


def test_a_variable_among_several_and_a_local_variance_agree_with_their_own_maps():
    fields = dw.Fields({"a": np.flip(LOGS.values), "b": FIELD.values})
    kernel = dw.Coregional(dw.Exponential(4.0), (2.0, 0.4), 0.5)
    found = dw.predict(fields, kernel, transform=[None, "log"], local_variance=True)["b"]
    cell = found.sd == found.sd.max()
    average = found.average(cell)
    assert average.mean == pytest.approx(found.mean[cell].item())
    assert average.sd == pytest.approx(found.sd.max(), rel=0.02 * critical_z(1))
    assert "transform: log" in repr(found)


def test_cells_in_degrees_count_by_their_area():
    latitude = np.arange(90.0, -1, -10)
    values = np.repeat(1.0 * (latitude > 45)[:, None], 4, axis=1)
    array = xr.DataArray(values, {"lat": latitude, "lon": 10 * np.arange(4.0)}, ("lat", "lon"))
    for own in (array, array.T):
        found = dw.predict(own, dw.Exponential(20.0, 1.0)).average(own > -1)
        expected = (1 - np.sin(np.radians(45))) / (1 + np.sin(np.radians(5)))
        assert (found.mean, found.sd, found.lower) == pytest.approx((expected, 0, expected))


def test_regions_in_every_form(tmp_path):
    found = dw.predict(labelled(LOGS.values), KERNEL, num_draws=0)
    options = {"accuracy": 0.1}
    west = found.average(labelled(WEST).T.sortby("y"), **options)
    assert west.mean == pytest.approx(found.mean[WEST].mean())
    names = labelled(np.where(WEST, "=west", "east"))[::-1]
    for regions in (names, {"=west": WEST, "all": labelled(WEST | True)}):
        named = found.average(regions, **options)
        assert (named.labels[0], named.sd[0]) == ("=west", pytest.approx(west.sd))
    named.save(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv", index_col="region")
    assert table.loc["'=west", "upper"] == pytest.approx(west.upper)
    named.save(tmp_path / "table.nc")
    assert xr.load_dataset(tmp_path / "table.nc").identical(named.to_xarray())
    [ax] = dw.plot.averages(named)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), named.mean)
    plt.close(ax.figure)


def test_cells_that_were_not_predicted_are_reported():
    found = dw.predict(LOGS, KERNEL, region=WEST)
    with pytest.warns(dw.DwjaxWarning, match=f"{np.sum(LABELS == -1)} cell.* not predicted"):
        averages = found.average(LABELS, accuracy=0.1)
    assert np.isnan([averages.mean, averages.sd, averages.upper]).tolist() == [[True, False]] * 3
    assert "nan" in repr(averages)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda found: found.average(~WEST), "wholly outside"),
        (lambda found: found.average(WEST & False), "none of the cells"),
        (lambda found: found.average(WEST / 2), "have fractions"),
        (lambda found: found.average({"a": LABELS}), "Each mask"),
        (lambda found: found.average(WEST.T), "has shape"),
        (lambda found: found.average(WEST, 95), "level is a probability"),
        (lambda found: found.average(WEST, accuracy=0), "accuracy is a share"),
        (lambda found: found.quantile([0.5, 95]), "q is a probability"),
        (lambda found: found.exceedance(np.nan), "threshold is a number"),
        (lambda found: found.to_xarray(thresholds=np.inf), "threshold is a number"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(dw.predict(LOGS, KERNEL, region=WEST))


def test_quantiles_and_exceedances_are_saved_and_drawn(tmp_path):
    found = dw.predict(labelled(FIELD.values), KERNEL, transform="log", num_draws=1)
    np.testing.assert_allclose(found.exceedance(found.quantile(0.8))[found.filled], 0.2)
    questions = {"quantiles": 0.9, "thresholds": [2, -0.5]}
    found.save(tmp_path / "maps.nc", **questions)
    saved = xr.load_dataset(tmp_path / "maps.nc")
    np.testing.assert_array_equal(saved["exceedance_2"], found.exceedance(2))
    assert (saved["quantile_0.9"].units, saved.transform) == ("m", "log")
    assert "units" not in saved["exceedance_-0.5"].attrs
    axes = dw.plot.prediction(found, **questions)
    assert [ax.get_title() for ax in axes[4:6]] == ["90% quantile", "Chance of more than 2 m"]
    plt.close(axes[0].figure)


@pytest.mark.parametrize("shape", [(12, 15), (180,)])
def test_a_rate_is_drawn_on_another_scale_than_its_counts(shape):
    counts, rates = dw.Field(np.arange(180.0).reshape(shape)), np.linspace(1, 2, 180).reshape(shape)
    maps = rates, rates / 9, rates[None]
    found = dw.Prediction(*maps, counts, 0.0, 0, 0.0, "observation", (), family=dw.Poisson())
    axes = dw.plot.prediction(found, quantiles=0.9, thresholds=1.5)
    scale = axes[1].collections[0].colorbar.ax if len(shape) == 2 else axes[0]
    assert scale.get_ylabel() == "rate"
    assert scale.get_ylim()[1] < 3
    plt.close(axes[0].figure)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_command_asks_them_of_a_saved_posterior(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    field, fitted = posterior()
    fitted.save("saved.nc")
    halves = np.indices(field.shape)[0] // 20
    np.save("halves.npy", halves)
    flags = "--quantile 0.9 --exceedance 2 --average halves.npy --average-out means.csv --json"
    assert cli.main(f"predict saved.nc --out maps.tif --draws 0 {flags}".split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["transform"] == "log"
    with rasterio.open("maps.tif") as file:
        assert file.descriptions == ("mean", "sd", "observed", "quantile_0.9", "exceedance_2")
        assert record["averages"]["0"]["mean"] == pytest.approx(file.read(1)[:20].mean())
    assert pd.read_csv("means.csv")["sd"].tolist() == [
        pytest.approx(record["averages"]["0"]["sd"]),
        0,
    ]
