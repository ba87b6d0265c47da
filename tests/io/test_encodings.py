"""Signedness, valid ranges and fill values, alike from a file and from xarray; and slices."""

import bz2
import gzip
import lzma
import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import dwjax as dw

NAN = np.nan
OPENERS = {
    "read": dw.read,
    "decoded": lambda path: dw.Field(xr.load_dataset(path)),
    "raw": lambda path: dw.Field(xr.load_dataset(path, decode_cf=False)["v"]),
}


def write(path, stored, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", len(stored))
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", stored.dtype, "n", fill_value=fill)
        variable[:] = stored
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize(
    ("stored", "attrs", "expected", "invalid"),
    [
        (np.int8([1, -56, -1]), {"_Unsigned": "True", "_FillValue": -1}, [1, 200, NAN], False),
        (np.int8([1, -56, 3]), {"_Unsigned": "TRUE", "scale_factor": 0.5}, [0.5, 100, 1.5], False),
        (np.int8([1, -56, -1]), {"_unsigned": "true", "missing_value": -1}, [1, 200, NAN], False),
        (np.uint8([1, 200, 3]), {"_Unsigned": "False"}, [1, -56, 3], False),
        (np.int8([1, -56, -2]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
         [1, 200, NAN], True),
        (np.int8([1, -56, 3]), {"_Unsigned": "true", "valid_max": np.int16(256)},
         [1, 200, 3], False),
        (np.int8([1, -56, -2]), {"valid_range": np.int16([0, 250])}, [1, 200, NAN], True),
        (np.int16([0, 100, 101]), {"scale_factor": 0.1, "valid_range": np.int16([0, 100])},
         [0, 10, NAN], True),
        (np.int16([0, 3, 4]), {"scale_factor": 0.1, "valid_range": [0, 0.3]}, [0, 0.3, NAN], True),
        (np.int16([7600, 15000, 9]), {"scale_factor": 0.02, "valid_range": [7500.0, 32767.0]},
         [152, 300, NAN], True),
        (np.float32([0, 0.1, 0.2]), {"valid_max": 0.1}, [0, 0.1, NAN], True),
        (np.float32([1, 2, 9.96921e36]), {}, [1, 2, NAN], False),
        (np.int16([1, 2, -32767]), {"scale_factor": 0.01}, [0.01, 0.02, NAN], False),
        (np.int16([1, 2, -5]), {"nodata": -5.0}, [1, 2, NAN], False),
    ],
)  # fmt: skip
def test_stored_numbers_follow_the_conventions(tmp_path, opener, stored, attrs, expected, invalid):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = OPENERS[opener](write(tmp_path / "a.nc", stored, **attrs))
    np.testing.assert_allclose(field.values, expected, rtol=1e-6)
    doubts = [str(each.message) for each in caught if each.category is dw.DwjaxWarning]
    assert ["valid range" in doubt for doubt in doubts] == [True] * invalid


def test_a_valid_range_that_arithmetic_has_made_stale_is_not_applied(tmp_path):
    kelvin = xr.load_dataarray(write(tmp_path / "a.nc", np.float64([270, 280]), valid_min=0.0))
    assert dw.Field((kelvin - 273).assign_attrs(kelvin.attrs)).values.tolist() == [-3, 7]


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray])
@pytest.mark.parametrize("fill", [-9999, 9.96921e36])
def test_values_in_memory_are_checked_for_undeclared_fill_values(wrap, fill):
    with pytest.warns(dw.DwjaxWarning, match="1 cell.*set it to NaN"):
        dw.Field(wrap([1, 2, 4, fill]))
    assert dw.Field(wrap([1, 2, 4, fill]), mask=[1, 1, 1, 0]).grid.num_observed == 3


@pytest.fixture
def levels(tmp_path):
    coords = {
        "time": xr.date_range("2024-01-31", periods=4, freq="12h"),
        "level": np.float32([0.1, 0.2, 0.85]),
        "x": [0, 1],
    }
    xr.DataArray(np.arange(24.0).reshape(4, 3, 2), coords).to_netcdf(tmp_path / "a.nc")
    return tmp_path / "a.nc"


def test_uneven_levels_are_refused_with_how_to_select_one(levels):
    with pytest.raises(ValueError, match=r"select=\{'level': 0.1\}") as refusal:
        dw.read(levels)
    assert "sort" not in str(refusal.value).lower()
    assert dw.read(levels, select={"level": 0.1}).grid.shape == (4, 2)
    field = dw.read(levels, select={"level": "0.85", "time": "2024-02-01 12:00"})
    assert field.values.tolist() == [22, 23]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"level": 0.3}, "none .* 0.1, 0.2, 0.85"),
        ({"level": "high"}, "none"),
        ({"time": "2024-02-01"}, "matches 2 .* 2024-02-01T12"),
        ({"time": "soon"}, "none"),
        ({"depth": 1}, "no axis 'depth'.*'level'"),
    ],
)
def test_a_selection_must_match_one_coordinate(levels, select, message):
    with pytest.raises(ValueError, match=message):
        dw.read(levels, select=select)


def test_the_size_limit_is_on_what_is_selected(levels, monkeypatch):
    monkeypatch.setattr("dwjax.io.checks.MAX_CELLS", 10)
    assert dw.read(levels, select={"level": 0.2}).grid.size == 8


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("start", [b"RDX3\nX\n\0\0\0\3", b"X\n\0\0\0\2"])
def test_an_r_data_file_is_named(tmp_path, compress, start):
    (tmp_path / "a").write_bytes(compress(start + bytes(50)))
    with pytest.raises(ValueError, match="R data file"):
        dw.read(tmp_path / "a")
