"""`fill`'s choice of a transform, its bounds, and rasters of classes."""

from functools import cache

import numpy as np
import pytest
import rasterio
from scipy import special

import dwjax as dw
from benchmarks.masks import clouds
from dwjax import cli
from dwjax.maps.fill.blend import restrained
from dwjax.maps.fill.classes import class_warnings
from dwjax.maps.fill.transform_choice import best_of, transforms_to_try
from dwjax.response.transforms import IDENTITY, Transform
from tests.maps.fill.test_fill import KERNEL, MASK, truth
from tests.maps.scenes.stand_in import write_raster

pytestmark = pytest.mark.filterwarnings("ignore:.*largest observed value")


@cache
def normals():
    return (np.asarray(truth()) - 10) / 2


def contenders(values):
    return transforms_to_try("auto", dw.Field(values, mask=MASK))[0]


@pytest.mark.parametrize(
    "make", [lambda z: z, lambda z: 280 + z, lambda z: np.exp(z / 100), lambda z: np.rint(3 * z)]
)
def test_nothing_is_tried_for_data_that_are_nearly_gaussian(make):
    assert contenders(make(normals())) == [IDENTITY]


@pytest.mark.parametrize(
    ("make", "name", "bounds"),
    [
        (np.exp, "log", (0, np.inf)),
        (lambda z: np.exp(z) - 3, "log of the height above -3", (-np.inf, np.inf)),
        (lambda z: np.maximum(z + 1, 0) ** 2, "power", (0, np.inf)),
        (lambda z: special.expit(1.5 * z), "logit", (0, 1)),
        (lambda z: 100 * special.expit(z - 1), "logit between 0 and 100", (0, 100)),
        (lambda z: np.sinh(2 * z), "asinh", (-np.inf, np.inf)),
        (lambda z: 1.0 * (z > 0), "none", (0, 1)),
        (np.tanh, "logit between -1 and 1", (-1, 1)),
        (lambda z: np.clip(100 + 80 * z, 0, 255), "none", (0, 255)),
    ],
)
def test_the_data_show_their_transform_and_their_bounds_in_any_decimal_unit(make, name, bounds):
    found = contenders(make(normals()))
    assert any(str(own).startswith(name) for own in found)
    assert found[-1].bounds == bounds
    assert all(bounds[0] <= own.bounds[0] < own.bounds[1] <= bounds[1] for own in found)
    for own, other in zip(found[:-1], contenders(1e-9 * make(normals()))[:-1], strict=True):
        np.testing.assert_allclose(other.inverse([-1, 2]), 1e-9 * own.inverse([-1, 2]))


def test_a_transform_has_to_gain_clearly():
    names = ["promising", "other", "none"]
    assert best_of(names, [0.995, 0.994, 1.0])[0] == "none"
    assert best_of(names, [0.9, 0.899, 1.0])[0] == "promising"
    assert best_of(names, [np.nan, 0.9, 1.0])[0] == "other"


@pytest.mark.parametrize(
    ("inverse", "transform", "upper"),
    [(np.exp, "log", np.inf), pytest.param(special.expit, "logit", 1, marks=pytest.mark.slow)],
)
def test_it_comes_near_the_true_model_and_keeps_to_the_bounds(inverse, transform, upper):
    values = inverse(2 * normals())
    field = dw.Field(values, mask=MASK)
    found, best = dw.fill(field), dw.predict(field, KERNEL, transform=transform)
    assert str(found.transform) == transform
    assert found.choice.transforms[transform] < [*found.choice.transforms.values()][-1]
    assert f"transform: {transform}" in repr(found)
    assert found.score(values)["crps"] < 1.05 * best.score(values)["crps"]
    assert 0 < found.draws.min() < found.draws.max() < upper
    np.testing.assert_array_equal(found.mean[MASK], values[MASK])


@pytest.mark.slow
def test_a_transform_that_loses_on_held_out_values_is_dropped(monkeypatch):
    field = dw.Field(truth(), mask=MASK)
    wrong = [dw.predict(field, KERNEL, transform=4).transform, IDENTITY]
    plain = dw.fill(field, transform=None)
    monkeypatch.setitem(dw.fill.__globals__, "transforms_to_try", lambda *_: [wrong])
    found = dw.fill(field)
    assert found.transform is None
    assert found.score(truth()) == pytest.approx(plain.score(truth()), rel=0.01)


@pytest.mark.slow
def test_a_few_stations_choose_by_leaving_one_out_in_any_unit():
    places = np.random.default_rng(0).uniform(0, 100, (300, 2))
    kernel = dw.Exponential(30.0, 1.2) + dw.Nugget(0.05)
    values = np.exp(dw.simulate(kernel, dw.Points(places, np.zeros(300)), key=0))
    found, other, plain = (
        dw.fill(dw.Points(places[:100], unit * values[:100]), at=places[100:], transform=transform)
        for unit, transform in ((1, "auto"), (3.7e4, "auto"), (1, None))
    )
    assert found.score(values[100:])["crps"] < plain.score(values[100:])["crps"]
    assert plain.draws.min() < 0 <= found.draws.min()
    np.testing.assert_allclose(other.mean, 3.7e4 * found.mean, rtol=1e-4)


@pytest.mark.slow
def test_each_of_several_variables_gets_its_own_transform():
    heat = normals() + np.random.default_rng(0).normal(0, 0.3, MASK.shape)
    fields = {
        "heat": dw.Field(heat, mask=MASK[::-1]),
        "rain": dw.Field(np.exp(normals()), mask=MASK),
    }
    found = dw.fill(dw.Fields(fields))
    assert [str(own.transform) for own in found.values()] == ["None", "log"]
    assert found.to_xarray().transform == "heat: none\nrain: log"
    alone = dw.predict(fields["rain"], KERNEL, transform="log")
    assert found["rain"].score(np.exp(normals()))["mae"] < alone.score(np.exp(normals()))["mae"]


def test_classes_are_told_from_counts_and_from_rounded_heights():
    def warned(values):
        return bool(class_warnings(dw.Field(values)))

    generator, (rows, columns) = np.random.default_rng(0), np.indices(MASK.shape)
    assert warned(generator.integers(40, size=(6, 7))[rows // 8, columns // 8])
    assert warned(10 * ((rows + columns) // 25))
    assert not warned((rows + columns) // 5)
    assert not warned(generator.poisson(0.2, MASK.shape))
    assert not warned(1 * (rows > 9))


def test_a_colour_table_is_refused_unless_one_insists(tmp_path, capsys):
    codes = np.where(MASK, np.digitize(normals(), [-1, 0, 1]) + 1, 0).astype("uint8")
    path = write_raster(tmp_path / "cover.tif", codes[None], nodata=0)
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {code: (50 * code, 0, 0, 255) for code in range(5)})
    for data in (dw.read(path), dw.Fields({"a": normals(), "b": dw.read(path)})):
        with pytest.raises(ValueError, match=r"colour table.*as_numbers=True"):
            dw.fill(data)
    command = ["fill", str(path), "--out", str(tmp_path / "out.tif")]
    for flags in ([], ["--tile", "64"]):
        assert cli.main(command + flags) != 0
        assert "pass `--as-numbers`" in capsys.readouterr().err
    assert cli.main([*command, "--as-numbers"]) == 0
    assert "classes" not in capsys.readouterr().err


def test_roughness_cannot_raise_an_interval_far_past_the_data_but_the_kernel_can():
    values, means = np.array([1.0, 101.0]), np.log([50.0, 50, 50, 5000])
    sds, stationary = np.array([0.1, 3, 3, 3]), np.array([0.1, 0.1, 2, 0.1])
    mean, sd = restrained(np.array([means, sds]), stationary, Transform("power"), values)
    np.testing.assert_array_equal(mean, means)
    expected = 0.1, np.log(201 / 50) / 1.96, 2, np.log(201 / 101) / 1.96
    np.testing.assert_allclose(sd, expected, rtol=1e-4)
    logit = Transform("logit", unit=128.0)
    np.testing.assert_array_equal(restrained(np.array([means, sds]), 0, logit, values)[1], sds)


@pytest.mark.filterwarnings("ignore:.*outlying")
def test_bright_ice_in_a_dark_sea_gets_no_mean_far_above_the_brightest_cell():
    sea = 5 * np.exp(np.asarray(dw.simulate(dw.Matern(30.0, 0.3, 1.0), dw.Grid((128, 128)), key=0)))
    image = np.where(clouds(sea.shape, 0.08, 3), sea, 250 + sea)
    filled = dw.fill(np.where(clouds(sea.shape, 0.25), image, np.nan), transform="log", num_draws=0)
    assert filled.mean.max() < 2.5 * image.max()  # It is 3.4 times with no limit on the sd.
