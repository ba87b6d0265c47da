import numpy as np
import pytest
import xarray as xr

import dwjax as dw

VALUES = np.random.default_rng(0).normal(size=(3, 6, 7))
VALUES[0, 1, 2] = VALUES[1, 3, 4] = np.nan


def array(index, units="K", x=None):
    x = 10.0 + 2 * np.arange(7) if x is None else x
    coords = [("y", 50.0 - 3 * np.arange(6), {"units": "km"}), ("x", x, {"units": "km"})]
    return xr.DataArray(VALUES[index], coords, attrs={"units": units})


def test_each_variable_keeps_its_gaps_and_units():
    fields = dw.Fields(xr.Dataset({"heat": array(0), "rain": array(1, "mm")}))
    assert list(fields) == list(dict(fields)) == ["heat", "rain"]
    assert [(f.labels.name, f.labels.units) for f in fields.each] == [("heat", "K"), ("rain", "mm")]
    np.testing.assert_array_equal(fields.values, VALUES[:2])
    np.testing.assert_array_equal(fields.grid.mask, ~np.isnan(VALUES[:2]))
    assert repr(fields) == "Fields(heat, rain on 6 × 7, spacing 3 × 2, 41 and 41 of 42 observed)"
    with pytest.raises(KeyError, match="heat"):
        fields["snow"]


def test_cells_are_matched_by_coordinates_and_bare_arrays_by_position():
    fields = dw.Fields({"bare": VALUES[2], "a": array(0), "b": array(1)[::-1].T})
    np.testing.assert_array_equal(fields.values, VALUES[[2, 0, 1]])
    assert fields["bare"].grid.spacing == (3.0, 2.0)
    xr.testing.assert_equal(fields["bare"].to_xarray().x, array(0).x)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (VALUES[1, :5], r"'b' has shape \(5, 7\) and 'a' has \(6, 7\)"),
        (array(1)[0], "has shape"),
        (array(1)[:, :5], "another grid: it has shape"),
        (array(1, x=11.0 + 2 * np.arange(7)), "different coordinates along 'x'"),
        (dw.Field(VALUES[1], 2.0), r"spacing \(2.0, 2.0\) and 'a' has \(3.0, 2.0\)"),
        (dw.Field(array(1), 1.0), "spacing"),
        (np.full((6, 7), np.nan), "Variable 'b': There are no observed cells"),
    ],
)
def test_grids_that_differ_are_refused_with_the_cause(second, message):
    with pytest.raises(ValueError, match=message):
        dw.Fields({"a": array(0), "b": second})


@pytest.mark.parametrize("variables", [{"a": VALUES[0]}, dict.fromkeys("abcde", VALUES[0]), VALUES])
def test_there_must_be_two_to_four_with_names(variables):
    with pytest.raises((TypeError, ValueError), match=r"two to four|names with their values"):
        dw.Fields(variables)


@pytest.mark.parametrize("name", ["both.nc", "both.tif"])
def test_saved_variables_are_read_back_in_any_order(tmp_path, name):
    dw.Fields({"heat": array(0), "rain": array(1, "mm")}).save(tmp_path / name)
    fields = dw.read(tmp_path / name, ["rain", "heat"])
    np.testing.assert_array_equal(fields.values, VALUES[[1, 0]])
    assert (fields.names, fields["rain"].labels.units) == (("rain", "heat"), "mm")
    with pytest.raises(ValueError, match="twice"):
        dw.read(tmp_path / name, ["rain", "rain"])


def test_the_columns_of_a_table_keep_their_own_gaps(tmp_path):
    (tmp_path / "t.csv").write_text("x,y,a,b\n0,0,1,\n1,0,2,5\n0,1,,6\n1,1,4,7\n2,1,8,\n")
    expected = [[[1, 2, np.nan], [np.nan, 4, 8]], [[np.nan, 5, np.nan], [6, 7, np.nan]]]
    np.testing.assert_array_equal(dw.read(tmp_path / "t.csv", ("a", "b")).values, expected)
