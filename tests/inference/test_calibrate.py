import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import dwjax as dw
from dwjax.inference.calibration import ks_distance
from dwjax.inference.infer import Pipeline
from tests import cases


def study(count, **options):
    options = {"taper": None} | options
    return dw.calibrate(
        dw.Exponential(), cases.grid(), cases.prior(), num_replicates=count, **options
    )


@pytest.mark.slow
def test_the_adjusted_posterior_covers_and_the_unadjusted_one_does_not():
    count = 120
    # A Hann taper makes neighbouring frequencies dependent, which the raw likelihood ignores.
    result = study(count, adjustment=(None, "auto"), taper="hann", num_chains=1)
    for name in cases.TRUTH:
        for level in (0.5, 0.8, 0.95):
            error = np.sqrt(level * (1 - level) / count)
            assert abs(result.coverage(level)["auto"][name].value - level) < 3.5 * error
        assert result.coverage()["none"][name].value < 0.95 - 3.5 * error
        assert result.ks["auto"][name] < stats.kstwo(count).isf(1e-3)
        assert result.width()["auto"][name].value > result.width()["none"][name].value
    assert stats.kstest(result.truths["rho"], stats.gamma(9, scale=1 / 3).cdf).pvalue > 1e-4


def test_a_killed_study_resumes_to_the_same_result_without_compiling(tmp_path):
    whole, killed = tmp_path / "whole.jsonl", tmp_path / "killed.jsonl"
    expected = study(4, path=whole)
    lines = whole.read_bytes().splitlines(keepends=True)
    killed.write_bytes(b"".join(lines[:3]) + lines[3][:25])
    assert len(dw.Calibration.load(killed).skipped) == 2
    with cases.compilations() as compiled:
        resumed = study(4, path=killed)
    assert compiled == []
    assert killed.read_bytes() == whole.read_bytes()
    assert resumed.summary() == expected.summary() == dw.Calibration.load(whole).summary()

    with pytest.raises(ValueError, match=r"different study.*key"):
        study(4, path=whole, key=1)
    assert killed.read_bytes() == whole.read_bytes()


@pytest.mark.slow
def test_a_study_is_recognised_in_another_process(tmp_path):
    script = """
import sys, jax, numpyro.distributions as dist, dwjax as dw
from dwjax.inference.calibrate import _Study
jax.config.update("jax_enable_x64", True)
_Study.replicate = lambda self, key: {"truth": [1.0, 1.0]}
prior = {("rho", "sigma"): dw.PCPrior(0.7, 1.0, 0.05, 0.1, dim=1)}
dw.calibrate(dw.Exponential(), dw.Grid(99), prior, num_replicates=int(sys.argv[1]), path="study")
"""
    for count in ("1", "2"):
        environment = os.environ | {"PYTHONHASHSEED": count}
        subprocess.run(
            [sys.executable, "-c", script, count], cwd=tmp_path, env=environment, check=True
        )
    assert len(dw.Calibration.load(tmp_path / "study").skipped) == 2


def test_another_file_is_not_taken_for_a_study(tmp_path):
    (path := tmp_path / "notes.txt").write_text("precious\n")
    with pytest.raises(ValueError, match="not a study"):
        study(1, path=path)
    assert path.read_text() == "precious\n"


def test_failed_and_skipped_replicates_are_counted_and_shown(monkeypatch):
    calls, posterior = [], Pipeline.posterior

    def fail_once(*arguments):
        calls.append(None)
        if len(calls) == 1:
            raise ValueError("lost in rounding")
        return posterior(*arguments)

    monkeypatch.setattr(Pipeline, "posterior", fail_once)
    with pytest.warns(dw.DwjaxWarning, match="1 of 8 replicates failed"):
        result = study(8, limits={"rho": (0, 3.0)})
    np.testing.assert_array_equal(result.skipped, result.truths["rho"] > 3)
    assert 0 < result.skipped.sum() < 7
    assert np.isnan(result.ranks["auto"]["rho"]).sum() == result.skipped.sum() + 1
    assert "1 failed" in result.summary()
    assert "lost in rounding" in result.summary()


def test_ks_distance_is_scipys():
    ranks = np.random.default_rng(0).beta(2, 3, 50)
    assert ks_distance(np.append(ranks, np.nan)) == pytest.approx(
        stats.kstest(ranks, "uniform").statistic
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tapre": None}, TypeError, "Unknown option tapre"),
        ({"taper": "hamming"}, ValueError, "Unknown taper"),
        ({"adjustment": ("C1", "C9")}, ValueError, "Unknown adjustment"),
        ({"limits": {"nu": (0, 1)}}, ValueError, "limits names nu"),
    ],
)
def test_bad_options_raise_and_are_not_counted_as_failures(options, error, message):
    with pytest.raises(error, match=message):
        study(2, **options)


def test_every_parameter_needs_a_prior():
    with pytest.raises(ValueError, match="give one for nu"):
        dw.calibrate(dw.Matern(), cases.grid(), cases.prior(), num_replicates=2)


@pytest.mark.parametrize(("version", "tapered"), [(1, True), (2, False)])
def test_a_saved_study_of_each_format_opens_and_goes_on_with_its_own_defaults(
    tmp_path, version, tapered
):
    path = shutil.copy(Path(__file__).parent / "studies" / f"format_{version}.jsonl", tmp_path)
    before = dw.Calibration.load(path).ranks["auto"]["rho"]
    prior = {"rho": dist.TruncatedNormal(3.0, 1.0, low=1.0), "sigma": dist.Gamma(9.0, 6.0)}
    study = partial(
        dw.calibrate,
        dw.Exponential(),
        dw.Grid(120),
        prior,
        num_replicates=2,
        num_chains=1,
        path=path,
    )
    np.testing.assert_array_equal(study(prewhiten=not tapered).ranks["auto"]["rho"], before)
    np.testing.assert_array_equal(study().ranks["auto"]["rho"], before)
    with pytest.raises(ValueError, match=r"different study.*prewhiten"):
        study(prewhiten=tapered)
    extended = study(num_replicates=3).ranks["auto"]["rho"]
    np.testing.assert_array_equal(extended[:2], before)
    assert 0 <= extended[2] <= 1
