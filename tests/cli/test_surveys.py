"""The command line, from a table of stations to averages over districts."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import dwjax as dw
from dwjax import cli

RNG = np.random.default_rng(0)
COVER = np.resize(np.array([10, 30, 20]).repeat(4), (10, 12))
PEOPLE = RNG.gamma(1, 50, (10, 12))
ROWS, COLUMNS = RNG.uniform(0, 10, 60), RNG.uniform(0, 12, 60)
AT_STATIONS = COVER[ROWS.astype(int), COLUMNS.astype(int)]
STATIONS = pd.DataFrame(
    {
        "x": 500_000 + 100 * COLUMNS,
        "y": 5_201_000 - 100 * ROWS,
        "zinc": 2.0 * (AT_STATIONS == 20) + np.sin(ROWS / 2) + RNG.normal(0, 0.2, 60),
        "soil": np.where(AT_STATIONS == 20, "peat", "clay"),
        "dist.m": RNG.normal(size=60),
    }
)
DATA = "stations.csv --points --crs EPSG:32632 --variable zinc"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)  # it would outlast the test
    STATIONS.to_csv("stations.csv", index=False)
    STATIONS.drop(columns="zinc")[:5].assign(x=STATIONS.x[:5] + 9).to_csv("at.csv", index=False)
    transform = rasterio.Affine(100, 0, 500_000, 0, -100, 5_201_000)
    for name, values in {"cover": COVER, "people": PEOPLE}.items():
        profile = {"dtype": "float64", "crs": "EPSG:32632", "transform": transform}
        with rasterio.open(f"{name}.tif", "w", "GTiff", 12, 10, 1, **profile) as file:
            file.write(values, 1)
    halves = [shapely.box(500_010 + x, 5_200_010, 500_590 + x, 5_200_990) for x in (0, 600)]
    layer = geopandas.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=32632)
    layer.to_crs(4326).to_file("districts.geojson")
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


def stations():
    return dw.read_points("stations.csv", "zinc", crs="EPSG:32632")


def test_one_command_goes_from_stations_to_a_geopackage_of_districts(run):
    status, out, err = run(
        f"fill {DATA} --factor cover.tif --at cover.tif --transform none --average "
        "districts.geojson --weights people.tif --exceedance 1 --average-out out.gpkg "
        "--average-plot out.png --json"
    )
    assert status == 0, err
    assert "'zinc'" in err
    assert json.loads(out)["variable"] == "zinc"
    options = {"trend": pd.Categorical(AT_STATIONS), "trend_at": COVER, "transform": None}
    filled = dw.fill(stations(), at="cover.tif", **options)
    expected = filled.average("districts.geojson", weights="people.tif")
    saved = geopandas.read_file("out.gpkg")
    assert list(saved["name"]) == ["West", "East"]
    np.testing.assert_allclose(saved["total"], expected.total, rtol=1e-6)
    np.testing.assert_allclose(saved["exceedance_1"], expected.exceedance(1))


def test_columns_are_covariates_in_infer_and_are_found_again_at_the_targets(run):
    model = "--kernel exponential(rho=300) --covariate soil --covariate dist.m"
    status, out, err = run(f"infer {DATA} {model} --out fit.nc")
    assert status == 0, err
    assert "soil[peat vs clay]" in out
    assert run("predict fit.nc --at at.csv --out at_out.csv")[0] == 0
    at = pd.read_csv("at.csv")
    options = {"at": at[["x", "y"]], "trend_at": at[["soil", "dist.m"]]}
    expected = dw.predict(stations(), dw.load("fit.nc"), **options)
    np.testing.assert_allclose(pd.read_csv("at_out.csv")["mean"], expected.mean)
    status, _, err = run("predict fit.nc --at cover.tif --out map.tif")
    assert status == 1
    assert "--covariate-at soil=FILE" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariate soil --trend 1", "takes no --trend"),
        ("--covariate rock", "no variable 'rock'"),
        ("--weights people.tif", "--weights is for the averages"),
        ("--covariate soil --covariate-at rock=cover.tif", "none is 'rock'"),
        ("--average cover.tif --average-out a.gpkg", "over polygons"),
    ],
)
def test_flags_that_cannot_be_followed_are_refused(run, flags, message):
    status, _, err = run(f"fill {DATA} --at at.csv --out out.csv {flags}")
    assert status == 1
    assert message in err
