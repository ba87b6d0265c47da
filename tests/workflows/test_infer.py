from functools import cache

import numpy as np
import pytest

import dwjax as dw
from tests import cases


@cache
def reference():
    return dw.infer(cases.field(), dw.Exponential())


def test_the_defaults_find_the_truth_and_name_their_choices():
    posterior = reference()
    for name, truth in cases.TRUTH.items():
        draws = np.log(posterior.draws[name])
        assert abs(draws.mean() - np.log(truth)) < 4 * draws.std() < 1
    assert f"taper {posterior.taper}" in posterior.summary()
    assert posterior.priors["rho"].endswith("(default)")


@pytest.mark.parametrize(("scale", "spacing"), [(1e-6, 1.0), (1e6, 1.0), (1.0, 0.1)])
def test_changing_units_scales_the_posterior_and_changes_nothing_else(scale, spacing):
    posterior = dw.infer(dw.Field(scale * cases.field().values, spacing), dw.Exponential())
    assert posterior.taper == reference().taper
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


def test_a_smooth_field_gets_a_taper_that_narrows_the_interval():
    values = dw.simulate(dw.SquaredExponential(3.0, 1.0), dw.Grid((64, 64)), key=0)
    chosen, untapered = (
        dw.infer(values, dw.SquaredExponential(), trend=None, taper=taper)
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
    assert any("nugget" in message for message in posterior.warnings)
    sd = posterior.fit.params["nugget"] * np.sqrt(posterior.adjustment.covariance[2, 2])
    assert np.quantile(posterior.draws["nugget"], 0.99) < 3 * sd < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_leakage_that_sends_the_untapered_fit_to_a_boundary_does_not_decide_the_taper(data_dir):
    field = dw.read(data_dir / "formats" / "reduced.nc", "sst")
    assert dw.fit(dw.DebiasedWhittle(field), dw.Matern()).at_boundary == ("nu",)
    posterior = dw.infer(field, dw.Matern())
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
