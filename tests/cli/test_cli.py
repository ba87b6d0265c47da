import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import rasterio
import xarray as xr

import dwjax as dw
from dwjax import cli
from dwjax.cli import commands, jax_settings
from dwjax.cli.arguments import parser
from dwjax.cli.expressions import parse_kernel
from dwjax.cli.outputs import posterior_json, strict_json
from dwjax.cli.reading import read_data
from dwjax.io.saved import load
from dwjax.maps.predict import predict
from tests import cases

SAVED = cases.SAVED / "format_1" / "auto.nc"


@pytest.fixture(scope="module")
def saved():
    return load(SAVED)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, saved):
    """Runs the command line in a folder that holds data.csv and posterior.nc."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)  # it would outlast the test
    np.savetxt("data.csv", saved.fit.likelihood.field.values, delimiter=",")
    shutil.copy(SAVED, "posterior.nc")

    def run(line):
        try:
            status = cli.main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_infer_gives_the_librarys_posterior(run):
    status, out, err = run(
        "infer data.csv --kernel exponential --spacing 2 --taper tukey:0.2 --seed 3 --json "
        "--out out.nc --plot out.png"
    )
    expected = dw.infer(dw.read("data.csv", spacing=2), dw.Exponential(), taper="tukey:0.2", key=3)
    assert status == 0
    assert err.splitlines()[1:] == ["Wrote out.nc", "Wrote out.png"]
    assert json.loads(out)["parameters"]["rho"] == pytest.approx(
        expected.summary().table["rho"] | {"estimate": expected.fit.params["rho"], "units": None}
    )
    for name, draws in load("out.nc").draws.items():
        np.testing.assert_allclose(draws, expected.draws[name], cases.ROUNDING)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_flags_reach_the_library_and_warnings_come_once(run, monkeypatch, saved):
    def record(field, kernel, **options):
        calls.append((field, options))
        return saved

    calls = []
    monkeypatch.setattr(commands, "infer_posterior", record)
    values = np.array(saved.fit.likelihood.field.values)
    values[0, :2] = -9999, 77
    np.savetxt("data.csv", values, delimiter=",")
    status, out, err = run(
        "infer data.csv --missing=77 --coordinates none --spacing 2,0.5 --trend none --quiet "
        "--adjustment C2 --simulations 50 --init rho=3 --out out.nc"
    )
    [(field, options)] = calls
    assert (status, field.grid.spacing, field.grid.num_observed) == (0, (2, 0.5), 304)
    assert options == {
        "trend": None,
        "transform": None,
        "family": None,
        "taper": "auto",
        "prewhiten": "auto",
        "likelihood": "auto",
        "adjustment": "C2",
        "key": 0,
    } | {
        "init": {"rho": 3},
        "num_simulations": 50,
    }
    assert out.strip() == saved.summary().strip()
    [warning] = err.splitlines()
    assert "--missing=-9999" in warning
    assert "-9999" in load("out.nc").warnings[0]


@pytest.fixture
def inferred(run, monkeypatch, saved):
    """Runs `dwjax infer` up to the library's call, and gives its field, options and messages."""

    def inferred(flags):
        calls = []
        monkeypatch.setattr(
            commands, "infer_posterior", lambda field, _, **kw: calls.append((field, kw)) or saved
        )
        _, _, err = run(f"infer {flags}")
        return *(calls[0] if calls else (None, None)), err

    return inferred


def test_a_level_is_selected_and_covariates_follow_the_data(inferred):
    values = np.random.default_rng(0).normal(size=(3, 4, 5))
    cube = xr.DataArray(values, {"level": [1, 2, 10], "lat": np.arange(4), "lon": np.arange(5)})
    xr.Dataset({"t": cube, "wind": 2 * cube}).to_netcdf("cube.nc")
    dw.Field(cube[0].rename("height")).save("height.tif")  # north first, unlike the data
    assert "pass --select level=1." in inferred("cube.nc --variable t")[2]
    data = "cube.nc --variable t --select level=10"
    assert "--covariate cube.nc:NAME" in inferred(f"{data} --covariate cube.nc")[2]
    field, options, _ = inferred(
        f"{data} --covariate cube.nc:wind --covariate height.tif --trend 1"
    )
    np.testing.assert_array_equal(field.values, values[2])
    assert list(options["trend"]) == ["wind", "height", "polynomial_1", "polynomial_2"]
    np.testing.assert_array_equal(list(options["trend"].values())[:2], [2 * values[2], values[0]])


def test_a_covariates_fill_value_has_its_own_flag(inferred):
    np.save("c.npy", np.where(np.isnan(np.loadtxt("data.csv", delimiter=",")), -9999, 1))
    assert "pass --covariate-missing=-9999;" in inferred("data.csv --covariate c.npy")[2]
    flags = "--covariate c.npy --covariate-missing=-9999 --decimal ."
    field, options, _ = inferred(f"data.csv {flags}")
    np.testing.assert_array_equal(np.isnan(options["trend"]["c"]), ~field.grid.mask)


def test_priors_and_the_order_of_dates_reach_the_library(inferred):
    Path("days.csv").write_text("date,v\n01/02/2024,1\n02/02/2024,2\n03/02/2024,4\n")
    assert "--date-order dmy or --date-order mdy" in inferred("days.csv")[2]
    priors = "--prior nu=Gamma(5,rate=2) --prior rho,sigma=pc_prior(3,2,0.1,0.2)"
    field, options, _ = inferred(f"days.csv --date-order mdy {priors}")
    assert field.labels.axis_units == ("months",)
    assert options["prior"]["nu",].mean == 2.5
    assert (options["prior"]["rho", "sigma"].dim, options["prior"]["rho", "sigma"].rho0) == (1, 3)


def test_advice_names_flags_and_leaves_the_users_own_words_alone(run):
    Path("t.csv").write_text("x,y,num_draws,`size`\n0,0,1,2\n1,0,2,3\n0,1,3,4\n1,1,4,6\n")
    assert "with --variable: 'num_draws', '`size`'." in run("infer t.csv")[2]
    assert "--spacing km needs latitude" in run("infer data.csv --spacing km")[2]


def test_a_geotiff_comes_out_where_it_went_in(run, saved):
    values = saved.fit.likelihood.field.values
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 500000, 0, -2, 5200000)}
    with rasterio.open(
        "in.tif", "w", "GTiff", *values.shape[::-1], 1, dtype="float64", **place
    ) as file:
        file.write(values, 1)
    covariate = np.random.default_rng(0).normal(size=values.shape)
    covariate[unknown := tuple(np.argwhere(np.isnan(values))[0])] = np.nan
    likelihood = dw.DebiasedWhittle(dw.read("in.tif"), trend=covariate)
    posterior = replace(saved, fit=replace(saved.fit, likelihood=likelihood), adjustment=None)
    assert json.loads(posterior_json(posterior))["trend"] == "covariates"
    posterior.save("posterior.nc")
    status, _, err = run("predict posterior.nc --out filled.tif --draws 2")
    assert status == 0
    assert "1 cell(s) have no value for a covariate" in err
    with rasterio.open("filled.tif") as file:
        assert {"crs": file.crs, "transform": file.transform} == place
        mean = file.read(1)
    np.testing.assert_array_equal(mean[~np.isnan(values)], values[~np.isnan(values)])
    assert np.argwhere(np.isnan(mean)).tolist() == [list(unknown)]


def test_predict_gives_the_librarys_prediction(run, saved):
    status, out, _ = run("predict posterior.nc --out filled.nc --plot f.svg --draws 2 --json")
    expected = predict(saved.fit.likelihood.field, saved, num_draws=2)
    assert (status, json.loads(out)["filled"]) == (0, 15)
    xr.testing.assert_equal(xr.load_dataset("filled.nc"), expected.to_xarray())
    assert "Standard deviation" in Path("f.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("infer data.csv --trend -1", 2, "whole number"),
        ("infer data.csv --spacing wide", 2, "numbers or km"),
        ("infer absent.csv --out posterior.nc", 1, "not a file that exists"),
        ("infer data.csv --kernel matern(nu=-1) --out posterior.nc", 1, "must be positive"),
        ("infer data.csv --taper round", 1, "Unknown taper"),
        ("infer data.csv --samples 0", 1, "--samples must be"),
        ("infer data.csv --out ./data.csv", 1, "same file as the input"),
        ("infer data.csv --out link.nc", 1, "same file as the input"),
        ("infer data.csv --out a.png --plot a.png", 1, "same file as --out"),
        ("infer data.csv --out out.tif", 1, "dwjax predict"),
        ("infer data.csv --covariate posterior.nc --out posterior.nc", 1, "as the covariate"),
        ("infer data.csv --covariate data.csv --trend none", 1, "leave it out"),
        ("infer data.csv --select 3", 2, "level=500"),
        ("infer data.csv --prior gamma(5,1)", 1, "cannot be read"),
        ("infer data.csv --prior rho=print(1)", 1, "no prior 'print'"),
        ("infer data.csv --prior rho=gamma(5)", 1, "concentration, rate"),
        ("infer data.csv --prior rho=gamma(5,-1)", 1, "no distribution"),
        ("infer data.csv --prior rho=uniform(5,1)", 1, "low below high"),
        ("infer data.csv --prior range=gamma(5,1)", 1, "unknown name"),
        ("demo --out absent/out.nc", 1, "no folder"),
        ("demo --out .", 1, "is a folder"),
        ("demo --plot out.docx", 1, ".png"),
        ("predict posterior.nc", 1, "--out"),
        ("predict data.csv --out posterior.nc", 1, "not a posterior"),
    ],
)
def test_bad_input_gets_a_message_and_changes_no_file(run, line, status, message):
    os.link("data.csv", "link.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert message in err.partition("dwjax: error: ")[2]
    assert "Traceback" not in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("text", "kernel"),
    [
        ("Matérn(nu=1.5) + nugget(1e-3)", dw.Matern(nu=1.5) + dw.Nugget(1e-3)),
        (
            "(exponential(2) + nugget) * squared_exponential(sigma=1)",
            (dw.Exponential(2) + dw.Nugget()) * dw.SquaredExponential(sigma=1),
        ),
        ("anisotropic(matern, (None, 4), -0.5)", dw.Anisotropic(dw.Matern(), (None, 4), -0.5)),
    ],
)
def test_kernels_are_written_as_in_python(text, kernel):
    assert parse_kernel(text, 2) == kernel


def test_anisotropy_has_a_range_for_each_axis():
    assert parse_kernel("anisotropic(matern)", 3).ranges == (None,) * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("matern +", "cannot be read"),
        ("print(1)", "no kernel 'print'"),
        ("matern(nu=abs(1))", "a number or None"),
        ("matern(range=2)", "takes rho, sigma, nu"),
        ("matern(1, rho=2)", "at most once"),
        ("anisotropic", "another kernel"),
        ("anisotropic(matern, ranges=3)", "one range per axis"),
    ],
)
def test_a_bad_kernel_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        parse_kernel(text, 2)


def test_json_has_no_nan():
    assert json.loads(strict_json({"a": {"b": np.nan, "c": np.inf}})) == {"a": dict.fromkeys("bc")}


@pytest.mark.parametrize(
    ("chosen", "expected"), [(None, "user/jax"), ("mine", "mine"), ("file/below", None)]
)
def test_the_cache_goes_where_it_is_asked_and_able_to(tmp_path, monkeypatch, chosen, expected):
    class Config:
        values = {"jax_compilation_cache_dir": chosen and str(tmp_path / chosen)}  # noqa: RUF012

        def update(self, name, value):
            self.values[name] = value

    (tmp_path / "file").touch()
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "user")
    monkeypatch.setattr(jax, "config", Config())
    jax_settings.configure_jax()
    assert Config.values["jax_compilation_cache_dir"] == (expected and str(tmp_path / expected))
    assert Config.values["jax_enable_x64"]


@pytest.mark.slow
def test_the_demo_runs_in_a_new_process_and_fills_the_cache(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-m", "dwjax", "demo", "--json", "--quiet"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert result["converged"]
    assert 2 < result["parameters"]["rho"]["mean"] < 14
    assert (result["warnings"], done.stderr) == ([], "")
    assert any(tmp_path.iterdir())


def test_the_reader_takes_absent_dates_and_a_crs_for_points(tmp_path):
    days = ("time", [133, 134, 136], {"units": "days since 2017-01-01"})
    xr.DataArray(np.ones((3, 4)), {"time": days}, ("time", "x")).to_netcdf(tmp_path / "a.nc")
    field = read_data(parser().parse_args(["fill", str(tmp_path / "a.nc")]))
    assert field.grid.mask.all(axis=1).tolist() == [True, True, False, True]
    (tmp_path / "a.csv").write_text("x,y,v\n500000,4000000,1\n")
    flags = ["fill", str(tmp_path / "a.csv"), "--points", "--crs", "EPSG:32633"]
    assert read_data(parser().parse_args(flags)).crs.to_epsg() == 32633
