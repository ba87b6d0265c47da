import gzip
import pickle
import sys

import netCDF4
import numpy as np
import pytest

from dwjax import DwjaxWarning, Field
from dwjax.io.read import read

PACKED = np.int16([[2, 4, 6], [8, -1, 12]])
UNPACKED = [[11, 12, 13], [14, np.nan, 16]]
NETCDF_FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]


def write_netcdf(path, values=PACKED, file_format="NETCDF4", fill=-1, **attrs):
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        for dim, step, size in zip(("lat", "lon"), (-2, 0.1), values.shape, strict=True):
            file.createDimension(dim, size)
            file.createVariable(dim, "f4", dim)[:] = step * (np.arange(size) - (size - 1) / 2)
        variable = file.createVariable("t", values.dtype, ("lat", "lon"), fill_value=fill)
        variable[:] = values
        variable.setncatts({"scale_factor": 0.5, "add_offset": 10.0, "units": "K"} | attrs)
    return path


def write_geotiff(path, bands, shear=0):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(30, shear, 500000, 0, -20, 4000000)
    profile = {"height": 2, "width": 3, "count": len(bands), "dtype": "int16", "nodata": -1}
    with rasterio.open(path, "w", crs="EPSG:32633", transform=transform, **profile) as file:
        file.write(np.stack(bands))
        file.scales, file.offsets = [0.5] * len(bands), [10] * len(bands)
    return path


@pytest.mark.parametrize(
    ("name", "variable", "shape", "observed", "spacing", "mean", "sd"),
    [
        ("reduced.nc", "sst", (90, 180), 11752, (2, 2), 12.994084, 11.581884),
        ("tmmx_20190121.nc", None, (585, 1386), 483879, (1 / 24,) * 2, 275.640627, 10.104225),
        ("ERA5land_Rwanda_20160101.nc", "t2m", (24, 21, 31), 15624, (1, 0.1, 0.1),
         293.641981, 3.328077),
        ("SOI_Darwin.nc", None, (1776,), 1764, (1,), 0, 1.075609),
        ("elev.tif", None, (90, 95), 4608, (1 / 120,) * 2, 348.336589, 80.218863),
        ("test.ag", None, (115, 80), 3103, (40, 40), 423.16468, 194.95312),
        ("meuse.grid.csv", "dist", (104, 78), 3103, (40, 40), 0.297119, 0.218151),
        ("volcano.csv", None, (87, 61), 5307, (1, 1), 130.187865, 25.832333),
    ],
)  # fmt: skip
def test_files_as_scientists_have_them(
    data_dir, name, variable, shape, observed, spacing, mean, sd
):
    if not (path := data_dir / "formats" / name).is_file():
        pytest.skip(f"needs formats/{name} in DWJAX_DATA_DIR")
    field = read(path, variable)
    assert (field.grid.shape, field.grid.num_observed) == (shape, observed)
    assert field.grid.spacing == pytest.approx(spacing, rel=1e-9)
    moments = np.nanmean(field.values), np.nanstd(field.values, ddof=1)
    assert moments == pytest.approx((mean, sd), abs=1e-5)


@pytest.mark.parametrize("file_format", NETCDF_FORMATS)
def test_netcdf_is_unpacked(tmp_path, file_format):
    path = write_netcdf(tmp_path / "no_extension", file_format=file_format)
    field = read(path)
    np.testing.assert_array_equal(field.values, UNPACKED)
    assert (field.labels.name, field.labels.units) == ("t", "K")
    assert field.grid.spacing == pytest.approx((2, 0.1))
    assert read(path, spacing="km").grid.spacing == pytest.approx((222.39, 11.1195), rel=1e-5)
    with pytest.raises(ValueError, match=r"no variable 'u'.*'t'"):
        read(path, "u")


@pytest.mark.parametrize("file_format", NETCDF_FORMATS)
def test_truncated_netcdf_is_not_padded(tmp_path, file_format):
    path = write_netcdf(tmp_path / "a.nc", np.ones((40, 50), "i2"), file_format)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(OSError, match="truncated"):
        read(path)


def test_netcdf_cells_that_were_never_written_are_missing(tmp_path):
    values = np.where(PACKED < 0, np.int16(netCDF4.default_fillvals["i2"]), PACKED)
    field = read(write_netcdf(tmp_path / "a.nc", values, fill=None))
    np.testing.assert_array_equal(field.values, UNPACKED)


@pytest.mark.parametrize("attrs", [{"valid_range": np.int16([0, 12])}, {"valid_min": 11.0}])
def test_netcdf_cells_outside_the_valid_range_are_missing(tmp_path, attrs):
    with pytest.warns(DwjaxWarning, match="1 cell.*valid range"):
        field = read(write_netcdf(tmp_path / "a.nc", fill=None, **attrs))
    np.testing.assert_array_equal(field.values, UNPACKED)


def test_a_saved_field_is_read_back(tmp_path):
    Field(UNPACKED, (0.3, 7)).to_xarray().to_netcdf(tmp_path / "a.nc", group="run")
    with pytest.raises(ValueError, match="group/name"):
        read(tmp_path / "a.nc")
    field = read(tmp_path / "a.nc", "run/__xarray_dataarray_variable__")
    assert (field.grid.spacing, field.labels.name) == ((0.3, 7), None)


def test_geotiff(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", [0 * PACKED, PACKED])
    field = read(path, 2)
    np.testing.assert_array_equal(field.values, UNPACKED)
    assert (field.grid.spacing, field.labels.distance_units) == ((20, 30), "m")
    on_the_ground = 0.02 / 0.9996, 0.03 / 0.9996  # UTM's scale on its central meridian
    assert read(path, "2", spacing="km").grid.spacing == pytest.approx(on_the_ground)
    with pytest.raises(ValueError, match="'1', '2'"):
        read(path)
    with pytest.raises(ValueError, match="rotated"):
        read(write_geotiff(path, [PACKED], shear=5))


def test_geotiff_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "a.tif").write_bytes(b"II*\0")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r"rasterio.*geotiff"):
        read(tmp_path / "a.tif")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(UNPACKED))
    np.savez_compressed(tmp_path / "a.npz", a=PACKED, b=UNPACKED)
    np.testing.assert_array_equal(read(tmp_path / "a.npy").values, UNPACKED)
    np.testing.assert_array_equal(read(tmp_path / "a.npz", "b").values, UNPACKED)
    with pytest.raises(ValueError, match="'a', 'b'"):
        read(tmp_path / "a.npz")
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path / "a.npy")


def test_a_huge_grid_is_refused_from_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 10**12)
        for name in "x", "t":
            file.createVariable(name, "f8", "x", chunksizes=[10])
    for name in "a.npy", "a.nc":
        with pytest.raises(ValueError, match="limit is 100,000,000"):
            read(tmp_path / name)


@pytest.mark.parametrize("fills", [[-9999], [-99.9], [9.96921e36], [-999, 9999]])
def test_an_undeclared_fill_value_gets_a_warning(tmp_path, fills):
    values = np.random.default_rng(0).normal(size=400).astype("f4")
    values[: len(fills)] = fills
    np.save(tmp_path / "a.npy", values)
    with pytest.warns(DwjaxWarning, match="pass missing=") as caught:
        read(tmp_path / "a.npy")
    assert len(caught) == len(fills)
    assert read(tmp_path / "a.npy", missing=fills).grid.num_observed == 400 - len(fills)


def test_a_customary_number_among_its_neighbours_is_data(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(1000))
    assert read(tmp_path / "a.npy").values[-1] == 999


@pytest.mark.parametrize(
    ("content", "cause"),
    [(gzip.compress(b"1 2", mtime=0), "compressed"), (pickle.dumps(PACKED), "format is not one")],
    ids=["gzip", "pickle"],
)
def test_other_formats_are_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a")
    with pytest.raises(FileNotFoundError, match="Check the path"):
        read(tmp_path / "b")
