import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dwjax import Field
from dwjax.data.geo.labels import to_xarray


def labelled(**coords):
    shape = [len(values) for values in coords.values()]
    values = np.random.default_rng(0).normal(size=shape)
    return xr.DataArray(values, coords, list(coords), "t", {"units": "K"})


def on_the_globe():
    return labelled(lat=np.linspace(62, 58, 5), lon=np.arange(6) * 0.5)


def dates(frequency, **options):
    return xr.date_range("1999-01-01", periods=30, freq=frequency, **options)


@pytest.mark.parametrize(
    ("coordinates", "step", "unit"),
    [
        (np.array([9.0, 6, 3]), 3, None),
        (np.array([9, 6, 3], np.uint8), 3, None),
        (np.float32(280 + 0.1 * np.arange(31)), 0.1, None),
        (np.float32(280 + 0.001 * np.arange(300)).astype(float), 0.001, None),
        (dates("h"), 1, "hours"),
        (dates("6h")[::-1], 6, "hours"),
        (dates("30D"), 30, "days"),
        (dates("30D")[:4], 30, "days"),
        (dates("MS"), 1, "months"),
        (dates("ME"), 1, "months"),
        (dates("QS"), 3, "months"),
        (dates("YS"), 1, "years"),
        (dates("MS", calendar="360_day", use_cftime=True), 1, "months"),
        (dates("D", calendar="noleap", use_cftime=True), 1, "days"),
        (pd.period_range("2000-01", periods=5, freq="M"), 1, "months"),
        (pd.to_timedelta([0, 10, 20], "min"), 10, "minutes"),
    ],
)
def test_spacing_comes_from_the_coordinates(coordinates, step, unit):
    field = Field(labelled(axis=coordinates))
    assert field.grid.spacing == (step,)
    assert field.labels.distance_units == unit


@pytest.mark.parametrize(
    "coordinates",
    [
        [0, 1, 3],
        [0, 2, 1, 3],
        [1, 1, 1],
        [0, np.nan, 2],
        np.delete(np.arange(5000), 1),
        np.float32(8e6 + np.array([0, 1, 2, 4, 5])),
        dates("D")[[0, 2, 1, 4]],
        np.array([0, 24, 48, 85], "datetime64[h]"),
        ["a", "b"],
    ],
)
def test_uneven_coordinates_need_an_explicit_spacing(coordinates):
    with pytest.raises(ValueError, match=r"coordinates of 'axis'.*`spacing`"):
        Field(labelled(axis=coordinates))
    assert Field(labelled(axis=coordinates), 2.5).grid.spacing == (2.5,)


def test_longitudes_may_cross_the_date_line():
    assert Field(labelled(lon=[178, 179, -180, -179])).grid.spacing == (1,)


def test_a_spacing_given_by_hand_is_not_called_degrees():
    labels = Field(on_the_globe(), 25).labels
    assert (labels.distance_units, labels.notes) == (None, ())


def test_axes_of_length_one_are_dropped_from_values_spacing_and_mask():
    array = labelled(time=[0], y=[0, 1], x=[0, 1, 2])
    field = Field(array, (9, 2, 3), array.values > 0)
    assert (field.labels.dims, field.grid.spacing) == (("y", "x"), (2, 3))
    np.testing.assert_array_equal(field.grid.mask, array.values[0] > 0)


def test_degrees_are_explained_and_kilometres_offered():
    (note,) = Field(on_the_globe()).labels.notes
    assert all(words in note for words in ("degrees", "not square", 'spacing="km"'))
    field = Field(on_the_globe(), "km")
    # A degree of a great circle is 111.195 km, and at 60° the parallels are half as long.
    assert field.grid.spacing == pytest.approx((111.195, 111.195 / 4), rel=1e-5)
    assert field.labels.distance_units == "km"


@pytest.mark.parametrize("values", [np.ones((2, 2)), labelled(x=[0, 1]), labelled(lon=[0, 1])])
def test_kilometres_need_coordinates_that_convert(values):
    with pytest.raises(ValueError, match="as numbers"):
        Field(values, "km")


def test_mixed_units_advise_anisotropy():
    labels = Field(on_the_globe().expand_dims(time=dates("h"))).labels
    assert labels.axis_units == ("hours", "degrees", "degrees")
    assert labels.distance_units is None
    assert "Anisotropic" in labels.notes[-1]


def test_a_labelled_mask_is_aligned_by_name_and_direction():
    array = labelled(time=[0, 1], y=[0, 1, 2], x=[0, 1, 2])
    mask = array.isel(time=0) > 0
    field = Field(array, mask=mask.T.isel(y=slice(None, None, -1)))
    np.testing.assert_array_equal(field.grid.mask, [mask.values] * 2)
    with pytest.raises(ValueError, match="different coordinates along 'x'"):
        Field(array, mask=mask.assign_coords(x=[1, 2, 3]))
    with pytest.raises(ValueError, match="same names"):
        Field(array, mask=mask.rename(x="column"))


def test_a_dataset_must_hold_one_variable():
    dataset = on_the_globe().to_dataset().assign(crs=0)
    assert Field(dataset).labels.name == "t"
    with pytest.raises(ValueError, match="'t', 'u'"):
        Field(dataset.assign(u=dataset.t))


def test_undecoded_attributes_are_applied_once():
    time = ("time", [0, 31, 59], {"units": "days since 2001-01-01"})
    attrs = {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 10.0}
    packed = xr.DataArray(np.int16([2, -1, 6]), {"time": time}, "time", attrs=attrs)
    for field in Field(packed), Field(packed), Field(Field(packed).to_xarray()):
        np.testing.assert_array_equal(field.values, [11, np.nan, 13])
        assert field.labels.axis_units == ("months",)


@pytest.mark.parametrize(
    "field",
    [
        Field(on_the_globe()),
        Field(on_the_globe().expand_dims(time=dates("MS")), "km"),
        Field(labelled(time=dates("D", calendar="noleap", use_cftime=True)), 7),
        Field(labelled(x=[0, 1, 5], y=["a", "b"]), (2, 3)),
        Field(np.array([[1, np.nan, 3]]), (0.1, 1 / 3)),
    ],
)
def test_a_field_survives_xarray_and_netcdf(field, tmp_path):
    field.to_xarray().to_netcdf(tmp_path / "field.nc")
    for array in field.to_xarray(), xr.load_dataarray(tmp_path / "field.nc"):
        rebuilt = Field(array)
        np.testing.assert_array_equal(rebuilt.values, field.values)
        assert rebuilt.grid.spacing == field.grid.spacing
        for name in ("name", "units", "dims", "axis_units", "notes") if field.labels else ():
            assert getattr(rebuilt.labels, name) == getattr(field.labels, name)
        xr.testing.assert_equal(rebuilt.to_xarray(), field.to_xarray())


def test_a_recorded_spacing_follows_a_transpose_and_is_dropped_after_thinning():
    field = Field(on_the_globe(), "km")
    assert Field(field.to_xarray().T).grid.spacing == field.grid.spacing[::-1]
    thinned = Field(field.to_xarray()[::2])
    assert (thinned.grid.spacing, thinned.labels.distance_units) == ((2, 0.5), "degrees")


def test_draws_get_the_coordinates_of_the_field():
    field = Field(on_the_globe())
    draws = to_xarray(np.zeros((3, 5, 6)), field.grid, field.labels, leading=["draw"], name="z")
    assert (draws.name, draws.dims, draws.units) == ("z", ("draw", "lat", "lon"), "K")
    np.testing.assert_array_equal(draws.lat, [62, 61, 60, 59, 58])
    with pytest.raises(ValueError, match="do not fit"):
        to_xarray(np.zeros((6, 5)), field.grid, field.labels)


def test_file_libraries_load_on_first_use():
    heavy = {"xarray", "pandas", "netCDF4", "rasterio", "pooch", "rdata"}
    code = f"import sys, dwjax; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
