"""Transforms against SciPy's, and back-transformed distributions against adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform

# Each transform, with its inverse written independently.
CASES = {
    "log": (Transform("power", 0.0, -2.0, 3.0), lambda z: 3 * np.exp(z) - 2),
    "clipped log": (
        Transform("power", 0.0, -0.5, lower=0.0),
        lambda z: max(np.exp(z) - 0.5, 0),
    ),
    "root": (Transform("power", 0.5), lambda z: max(1 + z / 2, 0) ** 2),
    "small power": (Transform("power", 0.1), lambda z: max(1 + z / 10, 0) ** 10),
    "square": (Transform("power", 2.0), lambda z: max(1 + 2 * z, 0) ** 0.5),
    "negative power": (
        Transform("power", -0.5, upper=25.0),
        lambda z: max(1 - z / 2, 0.2) ** -2,
    ),
    "asinh": (Transform("asinh", 0.0, 1.0, 2.0), lambda z: 1 + 2 * np.sinh(z)),
    "logit": (Transform("logit"), special.expit),
    "clipped logit": (
        Transform("logit", 0.0, -5.0, 110.0, 0.0, 100.0),
        lambda z: np.clip(110 * special.expit(z) - 5, 0, 100),
    ),
    "probit": (Transform("probit"), stats.norm.cdf),
    "clipped": (Transform(lower=0.0, upper=1.0), lambda z: np.clip(z, 0, 1)),
}
CENTRES, SPREADS = np.array([0.3, -2.5, 1.0, 0.5]), np.array([0.8, 1.0, 2.5, 1e-3])
each_case = pytest.mark.parametrize(("transform", "inverse"), CASES.values(), ids=CASES)


def expectation(function, centre, spread, kinks):
    def integrand(t):
        return function(centre + spread * t, t) * np.exp(-t * t / 2) / np.sqrt(2 * np.pi)

    points = np.clip((np.array(kinks) - centre) / spread, -11, 13)
    return integrate.quad(integrand, -12, 14, points=[0, *points], epsabs=0, epsrel=1e-7)[0]


@each_case
def test_a_transform_with_its_inverse_and_derivative(transform, inverse):
    z = np.array([0.1, 0.4, 0.9])
    values = np.array([inverse(each) for each in z])
    np.testing.assert_allclose(transform.forward(values), z)
    np.testing.assert_allclose(transform.inverse([-30, *z, 30]), [*map(inverse, [-30, *z, 30])])
    slopes = [2e-6 / (inverse(each + 1e-6) - inverse(each - 1e-6)) for each in z]
    np.testing.assert_allclose(transform.derivative(values), slopes, rtol=1e-6)


@each_case
def test_moments_and_crps(transform, inverse):
    marginals, kinks = Marginals(CENTRES, SPREADS, transform), transform.gaussian_bounds
    truths = transform.inverse([0.6, -30, 0.2, 0.4]) + np.array([0, -1, 0, 0])
    found = np.transpose([*marginals.moments(), marginals.crps(truths)])
    for centre, spread, truth, own in zip(CENTRES, SPREADS, truths, found, strict=True):
        mean = expectation(lambda z, t: inverse(z), centre, spread, kinks)
        variance = expectation(lambda z, t, m=mean: (inverse(z) - m) ** 2, centre, spread, kinks)
        # E|Y - y| - E|Y - Y'| / 2, where the second term is the covariance of Y with 2 F(Y).
        crps = expectation(
            lambda z, t, y=truth: abs(inverse(z) - y) - inverse(z) * special.erf(t / 2**0.5),
            centre,
            spread,
            [*kinks, 0.2, 0.6],
        )
        np.testing.assert_allclose(own, [mean, variance**0.5, crps], rtol=2e-3)


def test_the_atom_at_a_bound_does_not_exceed_it():
    marginals = Marginals(np.array([-1.0, np.nan]), np.ones(2), Transform("power", 0.5))
    chances = [marginals.exceedance(threshold) for threshold in (-1, 0, 4)]
    np.testing.assert_allclose(np.array(chances)[:, 0], [1, stats.norm.sf(-1), stats.norm.sf(3)])
    assert np.isnan(chances)[:, 1].all()
    assert marginals.quantile(0.15)[0] == 0 < marginals.quantile(0.17)[0]
