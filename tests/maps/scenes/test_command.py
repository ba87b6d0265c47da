"""`dwjax fill` in tiles, on real clusters, and with --values-only."""

import json
import os
import platform
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp

import dwjax as dw
from dwjax import cli
from dwjax._runtime.checks import withholding_warnings
from dwjax._runtime.keys import as_key
from dwjax.cli import commands, scenes
from dwjax.cli.arguments import parser
from dwjax.io.rasters.packing import Packing
from dwjax.maps.joint_result import as_result
from dwjax.maps.scenes.workers import Workers, local_cluster, ranks_on_their_hosts
from tests.maps.scenes.stand_in import TRANSFORM, StandIn, cloudy, nearest_value, write_raster

ROOT = Path(__file__).parents[3]


@pytest.fixture
def run(fills, monkeypatch, capsys):
    """Runs the command line in this process, with stand-ins for `fill`."""

    def whole(data, *, key, num_draws, **_):
        each = []
        for field in data.variables:
            options = {"num_draws": num_draws, "region": True, "progress": False}
            found = nearest_value(field, key=as_key(key), **options)
            maps = found.mean, found.sd, found.draws
            each.append(dw.Prediction(*maps, field, 0.0, 0, 0.0, "observation", ()))
        return as_result(data, each)

    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    monkeypatch.setattr(commands, "fill_field", whole)
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


def empty_raster(path, side):
    options = {"dtype": "uint8", "nodata": 0, "tiled": True, "sparse_ok": True}
    rasterio.open(path, "w", "GTiff", side, side, 1, transform=TRANSFORM, **options).close()


def test_the_size_the_format_and_the_flags_choose_tiles(run, monkeypatch):
    def in_tiles(line):
        return scenes.goes_in_tiles(parser().parse_args(["fill", *line.split()]))

    for name, side in {"small.tif": 2048, "large.tif": 2049, "huge.tif": 10980}.items():
        empty_raster(name, side)
    write_raster("small.grib2", np.nan_to_num(cloudy())[None], "GRIB")
    assert not in_tiles("small.tif --out a.tif")
    assert not in_tiles("large.tif --out a.tif --trend 2")
    for line in ("small.tif --workers 2", "small.grib2", "large.tif", "huge.tif"):
        assert in_tiles(f"{line} --out a.tif")
    assert in_tiles("large.tif --out a.tif --family binomial(20,link=probit)")
    assert not in_tiles("large.tif --out a.tif --family poisson(exposure='2')")
    assert not in_tiles("small.grib2 --out a.tif --trend 2")
    assert "does not take --trend" in run("fill huge.tif --out a.tif --trend 2")[2]
    monkeypatch.setitem(sys.modules, "dask", None)
    status, _, err = run("fill huge.tif --out a.tif")
    assert (status, "pip install dask distributed zarr" in err) == (1, True)


def test_flags_reach_the_tiles(run):
    write_raster("in.tif", np.nan_to_num(cloudy(), nan=-3)[None])
    region = np.indices((100, 90))[0] < 70
    write_raster("region.tif", region[None].astype("uint8"))
    flags = "--tile 32 --missing=-3 --region region.tif --draws 1 --seed 5 --json"
    status, out, _ = run(f"fill in.tif --out out.nc {flags}")
    assert (status, json.loads(out)["filled"]) == (0, np.sum(np.isnan(cloudy()) & region))
    array = dw.read("in.tif", missing=-3).to_xarray()
    expected = dw.fill_scene(array, tile=32, region=region, num_draws=1, key=5)
    np.testing.assert_equal(xr.load_dataset("out.nc")["draws"].values, expected["draws"].values)


@pytest.mark.parametrize("flags", ["", "--tile 32"])
@pytest.mark.parametrize("has_alpha", [False, True])
def test_values_only_gives_an_image_like_the_input(run, flags, has_alpha):
    gaps = np.isnan(cloudy())
    bands = np.nan_to_num([cloudy() + 40 * band for band in range(3)]).astype("uint8")
    colours = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]
    if has_alpha:
        bands, colours = np.vstack([bands, [255 * ~gaps]]), [*colours, ColorInterp.alpha]
    write_raster("in.tif", bands.astype("uint8"), nodata=None if has_alpha else 0)
    with rasterio.open("in.tif", "r+") as file:
        file.colorinterp, file.scales = colours, [0.5, 2, 3, 1][: len(colours)]
    assert run(f"fill in.tif --out out.tif --values-only {flags}")[0] == 0
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        for name in ("count", "dtypes", "nodata", "scales", "colorinterp", "crs", "transform"):
            assert getattr(after, name) == getattr(before, name), name
        np.testing.assert_equal(after.read()[:, ~gaps], bands[:, ~gaps])
        assert after.read_masks().all()
        means = after.read()[:3, gaps].mean(axis=1)
    np.testing.assert_allclose(means, [100, 140, 180], atol=5)


@pytest.mark.parametrize("flags", ["", "--tile 32"])
def test_values_only_keeps_the_packing_of_a_stack(run, flags):
    dates = np.array(["2024-01-01", "2024-01-02", "2024-01-04"], "datetime64[ns]")
    values = np.stack([cloudy(seed=seed) for seed in range(3)])
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -999}
    array = xr.DataArray(values, {"time": dates}, ("time", "y", "x"), "sst", {"units": "K"})
    array.to_netcdf("in.nc", encoding={"sst": packing})
    assert run(f"fill in.nc --out out.nc --values-only {flags}")[0] == 0
    before, after = (xr.load_dataset(name)["sst"] for name in ("in.nc", "out.nc"))
    assert {key: after.encoding[key] for key in packing} == packing
    assert after.notnull().all()
    assert after.attrs["units"] == "K"
    np.testing.assert_equal(after.where(before.notnull()).values, before.values)


@pytest.mark.parametrize("flags", ["", "--values-only", "--tile 32"])
@pytest.mark.parametrize("shape", [(1, 40), (40, 1)])
def test_a_raster_of_one_row_comes_back_as_one(run, flags, shape):
    values = np.where(np.arange(40) % 9 == 4, np.nan, np.arange(40.0)).reshape(shape)
    write_raster("in.tif", values[None], nodata=np.nan)
    assert run(f"fill in.tif --out out.tif {flags}")[0] == 0
    with rasterio.open("out.tif") as file:
        assert (file.shape, file.transform, file.crs) == (shape, TRANSFORM, "EPSG:32633")
        np.testing.assert_allclose(file.read(1).ravel(), np.arange(40), atol=1)


@pytest.mark.slow
def test_the_process_that_hands_out_tiles_leaves_the_devices_to_its_workers(tmp_path):
    """With a platform that does not exist, any use of JAX's backend would fail."""
    write_raster(tmp_path / "in.tif", cloudy()[None], nodata=np.nan)
    code = (
        "import jax; from tests.maps.scenes import stand_in; from dwjax import cli; "
        "jax.config.update('jax_platforms', 'none'); "
        "cli.scenes.local_cluster = stand_in.cluster_with_the_stand_in; "
        "raise SystemExit(cli.main('fill in.tif --out out.tif --tile 32 --workers 1 --draws 1 "
        "--transform 0.5 --traceback'.split()))"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


@pytest.mark.parametrize("tiles", ["", "--tile 32"])
@pytest.mark.parametrize(
    "flags",
    [
        "--mask SCL --mask-codes 3,9",
        "--mask 2 --mask-bits 3",
        "--variable B04 --mask in.tif:SCL --mask-codes 9",
        "--variable 1 --mask clear.tif",
    ],
)
def test_a_cloud_mask_says_what_to_fill(run, flags, tiles):
    clouds = np.isnan(cloudy())
    bands = np.array([np.nan_to_num(cloudy(), nan=8000), np.where(clouds, 9, 4)], "uint16")
    with rasterio.open(write_raster("in.tif", bands, nodata=0), "r+") as file:
        file.descriptions = "B04", "SCL"
    write_raster("clear.tif", (~clouds)[None].astype("uint8"))
    status, out, _ = run(f"fill in.tif {flags} {tiles} --values-only --out out.tif --json")
    assert (status, json.loads(out)["filled"]) == (0, clouds.sum())
    with rasterio.open("out.tif") as file:
        assert (file.descriptions, file.read().max() < 200) == (("B04",), True)
        np.testing.assert_equal(file.read(1)[~clouds], bands[0, ~clouds])
    assert (
        "same file" in run(f"fill in.tif --variable 1 --mask clear.tif {tiles} --out clear.tif")[2]
    )
    assert "--mask-codes or --mask-bits" in run(f"fill in.tif --mask SCL {tiles} --out a.tif")[2]


@pytest.mark.parametrize("flags", ["--out out.nc", "--out out.tif", "--out out.nc --values-only"])
@pytest.mark.parametrize("days", [(1, 2, 4), (1, 3, 8)], ids=["on a lattice", "uneven"])
def test_a_list_of_files_is_filled_whatever_its_dates(run, days, flags):
    names = [f"sst_202401{day:02}.tif" for day in days]
    for seed, name in enumerate(names):
        write_raster(name, cloudy(seed=seed)[None], nodata=np.nan)
    assert run(f"fill {' '.join(names)} {flags}")[0] == 0
    if "out.tif" in flags:
        last = dw.read("out.tif", "mean_3").values
    else:
        maps = xr.load_dataset("out.nc")["band_1" if "values" in flags else "mean"]
        last = maps.sel(time=f"2024-01-{days[-1]:02}").values
    assert np.isfinite(last).all()
    np.testing.assert_equal(np.where(np.isnan(cloudy(seed=2)), np.nan, last), cloudy(seed=2))


@pytest.mark.parametrize("flags", ["", "--tile 32"])
@pytest.mark.parametrize(("dtype", "extreme"), [("u2", 65535), ("i2", -32767), ("u1", 255)])
def test_netcdfs_default_fill_value_stays_a_value(run, flags, dtype, extreme):
    stored = np.nan_to_num(cloudy(), nan=100).astype(dtype)
    stored[0, :3] = extreme, extreme - 1, 32767 % (extreme + 1)
    write_raster("in.tif", stored[None])
    write_raster("clear.tif", (np.indices(stored.shape)[0] != 50)[None].astype("uint8"))
    assert run(f"fill in.tif --mask clear.tif --out out.nc --values-only {flags}")[0] == 0
    with withholding_warnings():  # of a number that looks like a fill value
        np.testing.assert_equal(dw.read("out.nc").values[0], stored[0])
    values = xr.load_dataset("out.nc")["band_1"].values
    assert (values.dtype, values[0].tolist()) == (dtype, stored[0].tolist())
    if dtype != "i2":  # netCDF4 has no way to turn that default off
        with netCDF4.Dataset("out.nc") as file:
            assert file["band_1"][0].tolist() == stored[0].tolist()


def test_a_filled_value_is_never_stored_as_nodata():
    values = np.array([-300, -0.2, 0.2, 300, np.nan])
    assert Packing(np.dtype("uint8"), nodata=0).pack(values).tolist() == [1, 1, 1, 255, 0]
    assert Packing(np.dtype("uint8"), nodata=255).pack(values).tolist() == [0, 0, 0, 254, 255]
    assert Packing(np.dtype("uint8"), nodata=255, valid=(0, 100)).pack(values)[3] == 100
    assert Packing(np.dtype("int8"), nodata=0).pack(values).tolist() == [-128, -1, 1, 127, 0]


def test_the_workers_of_each_machine_take_its_devices_in_turn():
    addresses = ["tcp://a:2", "tcp://b:1", "tcp://a:1"]
    assert ranks_on_their_hosts(addresses) == {"tcp://a:1": 0, "tcp://a:2": 1, "tcp://b:1": 0}


@pytest.mark.slow
def test_a_killed_worker_and_then_a_killed_run_give_the_same_file(run, tmp_path):
    write_raster("in.tif", cloudy()[None], nodata=np.nan)
    line = "fill in.tif --tile 32 --draws 1 --out"
    assert run(f"{line} expected.tif")[0] == 0
    Path("out.tif").write_text("earlier")

    mishaps = {"DIE_ONCE": str(tmp_path / "died"), "STALL_IN": str(tmp_path / "out.tif.tiles")}
    command = [
        sys.executable,
        "-m",
        "tests.maps.scenes.stand_in",
        *f"{line} out.tif --workers 2 --traceback".split(),
    ]
    environment = os.environ | mishaps | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            deadline = time.monotonic() + 300
            while len(list(Path("out.tif.tiles").glob("*.npz"))) < 2 or not Path("died").exists():
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert Path("out.tif").read_text() == "earlier"
    status, out, _ = run(f"{line} out.tif")
    assert (status, "from an earlier run" in out) == (0, True)
    assert Path("out.tif").read_bytes() == Path("expected.tif").read_bytes()


@pytest.mark.slow
def test_a_cluster_survives_a_worker_and_takes_arrays_from_its_memory(run, tmp_path):
    write_raster("in.tif", cloudy()[None], nodata=np.nan)
    line = "fill in.tif --tile 32 --draws 1 --out"
    assert run(f"{line} expected.tif")[0] == 0
    expected = dw.fill_scene("in.tif", tile=32).compute()
    with local_cluster(2) as client:
        client.register_plugin(StandIn(tmp_path / "died"))
        assert run(f"{line} out.tif --scheduler {client.scheduler.address}")[0] == 0
        assert Path("died").exists()
        assert Path("out.tif").read_bytes() == Path("expected.tif").read_bytes()
        array = dw.read("in.tif").to_xarray().chunk(40)
        for source in (array, array.persist()):
            xr.testing.assert_equal(dw.fill_scene(source, tile=32).compute(), expected)


def page_faults_in_making_arrays(count):
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(count):
        np.ones(2**18)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The setting is glibc's.")
def test_a_task_on_a_worker_reuses_the_memory_that_it_frees():
    """Under Dask's own setting, each of these arrays can cost a fault for each of its 512 pages."""
    with local_cluster(1):
        faults = Workers().task(page_faults_in_making_arrays, (100,)).compute()
    assert faults < 10 * 512
