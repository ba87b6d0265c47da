import numpy as np
import pytest
from scipy import stats

import dwjax as dw
from tests import cases


def test_the_residual_spectrum_follows_its_formula():
    fit, field = cases.fit(), cases.field()
    expected = dw.expected_periodogram(fit.kernel, field.grid, trend=0)
    ratio = np.array(dw.periodogram(field, trend=0) / expected)
    ratio[0, 0] = np.nan  # the mean is gone
    residuals = stats.expon.cdf(ratio)
    self_conjugate = np.ix_([0, 20], [0, 24])
    residuals[self_conjugate] = stats.chi2(1).cdf(ratio[self_conjugate])
    np.testing.assert_allclose(dw.residual_spectrum(fit), residuals, atol=1e-12)


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
@pytest.mark.slow
def test_the_test_of_fit_holds_its_level():
    count, grid = 400, dw.Grid(120)
    fields = dw.simulate(dw.Exponential(2.0, 1.0), grid, key=1, num=count)
    fits = (dw.fit(dw.DebiasedWhittle(values, trend=None), dw.Exponential()) for values in fields)
    p_values = np.array(
        [dw.goodness_of_fit(fit, key=i, num_simulations=49).p_value for i, fit in enumerate(fits)]
    )
    # This allows a rate from 0.055 to 0.155.
    assert stats.binomtest(int(np.sum(p_values <= 0.1)), count, 0.1).pvalue > 1e-3
    assert abs(p_values.mean() - 0.51) < 4 / np.sqrt(12 * count)


@pytest.mark.parametrize(
    "truth",
    [dw.Matern(2.0, 1.0, 1.5), dw.Anisotropic(dw.Exponential(sigma=1.0), (4.0, 1.5), 0.8)],
    ids=["smoother", "anisotropic"],
)
def test_the_test_of_fit_rejects_a_wrong_kernel(truth):
    values = dw.simulate(truth, cases.grid(), key=0)
    fit = dw.fit(dw.DebiasedWhittle(values, taper="tukey"), dw.Exponential(rho=4.0))
    assert dw.goodness_of_fit(fit).p_value <= 0.01
