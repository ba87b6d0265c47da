import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from dwjax.inference.posterior import bulk_ess, rank_r_hat


@pytest.mark.parametrize(
    ("memory", "offset", "stretch"), [(0, 0, 1), (0.9, 0, 1), (0.5, 1, 1), (0, 0, 3)]
)
def test_the_measures_are_arvizs(memory, offset, stretch):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1001))).round(2)
    draws[0] = offset + stretch * draws[0]
    assert rank_r_hat(draws) == pytest.approx(float(az.rhat(draws)), abs=1e-4)
    # The two end their sums of autocorrelations a lag apart.
    assert bulk_ess(draws) == pytest.approx(float(az.ess(draws)), rel=0.03)
