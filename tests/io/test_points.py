import numpy as np
import pytest
import xarray as xr

import dwjax as dw


def written(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return path


def test_longitude_comes_first_and_dates_become_days(tmp_path):
    text = "time;lat;lon;wind (m/s)\n1970-01-03;10,5;170;3,25\n1970-01-04 12:00;-20;-179,5;NA\n"
    points = dw.read_points(written(tmp_path, text))
    np.testing.assert_array_equal(points.coordinates, [[170, 10.5, 2], [-179.5, -20, 3.5]])
    np.testing.assert_array_equal(points.values, [3.25, np.nan])
    assert points.geographic
    assert points.to_xarray().attrs["units"] == "m/s"


def test_named_columns_keep_their_order(tmp_path):
    path = written(tmp_path, "b,a,v,w\n1,2,3,4\n5,6,-99,8\n")
    points = dw.read_points(path, "v", coordinates=["a", "b"], missing=-99)
    np.testing.assert_array_equal(points.coordinates, [[2, 1], [6, 5]])
    np.testing.assert_array_equal(points.values, [3, np.nan])
    with pytest.raises(ValueError, match="coordinates="):
        dw.read_points(path, "v")


def test_read_sends_scattered_rows_here(tmp_path):
    rows = "".join(f"{x},{y},{v}\n" for x, y, v in np.random.default_rng(0).random((50, 3)))
    with pytest.raises(ValueError, match="read_points"):
        dw.read(written(tmp_path, "x,y,v\n" + rows))


@pytest.mark.parametrize(
    ("coordinates", "values", "message"),
    [
        ([[0, 0], [1, np.nan]], [1, 2], "index 1 has no place"),
        ([[0, 0], [10, 120]], [1, 2], "longitude and then latitude"),
        ([[0, 0], [1, 1]], [1, 2, 3], "one value for each"),
        ([[0, 0], [1, 1]], [1, np.inf], "infinite"),
        (np.zeros((2, 9)), np.zeros(9), "transposing"),
    ],
)
def test_bad_points_are_refused(coordinates, values, message):
    with pytest.raises(ValueError, match=message):
        dw.Points(coordinates, values, geographic=True)


def test_a_global_grid_becomes_points_on_the_sphere():
    axes = {"lat": [60.0, 20.0, -20.0], "lon": [0.0, 90.0, 180.0, 270.0]}
    array = xr.DataArray(np.arange(12.0).reshape(3, 4), axes)
    points = dw.Field(array, spacing=1.0).to_points()
    assert points.geographic
    for (lon, lat), value in zip(points.coordinates, points.values, strict=True):
        assert value == array.sel(lat=lat, lon=lon)
