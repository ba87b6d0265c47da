"""Reading and writing scenes, resuming, and what a mishap leaves behind."""

import json
import os
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import dwjax as dw
from dwjax.io.rasters import gdal
from dwjax.maps.scenes import options as tiles
from dwjax.maps.scenes import run
from tests.maps.scenes.stand_in import TRANSFORM, cloudy, nearest_value, write_raster

pytestmark = pytest.mark.usefixtures("fills")
BLOCKS = {"tiled": True, "blockxsize": 16, "blockysize": 16, "nodata": np.nan}


@contextmanager
def files_limited_to(size):
    """Writes beyond this many bytes of a file fail, as they do on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_every_format_holds_the_lazy_result_in_the_inputs_place():
    write_raster("in.tif", cloudy()[None].astype("float32"), **BLOCKS)
    expected = dw.fill_scene("in.tif", tile=32, num_draws=2).compute()
    assert expected["mean"].dtype == np.float32
    for name in ("out.tif", "out.nc", "out.zarr", "out.zarr"):
        report = dw.fill_scene("in.tif", name, tile=32, num_draws=2)
    assert sorted(os.listdir()) == ["in.tif", "out.nc", "out.tif", "out.zarr"]
    assert (report.num_filled, report.num_tiles) == (np.isnan(cloudy()).sum(), 12)
    coverages = [scores["coverage"] for scores in report.tile_scores.values()]
    assert min(coverages) < report.scores["coverage"] < max(coverages)
    for name in ("out.nc", "out.zarr"):
        found = xr.load_dataset(name, decode_coords="all")
        xr.testing.assert_equal(found.drop_vars("observed"), expected)
        np.testing.assert_equal(found["observed"].values, ~np.isnan(cloudy()))
        assert (found.rio.crs, found.rio.transform()) == ("EPSG:32633", TRANSFORM)
        assert found.attrs["held_out"] == report.held_out
    with rasterio.open("out.tif") as file, rasterio.open("netcdf:out.nc:mean") as other:
        assert file.descriptions == ("mean", "sd", "observed", "draw_1", "draw_2")
        assert (file.crs, file.transform, other.transform) == ("EPSG:32633", TRANSFORM, TRANSFORM)
        assert (file.profile["tiled"], file.profile["compress"]) == (True, "deflate")
        maps = [expected["mean"], expected["sd"], *expected["draws"]]
        np.testing.assert_equal(file.read([1, 2, 4, 5]), np.array(maps))


def test_every_kind_of_source_gives_the_same_answer():
    stored = np.nan_to_num(100 * cloudy()).astype("uint16")[None]
    write_raster("in.tif", stored, nodata=0)
    write_raster("in.jp2", stored, "JP2OpenJPEG", nodata=0, reversible=True, quality=100)
    array = rioxarray.open_rasterio("in.tif").rename("red")
    array.to_netcdf("in.nc")
    array.to_netcdf("classic.nc", engine="scipy", encoding={"red": {"dtype": "int32"}})
    array.to_zarr("in.zarr", consolidated=False)
    expected = dw.fill_scene(dw.read("in.tif").to_xarray(), tile=32)["mean"].values
    for source in ("in.tif", "in.jp2", "in.nc", "classic.nc", "in.zarr", array, array.chunk(40)):
        found = dw.fill_scene(source, tile=32)
        np.testing.assert_allclose(found["mean"], expected, rtol=1e-7)
        assert found.rio.crs == "EPSG:32633"


def test_a_source_is_read_by_windows(monkeypatch):
    write_raster("in.tif", cloudy()[None], **BLOCKS)
    read, shapes = gdal._read_window, set()

    def recorded(*arguments):
        shapes.add((values := read(*arguments)).shape)
        return values

    monkeypatch.setattr(gdal, "_read_window", recorded)
    lazy = dw.fill_scene("in.tif", tile=32)
    assert not shapes
    lazy.compute()
    assert shapes == {(48, 48)}


def test_rows_that_run_northwards_are_turned_for_a_geotiff():
    places = {"lat": 40 + np.arange(100) / 10, "lon": np.arange(90) / 10}
    array = xr.DataArray(cloudy(), places, ("lat", "lon"))
    dw.fill_scene(array, "out.tif", tile=32)
    found, expected = dw.read("out.tif", "mean").to_xarray(), dw.fill_scene(array, tile=32)["mean"]
    np.testing.assert_equal(found.values[::-1], expected.values)
    np.testing.assert_allclose(found.lat[::-1], array.lat)


def test_bands_come_as_an_axis_or_by_name():
    write_raster("in.tif", np.stack([cloudy(seed=seed) for seed in range(3)]), **BLOCKS)
    together = dw.fill_scene("in.tif", tile=32)["mean"]
    assert together.band.values.tolist() == [1, 2, 3]
    dw.fill_scene("in.tif", "out.tif", variable=[3, 1], tile=32)
    np.testing.assert_equal(dw.read("out.tif", "band_3_mean").values, together.sel(band=3).values)


def test_a_bad_tile_is_named_and_the_others_are_kept_until_it_is_mended(fills):
    values = cloudy(hole=np.s_[:0])
    dw.fill_scene(write_raster("in.tif", values[None], **BLOCKS), "whole.tif", tile=32)
    bad = values.copy()
    bad[2, 3] = np.inf
    write_raster("in.tif", bad[None], **BLOCKS)
    with pytest.raises(ValueError, match=r"11 others.*\n.*rows 0 to 31 .* row 2 and column 3"):
        dw.fill_scene("in.tif", "out.tif", tile=32)
    assert not Path("out.tif").exists()
    with pytest.raises(ValueError, match=r"rows 0 to 31 .* infinite"):
        dw.fill_scene("in.tif", tile=32).compute()

    for options in ({"key": 1}, {"num_draws": 1}, {"tile": 33}):
        with pytest.raises(ValueError, match=rf"other options \({next(iter(options))}\)"):
            dw.fill_scene("in.tif", "out.tif", **{"tile": 32} | options)
    with pytest.raises(ValueError, match="other data"):
        dw.fill_scene(write_raster("in.tif", values[None] + 1e-9, **BLOCKS), "out.tif", tile=32)

    Path("out.tif.tiles/0_32_32.npz").write_bytes(b"PK\x03\x04 and no more")
    fills.clear()
    report = dw.fill_scene(write_raster("in.tif", values[None], **BLOCKS), "out.tif", tile=32)
    assert (report.num_resumed, len(fills)) == (10, 2)
    assert Path("out.tif").read_bytes() == Path("whole.tif").read_bytes()


def test_tiles_from_an_earlier_version_are_not_mixed_in():
    options = {"version of dwjax": "0.1.0", "shape": [1, 100, 90], "tile": 32, "num_draws": 0}
    Path("out.nc.tiles").mkdir()
    Path("out.nc.tiles/0_0_0.npz").write_bytes(b"theirs")
    Path("out.nc.tiles/run.json").write_text(json.dumps({"options": options, "digests": {}}))
    with pytest.raises(ValueError, match=r"another version of dwjax.*delete the folder"):
        dw.fill_scene(xr.DataArray(cloudy()), "out.nc", tile=32)
    assert Path("out.nc.tiles/0_0_0.npz").read_bytes() == b"theirs"


def test_a_tile_that_runs_out_of_memory_loses_no_other(monkeypatch):
    values = cloudy()
    values[0, 0] = 110

    def failing(field, **options):
        if field.values[0, 0] == 110:
            raise MemoryError
        return nearest_value(field, **options)

    monkeypatch.setattr(tiles, "fill_by_recipe", failing)
    with pytest.raises(MemoryError, match=r"11 others.*\nIn rows 0 to 31 and columns 0 to 31"):
        dw.fill_scene(xr.DataArray(values), "out.nc", tile=32)


@pytest.mark.parametrize("name", ["in.tif", "in.nc"])
def test_a_truncated_input_leaves_the_output_as_it_was(name):
    write_raster("in.tif", cloudy()[None], **BLOCKS)
    dw.read("in.tif").save("in.nc")
    os.truncate(name, os.path.getsize(name) * 3 // 4)
    Path("out.tif").write_text("earlier")
    with pytest.raises(OSError, match="truncated or damaged"):
        dw.fill_scene(name, "out.tif", tile=32)
    assert Path("out.tif").read_text() == "earlier"


@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.zarr"])
def test_a_full_disk_leaves_the_output_as_it_was_and_loses_no_tile(name, monkeypatch):
    def contents():
        return {
            path: path.read_bytes()
            for path in [Path(name), *Path(name).glob("*/*")]
            if path.is_file()
        }

    def on_a_full_disk(*arguments, **options):
        with files_limited_to(3000):
            write(*arguments, **options)

    array, write = xr.DataArray(cloudy(), dims=("y", "x")), run.write_raster
    dw.fill_scene(array + 1, name, tile=32)
    before = contents()
    with files_limited_to(3000), pytest.raises(OSError, match="Is the disk full"):
        dw.fill_scene(array, name, tile=32)
    with monkeypatch.context() as patched, pytest.raises(OSError, match="Is the disk full"):  # noqa: PT012
        patched.setattr(run, "write_raster", on_a_full_disk)
        dw.fill_scene(array, name, tile=32)
    assert contents() == before
    assert dw.fill_scene(array, name, tile=32).num_resumed == 12


@pytest.mark.parametrize("step", ["fill", "report"])
def test_a_run_that_another_overtakes_says_so_and_leaves_its_output(step, monkeypatch):
    array, usual = xr.DataArray(cloudy(), dims=("y", "x")), getattr(run._Run, step)

    def overtaken(*arguments):
        monkeypatch.setattr(run._Run, step, usual)
        dw.fill_scene(array, "out.nc", tile=32)
        return usual(*arguments)

    monkeypatch.setattr(run._Run, step, overtaken)
    with pytest.raises(OSError, match="Is another run writing"):
        dw.fill_scene(array, "out.nc", tile=32)
    assert os.listdir() == ["out.nc"]
    np.testing.assert_equal(
        xr.load_dataset("out.nc")["mean"].values, dw.fill_scene(array, tile=32)["mean"].values
    )


def test_nothing_else_is_overwritten():
    write_raster("in.tif", cloudy()[None], **BLOCKS)
    for folder in ("out.zarr", "out.nc.tiles"):
        Path(folder).mkdir()
        Path(folder, "notes.txt").touch()
    for name, error in [("in.tif", "same file"), ("out.zarr", "folder"), ("out.nc", "something")]:
        with pytest.raises((ValueError, OSError), match=error):
            dw.fill_scene("in.tif", name)
    assert len(list(Path().glob("*/notes.txt"))) == 2


def test_without_dask_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(ImportError, match="pip install dask distributed zarr"):
        dw.fill_scene("in.tif")
