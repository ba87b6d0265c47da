"""Weighted averages and totals over polygons, against dense block kriging."""

from functools import cache

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import dwjax as dw

X, Y = 500_050 + 100.0 * np.arange(12), 5_200_950 - 100.0 * np.arange(10)
RNG = np.random.default_rng(0)
PLACES = RNG.uniform((500_000, 5_200_000), (501_200, 5_201_000), (25, 2))
VALUES, PEOPLE = RNG.normal(5, 1, 25), RNG.gamma(1, 50, (10, 12))
SHAPES = [
    shapely.Polygon([(500_030, 5_200_020), (500_810, 5_200_140), (500_260, 5_200_930)]),
    shapely.Point(500_900, 5_200_700).buffer(230),
    shapely.box(500_410, 5_200_410, 500_440, 5_200_430),  # It holds no cell's centre.
]


def districts():
    return geopandas.GeoDataFrame(
        {"name": ["West", "East", "$Tiny"], "Mean": 1}, geometry=SHAPES, crs=32632
    )


@cache
def prediction():
    grid = xr.DataArray(np.zeros((10, 12)), {"y": Y, "x": X}, attrs={"crs": "EPSG:32632"})
    points = dw.Points(PLACES, VALUES, crs="EPSG:32632")
    return dw.predict(points, dw.Exponential(400.0, 1.0), at=grid, num_draws=0)


def block_kriging(weights):
    """The mean and the sd of each district's weighted sum, and the sum of its weights."""
    cells = np.stack(np.meshgrid(X, Y), -1).reshape(-1, 2)
    boxes = shapely.box(*(cells - 50).T, *(cells + 50).T)
    rows = np.array([shapely.intersection(shape, boxes) for shape in SHAPES])
    rows = shapely.area(rows) / 1e4 * np.ravel(weights)

    def covariance(first, second):
        return np.exp(-cdist(first, second) / 400)

    system = np.pad(covariance(PLACES, PLACES), (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([covariance(PLACES, cells) @ rows.T, rows.sum(1)])
    solved = np.linalg.solve(system, right)
    variances = np.diag(rows @ covariance(cells, cells) @ rows.T) - np.sum(solved * right, 0)
    return VALUES @ solved[:-1], np.sqrt(variances), rows.sum(1)


@pytest.mark.parametrize(("crs", "weights"), [(32632, None), (4326, PEOPLE), (3035, PEOPLE)])
def test_averages_totals_and_chances_are_those_of_block_kriging(crs, weights):
    result = prediction().average(districts().to_crs(crs), weights=weights)
    totals, sds, sums = block_kriging(1.0 if weights is None else weights)
    assert result.labels == ["West", "East", "$Tiny"]
    np.testing.assert_allclose([result.total, result.weight], [totals, sums], rtol=1e-4)
    np.testing.assert_allclose(result.mean, totals / sums, rtol=1e-4)
    assert np.all(np.abs(result.sd * sums / sds - 1) < 4 * result.sd_error)
    chances, error = ndtr((totals - 5 * sums) / sds), 0.5 / np.sqrt(len(result.draws))
    np.testing.assert_allclose(result.exceedance(5), chances, atol=4 * error)


def test_they_come_from_a_file_and_go_to_a_geopackage_and_a_map(tmp_path):
    districts().to_crs(4326).to_file(tmp_path / "districts.geojson")
    result = prediction().average(tmp_path / "districts.geojson", weights=PEOPLE)
    result.save(tmp_path / "out.gpkg", thresholds=[5])
    saved = geopandas.read_file(tmp_path / "out.gpkg")
    assert saved.crs == 4326
    assert list(saved["name"]) == result.labels
    assert list(saved["Mean_given"]) == [1, 1, 1]
    np.testing.assert_allclose(saved["total"], result.total)
    np.testing.assert_allclose(saved["exceedance_5"], result.exceedance(5))
    on_map, intervals = dw.plot.averages(result)
    assert [text.get_text() for text in on_map.texts] == ["West", "East", r"\$Tiny"]
    assert len(intervals.get_yticklabels()) == 3
    with pytest.raises(ValueError, match="over polygons can also"):
        prediction().average(PEOPLE > 50).save(tmp_path / "mask.gpkg")


def test_a_polygon_may_straddle_the_seam_of_a_global_map():
    values = RNG.normal(size=(4, 36))
    coords = {"lat": [-15.0, -5, 5, 15], "lon": np.arange(5.0, 360, 10)}
    known = dw.predict(xr.DataArray(values, coords), dw.Exponential(20.0, 1.0), num_draws=0)
    result = known.average(geopandas.GeoSeries([shapely.box(-10, -10, 5, 10)], crs=4326))
    assert result.total == pytest.approx(values[1:3, -1].sum() + values[1:3, 0].sum() / 2)


def test_points_count_if_a_polygon_holds_them():
    at = np.array([[500_200.0, 5_200_200], [500_300, 5_200_300], [500_900, 5_200_700]])
    points = dw.Points(PLACES, VALUES, crs="EPSG:32632")
    predicted = dw.predict(points, dw.Exponential(400.0, 1.0), at=at, num_draws=0)
    with pytest.warns(dw.DwjaxWarning, match=r"1 polygon\(s\) hold no place"):
        result = predicted.average(districts(), weights=[1, 3, 2])
    expected = [predicted.mean[:2] @ [0.25, 0.75], predicted.mean[2], np.nan]
    np.testing.assert_allclose(result.mean, expected)


def test_doubtful_polygons_and_weights_are_reported():
    average = prediction().average
    with pytest.warns(dw.DwjaxWarning, match="reach beyond the map"):
        average(districts().translate(100))
    with pytest.warns(dw.DwjaxWarning, match="polygons have no CRS"):
        average(geopandas.GeoSeries(SHAPES))
    with pytest.warns(dw.DwjaxWarning, match="count for nothing"):
        average(districts()[:2], weights=np.where(np.eye(10, 12), np.nan, PEOPLE))
    with pytest.raises(ValueError, match="negative or infinite"):
        average(districts(), weights=PEOPLE - 1e3)
    with pytest.raises(ValueError, match="is Point, and not a polygon"):
        average(districts().centroid)
    with pytest.raises(ValueError, match="Check that the CRS"):
        average(districts().set_crs(32633, allow_override=True))
