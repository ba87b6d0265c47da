import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import dwjax as dw
from dwjax.inference import optimize as search
from tests import cases


def test_the_estimate_is_the_maximum_that_scipy_finds():
    fit = cases.fit()

    def objective(vector):
        return -float(fit.likelihood.log_prob(dw.Exponential(*np.exp(vector))))

    best = optimize.minimize(objective, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    assert fit.converged
    assert fit.warnings == ()
    np.testing.assert_allclose(list(fit.params.values()), np.exp(best.x), rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert fit.log_likelihood == pytest.approx(float(fit.likelihood.log_prob(fit.kernel)))

    steps = 1e-4 * np.eye(2)
    differences = [
        [
            sum(s * t * objective(fit.vector + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(fit.observed_information(), np.array(differences) / 4e-8, rtol=1e-5)


@pytest.mark.parametrize("init", [{"rho": 0.3}, {"rho": 500.0, "sigma": 0.01}, {"sigma": 300.0}])
def test_a_poor_start_reaches_the_same_estimate(init):
    fit = dw.fit(cases.fit().likelihood, dw.Exponential(), init=init)
    assert fit.params == pytest.approx(cases.fit().params, rel=1e-5)


def test_transposing_the_grid_transposes_the_answer():
    truth = dw.Anisotropic(dw.Exponential(sigma=1.0), (6.0, 2.0), 1.1)
    grid = cases.grid((1.0, 0.7))
    values = dw.simulate(truth, grid, key=0)
    first, second = (
        dw.fit(
            dw.DebiasedWhittle(field, trend=None, taper="tukey"), dw.Anisotropic(dw.Exponential())
        )
        for field in (dw.Field(values, (1.0, 0.7)), dw.Field(values.T, (0.7, 1.0)))
    )
    assert second.params == pytest.approx(
        first.params | {"angle": np.pi / 2 - first.params["angle"]}, rel=1e-5
    )
    sd = np.sqrt(dw.adjust(first, "C1", interpolate=False).covariance[-1, -1])
    assert abs(first.params["angle"] - 1.1) < 4 * sd < 0.3


def test_free_smoothness_on_white_noise_warns():
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(size=cases.SHAPE)
        with pytest.warns(dw.DwjaxWarning) as caught:
            fit = dw.fit(dw.DebiasedWhittle(noise, trend=None), dw.Matern())
        assert fit.warnings == tuple(str(warning.message) for warning in caught)
        assert any("nu" in message.replace("nugget", "") for message in fit.warnings)


def test_a_trend_left_in_the_data_runs_the_range_to_its_boundary():
    tilted = cases.field().values + 2.0 * np.indices(cases.SHAPE)[0]
    with pytest.warns(dw.DwjaxWarning) as caught:
        fit = dw.fit(dw.DebiasedWhittle(tilted), dw.Exponential())
    assert fit.at_boundary == ("rho",)
    assert "raise `trend`" in str(caught[0].message)


def test_parameters_that_cannot_be_told_apart_are_reported():
    values = dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid(500), key=0)
    with pytest.warns(dw.DwjaxWarning, match="not positive definite"):
        fit = dw.fit(
            dw.DebiasedWhittle(values, trend=None), dw.Exponential(6.0) * dw.Exponential(6.0)
        )
    assert fit.params["sigma_1"] * fit.params["sigma_2"] == pytest.approx(
        1, abs=4 / np.sqrt(2 * 500)
    )


def test_a_search_cut_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(search, "_MAX_EVALUATIONS", 2)
    with pytest.warns(dw.DwjaxWarning, match="did not converge"):
        fit = dw.fit(cases.fit().likelihood, dw.Exponential(), init={"sigma": 100.0})
    assert not fit.converged


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dw.fit(cases.field(), dw.Matern()), TypeError, "takes a likelihood"),
        (
            lambda: dw.fit(cases.fit().likelihood, dw.Exponential(1, 1)),
            ValueError,
            "nothing to est",
        ),
        (
            lambda: dw.fit(cases.fit().likelihood, dw.Matern(), init={"r": 1}),
            ValueError,
            "rho, sigma",
        ),
        (
            lambda: dw.fit(cases.fit().likelihood, dw.Matern(), init={"nu": 0}),
            ValueError,
            "positive",
        ),
        (
            lambda: dw.fit(dw.Gaussian(np.arange(8.0) ** 2), dw.Matern()),
            ValueError,
            "Too few cells",
        ),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_one_range_for_axes_in_different_units_warns():
    coords = [("depth", np.arange(40.0), {"units": "m"}), ("x", np.arange(48.0), {"units": "km"})]
    likelihood = dw.DebiasedWhittle(xr.DataArray(cases.field().values, coords))
    with pytest.warns(dw.DwjaxWarning, match=r"different units \(km, m\).*Anisotropic"):
        dw.fit(likelihood, dw.Exponential())


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_a_nugget_is_at_its_boundary_exactly_when_the_likelihood_falls_as_it_leaves_zero():
    fields = dw.simulate(dw.Exponential(**cases.TRUTH), cases.grid(), key=0, num=10)
    flagged, falling = [], []
    for values in fields:
        likelihood = dw.DebiasedWhittle(values, trend=None)
        flagged.append(
            dw.fit(likelihood, dw.Exponential() + dw.Nugget()).at_boundary == ("nugget",)
        )
        without = dw.fit(likelihood, dw.Exponential()).kernel
        at_zero, above = (
            likelihood.log_prob(without + dw.Nugget(nugget)) for nugget in (0.0, 1e-5)
        )
        falling.append(bool(above < at_zero))
    assert flagged == falling
    assert 0 < sum(flagged) < len(flagged)
