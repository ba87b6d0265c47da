"""Gaps as products declare them, alike for a whole map and for a scene in tiles."""

import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr

import dwjax as dw
from dwjax.maps.scenes import options
from tests.maps.scenes.stand_in import TRANSFORM, cloudy, nearest_value, no_recipe, write_raster

VALUES = cloudy((60, 50), hole=np.s_[20:30, 10:25])
CLOUDS = np.isnan(VALUES)
STORED = np.nan_to_num(20 * VALUES).astype("uint16")


@pytest.fixture(params=["whole", "tiles"])
def observed(request, monkeypatch, tmp_path):
    """Gives the values that `read` or `fill_scene` takes for data, with NaN in the gaps."""

    def in_tiles(source, variable=None, **keywords):
        dw.fill_scene(source, "out.nc", variable=variable, tile=32, **keywords)
        maps = xr.load_dataset("out.nc")
        assert maps["mean"].notnull().all()
        return maps["mean"].where(maps["observed"]).values

    def whole(source, variable=None, **keywords):
        if isinstance(source, xr.DataArray):
            return dw.Field(source).values
        return dw.read(source, variable, **keywords).values

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(options, "fill_by_recipe", nearest_value)
    monkeypatch.setattr(options, "choose_recipe", no_recipe)
    return whole if request.param == "whole" else in_tiles


def raster(path, *bands, tags=None, nodata=None, **properties):
    with rasterio.open(write_raster(path, np.array(bands), nodata=nodata), "r+") as file:
        file.update_tags(1, **tags or {})
        for name, value in properties.items():
            setattr(file, name, value)
    return path


def assert_gaps(values, gaps=CLOUDS):
    np.testing.assert_equal(np.isnan(values), gaps)


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_code_is_compared_as_it_is_stored(observed, name):
    stored = STORED.copy()
    stored[0, ~CLOUDS[0]] = 1000  # a true reflectance of 0
    raster("a.tif", stored, scales=[2**-10], offsets=[-1000 * 2**-10])
    packing = {"scale_factor": 2**-10, "add_offset": -1000 * 2**-10}
    xr.DataArray(stored, dims=("y", "x"), name="v", attrs=packing).to_netcdf("a.nc")
    with pytest.warns(dw.DwjaxWarning, match="pass missing=0"):
        observed(name)
    values = observed(name, missing=0)
    assert_gaps(values)
    assert np.nanmax(np.abs(values[0])) == 0
    assert_gaps(observed(name, missing=packing["add_offset"]))  # No cell stores this one.
    with pytest.warns(dw.DwjaxWarning, match="No cell holds -9999, which `missing` names"):
        assert_gaps(observed(name, missing=[0, -9999]))


def test_a_rasters_valid_range_makes_gaps(observed):
    stored = np.nan_to_num(VALUES / 2, nan=255).astype("uint8")
    stored[:3, :4], stored[-3:, :4] = 254, 250
    raster("a.tif", stored, nodata=255, scales=[0.1], tags={"valid_range": "0, 100"})
    with pytest.warns(dw.DwjaxWarning, match="outside the valid range"):
        assert_gaps(observed("a.tif"), stored > 100)
    values = observed("a.tif", missing=[250, 254, 255])
    np.testing.assert_allclose(values, np.where(stored > 100, np.nan, stored / 10))


def test_a_valid_range_from_before_the_numbers_were_unpacked_is_not_applied(observed):
    tags = {"valid_range": "7500, 65535", "scale_factor": "0.02"}
    assert_gaps(observed(raster("a.tif", VALUES + 200, tags=tags)))


def test_netcdfs_unwritten_cells_and_the_range_of_unscaled_values_make_gaps(observed):
    values = np.where(CLOUDS, netCDF4.default_fillvals["f8"], VALUES)
    values[0] = -1
    array = xr.DataArray(values, dims=("y", "x"), name="v", attrs={"valid_min": 0.0})
    array.to_netcdf("a.nc", encoding={"v": {"_FillValue": None}})
    with pytest.warns(dw.DwjaxWarning, match="outside the valid range"):
        assert_gaps(observed("a.nc"), CLOUDS | (values < 0))


def test_a_nodata_attribute_makes_gaps(observed):
    assert_gaps(observed(xr.DataArray(STORED, dims=("y", "x"), attrs={"nodata": 0})))


def test_zeros_beyond_a_swath_are_named(observed):
    values = 20 * VALUES
    values[:, :4] = 0
    with pytest.warns(dw.DwjaxWarning, match=r"cell\(s\) hold 0.*pass missing=0"):
        observed(raster("a.tif", values))
    assert_gaps(observed("a.tif", missing=0), ~(values > 0))
    assert_gaps(observed(raster("rain.tif", np.maximum(VALUES - 100, 0))))  # with no warning


@pytest.mark.parametrize(
    "mask",
    [
        {"variable": "SCL", "codes": [3, 9]},
        {"variable": 2, "bits": [0, 10]},
        {"path": "qa.tif", "bits": 10},
        "clear.tif",
        Path("clear.tif"),
        ~CLOUDS,
        "flipped",
    ],
    ids=["codes", "bits", "nodata is clear", "name", "path", "array", "flipped"],
)
def test_a_mask_hides_clouds(observed, mask):
    classes = np.where(CLOUDS, 9, 4).astype("uint16")
    raster("a.tif", np.where(CLOUDS, 8000, STORED), classes, descriptions=("B04", "SCL"), nodata=0)
    raster("qa.tif", (1024 * CLOUDS).astype("uint16"), nodata=0)
    raster("clear.tif", (~CLOUDS).astype("uint8"))
    variable = None if isinstance(mask, dict) and "variable" in mask else "B04"
    if isinstance(mask, str) and mask == "flipped":
        mask = (dw.read("a.tif", "SCL").to_xarray() != 9).sortby("y").T
    np.testing.assert_equal(
        observed("a.tif", variable, mask=mask), np.where(CLOUDS, np.nan, STORED)
    )


def test_a_mask_may_have_coarser_cells_but_not_other_ones(observed):
    clear = ~CLOUDS[::2, ::2]
    raster("a.tif", np.nan_to_num(VALUES, nan=100))
    raster("m.tif", clear.astype("uint8"), transform=TRANSFORM @ rasterio.Affine.scale(2))
    assert_gaps(observed("a.tif", mask="m.tif"), ~clear.repeat(2, 0).repeat(2, 1))
    with pytest.raises(ValueError, match="The mask is on another grid"):
        observed("a.tif", mask=raster("m.tif", clear.astype("uint8")))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ("2", "holds 4.*which numbers mean a gap"),
        ({"variable": 2, "code": 9}, "has the keys"),
        ({"variable": 2, "bits": [1024]}, "give bit 10"),
        ("SCL", "no variable 'SCL'"),
        ("absent.tif", "not a file that exists"),
        (CLOUDS.T, "has shape"),
        (np.zeros_like(CLOUDS), "Every cell is missing"),
    ],
)
def test_a_bad_mask_is_explained(observed, mask, message):
    raster("a.tif", STORED + 2000, 0 * STORED + 4)
    with pytest.raises((ValueError, OSError), match=message):
        observed("a.tif", 1, mask=mask)


@pytest.mark.parametrize("masks", ["band", "files", "array"])
@pytest.mark.parametrize(
    "names",
    [
        ["S2A_20240111T103021_20240301.tif", "S2B_20240101T102959.tif", "S2B_20240106T103500.tif"],
        ["A.A2024011.h18.2024060120000.tif", "B.A2024001.h18.tif", "C.A2024006.h18.tif"],
        ["c.tif", "a.tif", "b.tif"],
    ],
)
def test_a_list_of_files_is_a_stack_of_dates(observed, names, masks):
    clear = np.stack([np.roll(~CLOUDS, 7 * shift, 1) for shift in range(3)])
    stored = np.nan_to_num(20 * VALUES, nan=2000).astype("uint16")
    for index, name in enumerate(names):  # each with an offset of its own, as Sentinel-2's changed
        raster(name, stored, clear[index].astype("uint16"), offsets=[index, 0])
        raster(f"m{index}.tif", clear[index].astype("uint8"))
    mask = {"band": 2, "files": ["m0.tif", "m1.tif", "m2.tif"], "array": clear}[masks]
    values = observed(names, 1, mask=mask)
    expected = np.where(clear, stored + np.arange(3)[:, None, None], np.nan)
    if observed.__name__ == "whole" and "2024" in names[0]:  # A field's dates are in order.
        expected, field = expected[[1, 2, 0]], dw.read(names, 1)
        assert (field.grid.spacing[0], field.labels.axis_units[0]) == (5, "days")
    np.testing.assert_equal(values, expected)


def test_the_files_own_dates_come_first_and_match_a_dated_mask(observed):
    times = np.array(["2024-03-01", "2024-03-02"], "datetime64[ns]")
    places = {"time": times, "y": np.arange(60.0), "x": np.arange(50.0)}
    stack = xr.DataArray([STORED + 2000.0, STORED + 2001.0], places, name="v")
    for index, name in enumerate(names := ["v_19990102.nc", "v_19990101.nc"]):
        stack[[index]].to_netcdf(name)
    mask = stack.copy(data=[~CLOUDS, ~CLOUDS[::-1]])
    np.testing.assert_equal(observed(names, mask=mask[::-1]), stack.where(mask).values)


def test_files_that_are_not_dates_of_one_map_are_refused(observed):
    first = raster("a_20240101.tif", VALUES)
    for other, message in {
        raster("b_20240102.tif", VALUES, crs="EPSG:32632"): "differ in their CRS",
        raster("c_20240102.tif", VALUES[1:]): "differ in their axes",
        raster("d.tif", VALUES): "d.tif has no date",
    }.items():
        with pytest.raises(ValueError, match=message):
            observed([first, other])
    with pytest.raises(ValueError, match="the same date"):
        observed([first, first, raster("e_20240102.tif", VALUES)])
    with pytest.raises(FileNotFoundError, match="list of files is empty"):
        observed([])


@pytest.mark.parametrize("observed", ["tiles"], indirect=True)
@pytest.mark.usefixtures("observed")
def test_grib_has_its_unit_and_its_bands_at_one_level_open():
    write_raster("a.grib2", np.nan_to_num([VALUES, VALUES + 1], nan=100) - 90, "GRIB")
    with rasterio.open("a.grib2") as file:
        assert len(set(file.descriptions)) == 1
    # Product 0 of category 0 is the temperature, here at a height of 2 m.
    product = {"pds_pdtn": 0, "pds_template_assembled_values": "0 0 2 0 96 0 0 1 0 103 0 2 255 0 0"}
    rasterio.shutil.copy("a.grib2", "t.grib2", "GRIB", discipline=0, **product)
    assert dw.read("t.grib2", 1).labels.units == "C"
    assert dw.read("t.grib2", [1, 2]).names == ("band_1", "band_2")
    assert dw.fill_scene("t.grib2", variable=[1, 2])["band_2_mean"].attrs["units"] == "C"


def store(path, version, fill_value, values):
    """A store in which the first chunk is never written."""
    names = {"dimension_names": ["y", "x"]}
    names = names if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}}
    group = zarr.open_group(path, mode="w", zarr_format=version)
    layout = {"shape": values.shape, "chunks": (10, 10), "dtype": values.dtype}
    array = group.create_array("v", fill_value=fill_value, **layout, **names)
    array[10:], array[:10, 10:] = values[10:], values[:10, 10:]
    return path


def test_zarrs_fill_value_marks_gaps_unless_it_is_the_default(observed):
    rain, gaps = np.maximum(VALUES - 100, 0), CLOUDS.copy()
    gaps[:10, :10] = True
    assert_gaps(observed(store("a.zarr", 3, -9999, rain)), gaps)
    gaps[:10, :10] = False
    with pytest.warns(dw.DwjaxWarning, match="Zeros were read as values.*missing=0"):
        assert_gaps(observed(store("b.zarr", 2, 0, rain)), gaps)
    gaps[:10, :10] = True
    with pytest.warns(dw.DwjaxWarning, match="Zeros were read as gaps"):
        assert_gaps(observed(store("c.zarr", 2, 0, STORED)), gaps)
    assert_gaps(observed("c.zarr", missing=0), gaps)


@pytest.mark.parametrize("observed", ["tiles"], indirect=True)
@pytest.mark.usefixtures("observed")
def test_zarr_from_gdal_keeps_its_crs():
    rasterio.shutil.copy(raster("a.tif", VALUES), "a.zarr", driver="Zarr")
    assert dw.read("a.zarr").crs.to_epsg() == 32633
    dw.fill_scene("a.zarr", "out.tif", tile=32)
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32633", TRANSFORM)


def test_gdals_names_for_archives_and_variables_open(observed, tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write(raster("a.tif", VALUES), "inside/b.tif")
    xr.Dataset({"u": (("y", "x"), VALUES), "v": (("y", "x"), 2 * VALUES)}).to_netcdf("a.nc")
    for name in ("/vsizip/a.zip/inside/b.tif", f"/vsizip/{tmp_path}/a.zip/inside/b.tif"):
        np.testing.assert_equal(observed(name), VALUES)
    np.testing.assert_equal(observed('NETCDF:"a.nc":v'), 2 * VALUES)
    with pytest.raises(ValueError, match="same file as the input"):
        dw.fill_scene('NETCDF:"a.nc":v', "a.nc")


def test_a_netcdf_file_can_be_mended_after_a_failure(observed):
    xr.DataArray(np.where(CLOUDS, np.inf, VALUES), dims=("y", "x"), name="v").to_netcdf("a.nc")
    with pytest.raises(ValueError, match="infinite") as failure:  # which keeps every frame alive
        observed("a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["v"][:] = VALUES
    assert_gaps(observed("a.nc"))
    del failure
