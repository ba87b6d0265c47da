"""Kilometres on the ground, and the notes on how true they are."""

import re

import numpy as np
import pyproj
import pytest
import xarray as xr

import dwjax as dw

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"


def on_map(crs, centre, step, size=5):
    x, y = (middle + step * (np.arange(size) - size // 2) for middle in centre)
    coords = {"y": y[::-1], "x": x, "spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()})}
    return xr.DataArray(np.ones((size, size)), coords, ("y", "x"))


def ratios(note):
    return [float(x) for x in re.search(r"([\d.]+) to ([\d.]+) times", note).groups()]


@pytest.mark.parametrize(
    ("crs", "centre", "step"),
    [
        (3857, (1e6, 8.4e6), 1000),
        (2263, (980000, 200000), 100),
        (32633, (500000, 5200000), 30),
        ("EPSG:32633+5773", (500000, 5200000), 30),
        (3413, (0, 0), 25000),
        (27572, (600000, 2200000), 50),
        (4326, (10, 60), 0.1),
        (4807, (1, 55), 0.1),
        (ROTATED, (-5, 10), 0.11),
        ("+proj=sinu +datum=WGS84", (-7e6, 5e6), 500),
        ("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121", (500000, 5200000), 30),
    ],
)
def test_kilometres_are_the_geodesics_across_the_central_cell(crs, centre, step):
    unproject = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    ends = np.array([-step, step]) / 2
    lines = [(centre[0] + 0 * ends, centre[1] + ends), (centre[0] + ends, centre[1] + 0 * ends)]
    expected = [pyproj.Geod(ellps="WGS84").line_length(*unproject(*at)) / 1000 for at in lines]
    array = on_map(crs, centre, step)
    assert dw.Field(array, "km").grid.spacing == pytest.approx(expected, rel=5e-5)
    assert dw.Field(array.T, "km").grid.spacing == pytest.approx(expected[::-1], rel=5e-5)
    assert dw.Field(array[2], "km").grid.spacing == pytest.approx(expected[1:], rel=5e-5)


def test_the_notes_say_how_far_the_scale_is_from_true():
    array = on_map("+proj=merc +R=6371000", (0, 8.4e6), 1e5)
    scales = 1 / np.cosh(np.array([8.6e6, 8.4e6, 8.2e6]) / 6371000)
    [in_map_units] = dw.Field(array).labels.notes
    assert 'spacing="km"' in in_map_units
    assert ratios(in_map_units) == pytest.approx(scales[::2], abs=1e-3)
    [converted] = dw.Field(dw.Field(array, "km").to_xarray()).labels.notes
    assert ratios(converted) == pytest.approx(scales[::2] / scales[1], abs=1e-3)
    assert dw.Field(on_map(32633, (500000, 5200000), 30)).labels.notes == ()


def test_a_sheared_map_is_noted():
    # On a sinusoidal map the shear is the longitude, in radians, times the latitude's sine.
    array = on_map("+proj=sinu +R=1e6", (2**0.5 * 1e6 * 0.5**0.5, np.pi / 4 * 1e6), 1)
    assert "45° from a right angle" in dw.Field(array, "km").labels.notes[-1]


@pytest.mark.parametrize(
    ("array", "wraps"),
    [
        (xr.DataArray(np.ones((2, 36)), {"lat": [0, 1], "lon": np.arange(0, 360, 10)}), True),
        (xr.DataArray(np.ones((2, 35)), {"lat": [0, 1], "lon": np.arange(0, 350, 10)}), False),
        (on_map(3857, (0, 0), 40075016.7 / 9, 9), True),
        (on_map(3857, (0, 0), 40075016.7 / 11, 9), False),
    ],
)
def test_a_grid_right_round_the_globe_is_said_not_to_wrap(array, wraps):
    assert any("does not wrap" in note for note in dw.Field(array).labels.notes) == wraps


@pytest.mark.parametrize("longitudes", [[-179, -178, 178, 179, 180], [1, 2, 358, 359, 360]])
@pytest.mark.parametrize("direction", [1, -1])
def test_sorted_longitudes_across_the_seam_are_joined(longitudes, direction):
    array = xr.DataArray([4, 5, 1, 2, 3], {"lon": longitudes})[::direction]
    field = dw.Field(array, mask=array.values != 2)
    np.testing.assert_array_equal(field.values, [1, np.nan, 3, 4, 5][::direction])
    assert field.grid.spacing == (1,)
    assert "in that order" in field.labels.notes[0]


def test_a_crs_that_cannot_be_used_is_reported():
    array = on_map(3857, (0, 8.4e6), 1000)
    cases = {
        "cannot be read": array.assign_coords(spatial_ref=((), 0, {"crs_wkt": "nonsense"})),
        "did not come with": array.drop_vars("spatial_ref").assign_attrs(grid_mapping="crs"),
        "does not fit": array.assign_coords(y=np.arange(5)).rename(y="lat", x="lon"),
        "no x and y": array.drop_vars(["x", "y"]),
    }
    for message, spoilt in cases.items():
        with pytest.warns(dw.DwjaxWarning, match=message):
            assert dw.Field(spoilt).crs is None


def test_a_crs_is_found_wherever_cf_or_older_tools_put_it():
    bare = on_map(32633, (500000, 5200000), 30).drop_vars("spatial_ref")
    mappings = {
        name: ((), 0, pyproj.CRS(code).to_cf()) for name, code in [("a", 4326), ("b", 32633)]
    }
    dataset = xr.Dataset(mappings).assign(v=bare.assign_attrs(grid_mapping="a: lat lon b: x y"))
    for data in dataset, bare.assign_attrs(crs="+init=epsg:32633"):
        assert dw.Field(data).crs.to_epsg(min_confidence=25) == 32633


def test_rotated_degrees_without_their_pole_are_not_taken_for_true_ones():
    attrs = {"units": "degrees", "standard_name": "grid_latitude"}
    array = xr.DataArray(np.ones((2, 2)), {"lat": ("lat", [0, 1], attrs), "lon": [0, 1]})
    with pytest.raises(ValueError, match="a CRS"):
        dw.Field(array, "km")
