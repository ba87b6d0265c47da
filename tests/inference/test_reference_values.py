"""The paper's two applications, against values from an independent NumPy implementation."""

import numpy as np
import numpyro.distributions as dist
import pytest

import dwjax as dw

CASES = {
    "sst": {
        "degree": 2,
        "kernel": dw.Matern() + dw.Nugget(1e-10),
        "params": {"rho": 11.762, "sigma": 0.5125, "nu": 0.7330},
        "log_likelihood": 20190.469,
        "sd_from_h": [0.0735, 0.0343, 0.0241],
        "sd_from_g": [0.37, 0.22, 0.058],
        "prior": {
            "rho": dist.Gamma(5, 1),
            "sigma": dist.Gamma(0.7, 1 / 0.7),
            "nu": dist.Gamma(1, 2),
        },
    },
    "par": {
        "degree": 0,
        "kernel": dw.Exponential() + dw.Nugget(1e-3),
        "params": {"rho": 19.288, "sigma": 7.4036},
        "log_likelihood": 7137.857,
        "sd_from_h": [0.0628, 0.0239],
        "sd_from_g": [0.36, 0.167],
        "prior": {("rho", "sigma"): dw.PCPrior(0.7, 1.0, 0.05, 0.05)},
    },
}


@pytest.mark.usefixtures("data_dir")
@pytest.mark.filterwarnings(
    "ignore:The roughness varies:dwjax.DwjaxWarning"
)  # true of the PAR data
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["C1", pytest.param("C2", marks=pytest.mark.slow)])
def test_the_papers_applications(name, method):
    case = CASES[name]
    field = getattr(dw.datasets, name)().detrend(case["degree"])
    posterior = dw.infer(
        field, case["kernel"], case["prior"], trend=None, taper=None, adjustment=method
    )
    fit, adjustment = posterior.fit, posterior.adjustment
    assert fit.params == pytest.approx(case["params"], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), case["sd_from_h"], atol=5e-5)
    assert max(posterior.r_hat.values()) < 1.01
    if method == "C1":
        # An sd has half the relative error of a variance, and the reference has as much again.
        error = np.sqrt(2) * adjustment.standard_error / 2
        np.testing.assert_allclose(
            np.sqrt(np.diag(adjustment.covariance)), case["sd_from_g"], rtol=4 * error
        )
