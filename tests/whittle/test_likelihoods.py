import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import dwjax as dw
from dwjax.kernels.space import ParameterSpace
from tests import dense

RNG = np.random.default_rng(0)
GRID = dw.Grid((7, 10), (1.0, 0.6), RNG.random((7, 10)) < 0.85)
VALUES, TAPER = RNG.normal(size=GRID.shape), RNG.uniform(0.2, 1, GRID.shape)
FIELD = dw.Field(VALUES, GRID.spacing, GRID.mask)
KERNEL = dw.Anisotropic(dw.Exponential(sigma=1.2), (3.0, 1.0), 0.5)
OBSERVED = np.ravel(GRID.mask)


@pytest.mark.parametrize(("degree", "taper"), [(None, None), (0, None), (0, TAPER)])
@pytest.mark.parametrize("frequencies", [None, RNG.random(GRID.shape) < 0.5])
def test_debiased_whittle_is_its_sum_over_frequencies(degree, taper, frequencies):
    mean = dense.expected_periodogram(KERNEL, GRID, taper, degree)
    power = np.abs(dense.transform(GRID, taper, degree) @ VALUES.ravel()) ** 2
    used = (mean > 1e-12) & (True if frequencies is None else frequencies.ravel())
    likelihood = dw.DebiasedWhittle(FIELD, trend=degree, taper=taper, frequencies=frequencies)
    expected = -np.sum(np.log(mean[used]) + power[used] / mean[used]) / 2
    assert likelihood.log_prob(KERNEL) == pytest.approx(expected, rel=1e-11)


def test_standard_whittle_uses_the_spectrum_of_the_sampled_series():
    # Sampled at spacing δ, an exponential kernel is a first-order autoregression.
    values, step, phi = RNG.normal(size=50), 0.5, np.exp(-0.5 / 3)
    gain = (1 - phi**2) / np.abs(1 - phi * np.exp(-2j * np.pi * np.arange(50) / 50)) ** 2
    density = step / (2 * np.pi) * (4 * gain + 0.1)
    power = step / (2 * np.pi) * np.abs(np.fft.fft(values)) ** 2 / 50
    found = dw.Whittle(dw.Field(values, step), trend=None).log_prob(
        dw.Exponential(3, 2) + dw.Nugget(0.1)
    )
    assert found == pytest.approx(-np.sum(np.log(density) + power / density) / 2, rel=1e-7)


@pytest.mark.parametrize("degree", [None, 1])
def test_gaussian_is_the_density_of_the_contrasts(degree):
    contrasts = linalg.orth(dense.residual_maker(GRID, degree), rcond=1e-9).T
    exact = stats.multivariate_normal(cov=contrasts @ dense.covariance(KERNEL, GRID) @ contrasts.T)
    found = dw.Gaussian(FIELD, trend=degree).log_prob(KERNEL)
    assert found == pytest.approx(exact.logpdf(contrasts @ VALUES.ravel()), rel=1e-11)


def test_gaussian_score_and_information_follow_their_definitions():
    space, vector = ParameterSpace(dw.Exponential()), np.array([0.7, 0.2])
    terms = dw.Gaussian(FIELD, trend=1).terms
    scoring = jax.jit(lambda vector: terms.expand(space, vector).scoring)(vector)
    gradient = jax.jit(jax.grad(lambda vector: terms.value(space.kernel(vector))))(vector)
    np.testing.assert_allclose(scoring.score, gradient, rtol=1e-9)

    contrasts = linalg.orth(dense.residual_maker(GRID, 1), rcond=1e-9).T

    def sigma(vector):
        return contrasts @ dense.covariance(space.kernel(vector), GRID) @ contrasts.T

    steps = 1e-5 * np.eye(2)
    parts = [
        np.linalg.solve(sigma(vector), sigma(vector + h) - sigma(vector - h)) / 2e-5 for h in steps
    ]
    expected = [[np.trace(a @ b) / 2 for a in parts] for b in parts]
    np.testing.assert_allclose(scoring.information, expected, rtol=1e-7)


@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Whittle, dw.Gaussian])
def test_what_a_masked_cell_holds_changes_neither_value_nor_gradient(kind):
    both = jax.jit(jax.value_and_grad(lambda kernel, likelihood: likelihood.log_prob(kernel)))
    results = []
    for stored in (np.nan, 0.0, 1e30):
        field = dw.Field(np.where(GRID.mask, VALUES, stored), GRID.spacing, GRID.mask)
        results.append(jax.tree.leaves(both(dw.Exponential(2.0, 1.0), kind(field))))
    assert np.isfinite(results).all()
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)


def test_a_trend_in_the_data_changes_nothing():
    rows, columns = np.indices(GRID.shape)
    covariate = np.sin(rows * columns)
    tilted = dw.Field(VALUES + 50 + 7 * covariate, GRID.spacing, GRID.mask)
    first, second = (
        dw.DebiasedWhittle(f, trend=covariate).log_prob(KERNEL) for f in (FIELD, tilted)
    )
    np.testing.assert_allclose(first, second, rtol=1e-11)


def test_log_prob_works_under_jit_vmap_and_jvp_and_with_traced_data():
    def log_prob(rho, values):
        field = dw.Field(values, GRID.spacing, GRID.mask)
        return dw.DebiasedWhittle(field, taper="hann").log_prob(dw.Exponential(rho, 1.0))

    below, at, above = (float(log_prob(2.0 + h, VALUES)) for h in (-1e-5, 0, 1e-5))
    with jax.numpy_rank_promotion("raise"):
        batched = jax.jit(jax.vmap(log_prob))(jnp.array([2.0, 2.00001]), jnp.stack([VALUES] * 2))
        slope = jax.jit(lambda rho: jax.jvp(lambda r: log_prob(r, VALUES), (rho,), (1.0,))[1])(2.0)
    np.testing.assert_allclose(batched, [at, above], rtol=1e-12)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_a_spectrum_below_rounding_error_is_refused():
    likelihood = dw.DebiasedWhittle(RNG.normal(size=(128, 128)), trend=None, taper="hann")
    with pytest.raises(ValueError, match=r"below rounding error.*add a small nugget"):
        likelihood.log_prob(dw.SquaredExponential(10.0, 1.0))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dw.DebiasedWhittle(np.full(GRID.shape, 3.0), trend=None), ValueError, "constant"),
        (lambda: dw.Gaussian(np.indices(GRID.shape)[0] * 0.1, trend=1), ValueError, "their trend"),
        (lambda: dw.DebiasedWhittle([1.0, 2.0, np.nan, 4.0]), ValueError, "Too few cells"),
        (
            lambda: dw.Gaussian(RNG.normal(size=(128, 128))),
            ValueError,
            "too large.*DebiasedWhittle",
        ),
        (
            lambda: dw.DebiasedWhittle(FIELD, frequencies=np.zeros(GRID.shape)),
            ValueError,
            "No freq",
        ),
        (lambda: dw.DebiasedWhittle(FIELD, taper="auto"), ValueError, "Only `infer`"),
        (
            lambda: dw.DebiasedWhittle(FIELD).log_prob(dw.Matern(1, 1)),
            ValueError,
            "no value for nu",
        ),
        (lambda: dw.Gaussian(FIELD).log_prob(dw.SquaredExponential(50, 1)), ValueError, "nugget"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_grid_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("dwjax._runtime.memory.device_memory", lambda: 2**20)
    with pytest.raises(MemoryError, match=r"needs about 0\.\d+ GiB"):
        dw.infer(RNG.normal(size=(128, 128)), dw.Exponential())


def test_log_prob_is_a_pytree_that_keeps_its_help():
    method, kernel = dw.DebiasedWhittle(VALUES).log_prob, dw.Exponential(2.0, 1.2)
    assert jax.jit(lambda method: method(kernel))(method) == pytest.approx(method(kernel))
    assert method.__doc__ == dw.DebiasedWhittle.log_prob.__doc__
