"""A likelihood that knows nothing of spectra goes from a fit to a summary with no other change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dwjax as dw
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.likelihood import Expansion, Likelihood, Scoring, Terms


class PairTerms(Terms):
    """Independent pairs of values, one unit apart."""

    pairs: np.ndarray

    def covariance(self, kernel):
        return kernel.covariance(jnp.array([[[0.0], [1.0]], [[1.0], [0.0]]]))

    def value(self, kernel):
        covariance = self.covariance(kernel)
        return jax.scipy.stats.multivariate_normal.logpdf(
            self.pairs, jnp.zeros(2), covariance
        ).sum()

    def expand(self, space, vector):
        value, score = jax.value_and_grad(lambda v: self.value(space.kernel(v)))(vector)
        slopes = jax.jacfwd(lambda v: self.covariance(space.kernel(v)))(vector)
        relative = jnp.einsum(
            "ab,bcj->jac", jnp.linalg.inv(self.covariance(space.kernel(vector))), slopes
        )
        information = len(self.pairs) / 2 * jnp.einsum("jab,kba->jk", relative, relative)
        return Expansion(Scoring(value, score, information))

    def working_bytes(self):
        return self.pairs.nbytes


class Pairs(Likelihood):
    def __init__(self, pairs):
        self.detrended = Detrended(pairs, trend=None)
        self.terms, self.taper = PairTerms(pairs), "none"

    def describe(self):
        return f"{len(self.terms.pairs)} pairs", "Pairs"

    def undefined_at(self, kernel):
        return "singular"


def test_a_new_likelihood_is_fitted_and_sampled():
    pairs = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 2], [2, 4]], 500)
    posterior = dw.sample(dw.fit(Pairs(pairs), dw.Exponential()))
    variance = np.mean(pairs**2)
    rho = -1 / np.log(np.mean(pairs.prod(1)) / variance)
    assert posterior.fit.params == pytest.approx({"rho": rho, "sigma": variance**0.5}, rel=1e-5)
    assert abs(np.median(posterior.draws["rho"]) - rho) < posterior.draws["rho"].std()
    assert "500 pairs" in posterior.summary()
