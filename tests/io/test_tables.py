"""Points from every kind of table, and predictions written as tables."""

import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dwjax as dw
from dwjax.data.kinds import as_data
from dwjax.maps.destinations import make_places

LON, LAT, VALUES = [14.0, 15.5, 13.25], [6.0, 7.0, 5.5], [1.5, np.nan, 3.0]
ROWS = np.column_stack([LON, LAT])
DATES = pd.date_range("2021-03-13", periods=2)  # days 18699 and 18700


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return dw.read_points(tmp_path / "a.csv", *arguments, **options)

    return read


def assert_stations(points):
    assert points.geographic
    np.testing.assert_allclose(points.coordinates, ROWS)
    np.testing.assert_array_equal(points.values, VALUES)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("LONG_DD", "LAT_DD"),
        ("station_longitude_deg", "station_latitude_deg"),
        ("decimalLongitude", "decimalLatitude"),
        ("dec_long_va", "dec_lat_va"),
        ("Lon (°E)", "Lat (°N)"),
    ],
)
def test_the_names_that_people_give_coordinates(read, x, y):
    table = pd.DataFrame({y: LAT, "lat_error": 0.1, "long_term_mean": 2, x: LON, "v": VALUES})
    assert_stations(dw.read_points(table, "v"))
    assert_stations(read(table.to_csv(index=False), "v"))


def test_projected_columns_take_their_unit_and_a_crs(read):
    text = "lon,lat,northing_m,easting_m,v\n1,2,4000000,500000,3\n"
    points = read(text, "v", crs="EPSG:32633")
    assert (points.coordinates.tolist(), points.crs.to_epsg()) == ([[5e5, 4e6]], 32633)
    assert (points.geographic, points.labels.distance_units) == (False, "m")
    assert pickle.loads(pickle.dumps(points)).frame == points.frame
    assert read("x,y,v\n14,6,1\n", crs=4326).geographic
    with pytest.raises(ValueError, match="does not fit"):
        read("lon,lat,v\n14,6,1\n", crs=32633)
    with pytest.raises(ValueError, match="could each be"):
        read("start_lon,end_lon,start_lat,end_lat,v\n1,2,3,4,5\n")


def test_degrees_west_and_south_are_negative(read, tmp_path):
    text = "lat (degrees_south),lon (degrees_west),v\n33,70,1\n34,70,2\n33,71,3\n34,71,4\n"
    assert read(text).coordinates[0].tolist() == [-70, -33]
    assert dw.read(tmp_path / "a.csv").to_xarray().sel(lon=-71, lat=-33) == 3
    text = "wind (degrees from north),lat_S,lon_W,v\n10,33,70,1\n"
    assert read(text, "v").coordinates.tolist() == [[-70, -33]]


@pytest.mark.parametrize("column", ["z", "year", "sample_depth_m", "campaign"])
def test_a_column_that_tells_repeated_places_apart_is_named(read, column):
    rows = "".join(f"S{i},{i},{i * i},{k},{i + k}\n" for i in range(3) for k in range(3))
    text = f"site,x,y,{column},v\n" + rows
    with pytest.warns(dw.DwjaxWarning, match=f"differ in '{column}', which"):
        read(text, "v")
    assert read(text, "v", coordinates=["x", "y", column]).coordinates.shape == (9, 3)
    assert read(text, "v", coordinates=["x", "y"]).coordinates.shape == (9, 2)


def test_dates_in_every_form_are_days_since_1970(read):
    for dates in (
        DATES,
        DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES.date,
        ["13/03/2021", "14/03/2021"],
        [20210313, 20210314],
    ):
        table = pd.DataFrame({"date": dates, "x": [1, 2], "v": [3, 4]})
        for given in table, table.set_index("date"):
            assert dw.read_points(given).coordinates.tolist() == [[1, 18699], [2, 18700]]
    assert read("time (hours since 2021-03-13),v\n12,1\n").coordinates.tolist() == [[18699.5]]
    with pytest.warns(dw.DwjaxWarning, match="44268 is 2021-03-13"):
        assert read("date,v\n44268,1\n").coordinates.tolist() == [[18699]]
    with pytest.raises(ValueError, match="four digits"):
        read("date,v\n" + "".join(f"31/01/{year},1\n" for year in (65, 68, 69, 70)))
    assert np.ptp(read("date,v\n31/01/99,1\n31/01/00,1\n", date_order="dmy").coordinates) == 365


def test_cf_stations_in_every_layout(tmp_path):
    places = {"lon": ("station", LON), "lat": ("station", LAT)}
    xr.Dataset({"v": ("station", VALUES)}, places).to_netcdf(tmp_path / "plain.nc")
    assert_stations(dw.read_points(path=tmp_path / "plain.nc"))
    with pytest.raises(ValueError, match="read_points"):
        dw.read(tmp_path / "plain.nc")
    values, times = np.arange(6.0), {"time": ("obs", np.tile(DATES, 3))}
    padded = np.pad(values.reshape(3, 2), [(0, 0), (0, 1)], constant_values=np.nan)
    padded_times = np.tile([*DATES.values, np.datetime64("NaT", "ns")], (3, 1))
    layouts = [
        xr.Dataset({"v": (("station", "t"), values.reshape(3, 2))}, places | {"t": DATES}),
        xr.Dataset(
            {"v": (("station", "obs"), padded)},
            places | {"time": (("station", "obs"), padded_times)},
        ),
        xr.Dataset(
            {"v": ("obs", values), "n": ("station", [2, 2, 2], {"sample_dimension": "obs"})},
            places | times,
        ),
        xr.Dataset(
            {
                "v": ("obs", values),
                "i": ("obs", [0, 0, 1, 1, 2, 2], {"instance_dimension": "station"}),
            },
            places | times,
        ),
    ]
    for dataset in layouts:
        dataset.to_netcdf(tmp_path / "series.nc")
        for source in dataset, tmp_path / "series.nc":
            points = dw.read_points(source)
            expected = [[*place, day] for place in ROWS for day in (18699, 18700)]
            np.testing.assert_array_equal(points.coordinates, expected)
            np.testing.assert_array_equal(points.values, values)
    layouts[0].to_netcdf(tmp_path / "series.nc")
    with pytest.warns(dw.DwjaxWarning, match="'station' lists places"):
        dw.read(tmp_path / "series.nc")
    assert as_data(layouts[0].v).shape == (6,)
    assert as_data(layouts[0].v.drop_vars("t").rename(t="depth")).shape == (3, 2)


@pytest.fixture
def features():
    geopandas = pytest.importorskip("geopandas")
    geometry = geopandas.points_from_xy(LON, LAT)
    return geopandas.GeoDataFrame({"name": list("abc"), "v": VALUES}, geometry=geometry, crs=4326)


def test_vector_files_and_parquet(features, tmp_path):
    pytest.importorskip("pyarrow")
    for suffix in "geojson", "gpkg", "shp":
        features.to_file(tmp_path / f"a.{suffix}")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for suffix in "shp", "shx", "dbf", "prj":
            archive.write(tmp_path / f"a.{suffix}", f"a.{suffix}")
    features.to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"lat": LAT, "lon": LON, "v": VALUES}).to_parquet(tmp_path / "a.pq")
    for suffix in "geojson", "gpkg", "shp", "zip", "parquet", "pq":
        assert_stations(dw.read_points(tmp_path / f"a.{suffix}"))
    moved = features.assign(lon=LON, lat=LAT).to_crs(32633)
    np.testing.assert_array_equal(dw.read_points(moved).coordinates, moved.get_coordinates())
    response = dw.read_points(moved.rename(columns={"v": "y"}), "y")
    np.testing.assert_array_equal(response.coordinates, moved.get_coordinates())
    np.testing.assert_array_equal(response.values, VALUES)
    for at in moved, moved.geometry:
        sites = make_places(dw.read_points(features), at, None, 0, None).sites.positions
        np.testing.assert_allclose(sites[[2, 4]], sites[:2], atol=1e-6)
    with pytest.raises(ValueError, match="Leave `crs` out"):
        dw.read_points(moved, crs=32634)
    with pytest.raises(ValueError, match="Polygon"):
        dw.read_points(moved.set_geometry(moved.buffer(1)))
    features.to_file(tmp_path / "a.gpkg", layer="other")
    with pytest.raises(ValueError, match="several layers"):
        dw.read_points(tmp_path / "a.gpkg")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ImportError, match=r"pip install .*geopandas"):
        dw.read_points(tmp_path / "a.geojson")


def test_a_table_is_never_taken_for_an_image():
    table = pd.DataFrame({"lon": LON, "lat": LAT, "v": VALUES})
    assert_stations(as_data(table))
    assert_stations(as_data(table.to_xarray()))
    for unclear in table.assign(w=1), table.set_axis(["a", "b", "v"], axis=1):
        with pytest.raises(ValueError, match="read_points"):
            dw.fill(unclear)
    assert as_data(pd.DataFrame(np.eye(3))).shape == (3, 3)


@pytest.mark.parametrize("suffix", ["csv", "nc", "gpkg"])
@pytest.mark.parametrize("projected", [False, True])
def test_a_prediction_at_points_reads_back_from_each_format(suffix, projected, tmp_path):
    if suffix == "gpkg":
        pytest.importorskip("geopandas")
    names = ("x (km)", "y (km)") if projected else ("lon", "lat")
    columns = dict(zip(names, ROWS.T, strict=True)) | {"date": DATES[[0, 1, 0]]}
    crs = 32633 if projected else None
    at = dw.Points(columns, VALUES, geographic=not projected, crs=crs)
    mean, draws = np.array([1.0, 2, 3]), np.arange(6.0).reshape(2, 3)
    path = tmp_path / f"map.{suffix}"
    dw.Prediction(mean, mean / 10, draws, at, 0.0, 0, 0.0, "observation", (), at=at).save(path)
    found = dw.read_points(path, "sd", crs=crs if suffix == "csv" else None)
    assert found.geographic == at.geographic
    assert found.crs is not None or not projected
    np.testing.assert_array_equal(at.resolve_trend(found).trend[:, 0], mean / 10)
    if suffix == "nc":
        raw = xr.load_dataset(path, decode_times=False)
        x = raw["x" if projected else "longitude"]
        assert x.attrs["units"] == ("km" if projected else "degrees_east")
        assert raw["date"].attrs["units"].startswith("days since")
    else:
        np.testing.assert_array_equal(dw.read_points(path, "draw_2").values, draws[1])


def test_rows_that_are_not_places_are_not_passed_over(read, tmp_path):
    with pytest.raises(ValueError, match="Line 4 is labelled 'Total'"):
        read("id,x,y,v\n1,1,2,3\n2,4,5,6\nTotal,5,7,9\n", "v")
    with pytest.warns(dw.DwjaxWarning, match="partner of 'lon'"):
        read("lon,breite,v\n1,2,3\n", "v")
    pytest.importorskip("geopandas")
    point = '{"type": "%s", "properties": {"v": 1, "at": "Río"}, "geometry": %s}'
    good, bad = (point % (x, '{"type": "Point", "coordinates": [14, 6]}') for x in ("Feature", "F"))
    path, collection = tmp_path / "a.json", '{"type": "FeatureCollection", "features": [%s]}'
    for encoding in "utf-16", "cp1252":
        path.write_text(collection % good, encoding=encoding)
        assert dw.read_points(path).coordinates.tolist() == [[14, 6]]
    path.write_text(collection % f"{good}, {bad}", encoding="utf-8")
    with pytest.raises(ValueError, match="feature at index 1"):
        dw.read_points(path)
