import re
from functools import cache

import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax._runtime.compilation import Stage
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.inference.infer import Pipeline
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand
from tests import cases


@cache
def reference():
    return dw.infer(cases.field(), dw.Exponential())


def test_the_defaults_find_the_truth_and_name_their_choices():
    posterior = reference()
    for name, truth in cases.TRUTH.items():
        draws = np.log(posterior.draws[name])
        assert abs(draws.mean() - np.log(truth)) < 4 * draws.std() < 1
    assert re.search(
        r"prewhitened: raw \(weight [\d.]+, 100% of cells\), S\d \(weight [\d.]+, \d\d% of",
        " ".join(posterior.summary().split()),
    )
    assert posterior.priors["rho"].endswith("(default)")


@pytest.mark.parametrize(("scale", "spacing"), [(1e-6, 1.0), (1e6, 1.0), (1.0, 0.1)])
def test_changing_units_scales_the_posterior_and_changes_nothing_else(scale, spacing):
    posterior = dw.infer(dw.Field(scale * cases.field().values, spacing), dw.Exponential())
    assert posterior.fit.likelihood.describe()[1] == reference().fit.likelihood.describe()[1]
    np.testing.assert_allclose(
        posterior.adjustment.covariance, reference().adjustment.covariance, rtol=1e-6
    )
    np.testing.assert_allclose(
        posterior.draws["rho"], spacing * reference().draws["rho"], rtol=1e-5
    )
    np.testing.assert_allclose(
        posterior.draws["sigma"], scale * reference().draws["sigma"], rtol=1e-5
    )


@pytest.mark.parametrize("adjustment", ["auto", "C1", "C2"])
def test_a_second_data_set_of_the_same_shape_compiles_nothing(adjustment):
    second = dw.Field(3 * cases.field(key=1).values[::-1], spacing=0.5)
    dw.infer(cases.field(), dw.Exponential(), adjustment=adjustment)
    with cases.compilations() as compiled:
        dw.infer(second, dw.Exponential(), adjustment=adjustment, key=5)
    assert compiled == []


@pytest.mark.parametrize(
    ("options", "prewhitened"),
    [
        ({}, True),
        ({"taper": None}, False),
        ({"frequencies": np.ones(cases.SHAPE, bool)}, False),
        ({"taper": "hann", "prewhiten": True}, True),
    ],
    ids=["default", "taper", "frequencies", "both"],
)
def test_a_call_written_as_the_papers_method_is_not_prewhitened(options, prewhitened):
    fit = Pipeline(dw.Exponential(), None, **options).fit(cases.field(), jax.random.key(0))
    assert bool(fit.likelihood.filters) == prewhitened


def test_scattered_gaps_cost_a_smooth_field_little_and_are_reported_once_they_do():
    truth = dw.Matern(5.0, 1.0, 2.5)
    values, uniform = (
        dw.simulate(truth, dw.Grid(cases.SHAPE), key=0),
        np.random.default_rng(0).random(cases.SHAPE),
    )
    field, space, vector = (
        dw.Field(values, mask=uniform > 0.05),
        ParameterSpace(dw.Matern(nu=2.5)),
        np.log([5.0, 1.0]),
    )
    exact = np.linalg.inv(expand(dw.Gaussian(field).terms, space, vector).scoring.information)
    ratios = [
        np.sqrt(
            np.diag(
                Meter(dw.DebiasedWhittle(field, prewhiten=flag), space, jax.random.key(0))(
                    vector
                ).covariance
                / exact
            )
        )
        for flag in (True, False)
    ]
    assert ratios[0].max() < 1.45 < 2 < ratios[1].max()
    with pytest.warns(dw.DwjaxWarning, match=r"Only 2\d% .* gaps have cost precision"):
        dw.fit(
            dw.DebiasedWhittle(dw.Field(values, mask=uniform > 0.5), prewhiten=True), space.template
        )


def test_a_smooth_field_with_no_nugget_is_not_lost_in_rounding():
    values = dw.simulate(dw.SquaredExponential(5.0, 1.0), cases.grid(), key=0)
    draws = dw.infer(values, dw.SquaredExponential()).draws["rho"]
    assert abs(draws.mean() - 5) < 4 * draws.std() < 1


def test_a_default_job_is_a_few_programs_and_a_second_shape_shares_the_sampler(monkeypatch):
    field, programs, find = cases.field(), {}, Stage._program

    def watched(stage, form, *rest):
        program, static = find(stage, form, *rest), form.static
        programs[program] = (
            getattr(static[0], "__name__", stage.__name__) if static else stage.__name__
        )
        return program

    monkeypatch.setattr(Stage, "_program", watched)
    dw.infer(field, dw.Exponential())
    first = dict(programs)
    assert len(first) <= 9
    dw.infer(field.values[:, 8:], dw.Matern(nu=0.5))
    again = [name for program, name in programs.items() if program not in first]
    assert "expand" in again
    assert {"run_chain", "_step", "_locate"} <= set(first.values()) - set(again)


def test_everything_downstream_takes_the_default(tmp_path):
    posterior, field = reference(), cases.field()
    fit, first = posterior.fit, dw.adjust(posterior.fit, "C1")
    for other in (dw.adjust(fit, "C1", num_simulations=1000), dw.adjust(fit, "C2")):
        error = np.hypot(first.standard_error, other.standard_error)
        assert np.abs(np.diag(other.covariance / first.covariance) - 1).max() < 4 * error
    density = dw.WhittleField(fit.kernel, field.grid, adjustment=posterior.adjustment, mean=3.0)
    assert jax.jit(density.log_prob)(field.values + 3) == pytest.approx(
        fit.log_likelihood, abs=0.01
    )
    assert np.nanmean(dw.residual_spectrum(posterior)) == pytest.approx(
        0.5, abs=4 / np.sqrt(6 * field.grid.num_observed)
    )
    assert dw.goodness_of_fit(posterior, num_simulations=49).num_failed == 0
    posterior.save(tmp_path / "posterior.nc")
    loaded = dw.load(tmp_path / "posterior.nc").fit.likelihood
    assert loaded.filters == fit.likelihood.filters
    assert loaded.log_prob(fit.kernel) == fit.likelihood.log_prob(fit.kernel)


def test_a_smooth_field_gets_a_taper_that_narrows_the_interval():
    values = dw.simulate(dw.SquaredExponential(3.0, 1.0), dw.Grid((64, 64)), key=0)
    chosen, untapered = (
        dw.infer(values, dw.SquaredExponential(), trend=None, taper=taper, prewhiten=False)
        for taper in ("auto", None)
    )
    assert chosen.taper != "none"
    # With no nugget the taper takes the highest frequencies below rounding error.
    assert 0 < chosen.fit.likelihood.frequencies.sum() < values.size
    assert chosen.draws["rho"].std() < untapered.draws["rho"].std() / 3
    assert abs(chosen.draws["rho"].mean() - 3) < 4 * chosen.draws["rho"].std()


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_a_nugget_estimated_at_zero_is_bounded_above_by_the_data():
    # Smoother than the kernel, so that the best nugget would be negative.
    values = dw.simulate(dw.Matern(3.0, 1.0, 0.55), cases.grid(), key=0)
    posterior = dw.infer(values, dw.Exponential() + dw.Nugget(), trend=None, taper=None)
    assert posterior.fit.params["nugget"] < 1e-8
    assert posterior.notes == ("The estimate of nugget is zero, so it could be left out.",)
    assert not any("boundary" in message for message in posterior.warnings)
    sd = posterior.fit.params["nugget"] * np.sqrt(posterior.adjustment.covariance[2, 2])
    assert np.quantile(posterior.draws["nugget"], 0.99) < 3 * sd < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_leakage_that_sends_the_untapered_fit_to_a_boundary_does_not_decide_the_taper(data_dir):
    field = dw.read(data_dir / "formats" / "reduced.nc", "sst")
    assert dw.fit(dw.DebiasedWhittle(field), dw.Matern()).at_boundary == ("nu",)
    posterior = dw.infer(field, dw.Matern(), prewhiten=False)
    assert posterior.taper.startswith("edge")
    assert posterior.fit.at_boundary == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_a_vague_estimate_leaves_no_mass_where_the_likelihood_rules_it_out(data_dir):
    field = dw.read(data_dir / "formats" / "meuse.grid.csv", "dist")
    posterior = dw.infer(field, dw.Matern(), taper=None)
    rough = dw.fit(posterior.fit.likelihood, dw.Matern(nu=0.5))
    assert rough.log_likelihood < posterior.fit.log_likelihood - 100
    assert posterior.draws["nu"].min() > 0.5
