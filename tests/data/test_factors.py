"""Covariates of classes, against columns of 0 and 1 that are made by hand."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import dwjax as dw
from tests import cases

KERNEL = dw.Exponential(3.0, 1.0) + dw.Nugget(0.1)
RNG = np.random.default_rng(0)
PLACES, AT = RNG.uniform(0, 10, (40, 2)), RNG.uniform(0, 10, (6, 2))
SOIL, SOIL_AT = np.resize(["sand", "clay", "peat"], 40), np.resize(["peat", "sand"], 6)
POINTS = dw.Points(PLACES, RNG.normal(size=40) + 3.0 * (SOIL == "peat"))
CODES = {"sand": 10, "clay": 30, "peat": 20}


def by_hand(soil):
    return np.column_stack([soil == "peat", soil == "sand"])


def coded(soil):
    return [CODES[name] for name in soil]


@pytest.mark.parametrize(
    ("trend", "trend_at"),
    [
        (SOIL, SOIL_AT),
        (list(SOIL), list(SOIL_AT)),
        (pd.DataFrame({"soil": SOIL}), {"soil": pd.Categorical(SOIL_AT, ["sand", "peat", "rock"])}),
        ({"soil": pd.Categorical(coded(SOIL))}, {"soil": np.array(coded(SOIL_AT), float)}),
        (pd.Series(coded(SOIL), dtype="category"), pd.Categorical(coded(SOIL_AT))),
    ],
)
def test_each_class_gets_a_level_and_is_matched_by_name(trend, trend_at):
    expected = dw.predict(POINTS, KERNEL, at=AT, trend=by_hand(SOIL), trend_at=by_hand(SOIL_AT))
    result = dw.predict(POINTS, KERNEL, at=AT, trend=trend, trend_at=trend_at)
    np.testing.assert_allclose([result.mean, result.sd], [expected.mean, expected.sd])


def test_a_saved_posterior_names_its_classes_and_refuses_a_new_one(tmp_path):
    dw.infer(POINTS, dw.Exponential(rho=1.0), trend={"soil": SOIL}).save(tmp_path / "soil.nc")
    posterior = dw.load(tmp_path / "soil.nc")
    assert list(posterior.coefficients) == [
        "(constant)",
        "soil[peat vs clay]",
        "soil[sand vs clay]",
    ]
    mean, sd = posterior.coefficients["soil[peat vs clay]"]
    assert abs(mean - 3) < 4 * sd
    at = np.repeat(AT[:1], 2, axis=0)
    means = dw.predict(POINTS, posterior, at=at, trend_at={"soil": ["peat", "clay"]}).mean
    assert means[0] - means[1] == pytest.approx(mean, abs=0.2 * sd)
    with pytest.raises(ValueError, match="class 'rock' at 1 place"):
        dw.predict(POINTS, posterior, at=at, trend_at={"soil": ["peat", "rock"]})


def test_a_raster_with_a_colour_table_or_flags_has_classes(tmp_path):
    field = cases.field()
    codes = np.resize(np.array([11, 42, 90], np.uint8).repeat(5), cases.SHAPE)
    profile = {"height": 40, "width": 48, "count": 1, "dtype": "uint8"}
    transform = rasterio.Affine(1, 0, 100, 0, -1, 200)
    with rasterio.open(tmp_path / "cover.tif", "w", transform=transform, **profile) as file:
        file.write(codes, 1)
        file.write_colormap(1, {11: (0, 0, 255), 42: (0, 99, 0), 90: (9, 9, 9)})
    flags = {"flag_values": [11, 42, 90], "flag_meanings": "water forest marsh"}
    expected = dw.predict(field, KERNEL, trend=[codes == 42, codes == 90], num_draws=0)
    for cover in (dw.read(tmp_path / "cover.tif"), xr.DataArray(codes, attrs=flags)):
        result = dw.predict(field, KERNEL, trend={"cover": cover}, num_draws=0)
        np.testing.assert_allclose(result.mean, expected.mean, atol=1e-6)


def test_a_class_that_is_only_in_the_gaps_stops_a_prediction_there_and_nothing_else():
    field = cases.field()
    cover = np.where(field.mask, np.resize(["field", "wood"], cases.SHAPE), "lake")
    with pytest.raises(ValueError, match="'cover' has the class 'lake'"):
        dw.predict(field, KERNEL, trend={"cover": cover})
    posterior = dw.infer(field, dw.Exponential(), trend={"cover": cover})
    assert list(posterior.coefficients) == ["(constant)", "cover[wood vs field]"]


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        (
            np.where(np.isin(np.arange(40), [3, 17]), np.nan, 1.0 * np.arange(40)),
            "'z'.*index 3, 17",
        ),
        (np.where(np.arange(40) == 5, "NA", SOIL), "'z'.*index 5"),
        ([*map(str, np.arange(39) / 2), "1.o"], "numbers, and also '1.o'"),
        (["clay"] * 40, "fewer than two classes"),
    ],
)
def test_a_faulty_covariate_is_named_with_its_rows(covariate, message):
    with pytest.raises(ValueError, match=message):
        dw.infer(POINTS, dw.Exponential(), trend={"z": covariate})
