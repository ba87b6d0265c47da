"""`log_prob` of the values less a mean."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dwjax as dw
from tests import dense

GRID = dw.Grid(48)
VALUES = np.random.default_rng(0).normal(size=(2, 48)).cumsum(axis=1) / 3


# With all the earlier values as neighbours, Vecchia's likelihood is exact.
@pytest.mark.parametrize("kind", [dw.Gaussian, partial(dw.Vecchia, num_neighbours=40)])
@pytest.mark.parametrize("trend", [None, 0])
def test_it_is_the_gaussian_density_of_the_residuals(kind, trend):
    values = np.where(np.arange(48) % 7 == 0, np.nan, VALUES[0])
    covariate, seen = np.where(np.isnan(values), np.nan, VALUES[1]), ~np.isnan(values)
    kernel, likelihood = dw.Exponential(3.0, 1.0), kind(values, trend=trend)
    covariance = dense.covariance(kernel, GRID)[np.ix_(seen, seen)]
    # The restricted likelihood is that of any orthonormal contrasts.
    contrasts = np.linalg.svd(np.ones((1, seen.sum())))[2][trend is not None :]

    def expected(slope):
        residuals = contrasts @ (values - 1 - slope * covariate)[seen]
        return multivariate_normal(cov=contrasts @ covariance @ contrasts.T).logpdf(residuals)

    def log_prob(slope):
        return likelihood.log_prob(kernel, mean=1 + slope * jnp.nan_to_num(covariate))

    value, slope = jax.jit(jax.value_and_grad(log_prob))(0.4)
    assert (value, slope) == pytest.approx((expected(0.4), expected(0.9) - expected(-0.1)))
    assert likelihood.log_prob(kernel, 1 + 0.4 * covariate) == pytest.approx(expected(0.4))
    with pytest.raises(ValueError, match="the values' shape"):
        likelihood.log_prob(kernel, mean=np.zeros(47))
    with pytest.raises(TypeError, match="takes no `mean`"):
        dw.DebiasedWhittle(values).log_prob(kernel, mean=0.0)
