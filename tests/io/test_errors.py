"""Known errors come in with the data, stay with their values, and go out with them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dwjax as dw
from dwjax.cli.arguments import parser
from dwjax.cli.reading import read_data
from dwjax.io.saved.field import field_from, field_group
from dwjax.maps.fill import models


@pytest.fixture
def maps():
    """The error of each value is a hundredth of it, so a mismatch shows in any order."""
    values = np.arange(1.0, 31).reshape(5, 6)
    values[1, 2] = np.nan
    coords = {"y": 10.0 * np.arange(5)[::-1], "x": 10.0 * np.arange(6)}
    sst = xr.DataArray(values, coords, ("y", "x"), attrs={"units": "K"})
    return xr.Dataset({"sst": sst, "sd": sst.copy(data=values / 100), "other": sst + 1})


def assert_paired(data):
    np.testing.assert_allclose(data.errors, data.values / 100, rtol=1e-6)


def test_errors_are_matched_by_coordinates_and_follow_the_values(maps, monkeypatch):
    field = dw.Field(maps.sst, errors=maps.sd.T[::-1, ::-1])
    assert repr(field).endswith("errors 0.01 to 0.3)")
    points = field.to_points()
    backwards = dw.Points(points.coordinates[::-1], points.errors[::-1], frame=points.frame)
    turned = dw.Field(maps.sst.T[::-1], errors=maps.sd)
    monkeypatch.setattr(models, "_MOST_CELLS", 16)
    for data in (
        field,
        points,
        points.with_errors(backwards),
        pickle.loads(pickle.dumps(field)),
        field.detrend(1).with_values(field.values),
        dw.Fields({"other": maps.other, "sst": turned})["sst"],
        models.typical_window(field),
        models.every_few_cells(field),
    ):
        assert_paired(data)
    assert field.with_errors(None).errors is None
    assert np.array_equal(field.with_errors(2).errors, 2 + 0 * field.values, equal_nan=True)


def test_a_bare_array_of_errors_is_rearranged_with_its_values():
    days = np.array(["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-05"], "M8[ns]")
    coords = {"time": days, "depth": [5.0], "x": [0.0, 1.0, 2.0]}
    stack = xr.DataArray(np.arange(1.0, 13).reshape(4, 1, 3), coords, list(coords))
    field = dw.Field(stack, errors=stack.values / 100)
    assert field.shape == (5, 3)
    assert_paired(field)


def test_unusable_errors_are_counted_unless_their_values_are_missing():
    errors = np.array([-1, -2, np.inf, np.nan, 0, -9999])
    values = np.array([1, 2, 3, 4, 5, np.nan])
    for make in (dw.Field, lambda *a, **k: dw.Points(np.arange(6), *a, **k)):
        with pytest.raises(ValueError, match="2 negative, 1 infinite, 1 missing, the first at"):
            make(values, errors=errors)
        assert np.isnan(make(values, errors=[1, 1, 1, 1, 0, -9999]).errors[-1])
        with pytest.raises(ValueError, match=r"has shape \(2,\)"):
            make(values, errors=[1, 2])
        with pytest.raises(TypeError, match="is a name"):
            make(values, errors="sd")


def test_errors_survive_xarray_and_files(maps, tmp_path):
    field = dw.Field(maps.sst, errors=maps.sd)
    fields, points = dw.Fields({"other": maps.other, "sst": field}), field.to_points()
    field.save(tmp_path / "one.nc")
    field.save(tmp_path / "one.tif")
    fields.save(tmp_path / "two.nc")
    points.to_xarray().to_netcdf(tmp_path / "points.nc")
    for data in (
        dw.Field(field.to_xarray().T),
        dw.read_points(points.to_xarray()),
        dw.read_points(tmp_path / "points.nc"),
        dw.read(tmp_path / "one.nc"),
        dw.read(tmp_path / "one.tif", 1, errors=2),
        *(field_from(field_group(own)) for own in (field, points)),
    ):
        assert_paired(data)
    for both in (
        dw.Fields(fields.to_xarray()),
        dw.read(tmp_path / "two.nc", ["other", "sst"]),
        field_from(field_group(fields)),
    ):
        assert both["other"].errors is None
        assert_paired(both["sst"])
    with pytest.warns(UserWarning, match="errors no longer fit"):
        dw.Field(1000 * field.to_xarray())
    with pytest.raises(ValueError, match="known errors, which tiles cannot use"):
        dw.fill_scene(tmp_path / "one.nc")
    with pytest.raises(ValueError, match="Windows cannot use known errors"):
        dw.fit_windows(field, dw.Matern())


def test_readers_and_the_command_line_take_a_variable_or_a_column(maps, tmp_path):
    grid, table = tmp_path / "maps.nc", tmp_path / "table.csv"
    packed = {"sd": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    maps.to_netcdf(grid, encoding=packed)
    rows = maps[["sst", "sd"]].to_dataframe().reset_index()
    rows.fillna(-9).to_csv(table, index=False)
    xr.Dataset.from_dataframe(rows).to_netcdf(tmp_path / "stations.nc", encoding=packed)

    def command(*words):
        return read_data(parser().parse_args(["infer", *map(str, words)]))

    for data in (
        dw.read(grid, "sst", errors="sd"),
        dw.read(grid, ["other", "sst"], errors=[None, "sd"])["sst"],
        dw.read(table, "sst", errors="sd", missing=-9),
        dw.read_points(rows, errors="sd"),
        dw.read_points(tmp_path / "stations.nc", errors="sd"),
        command(grid, "--variable", "sst", "--errors", "sd"),
        command(table, "--points", "--errors", "sd", "--missing=-9"),
    ):
        assert_paired(data)
    assert np.nanmax(command(grid, "--variable", "sst", "--errors", "0.5").errors) == 0.5
    with pytest.raises(ValueError, match="Choose one with `errors`"):
        dw.read(grid, "sst", errors="sigma")
    with pytest.raises(ValueError, match="cannot hold both"):
        dw.read(grid, "sst", errors="sst")
    with pytest.raises(ValueError, match="a list of as many"):
        dw.read(grid, ["sst", "other"], errors="sd")
    with pytest.warns(UserWarning, match="their errors in '%'"):
        dw.read_points(pd.DataFrame({"x": [0, 1], "t (K)": [3, 4], "e (%)": [1, 2]}), errors="e")
