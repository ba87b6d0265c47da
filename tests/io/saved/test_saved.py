import json
import os
from dataclasses import replace
from pathlib import Path

import arviz as az
import netCDF4
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import dwjax as dw
from dwjax.io.saved import load
from dwjax.io.saved.model import kernel_from, kernel_record
from dwjax.kernels.space import ParameterSpace
from tests import cases

SHAPE = (16, 20)
NEAR, FAR = {"rho": 3.5, "sigma": 2.2}, {"rho": 60.0, "sigma": 0.5}


def stretched(base, factor):
    class Mine(base):
        def covariance(self, lags):
            return super().covariance(factor * lags)

    return Mine


@pytest.fixture(scope="module")
def posterior():
    values = np.array(dw.simulate(dw.Exponential(3, 2), dw.Grid(SHAPE, 2.0), key=0))
    values[3:6, 4:9] = np.nan
    coords = [("y", 30.0 - 2 * np.arange(16), {"units": "km"}), ("x", 2.0 * np.arange(20), {})]
    array = xr.DataArray(values, coords, name="θ anomaly", attrs={"units": "°C"})
    return dw.infer(array, dw.Exponential(), taper="tukey:0.2")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "posterior.nc"


def reopened(posterior, path, **options):
    posterior.save(path)
    return load(path, **options)


def with_fit(posterior, **changes):
    return replace(posterior, fit=replace(posterior.fit, **changes), adjustment=None)


def assert_same_adjustment(loaded, original):
    for name in ("matrix", "covariance", "score_covariance", "interpolation_error"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(original, name))
    assert repr(loaded) == repr(original)
    for params in (NEAR, FAR):
        assert loaded.log_prob(params) == original.log_prob(params)


def test_a_loaded_posterior_is_the_one_that_was_saved(posterior, path):
    posterior = replace(posterior, warnings=('ρ is "odd"', "two\nlines"))
    loaded = reopened(posterior, path)
    assert loaded.summary() == posterior.summary()
    assert loaded.summary().table == posterior.summary().table
    np.testing.assert_equal(loaded.draws, posterior.draws)
    assert repr(loaded.fit) == repr(posterior.fit)
    np.testing.assert_equal(tuple(loaded.fit.search), tuple(posterior.fit.search))
    assert_same_adjustment(loaded.adjustment, posterior.adjustment)
    fields = (each.fit.likelihood.field.to_xarray() for each in (loaded, posterior))
    xr.testing.assert_identical(*fields)


@pytest.mark.parametrize("method", ["C1", pytest.param("C2", marks=pytest.mark.slow)])
def test_the_papers_adjustments_keep_their_interpolant(posterior, path, method):
    adjustment = dw.adjust(posterior.fit, method, num_simulations=20 if method == "C2" else None)
    assert adjustment.interpolated
    loaded = reopened(replace(posterior, adjustment=adjustment, interpolation_error=1e-3), path)
    assert loaded.interpolation_error == 1e-3
    assert_same_adjustment(loaded.adjustment, adjustment)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (dw.Whittle, {"trend": None}),
        (dw.Gaussian, {"trend": 0}),
        (
            dw.DebiasedWhittle,
            {
                "trend": np.random.default_rng(0).normal(size=(2, *SHAPE)),
                "taper": np.random.default_rng(1).uniform(size=SHAPE),
                "frequencies": np.random.default_rng(2).uniform(size=SHAPE) < 0.5,
            },
        ),
    ],
)
def test_the_likelihood_keeps_its_options(posterior, path, kind, options):
    likelihood = kind(posterior.fit.likelihood.field, **options)
    loaded = reopened(with_fit(posterior, likelihood=likelihood), path)
    assert type(loaded.fit.likelihood) is kind
    assert loaded.adjustment is None
    assert loaded.fit.likelihood.log_prob(loaded.kernel) == likelihood.log_prob(posterior.kernel)


@pytest.mark.parametrize(
    "axis",
    [
        np.arange("2001-01", "2002-05", dtype="datetime64[M]").astype("datetime64[s]"),
        xr.date_range("0850-01-01", periods=16, calendar="360_day", use_cftime=True),
        np.arange(16) * np.timedelta64(90, "m"),
        ("chain", np.arange(16.0), {"units": "months since 1960-01-01"}),
        ("chain", np.arange(16.0), {"units": "days"}),
    ],
)
def test_awkward_labels_survive(posterior, path, axis):
    values = posterior.fit.likelihood.field.values
    field = dw.Field(xr.DataArray(values, {"chain": axis}, ("chain", "x/y"), "mm/day"))
    loaded = reopened(with_fit(posterior, likelihood=dw.DebiasedWhittle(field)), path)
    xr.testing.assert_identical(loaded.fit.likelihood.field.to_xarray(), field.to_xarray())
    assert list(az.summary(az.from_netcdf(path)).index) == ["rho", "sigma"]


def test_a_field_without_labels_gains_none(posterior, path):
    field = dw.Field(posterior.fit.likelihood.field.values, (0.1, 3.0))
    loaded = reopened(with_fit(posterior, likelihood=dw.DebiasedWhittle(field)), path)
    assert loaded.fit.likelihood.field.labels is None
    assert loaded.fit.likelihood.field.grid.spacing == (0.1, 3.0)


@pytest.mark.parametrize(
    "kernel",
    [
        dw.Matern(nu=1.5) + dw.Nugget(1 / 3),
        (dw.RationalQuadratic(alpha=2) + dw.Nugget()) * dw.SquaredExponential(sigma=1),
        dw.Anisotropic(dw.Matern(), (3.0, None), 0.4),
        dw.Anisotropic(dw.Exponential() + dw.Exponential(), angle=0),
        dw.Anisotropic(dw.Exponential(), (None,) * 3),
    ],
)
def test_every_built_in_kernel_comes_back(kernel):
    assert kernel_from(json.loads(json.dumps(kernel_record(kernel)))) == kernel


def test_a_users_own_kernel_is_asked_for_and_checked(posterior, path):
    mine, edited = stretched(dw.Exponential, 1.0), stretched(dw.Exponential, 2.0)
    with_fit(posterior, space=ParameterSpace(mine())).save(path)
    assert type(load(path, kernel=mine()).kernel) is mine
    with pytest.raises(ValueError, match=r"load\(path, kernel=Mine\(\)\)"):
        load(path)
    with pytest.raises(ValueError, match="same fixed values"):
        load(path, kernel=mine(rho=2.0))
    with pytest.raises(ValueError, match="has changed"):
        load(path, kernel=edited())


def test_arviz_takes_the_posterior_and_its_file(posterior, path):
    diverging = np.arange(4000).reshape(4, 1000) % 1500 == 0
    posterior = replace(posterior, statistics={"diverging": diverging})
    posterior.save(path)
    for data in (posterior.to_arviz(), az.from_netcdf(path)):
        table = az.summary(data, round_to=8)
        assert table.loc["rho", "mean"] == pytest.approx(posterior.draws["rho"].mean())
        assert table.loc["rho", "r_hat"] == pytest.approx(posterior.r_hat["rho"], abs=0.002)
        assert data.sample_stats.diverging.dtype == bool
        np.testing.assert_array_equal(data.sample_stats.diverging, diverging)


def test_a_numpyro_model_keeps_its_array_sites_and_names(path):
    def model():
        beta = numpyro.sample("site/beta", dist.Normal(np.arange(6.0).reshape(2, 3)).to_event(2))
        numpyro.deterministic("draw", beta.sum())

    posterior = dw.sample_model(model)
    table = az.summary(posterior.to_arviz(), round_to=8)
    np.testing.assert_allclose(table["mean"], [0, 1, 2, 3, 4, 5, 15], atol=0.2)
    loaded = reopened(posterior, path)
    assert loaded.summary() == posterior.summary()
    np.testing.assert_equal(loaded.draws, posterior.draws)


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(posterior, path, kept):
    posterior.save(path)
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(OSError, match="truncated or damaged"):
        load(path)


def test_damaged_numbers_are_refused(posterior, path):
    posterior.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(b"\x78\x01", 8000) + 500] ^= 1  # inside a compressed block of draws
    path.write_bytes(content)
    with pytest.raises(OSError, match="truncated or damaged"):
        load(path)


def test_newer_and_foreign_files_are_refused(posterior, path):
    posterior.save(path)
    with netCDF4.Dataset(path, "a") as file:
        file["fit"].kernel = '{"type": "os.system"}'
    with pytest.raises(OSError, match=r"'os\.system' is absent or unknown"):
        load(path)
    with netCDF4.Dataset(path, "a") as file:
        file.dwjax_format = 99
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load(path)
    for write in (xr.DataArray([1.0]).to_netcdf, lambda path: path.write_text("1,2\n")):
        write(path)
        with pytest.raises(ValueError, match="not a posterior"):
            load(path)


def test_a_failed_save_leaves_the_old_file(posterior, path, monkeypatch):
    def fail(tree, draft, **options):
        draft.write_text("half")
        raise RuntimeError("NetCDF: HDF error")

    path.write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="could not be written"):
        posterior.save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "mean", "log_probs"),
    [
        ("format_1/auto", 5.7488617, [36.00282605, -1450.018919]),
        ("format_1/C1", 5.6035648, [35.9379122, -8894.04059]),
        ("format_2/auto", 7.8445174, [35.9154895, -1885.020372]),
    ],
)
def test_files_of_every_format_mean_what_they_did(name, mean, log_probs, path):
    """Users hold such files. If this fails, add a format: do not write these again."""
    original = load(Path(__file__).parent / f"{name}.nc")
    for posterior in (original, reopened(original, path)):
        fit, log_prob = posterior.fit, posterior.adjustment.log_prob
        assert posterior.summary().table["rho"]["mean"] == pytest.approx(mean)
        assert [log_prob(params) for params in (NEAR, FAR)] == pytest.approx(log_probs)
        assert fit.likelihood.log_prob(fit.kernel) == pytest.approx(36.30525323)
        assert fit.space.template == dw.Exponential() + dw.Nugget(0.01)
        assert fit.likelihood.field.labels.units == "°C"


def test_a_file_of_format_3_keeps_its_filters_coefficients_and_place(path):
    original = load(Path(__file__).parent / "format_3" / "auto.nc")
    for posterior in (original, reopened(original, path)):
        likelihood = posterior.fit.likelihood
        assert [part.name for part in likelihood.filters] == ["raw", "S2", "S4"]
        assert likelihood.log_prob(posterior.fit.kernel) == pytest.approx(45.2998818)
        assert posterior.adjustment.log_prob(NEAR) == pytest.approx(45.2920529)
        assert posterior.coefficients["height"] == pytest.approx((0.83205026, 0.079646929))
        assert likelihood.field.crs.to_epsg() == 32633
        assert "energy" in posterior.statistics


def test_a_file_of_format_3_keeps_its_refits_and_interpolant():
    saved = load(Path(__file__).parent / "format_3" / "C2.nc")
    assert saved.summary().table["rho"]["mean"] == pytest.approx(2.5987518)
    assert saved.fit.likelihood.log_prob(saved.fit.kernel) == pytest.approx(2738.0310992)
    log_probs = [saved.adjustment.log_prob(params) for params in (NEAR, FAR)]
    assert log_probs == pytest.approx([2611.4467674, -71590.678196])
    assert (saved.adjustment.num_simulations, saved.interpolated) == (100, True)


def test_the_adjustment_of_format_1_can_be_sampled_again():
    saved = load(Path(__file__).parent / "format_1" / "auto.nc")
    cases.assert_same_posterior(dw.sample(saved.adjustment, key=1), saved)


def test_a_file_of_format_6_keeps_its_replicates(path):
    original = load(Path(__file__).parent / "format_6" / "replicates.nc")
    for posterior in (original, reopened(original, path)):
        assert [each.grid.num_observed for each in posterior.fit.data.each] == [168, 148, 168]
        assert posterior.summary().table["rho"]["mean"] == pytest.approx(1.9159988)
        assert posterior.fit.likelihood.log_prob(posterior.fit.kernel) == pytest.approx(810.765102)
        assert posterior.adjustment.log_prob({"rho": 2.0, "sigma": 1.0}) == pytest.approx(808.49573)


def test_a_file_of_format_6_keeps_its_size_and_its_classes():
    saved = load(Path(__file__).parent / "format_6" / "overdispersed.nc")
    assert saved.family.size == pytest.approx(3.7830525)
    assert saved.coefficients["soil[peat vs clay]"] == pytest.approx((0.99843576, 0.17916062))
    options = {"at": [[5.0, 5.0], [5.0, 5.0]], "trend_at": {"soil": ["peat", "clay"]}}
    peat, clay = dw.predict(saved.fit.data, saved, **options).mean
    assert np.log(peat / clay) == pytest.approx(0.998, abs=0.05)
