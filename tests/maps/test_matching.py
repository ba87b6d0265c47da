"""Targets, regions, truths and covariates reach the data by what their coordinates mean."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dwjax as dw
from dwjax.data.matching import values_at
from dwjax.kernels.space_time import ordered_for
from dwjax.maps.destinations import make_places

RANDOM = np.random.default_rng(0)
XY, VALUES = 100 * RANDOM.random((40, 2)), RANDOM.normal(size=40)
X, Y = np.linspace(10, 90, 5), np.linspace(80, 20, 4)
CELLS = np.stack(np.meshgrid(X, Y), -1).reshape(-1, 2)
NAMED = dw.Points({"x": XY[:, 0], "y": XY[:, 1]}, VALUES)
CORNER = np.array([500_000, 4_000_000])


def grid(y="y", x="x", value=0.0):
    return xr.DataArray(np.full((4, 5), value), {y: Y, x: X})


def on_map(crs, metres=1.0, **attrs):
    x, y = ((1000 * at + start) / metres for at, start in zip((X, Y), CORNER, strict=True))
    coords = {"y": ("y", y, attrs), "x": ("x", x, attrs), "spatial_ref": ((), 0, {"crs_wkt": crs})}
    return xr.DataArray(np.zeros((4, 5)), coords, ("y", "x"))


def converted(rows, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*rows.T))


def assert_at(data, at, rows, doubt=None):
    """The targets are where these rows, in the data's own columns, would be."""
    places = make_places(data, at, None, 0, None)
    expected = make_places(data, np.asarray(rows, float), None, 0, None)
    np.testing.assert_allclose(places.sites.positions, expected.sites.positions, atol=1e-5)
    assert [doubt in text for text in places.problems()] == [True] * bool(doubt)


@pytest.mark.parametrize(
    "dims", [("y", "x"), ("yc", "xc"), ("north", "east"), ("south_north", "west_east")]
)
def test_a_grid_is_matched_by_the_roles_of_its_axes(dims):
    swapped = dw.Points({"y": XY[:, 1], "x": XY[:, 0]}, VALUES)
    assert_at(NAMED, grid(*dims), CELLS)
    assert_at(dw.Points(XY, VALUES), grid(*dims), CELLS)
    assert_at(swapped, grid(*dims), CELLS[:, ::-1])


def test_a_match_that_names_do_not_settle_is_reported():
    assert_at(NAMED, grid("j", "i"), CELLS[:, ::-1], "(j, i) were taken for (x, y)")
    assert_at(NAMED, dw.Field(np.zeros((1, 2)), 50.0), [[0, 0], [0, 50]], "do not settle")
    assert_at(dw.Points(XY, VALUES), pd.DataFrame({"y": [6], "x": [14]}), [[14, 6]], "settle")
    with pytest.raises(ValueError, match="same things"):
        make_places(NAMED, grid("time", "x"), None, 0, None)


def test_a_table_of_targets_is_read_by_its_names():
    sphere = dw.Points(XY / 5, VALUES, geographic=True)
    assert_at(sphere, pd.DataFrame({"lat": [6], "lon": [14]}), [[14, 6]])
    assert_at(sphere, pd.DataFrame({"id": ["a"], "LAT_DD": [6], "LONG_DD": [14]}), [[14, 6]])
    stations = xr.Dataset(coords={"lat": ("station", [6, 7]), "lon": ("station", [14, 15])})
    assert_at(sphere, stations, [[14, 6], [15, 7]])
    field = dw.Field(grid())
    assert_at(field, {"y": [30.0], "x": [50.0]}, [[50, 30]])


def test_units_and_crss_are_converted():
    metres, cells = 1000 * XY + CORNER, 1000 * CELLS + CORNER
    sphere = dw.Points(converted(metres, 32613, 4326), VALUES, geographic=True)
    assert_at(sphere, on_map("EPSG:32613", 1000, units="km"), converted(cells, 32613, 4326))
    other_zone = converted(metres, 32613, 32614)
    at = on_map("EPSG:32613")
    assert_at(dw.Points(other_zone, VALUES, crs=32614), at, converted(cells, 32613, 32614))
    assert any(
        "`crs`" in x
        for x in make_places(dw.Points(other_zone, VALUES), at, None, 0, None).problems()
    )
    assert_at(dw.Points(metres, VALUES), at, cells)
    in_km = dw.Points(
        {"easting_km": metres[:, 0] / 1000, "northing_km": metres[:, 1] / 1000}, VALUES
    )
    assert_at(in_km, at, cells / 1000)
    with pytest.raises(ValueError, match="no CRS"):
        make_places(sphere, grid(), None, 0, None)
    with pytest.raises(ValueError, match="does not fit"):
        dw.Points(XY / 5, VALUES, geographic=True, crs=32613)


def cube(calendar="standard", frequency="D"):
    dates = xr.date_range("2001-02-20", periods=10, freq=frequency, calendar=calendar)
    return grid().expand_dims(time=dates) + RANDOM.normal(size=(10, 4, 5))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("frequency", ["D", "MS"])
def test_later_dates_of_a_cube_fall_on_its_own_cells(calendar, frequency):
    whole = cube(calendar, frequency)
    positions = make_places(dw.Field(whole), whole[[7, 8, 9]], None, 0, None).sites.positions
    np.testing.assert_allclose(positions[200:], positions[140:200], atol=1e-9)


def test_a_date_that_the_calendar_lacks_is_refused():
    with pytest.raises(ValueError, match="no 2001-02-29"):
        make_places(dw.Field(cube()), cube("360_day"), None, 0, None)


@pytest.fixture(scope="module")
def series():
    days = (np.datetime64("2001-02-20") - np.datetime64("1970-01-01")).astype(int) + np.arange(10)
    return np.array([[*place, day] for place in XY[:8] for day in days]), RANDOM.normal(size=80)


def test_series_meet_a_cube_or_one_of_its_dates(series):
    rows, values = series
    expected = np.column_stack([CELLS, np.full(20, rows[3, 2])])
    for at in cube()[3], cube()[3:4], dw.Field(cube()[3:4]):
        assert_at(dw.Points(rows, values), at, expected)
        assert_at(dw.Points(rows[:, [2, 0, 1]], values), at, expected[:, [2, 0, 1]])
        assert_at(dw.Field(cube()), at, expected)
    from_zero = dw.Points(rows * [1e4, 1e4, 1] - [0, 0, rows[0, 2]], values)
    assert any("Every time" in x for x in make_places(from_zero, cube(), None, 0, None).problems())


def test_space_time_kernels_see_time_first_wherever_its_column_is(series):
    rows, values = series
    expected = rows[:, [2, 0, 1]] - rows[:, [2, 0, 1]].min(0)
    named = pd.DataFrame(rows, columns=["x", "y", "time"])
    for given in rows, rows[:, [2, 0, 1]], named, named[["x", "time", "y"]]:
        points = ordered_for(dw.Points(given, values), dw.Gneiting())
        np.testing.assert_array_equal(points.sites().positions, expected)
        np.testing.assert_array_equal(points.coordinates, given)
        plain = ordered_for(points, dw.Matern()).sites().positions
        np.testing.assert_array_equal(plain, given - np.min(given, axis=0))
    with pytest.warns(dw.DwjaxWarning, match="column 0 was taken"):
        unclear = ordered_for(dw.Points(RANDOM.random((80, 3)), values), dw.Gneiting())
    assert unclear.frame.lag_order == [0, 1, 2]


def test_a_template_needs_no_values_and_no_even_spacing(tmp_path):
    assert_at(NAMED, grid(value=np.nan), CELLS)
    assert_at(NAMED, grid(value=-1).assign_attrs(_FillValue=-1), CELLS)
    assert_at(NAMED, grid().expand_dims(band=[1, 2, 3]), CELLS)
    assert_at(NAMED, xr.Dataset(coords={"y": Y, "x": X}), CELLS)
    assert_at(NAMED, grid()[:, [0, 1, 4]], CELLS.reshape(4, 5, 2)[:, [0, 1, 4]].reshape(-1, 2))
    grid(value=np.nan).to_netcdf(tmp_path / "empty.nc")
    assert_at(NAMED, tmp_path / "empty.nc", CELLS)
    (tmp_path / "wells.csv").write_text("name,y,x\nA,1.5,20\nB,33,47.25\n")
    assert_at(NAMED, tmp_path / "wells.csv", [[20, 1.5], [47.25, 33]])


def test_covariates_are_matched_by_name():
    trend = NAMED.resolve_trend({"height": XY[:, 0], "coast": XY[:, 1]})

    def at_the_target(trend_at):
        places = make_places(NAMED, [[50, 50]], None, trend, trend_at)
        assert not places.problems()
        return places.trend[-1].tolist()

    swapped = {"coast": [10], "height": [1500]}
    assert at_the_target(swapped) == at_the_target(pd.DataFrame(swapped)) == [1500, 10]
    assert at_the_target([[1500, 10]]) == [1500, 10]
    for wrong in {"coast": [10], "slope": [3]}, {"coast": [10]}, swapped | {"slope": [3]}:
        with pytest.raises(ValueError, match=r"height, coast.*same names"):
            at_the_target(wrong)


def test_values_with_coordinates_are_matched_by_them():
    shuffle = RANDOM.permutation(40)
    other = dw.Points({"y": XY[shuffle, 1], "x": XY[shuffle, 0]}, VALUES[shuffle])
    for given in other, other.to_xarray():
        np.testing.assert_array_equal(NAMED.resolve_trend(given).trend[:, 0], VALUES)
    table = pd.DataFrame({"v": VALUES, "y": XY[:, 1], "x": XY[:, 0]}).iloc[shuffle]
    np.testing.assert_array_equal(values_at(table, NAMED, "truth"), VALUES)
    with pytest.raises(ValueError, match="other places"):
        NAMED.resolve_trend(dw.Points(XY + 1000, VALUES))
    columns = (grid() + grid().x).T
    sampled = dw.Points([[29, 81], [72, 45], [300, 45]], [1, 2, np.nan]).resolve_trend(columns)
    np.testing.assert_array_equal(sampled.trend[:, 0], [30, 70, np.nan])
    region = make_places(NAMED, [[29, 81], [72, 45], [300, 45]], columns > 50, 0, None).region
    assert region.tolist() == [False, True, False]


def test_grids_are_matched_across_units_and_calendars():
    field = dw.Field(on_map("EPSG:32613") + np.arange(5))
    in_km = on_map("EPSG:32613", 1000, units="km") + np.arange(5)
    np.testing.assert_array_equal(field.resolve_trend(in_km[:, ::-1]).trend[..., 0], field.values)
    model = cube("noleap")
    found = dw.Field(cube()).resolve_trend(model.rename(time="date")[::-1]).trend
    np.testing.assert_array_equal(found[..., 0], model)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("frequency", ["D", "MS"])
@pytest.mark.parametrize("direction", [1, -1])
def test_absent_dates_are_gaps(calendar, frequency, direction):
    whole = cube(calendar, frequency)[::direction]
    present = [0, 1, 3, 6, 9]
    field = dw.Field(whole[present], mask=whole[present] > -1)
    expected = np.where(
        np.isin(np.arange(10), present)[:, None, None] & (whole > -1), whole, np.nan
    )
    np.testing.assert_array_equal(field.values, expected)
    np.testing.assert_array_equal(field.to_xarray().time, whole.time)
    covariate = field.resolve_trend(whole[present]).trend[..., 0]
    np.testing.assert_array_equal(covariate[present], whole[present])
    with pytest.raises(ValueError, match="another grid"):
        field.resolve_trend(whole[present[:-1]])
    assert make_places(field, whole[present], None, 0, None).region.shape == (5, 4, 5)


def test_variables_from_different_dates_are_labelled_with_neither():
    stack = cube()
    assert "time" in dw.Fields({"a": stack[0], "b": 2 * stack[0]}).to_xarray().coords
    assert "time" not in dw.Fields({"a": stack[0], "b": stack[1]}).to_xarray().coords
