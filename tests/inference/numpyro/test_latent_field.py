import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model
from scipy.spatial.distance import cdist

import dwjax as dw
from dwjax.inference.numpyro import point_noise
from dwjax.inference.numpyro.latent_field import embedding_problems

LINE = dw.Grid(8)


def scattered(count, repeats=0):
    rows = np.random.default_rng(0).random((count, 2))
    return dw.Points(np.concatenate([rows, rows[:repeats]]), np.zeros(count + repeats))


def field_of(kernel, where, noise, **options):
    model = handlers.substitute(dw.latent_field, {"f_noise": noise})
    return model("f", kernel, where, **options)


def noise_shape(kernel, where, **options):
    def noise(kernel):
        model = handlers.trace(handlers.seed(dw.latent_field, 0))
        return model.get_trace("f", kernel, where, **options)["f_noise"]["value"]

    return jax.eval_shape(noise, kernel).shape


def covariances(kernels, where, **options):
    """The field is linear in its noise, so its covariance is JJᵀ for the Jacobian J."""
    zeros = np.zeros(noise_shape(kernels[0], where, **options))
    jacobian = jax.jit(jax.jacrev(lambda noise, k: field_of(k, where, noise, **options).ravel()))
    roots = [np.reshape(jacobian(zeros, kernel), (-1, zeros.size)) for kernel in kernels]
    return [root @ root.T for root in roots]


def dense(kernel, rows):
    return np.asarray(jax.jit(kernel.covariance)(rows[:, None] - rows[None]))


@pytest.mark.parametrize(
    ("kernels", "grid"),
    [
        ([dw.Exponential(rho, 2.0) for rho in (0.1, 3.0, 12.0)], dw.Grid((9, 7), (1.0, 1.3))),
        ([dw.SquaredExponential(2.0, 2.0)], dw.Grid(9, mask=np.arange(9) > 2)),
        (
            [dw.Anisotropic(dw.Exponential(1.0, 2.0), (5.0, 2.0), 0.6) + dw.Nugget(0.3)],
            dw.Grid((9, 7)),
        ),
        ([dw.Matern(0.7, 2.0, 1.5)], dw.Grid((3, 1, 4, 2))),
    ],
)
def test_a_field_on_a_grid_has_the_kernels_covariance(kernels, grid):
    cells = np.indices(grid.shape).reshape(grid.ndim, -1).T * np.array(grid.spacing)
    for kernel, found in zip(kernels, covariances(kernels, grid), strict=True):
        np.testing.assert_allclose(found, dense(kernel, cells), atol=4e-6)


def test_a_few_points_are_exact_and_repeats_share_all_but_the_nugget():
    points = scattered(30, repeats=3)
    kernels = [
        dw.SquaredExponential(rho, 2.0) + dw.Nugget(v) for rho, v in [(0.2, 0.5), (9.0, 0.0)]
    ]
    distances = cdist(points.coordinates, points.coordinates)
    for kernel, found in zip(kernels, covariances(kernels, points), strict=True):
        signal, nugget = kernel.parts
        expected = 4 * np.exp(-((distances / signal.rho) ** 2) / 2) + nugget.variance * np.eye(33)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_geographic_points_are_apart_by_their_chords():
    points = dw.Points([[179.5, 0], [-179.5, 0], [0, 90]], np.zeros(3), geographic=True)
    angles = np.radians([[0, 1, 90], [1, 0, 90], [90, 90, 0]])
    [found] = covariances([dw.Exponential(5000.0, 1.0)], points)
    np.testing.assert_allclose(found, np.exp(-2 * 6371 * np.sin(angles / 2) / 5000), atol=1e-7)


def test_vecchias_field_is_that_of_its_definition_and_near_the_kernel(monkeypatch):
    monkeypatch.setattr(point_noise, "_MOST_DENSE", 100)
    points = scattered(128, repeats=2)
    plan = point_noise.plan_for(points.sites(), scale_axes=False)
    kernels = [dw.Matern(rho, 1.0, 2.5) for rho in (0.1, 0.4, 20.0)]
    for kernel, found in zip(kernels, covariances(kernels, points), strict=True):
        exact = dense(kernel, plan.sites.positions) + 1e-8 * np.eye(128)
        factor = np.zeros((128, 128))
        for pattern in plan.patterns.reshape(-1, 31)[:128]:
            used = pattern[pattern >= 0]
            factor[used[-1], used] = np.linalg.inv(np.linalg.cholesky(exact[np.ix_(used, used)]))[
                -1
            ]
        root = np.linalg.inv(factor)[plan.place_of_point]
        np.testing.assert_allclose(found, root @ root.T, atol=1e-6)
        np.testing.assert_allclose(found, dense(kernel, points.coordinates), atol=0.02)


@pytest.mark.parametrize("where", [dw.Grid((6, 5), 0.2), scattered(501)], ids=["grid", "Vecchia"])
def test_gradients_match_differences(where):
    def total(params):
        kernel = dw.Matern(params[0], params[1], 1.5) + dw.Nugget(params[2])
        return jnp.sum(jnp.sin(field_of(kernel, where, params[3] * noise)))

    shape = noise_shape(dw.Matern(1.0, 1.0, 1.5) + dw.Nugget(1.0), where)
    noise, params = np.random.default_rng(1).normal(size=shape), np.array([0.3, 1.2, 0.1, 0.9])
    both = jax.jit(jax.value_and_grad(total))
    slopes = [(both(params + h)[0] - both(params - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(params)[1], slopes, rtol=1e-4, equal_nan=False)


def test_an_embedding_that_is_not_valid_is_reported():
    kernel = dw.SquaredExponential(9.0, 1.0)
    with pytest.warns(dw.DwjaxWarning, match="embedding of 'f' is not valid.*padding"):
        sites = handlers.trace(handlers.seed(dw.latent_field, 0)).get_trace("f", kernel, LINE)
    with pytest.warns(dw.DwjaxWarning):
        root = jax.jacfwd(lambda z: field_of(kernel, LINE, z))(np.zeros(24))
    assert np.isnan(root).all()
    assert sites["f_embedding_error"]["value"] > 1e-4
    assert np.isnan(covariances([kernel], LINE)[0]).all()
    [padded] = covariances([kernel], LINE, padding=20)
    np.testing.assert_allclose(padded, dense(kernel, np.arange(8.0)[:, None]), atol=1e-4)


def test_divergences_name_the_embedding_even_if_no_draw_has_an_error():
    assert not embedding_problems("f_embedding_error", np.zeros(9), diverged=False)
    assert "padding" in embedding_problems("f_embedding_error", np.zeros(9), diverged=True)[0]


def counts_on_a_line(counts):
    rho = numpyro.sample("rho", dist.LogNormal(1, 0.7))
    field = dw.latent_field("f", dw.SquaredExponential(rho, 1.0), LINE)
    numpyro.sample("y", dist.Poisson(jnp.exp(field)), obs=counts)


@pytest.mark.slow
def test_samplers_start_where_the_embedding_is_valid_and_say_if_they_reach_its_limit():
    def long_ranges(counts):
        with handlers.do(data={"rho": 6 * numpyro.sample("r", dist.LogNormal())}):
            counts_on_a_line(counts)

    with pytest.warns(dw.DwjaxWarning, match="not valid for"):
        start = initialize_model(jax.random.key(1), long_ranges, model_args=(np.ones(8),))
    assert 6 * np.exp(start.param_info.z["r"]) < 6

    with pytest.warns(dw.DwjaxWarning) as caught:
        posterior = dw.sample_model(counts_on_a_line, np.ones(8), num_chains=1, num_samples=300)
    assert any("may be cut short" in str(each.message) for each in caught)
    assert set(posterior.draws) == {"rho", "f", "f_noise"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_points_as_an_argument_give_the_kriging_posterior_by_nuts_and_by_svi():
    def model(points):
        field = dw.latent_field("f", dw.Exponential(0.5, 1.0), points)
        numpyro.sample("y", dist.Normal(field, points.errors), obs=points.values)

    points = dw.Points(scattered(6).coordinates, [1.0, -1, 2, 0, 0.5, -2], errors=0.7)
    prior = np.exp(-cdist(points.coordinates, points.coordinates) / 0.5)
    gain = prior @ np.linalg.inv(prior + 0.49 * np.eye(6))
    mean, sd = gain @ points.values, np.sqrt(np.diag(prior - gain @ prior))
    posterior = dw.sample_model(model, points)
    error = 4 * sd.max() / np.sqrt(min(posterior.ess.values()))
    np.testing.assert_allclose(posterior.draws["f"].mean((0, 1)), mean, atol=error)
    np.testing.assert_allclose(posterior.draws["f"].std((0, 1)), sd, atol=error)

    # For a Gaussian posterior, the best guide with independent entries has the right mean.
    guide, optimiser = AutoNormal(model), numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 50))
    svi = SVI(model, guide, optimiser, Trace_ELBO(16))
    noise = guide.median(svi.run(jax.random.key(0), 2000, points, progress_bar=False).params)
    found = field_of(dw.Exponential(0.5, 1.0), points, noise["f_noise"])
    np.testing.assert_allclose(found, mean, atol=0.1 * sd.min())


@pytest.mark.parametrize("where", [LINE, dw.Points(np.arange(8.0), np.zeros(8))])
def test_predictive_draws_independent_fields_in_a_plate(where):
    def model():
        sigma = numpyro.sample("sigma", dist.LogNormal())
        with numpyro.plate("years", 2):
            dw.latent_field("f", dw.Exponential(2.0, sigma), where)

    draws = Predictive(model, num_samples=1000)(jax.random.key(0))
    fields = (np.asarray(draws["f"]) / np.asarray(draws["sigma"])[:, None, None]).reshape(-1, 16)
    expected = np.kron(np.eye(2), np.exp(-abs(np.arange(8) - np.arange(8)[:, None]) / 2))
    np.testing.assert_allclose(fields.T @ fields / 1000, expected, atol=4.5 * np.sqrt(2 / 1000))


def test_mistakes_are_explained():
    kernel, points = dw.Exponential(1.0, 1.0), scattered(5)
    with pytest.raises(TypeError, match="Points\\(coordinates"):
        dw.latent_field("f", kernel, points.coordinates)
    with pytest.raises(ValueError, match="one variable"):
        dw.latent_field("f", dw.Coregional(kernel, (1.0, 1.0), 0.5), LINE)
    with pytest.raises(ValueError, match="at least 1"):
        dw.latent_field("f", kernel, LINE, padding=0.5)
    with pytest.raises(ValueError, match="include those from the start"):
        field_of(kernel, points, np.zeros(4))
    with pytest.raises(TypeError, match="enclosing scope"):
        jax.jit(lambda points: field_of(kernel, points, np.zeros(5)))(points)
