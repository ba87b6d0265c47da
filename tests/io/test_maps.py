"""The CRS and the transform, from each input to each output, as rasterio sees them."""

import subprocess
import sys
import warnings
from dataclasses import replace

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import dwjax as dw
from dwjax.io.netcdf_output import write_netcdf
from dwjax.io.saved.field import field_from, field_group

VALUES = np.random.default_rng(0).normal(size=(4, 5))
VALUES[1, 2] = np.nan
PLACES = {
    "projected": ("EPSG:32633", Affine(30, 0, 500000, 0, -20, 5200000)),
    "geographic": ("EPSG:4326", Affine(1 / 120, 0, 5.7417, 0, -1 / 120, 50.1917)),
    "south up": ("EPSG:32633", Affine(30, 0, 500000, 0, 20, 5200000)),
    "feet": ("EPSG:2263", Affine(100, 0, 980000, 0, -100, 200000)),
    "northing first": ("EPSG:3035", Affine(1000, 0, 4321000, 0, -1000, 3210000)),
    "no code": ("+proj=sinu +R=6371007.181", Affine(231.656, 0, -7274009.6, 0, -231.656, 5050108)),
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def write_geotiff(path, crs, transform, bands=(VALUES,), dtype="float64", **options):
    profile = {"height": 4, "width": 5, "count": len(bands), "dtype": dtype} | options
    with rasterio.open(path, "w", crs=crs, transform=transform, **profile) as file:
        file.write(np.stack(bands).astype(dtype))
    return path


def centres(transform):
    rows, columns = np.arange(4) + 0.5, np.arange(5) + 0.5
    return transform.f + transform.e * rows, transform.c + transform.a * columns


def write_cf(path, crs, transform):
    crs = pyproj.CRS(crs)
    attrs = {axis["axis"]: axis for axis in crs.cs_to_cf()}
    y, x = centres(transform)
    variables = {"v": (("y", "x"), VALUES, {"grid_mapping": "crs"}), "crs": ((), 0, crs.to_cf())}
    xr.Dataset(variables, {"y": ("y", y, attrs["Y"]), "x": ("x", x, attrs["X"])}).to_netcdf(path)
    return path


def prediction_of(field):
    mean = np.nan_to_num(field.values, nan=9)
    draws = np.stack([mean + 1, mean + 2])
    sd = 1.0 * ~field.grid.mask
    return dw.Prediction(mean, sd, draws, field, 0.1, 3, 1e-9, "observation", ("<&\"'>",))


def opened(path, variable):
    return rasterio.open(f"netcdf:{path}:{variable}" if path.suffix == ".nc" else path)


def sampled(source, transform):
    y, x = centres(transform)
    return np.reshape(list(source.sample([(a, b) for b in y for a in x], 1)), VALUES.shape)


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize(("write", "name"), [(write_geotiff, "in.tif"), (write_cf, "in.nc")])
@pytest.mark.parametrize("place", PLACES)
def test_outputs_lie_where_the_input_did(tmp_path, place, write, name, suffix):
    crs, transform = PLACES[place]
    field = dw.read(write(tmp_path / name, crs, transform))
    write_netcdf(xr.DataTree(field_group(field)), tmp_path / "stored.nc")
    field = field_from(xr.load_dataset(tmp_path / "stored.nc"))
    field.save(saved := tmp_path / f"field{suffix}")
    prediction_of(field).save(filled := tmp_path / f"filled{suffix}")
    with opened(tmp_path / name, "v") as source:
        expected = source.transform
        assert source.crs == rasterio.CRS.from_wkt(field.crs.to_wkt())
    if suffix == ".nc" and expected.e > 0:  # GDAL shows every NetCDF file north up
        expected = expected @ Affine(1, 0, 0, 0, -1, 4)
    for path, variable, gap in (saved, field.labels.name or "values", np.nan), (filled, "mean", 9):
        with opened(path, variable) as output:
            assert output.crs == rasterio.CRS.from_user_input(crs)
            exact = name == "in.tif" and suffix == ".tif"
            assert output.transform[:6] == pytest.approx(expected[:6], 0 if exact else 1e-11, 0)
            found = sampled(output, transform)
        np.testing.assert_array_equal(found, np.nan_to_num(VALUES, nan=gap))
        assert dw.read(path, None if path == saved else "mean").crs == field.crs


@given(st.sampled_from([1, -1]), st.sampled_from([1, -1]), st.booleans(), st.booleans())
def test_flips_and_transposes_are_written_in_place(tmp_path_factory, rows, columns, turned, tif):
    folder, (crs, transform) = tmp_path_factory.mktemp("maps"), PLACES["projected"]
    array = dw.read(write_geotiff(folder / "in.tif", crs, transform)).to_xarray()[::rows, ::columns]
    path = folder / ("out.tif" if tif else "out.nc")
    prediction_of(dw.Field(array.T if turned else array)).save(path)
    with opened(path, "mean") as output:
        np.testing.assert_array_equal(sampled(output, transform), np.nan_to_num(VALUES, nan=9))


def test_a_rioxarray_array_keeps_its_place_when_it_is_cut(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    for crs, transform in PLACES["projected"], PLACES["geographic"]:
        with rioxarray.open_rasterio(write_geotiff(tmp_path / "a.tif", crs, transform)) as array:
            field = dw.Field(array[:, 1:, ::2], "km")
            assert not array.x.attrs.keys() - {"axis", "long_name", "standard_name", "units"}
        field.save(tmp_path / "b.tif")
        expected = transform @ Affine(2, 0, -0.5, 0, 1, 1)
        with rasterio.open(tmp_path / "b.tif") as output:
            for found in output, field.to_xarray().rio:
                assert found.crs == crs
                placed = found.transform() if callable(found.transform) else found.transform
                assert placed[:6] == pytest.approx(expected[:6], rel=1e-11)


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_prediction_may_have_no_draws(tmp_path, name):
    whole = prediction_of(dw.read(write_geotiff(tmp_path / "in.tif", *PLACES["projected"])))
    replace(whole, draws=whole.draws[:0], warnings=()).save(tmp_path / name)
    np.testing.assert_array_equal(dw.read(tmp_path / name, "sd").values, whole.sd)


def test_what_a_saved_prediction_holds(tmp_path):
    field = dw.read(write_geotiff(tmp_path / "in.tif", *PLACES["geographic"]))
    prediction = prediction_of(field)
    for name in "a.TIF", "a.nc":
        prediction.save(tmp_path / name)
    with rasterio.open(tmp_path / "a.TIF") as file:
        assert file.descriptions == ("mean", "sd", "observed", "draw_1", "draw_2")
        assert file.tags()["warnings"] == prediction.warnings[0]
        layers = [prediction.mean, prediction.sd, field.grid.mask, *prediction.draws]
        np.testing.assert_array_equal(file.read(), layers)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file["lat"].units, file["lon"].standard_name) == ("degrees_north", "longitude")
        assert "_FillValue" not in [*file["lat"].ncattrs(), *file["lon"].ncattrs()]
        assert {file[name].grid_mapping for name in ("sd", "draws", "observed")} == {"spatial_ref"}


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_region_across_the_date_line_is_written_in_one_piece(tmp_path, name):
    coords = {"lat": [0.5, 1.5, 2.5, 3.5], "lon": [-179.5, -178.5, 177.5, 178.5, 179.5]}
    dw.Field(xr.DataArray(np.roll(VALUES, 2, 1), coords)).save(tmp_path / name)
    with opened(tmp_path / name, "values") as output:
        assert output.transform == Affine(1, 0, 177, 0, -1, 4)
        assert name == "a.nc" or output.crs == "EPSG:4326"
        np.testing.assert_array_equal(output.read(1), VALUES[::-1])


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_kilometres_on_a_map_in_metres(tmp_path, name):
    crs, transform = PLACES["northing first"]
    mapping = pyproj.CRS(crs).to_cf()
    del mapping["crs_wkt"]
    mapping |= {"false_easting": 4321.0, "false_northing": 3210.0}
    y, x = centres(transform)
    coords = {"y": ("y", y / 1e3, {"units": "km"}), "x": ("x", x / 1e3, {"units": "km"})}
    field = dw.Field(xr.DataArray(VALUES, coords | {"crs": ((), 0, mapping)}, ("y", "x")), "km")
    assert field.grid.spacing == pytest.approx((1, 1), rel=1e-6)
    field.save(tmp_path / name)
    with opened(tmp_path / name, "values") as output:
        corner = output.transform.c, output.transform.f
        unproject = pyproj.Transformer.from_crs(output.crs.to_wkt(), 4258, always_xy=True)
    assert unproject.transform(*corner) == pytest.approx((10, 52))


def test_a_rotated_pole_survives_a_geotiff_and_does_not_outlive_it(tmp_path):
    coords = {"rlat": np.arange(4.0), "rlon": np.arange(5.0), "crs": ((), 0, ROTATED)}
    dw.Field(xr.DataArray(VALUES, coords, ("rlat", "rlon"))).save(path := tmp_path / "a.tif")
    unproject = pyproj.Transformer.from_crs(dw.read(path).crs, 4326, always_xy=True)
    assert unproject.transform(0, 0) == pytest.approx((18, 50.75))
    dw.read(write_geotiff(tmp_path / "b.tif", *PLACES["projected"])).save(path)
    assert dw.read(path).crs.to_epsg() == 32633


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_bare_array_is_read_back(tmp_path, name):
    dw.Field(VALUES, (2, 0.5)).save(tmp_path / name)
    field = dw.read(tmp_path / name)
    np.testing.assert_array_equal(field.values, VALUES)
    assert (field.grid.spacing, field.crs) == ((2, 0.5), None)


@pytest.mark.parametrize(
    ("field", "name", "message"),
    [
        (dw.Field(VALUES), "a.png", ".nc for NetCDF"),
        (dw.Field(np.ones((2, 2, 2))), "a.tif", "two axes"),
        (dw.Field(xr.DataArray(VALUES, {"y": [0, 1, 2, 9], "x": range(5)}), 1), "a.tif", "evenly"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_and_the_old_file_kept(tmp_path, field, name, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        field.save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def esri_grid(folder, prj, corner=(500000, 5200000), cell=30):
    header = f"ncols 2\nnrows 2\nxllcorner {corner[0]}\nyllcorner {corner[1]}\ncellsize {cell}\n"
    (folder / "a.asc").write_text(header + "1 2\n-9999 4\n")
    (folder / "a.prj").write_text(prj)
    return folder / "a.asc"


@pytest.mark.parametrize(
    ("prj", "place", "code"),
    [
        (pyproj.CRS(32633).to_wkt("WKT1_ESRI"), (), 32633),
        ("\ufeff" + pyproj.CRS(4326).to_wkt("WKT1_ESRI"), ((10, 60), 0.5), 4326),
        ("Projection UTM\r\nZone 33\r\nDatum WGS84\r\nUnits METERS\r\nParameters\r\n", (), 32633),
        ("Projection GEOGRAPHIC\nDatum WGS84\nUnits DD\nParameters", ((10, 60), 0.5), 4326),
        ("Projection GEOGRAPHIC\nDatum WGS84\nUnits DS\nParameters", ((36e3, 216e3), 1800), 4326),
    ],
)
def test_an_esri_grid_takes_its_crs_from_the_prj_file(tmp_path, prj, place, code):
    field = dw.read(esri_grid(tmp_path, prj, *place), spacing="km")
    np.testing.assert_array_equal(field.values, [[1, 2], [np.nan, 4]])
    assert field.crs.to_epsg(min_confidence=25) == code
    expected = (0.030012,) * 2 if code == 32633 else (55.710, 27.478)
    assert field.grid.spacing == pytest.approx(expected, rel=1e-4)
    field.save(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.asc") as source, rasterio.open(tmp_path / "a.tif") as output:
        assert output.transform[:6] == pytest.approx(source.transform[:6])


@pytest.mark.parametrize("prj", ["", "PROJCS[", "Projection UNHEARD_OF"])
def test_a_broken_prj_file_is_reported_and_the_values_are_read(tmp_path, prj):
    with pytest.warns(dw.DwjaxWarning, match="a.prj holds no CRS"):
        assert dw.read(esri_grid(tmp_path, prj)).crs is None


@pytest.mark.parametrize("nodata", [None, 7])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_an_alpha_band_hides_cells(tmp_path, dtype, count, nodata):
    data = np.arange(20).reshape(4, 5)
    bands = [data] * count + [np.where(data % 3, 100, 0)]
    options = {"nodata": nodata, "photometric": "minisblack"}
    path = write_geotiff(tmp_path / "a.tif", *PLACES["projected"], bands, dtype, **options)
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        field = dw.read(path, count if count > 1 else None)
    np.testing.assert_array_equal(field.grid.mask, (data % 3 > 0) & (data != nodata))


def test_a_field_with_no_crs_does_not_load_pyproj(tmp_path):
    code = """
import sys, dwjax, xarray
array = xarray.DataArray([[1, 2], [3, 4]], {"lat": [0, 1], "lon": [0, 1]})
dwjax.Field(array).save("a.nc")
field = dwjax.read("a.nc", spacing="km")
assert field.labels.notes and field.crs is None and not {"pyproj", "rasterio"} & set(sys.modules)
"""
    script = code.replace('"a.nc"', repr(str(tmp_path / "a.nc")))
    subprocess.run([sys.executable, "-c", script], check=True)
