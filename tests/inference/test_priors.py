import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

import dwjax as dw
from dwjax.data.geo.labels import Labels
from dwjax.data.scales import Scales
from dwjax.inference.adjust.base import LogLikelihood
from dwjax.inference.chain_setup import chain_options
from dwjax.inference.posterior import bulk_ess
from dwjax.inference.priors import check_priors, describe, with_defaults
from dwjax.inference.sample import KernelSampler, Model
from dwjax.kernels.space import ParameterSpace
from tests import cases


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pc_prior_is_a_pair_of_exponentials(dim):
    prior = dw.PCPrior(0.7, 2.0, 0.05, 0.1, dim)
    rho = stats.invweibull(dim / 2, scale=0.7 * (-np.log(0.05)) ** (2 / dim))
    sigma = stats.expon(scale=-2.0 / np.log(0.1))
    assert (rho.cdf(0.7), sigma.sf(2.0)) == pytest.approx((0.05, 0.1))
    values = np.array([[0.4, 0.1], [9.0, 3.0]])
    found = jax.jit(lambda prior: prior.log_prob(values))(prior)
    np.testing.assert_allclose(found, rho.logpdf(values[:, 0]) + sigma.logpdf(values[:, 1]))

    draws = Predictive(lambda: numpyro.sample("theta", prior), num_samples=4000)(jax.random.key(0))
    for column, exact in zip(draws["theta"].T, (rho, sigma), strict=True):
        assert stats.kstest(column, exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        ({"range": dist.Gamma(1, 1)}, ValueError, "unknown name.*rho, sigma"),
        ({"nu": dist.Gamma(1, 1)}, ValueError, "which the kernel fixes"),
        ({"rho": dist.Normal(5, 1)}, ValueError, "wrong support"),
        ({"rho": dist.Uniform(-1, 9)}, ValueError, "wrong support"),
        ({"rho": dist.Poisson(3)}, ValueError, "wrong support"),
        ({"rho": 3.0}, TypeError, "NumPyro distribution"),
        ({"rho": dw.PCPrior(1, 1, 0.1, 0.1)}, ValueError, "tuple of names"),
        ({("sigma", "rho"): dw.PCPrior(1, 1, 0.1, 0.1)}, ValueError, "range and then"),
        ({("rho", "sigma"): dw.PCPrior(1, 1, 0.1, 0.1, dim=3)}, ValueError, "dim=2"),
        (
            {("rho", "sigma"): dw.PCPrior(1, 1, 0.1, 0.1), "rho": dist.Gamma(1, 1)},
            ValueError,
            "two",
        ),
        (dist.Gamma(1, 1), TypeError, "maps names"),
    ],
)
def test_bad_priors_are_refused_before_any_work(prior, error, message):
    field = cases.field()
    with cases.compilations() as compiled, pytest.raises(error, match=message):
        dw.infer(field, dw.Matern(nu=2.5), prior)
    assert not any("expand" in str(event) for event in compiled)


def test_pc_prior_refuses_impossible_probabilities():
    with pytest.raises(ValueError, match="between 0 and 1"):
        dw.PCPrior(1.0, 1.0, 5, 0.05)


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (dist.TruncatedNormal(5.0, 2.0, low=1.0), "(Normal(loc=5, scale=2), low=1)"),
        (
            dist.TruncatedCauchy(5.0, 2.0, low=1.0, high=9.0),
            "(Cauchy(loc=5, scale=2), low=1, high=9)",
        ),
        (
            dist.TransformedDistribution(
                dist.Beta(2.0, 3.0), dist.transforms.AffineTransform(1.0, 8.0)
            ),
            "(Beta(concentration1=2, concentration0=3), AffineTransform(loc=1, scale=8))",
        ),
        (dist.LogNormal(1.0, 2.0), "LogNormal(loc=1, scale=2)"),
    ],
)
def test_a_prior_is_recorded_with_all_that_defines_it(prior, text):
    assert describe(prior).endswith(text)


class NoData(LogLikelihood):
    def __call__(self, vector):
        return 0 * vector.sum()


def test_the_default_prior_is_uniform_over_valid_correlations():
    space = ParameterSpace(dw.Coregional(dw.Exponential(1.0), (1.0, 1.0, 1.0)))
    scales, zeros = Scales((1.0,), (9.0,), (1.0,) * 3, 27, 0), dict.fromkeys(space.names, 0.0)
    model = Model.of(with_defaults(check_priors(None, space, 1), space, scales, zeros)[0], space)
    sampler = KernelSampler(model, jax.random.key(0), chain_options("nuts", 4, 1000, 300))
    chains = sampler(NoData(), np.zeros(3), np.eye(3))
    assert not chains.statistics["diverging"].any()
    # Then each correlation r has (1 + r) / 2 ~ Beta(3/2, 3/2), so r² has mean 1/4 and sd 1/4.
    for draws in space.constrain(chains.draws).values():
        assert abs(np.mean(draws**2) - 0.25) < 4 * 0.25 / np.sqrt(bulk_ess(draws**2))


def default_ranges(steps, extents, units=None, angle=0):
    kernel = dw.Anisotropic(dw.Exponential(sigma=1.0), (None,) * len(steps), angle)
    space, scales = ParameterSpace(kernel), Scales(steps, extents, (1.0,), 100, 1)
    labels = Labels(None, None, tuple("tyx"), {}, units) if units else None
    estimates = dict.fromkeys(space.names, 0.0)
    priors, _ = with_defaults(
        check_priors(None, space, len(steps)), space, scales, estimates, labels
    )
    return np.array([(np.exp(d.loc), d.scale) for d in priors.distributions[: len(steps)]])


def test_a_default_range_follows_the_unit_of_its_own_axis():
    in_km = default_ranges((1, 1, 1), (400, 9, 16), ("days", "km", "km"))
    np.testing.assert_allclose(in_km[:, 0], [20, 4, 4])  # √(step × extent)
    for units in (("days", "m", "m"), None):
        in_metres = default_ranges((1, 1e3, 1e3), (400, 9e3, 16e3), units)
        np.testing.assert_allclose(in_metres, in_km * [[1, 1], [1e3, 1], [1e3, 1]])


def test_ranges_share_a_default_if_their_axes_are_alike_or_they_can_turn():
    np.testing.assert_allclose(default_ranges((1, 2), (9, 16))[:, 0], 4)
    np.testing.assert_allclose(default_ranges((1, 100), (9, 1600), angle=None)[:, 0], 40)
