import jax
import mpmath
import numpy as np
import pytest
import rdata
from scipy.stats import multivariate_normal

import dwjax as dw
from dwjax.io.saved.model import kernel_from, kernel_record
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import for_variables

FOUR = (None,) * 4


def test_names():
    assert ParameterSpace(dw.Coregional(dw.Matern(), (None,) * 3)).names == (
        *("rho", "nu", "sigma_0", "sigma_1", "sigma_2"),
        *("correlation_0_1", "correlation_0_2", "correlation_1_2"),
    )
    kernel = dw.Coregional(dw.Matern(nu=1) + dw.Exponential(2.0), (1.0, None), 0) + dw.Nugget()
    assert ParameterSpace(for_variables(kernel, 2, 2)).names == (
        *("rho_1", "relative_sigma_2", "sigma_1", "nugget_0", "nugget_1"),
    )


def test_a_sum_of_coregionals_and_noise():
    kernel = dw.Coregional(dw.Exponential(2.0), (1.0, 3.0), -0.5) + dw.Nugget(0.1)
    kernel += dw.Coregional(dw.SquaredExponential(1.0), (2.0, 1.0), [[1, 0.25], [0.25, 1]])
    first, second = np.array([[1, -1.5], [-1.5, 9]]), np.array([[4, 0.5], [0.5, 1]])
    expected = [first + second + 0.1 * np.eye(2), first * np.exp(-1) + second * np.exp(-2)]
    np.testing.assert_allclose(kernel([[0.0, 0.0], [0.0, 2.0]]), expected)


def test_the_multivariate_matern_against_mpmath():
    sigmas, nus, z = (2.0, 0.5), (0.3, 2.1), 1.3 / 4
    found = dw.MultivariateMatern(4.0, sigmas, nus, -0.4)([0.5, 1.2])
    for i, j in np.ndindex(2, 2):
        nu = (nus[i] + nus[j]) / 2
        shape = 2 ** (1 - nu) * z**nu * mpmath.besselk(nu, z) / mpmath.gamma(nu)
        expected = sigmas[i] * sigmas[j] * (1 if i == j else -0.4) * float(shape)
        assert found[i, j] == pytest.approx(expected, rel=1e-10)


def test_the_published_likelihood_of_pressure_and_temperature(data_dir):
    table = np.asarray(rdata.read_rda(data_dir / "real" / "weather.rda")["weather"])
    places = dw.Points(table[:, 2:], table[:, 0], geographic=True).sites().positions
    kernel = dw.MultivariateMatern(96.09, np.sqrt([67256.5, 6.9607]), (1.5618, 0.5867), -0.510)
    blocks = (kernel + dw.Nugget((69.64**2, 0.0192**2)))(places[:, None] - places[None])
    sigma = np.transpose(blocks, (2, 0, 3, 1)).reshape(314, 314)
    found = multivariate_normal.logpdf(table[:, :2].T.ravel(), cov=sigma)
    assert found == pytest.approx(-1265.74, abs=0.01)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(
    "kernel", [dw.MultivariateMatern(sigmas=FOUR), dw.Coregional(dw.Matern(), FOUR)], ids=repr
)
def test_every_vector_gives_a_valid_spectrum_and_comes_back(kernel, ndim):
    space = ParameterSpace(kernel, (1.0,) * ndim)
    vectors = np.random.default_rng(0).normal(0, 1.5, (300, len(space.names)))
    params, matrices = space.constrain(vectors), np.tile(np.eye(4), (300, 1, 1))
    np.testing.assert_allclose(space.vector_of(params), vectors, atol=1e-7)
    ratio = np.vectorize(lambda nu: float(mpmath.rf(nu, ndim / 2)))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        first, second = (params.get(f"nu_{k}", 1.0) for k in (i, j))
        factor = ratio((first + second) / 2) / np.sqrt(ratio(first) * ratio(second))
        matrices[:, i, j] = matrices[:, j, i] = factor * params[f"correlation_{i}_{j}"]
    least = np.linalg.eigvalsh(matrices)[:, 0]
    assert 0 < least.min() < 0.01  # valid, and right up to the edge


def test_invalid_correlations_raise_or_under_jit_give_nan():
    near_the_limit = dw.MultivariateMatern(1.0, (1.0, 1.0), (0.5, 1.5), 0.86)
    assert np.isfinite(near_the_limit([1.0, 0.0])).all()  # in two dimensions the limit is √0.75
    with pytest.raises(ValueError, match="in 3 dimension"):
        near_the_limit([1.0, 0.0, 0.0])
    traced = jax.jit(lambda r: dw.Coregional(dw.Exponential(1.0), (1.0,) * 3, r)(np.ones(1)))
    assert np.isfinite(traced(-0.49)).all()
    assert np.isnan(traced(-0.51)).all()


def test_the_medians_of_valid_draws_are_valid():
    space = ParameterSpace(dw.Coregional(dw.Exponential(1.0), (1.0,) * 3))
    rows = np.array([[0.9, 0.9, 0.9], [0.9, -0.9, -0.9], [-0.9, 0.9, -0.9]])
    assert np.isnan(space.vector_of(dict(zip(space.names, np.median(rows, 0), strict=True)))).any()
    assert np.isfinite(
        space.unconstrain(space.medians(dict(zip(space.names, rows.T, strict=True))))
    ).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dw.Coregional(dw.Matern(), 2.0), "two to four variables"),
        (lambda: dw.Coregional(dw.Matern(), (1.0, -1.0)), "sigma_1 must be positive"),
        (lambda: dw.Coregional(dw.Matern(), correlation=1.2), "correlation"),
        (lambda: dw.Coregional(dw.Matern(), correlation=(0.1, 0.2, 0.3)), "`sigmas` sets"),
        (lambda: dw.Coregional(dw.Matern(), correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: dw.Coregional(dw.Matern(), FOUR[:3], (0.9, 0.9, -0.9)), "not a valid"),
        (lambda: dw.Coregional(dw.Matern(), FOUR[:3], (0.9, None, None)), "all of them or none"),
        (lambda: dw.MultivariateMatern(correlation=0.5), "fix them too"),
        (lambda: dw.MultivariateMatern(nus=(0.2, 5.0), correlation=0.9), "not a valid"),
        (lambda: dw.MultivariateMatern(sigmas=(1, 2, 3), nus=(1, 2)), "as many"),
        (lambda: for_variables(dw.MultivariateMatern() + dw.Matern(), 2, 2), "Wrap each part"),
        (lambda: for_variables(dw.MultivariateMatern() + dw.Nugget(FOUR), 2, 2), "different"),
        (
            lambda: (dw.Coregional(dw.Exponential(1.0), (1, 1), 0) + dw.Exponential(1, 1))([0.0]),
            "Wrap each part",
        ),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "kernel",
    [
        dw.Coregional(dw.Matern() + dw.Nugget(), (1.0, None, None), (0.1, 0.2, 0.3)),
        dw.MultivariateMatern(nus=(0.5, None)) + dw.Nugget((None, 0.2)),
        dw.Advected(dw.Gneiting(nu=1.5, beta=0), (None, -2.0)),
    ],
    ids=repr,
)
def test_new_kernels_survive_their_record(kernel):
    assert jax.tree.structure(kernel_from(kernel_record(kernel))) == jax.tree.structure(kernel)
    assert repr(kernel_from(kernel_record(kernel))) == repr(kernel)
