import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

import dwjax as dw
from dwjax.inference.posterior import make_posterior
from tests import cases

GRID = cases.grid()


def model(values, adjustment):
    rho, sigma = (numpyro.sample(name, prior) for name, prior in cases.prior().items())
    numpyro.sample(
        "z", dw.WhittleField(dw.Exponential(rho, sigma), GRID, adjustment=adjustment), obs=values
    )


def factor_model(adjustment):
    params = {name: numpyro.sample(name, prior) for name, prior in cases.prior().items()}
    numpyro.deterministic("slope", params["sigma"] ** 2 / params["rho"])
    numpyro.factor("z", adjustment.log_prob(params))


@pytest.mark.parametrize("method", [None, "C1", "auto"])
def test_the_density_is_the_likelihood_whatever_masked_cells_hold(method):
    adjustment, params = method and cases.adjustment(method), {"rho": 3.3, "sigma": 1.4}
    both = jax.jit(
        jax.value_and_grad(lambda p, x: log_density(model, (x, adjustment), {}, p)[0], (0, 1))
    )
    stored = [np.where(GRID.mask, cases.field().values, value) for value in (np.nan, 0.0, 1e30)]
    results = [
        np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(both(params, x))]) for x in stored
    ]
    assert np.isfinite(results).all()
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)

    unadjusted = dw.DebiasedWhittle(cases.field(), trend=None)
    expected = (
        adjustment.log_prob(params) if method else unadjusted.log_prob(dw.Exponential(**params))
    )
    expected += sum(prior.log_prob(params[name]) for name, prior in cases.prior().items())
    assert results[0][0] == pytest.approx(float(expected), abs=0.01 if method == "C1" else 1e-9)


@pytest.mark.slow
def test_numpyros_mcmc_and_sample_model_agree_with_sample():
    mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=400, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), cases.field().values, cases.adjustment("auto"))
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    theirs = make_posterior(
        draws, {"diverging": np.zeros((1, 4000), bool)}, sampler="nuts", priors={}
    )
    cases.assert_same_posterior(cases.posterior("auto"), theirs)

    ours = dw.sample_model(factor_model, cases.adjustment("C1"))
    cases.assert_same_posterior(cases.posterior("C1"), ours)
    np.testing.assert_allclose(ours.draws["slope"], ours.draws["sigma"] ** 2 / ours.draws["rho"])


def test_sample_model_recovers_a_conjugate_posterior_and_reuses_its_program():
    def regression(observed, size):
        beta = numpyro.sample("beta", dist.Normal(0, 1).expand([size]).to_event(1))
        numpyro.sample("y", dist.Normal(beta, 1).to_event(1), obs=observed)

    dw.sample_model(regression, np.zeros(2), 2)
    with cases.compilations() as compiled:
        posterior = dw.sample_model(regression, np.array([2.0, -4.0]), 2)
    assert not any("run_batches" in str(event) for event in compiled)
    for name, mean in {"beta[0]": 1.0, "beta[1]": -2.0}.items():
        row = posterior.summary().table[name]
        assert (row["mean"], row["sd"]) == pytest.approx(
            (mean, 0.5**0.5), abs=4 * (0.5 / row["ess"]) ** 0.5
        )


def test_divergences_are_counted_and_flagged():
    def cliff():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > 0.5, -1e9, 0.0))

    with pytest.warns(dw.DwjaxWarning) as caught:
        posterior = dw.sample_model(cliff)
    assert f"{posterior.num_divergences} of 4000 draws" in str(caught[-1].message)


def test_predictive_draws_fields_with_the_drawn_parameters():
    count = 400
    given = {"rho": jnp.linspace(2, 25, count), "sigma": jnp.linspace(1, 9, count)}
    fields = Predictive(model, given)(jax.random.key(0), None, None)["z"]
    np.testing.assert_array_equal(np.isnan(fields), np.broadcast_to(~GRID.mask, fields.shape))
    steps = (fields[:, 30, 30] - fields[:, 30, 33]) / given["sigma"]
    assert abs(np.mean(steps**2 / (2 - 2 * np.exp(-3 / given["rho"]))) - 1) < 4 * np.sqrt(2 / count)


def test_a_mean_is_added_to_draws_and_taken_from_values():
    kernel, mean = dw.Exponential(3.0, 1.5), np.indices(GRID.shape)[0] * 1.0
    plain, shifted = dw.WhittleField(kernel, GRID), dw.WhittleField(kernel, GRID, mean=mean)
    draws = plain.sample(jax.random.key(0), (2,))
    np.testing.assert_allclose(shifted.sample(jax.random.key(0), (2,)), draws + mean)
    passed_through = jax.jit(lambda distribution, x: distribution.log_prob(x))(
        shifted, draws + mean
    )
    np.testing.assert_allclose(passed_through, [plain.log_prob(x) for x in draws])


def test_an_adjustment_for_another_problem_is_refused():
    kernel, adjustment = dw.Exponential(3.0, 1.5), cases.adjustment("C1")
    with pytest.raises(ValueError, match="no other shape, spacing or mask"):
        dw.WhittleField(kernel, dw.Grid(GRID.shape), adjustment=adjustment)
    with pytest.raises(ValueError, match="kernel of that form"):
        dw.WhittleField(dw.SquaredExponential(3.0, 1.5), GRID, adjustment=adjustment)
    with pytest.raises(ValueError, match="Leave them out"):
        dw.WhittleField(kernel, GRID, adjustment=adjustment, taper="hann")
    with pytest.raises(ValueError, match="masks the gaps"):
        dw.WhittleField(kernel, dw.Grid(GRID.shape)).log_prob(cases.field().values)
