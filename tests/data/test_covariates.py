"""Masks, regions, truths and covariates meet a field's cells by their coordinates."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dwjax as dw

# Square, so that a transpose cannot be caught by its shape.
Y, X = 5_200_000 - 30.0 * np.arange(6), 500_000 + 30.0 * np.arange(6)
VALUES, HEIGHT, SLOPE = np.random.default_rng(0).normal(size=(3, 6, 6))
LAYOUTS = st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1]), st.booleans())


def on_map(values, name=None, crs=None, **attrs):
    array = xr.DataArray(values, {"y": Y, "x": X}, ("y", "x"), name, attrs)
    return array.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs})) if crs else array


def laid_out(array, layout):
    array = array[:: layout[0], :: layout[1]]
    return array.T if layout[2] else array


def matched(field, covariate):
    """One covariate's value at each of the field's cells."""
    return field.resolve_trend([covariate]).trend[..., 0]


FIELD = dw.Field(on_map(VALUES, crs="EPSG:32633"))


@given(LAYOUTS, LAYOUTS, LAYOUTS, LAYOUTS)
def test_flips_and_transposes_leave_every_value_at_its_place(of_field, of_mask, first, second):
    mask = laid_out(on_map(VALUES > -1), of_mask)
    field = dw.Field(laid_out(on_map(VALUES), of_field), mask=mask)
    covariates = [laid_out(on_map(HEIGHT), first), dw.Field(laid_out(on_map(SLOPE), second))]
    expected = laid_out(on_map(np.where(VALUES > -1, VALUES, np.nan)), of_field)
    np.testing.assert_array_equal(field.values, expected)
    result = np.moveaxis(field.resolve_trend(covariates).trend, -1, 0)
    np.testing.assert_array_equal(result, [laid_out(on_map(x), of_field) for x in (HEIGHT, SLOPE)])


@pytest.mark.parametrize(
    ("trend", "names"),
    [
        (np.stack([HEIGHT, SLOPE]), ("covariate_0", "covariate_1")),
        (np.stack([HEIGHT, SLOPE], -1).tolist(), ("covariate_0", "covariate_1")),
        ([HEIGHT, on_map(SLOPE, "s")[::-1]], ("covariate_0", "s")),
        ((dw.Field(HEIGHT), xr.DataArray(SLOPE)), ("covariate_0", "covariate_1")),
        ([on_map(HEIGHT, "a"), dw.Field(on_map(SLOPE, "a").T)], ("a", "a_1")),
        ({"h": HEIGHT, "s": dw.Field(on_map(SLOPE, "other")[::-1])}, ("h", "s")),
        (xr.Dataset({"h": on_map(HEIGHT), "s": on_map(SLOPE)}).sortby("y"), ("h", "s")),
        (xr.concat([on_map(HEIGHT), on_map(SLOPE)], "band").sortby("y"), ("band_0", "band_1")),
    ],
)
def test_every_way_to_give_covariates_resolves_once_and_for_all(trend, names):
    resolved = FIELD.resolve_trend(trend)
    assert resolved.names == FIELD.resolve_trend(resolved).names == names
    for result in resolved, FIELD.resolve_trend(resolved.trend):
        np.testing.assert_array_equal(result.trend, np.stack([HEIGHT, SLOPE], -1))


@pytest.mark.parametrize("trend", [None, 0, 2])
def test_a_degree_passes_through(trend):
    assert FIELD.resolve_trend(trend) == (trend, ())


def test_detrending_removes_a_covariate_that_is_stored_upside_down():
    field = dw.Field(on_map(3 + 2 * HEIGHT))
    np.testing.assert_allclose(field.detrend(dw.Field(on_map(HEIGHT)[::-1])).values, 0, atol=1e-12)


def test_a_covariates_fill_values_are_decoded_or_reported():
    packed = np.int16(100 * HEIGHT)
    packed[1, 2] = -9999
    covariate = on_map(packed, _FillValue=-9999, scale_factor=0.01)
    with pytest.raises(ValueError, match=r"at 1 observed cell\(s\), at index \(1, 2\)"):
        FIELD.resolve_trend(covariate)
    with_a_gap = FIELD.with_values(np.where(packed == -9999, np.nan, FIELD.values))
    result = with_a_gap.resolve_trend(covariate).trend
    np.testing.assert_allclose(result[..., 0], np.where(packed == -9999, np.nan, packed / 100))
    with pytest.warns(dw.DwjaxWarning, match="Covariate 'h'.*-9999"):
        FIELD.resolve_trend({"h": packed})


@pytest.mark.parametrize(
    "other",
    [
        on_map(HEIGHT).assign_coords(x=X + 15),
        on_map(HEIGHT)[1:],
        on_map(HEIGHT, crs="EPSG:32634"),
        on_map(HEIGHT).rename(y="lat", x="lon").assign_coords(lat=Y / 1e5, lon=X / 1e5),
    ],
)
def test_another_grid_is_refused_with_how_to_resample(other):
    for covariate in other, dw.Field(other):
        with pytest.raises(ValueError, match=r"'h' is on another grid.*reproject_match"):
            FIELD.resolve_trend({"h": covariate})


def test_one_crs_may_be_spelled_in_two_ways():
    esri = pyproj.CRS(32633).to_wkt("WKT1_ESRI")
    for crs in esri, "+proj=utm +zone=33 +ellps=GRS80":
        np.testing.assert_array_equal(matched(FIELD, on_map(HEIGHT, crs=crs)), HEIGHT)


def test_longitudes_match_under_either_convention_and_any_name():
    coords = {"lat": np.arange(6), "lon": 60 * np.arange(6)}
    field = dw.Field(xr.DataArray(VALUES, coords))
    centred = {"latitude": np.arange(6), "longitude": 60 * np.arange(6) - 180}
    other = xr.DataArray(np.roll(HEIGHT, 3, 1), centred)
    np.testing.assert_array_equal(matched(field, other.T), HEIGHT)


def test_a_map_is_repeated_at_each_time():
    field = dw.Field(on_map(VALUES).expand_dims(time=[0, 1, 2]))
    result = field.resolve_trend(dw.Field(on_map(HEIGHT)[::-1])).trend
    np.testing.assert_array_equal(result[..., 0], [HEIGHT] * 3)


def test_axes_without_coordinates_match_whatever_their_spacing():
    field, other = (dw.Field(xr.DataArray(x), step) for x, step in ((VALUES, 2), (HEIGHT, 5)))
    np.testing.assert_array_equal(matched(field, other), HEIGHT)
    np.testing.assert_array_equal(matched(field, field.to_xarray()[::-1]), VALUES)
