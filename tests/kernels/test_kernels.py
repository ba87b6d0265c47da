import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dwjax as dw
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.lag_table import lag_table

LAGS = np.array([[0.0, 0.0], [1.0, 0.0], [0.6, -0.8], [3.0, 4.0]])
DISTANCES = np.array([0.0, 1.0, 1.0, 5.0])


class Wave(dw.Kernel):
    rho: float | None = None
    sigma: float | None = None
    share: float | None = dw.parameter(upper=1.0)

    def covariance(self, lags):
        decay = jnp.exp(-jnp.sum(lags**2, -1) / self.rho**2)
        return self.sigma**2 * decay * (1 - self.share + self.share * jnp.cos(lags[..., 0]))


class ExponentialSpectrum(dw.SpectralKernel):
    rho: float | None = None
    sigma: float | None = None

    def spectral_density(self, omega):
        half = (omega.shape[-1] + 1) / 2
        peak = self.sigma**2 * math.gamma(half) / math.pi**half * self.rho ** omega.shape[-1]
        return peak * (1 + self.rho**2 * jnp.sum(omega**2, -1)) ** -half


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (dw.Exponential(2.0, 3.0), 9 * np.exp(-DISTANCES / 2)),
        (dw.Matern(2.0, 3.0, 0.5), 9 * np.exp(-DISTANCES / 2)),
        (dw.Matern(2.0, 3.0, jnp.array(0.5)), 9 * np.exp(-DISTANCES / 2)),
        (dw.SquaredExponential(2.0, 3.0), 9 * stats.norm.pdf(DISTANCES / 2) / stats.norm.pdf(0)),
        (dw.RationalQuadratic(2.0, 3.0, 1.5), 9 * (1 + DISTANCES**2 / 12) ** -1.5),
        (dw.Nugget(0.3), [0.3, 0, 0, 0]),
        (dw.Exponential(2, 1) + dw.Nugget(0.3), np.exp(-DISTANCES / 2) + 0.3 * (DISTANCES == 0)),
        (dw.Exponential(2, 3) * dw.Exponential(2, 2), 36 * np.exp(-DISTANCES)),
    ],
    ids=repr,
)
def test_kernels_follow_their_formulas(kernel, expected):
    np.testing.assert_allclose(kernel(LAGS), expected, rtol=1e-12)


def test_matern_tends_to_the_squared_exponential():
    limit = dw.SquaredExponential(2.0, 1.0)(LAGS)
    np.testing.assert_allclose(dw.Matern(2.0, 1.0, 1e4)(LAGS), limit, atol=1e-4)


def test_the_angle_turns_the_first_range_from_axis_0_towards_axis_1():
    kernel = dw.Anisotropic(dw.Exponential(sigma=1.0), ranges=(8.0, 2.0), angle=0.4)
    along, across = np.array([np.cos(0.4), np.sin(0.4)]), np.array([-np.sin(0.4), np.cos(0.4)])
    np.testing.assert_allclose(kernel(np.stack([8 * along, 2 * across])), np.exp(-1))


def test_given_inner_range_is_multiplied():
    kernel = dw.Anisotropic(dw.Exponential(3.0, 1.0), ranges=(1.0, 2.0, 4.0))
    np.testing.assert_allclose(kernel(np.diag([3.0, 6.0, 12.0])), np.exp(-1))


@pytest.mark.parametrize(
    "kernel",
    [
        dw.Matern(),
        dw.Matern(nu=1.5) * dw.SquaredExponential() + dw.Nugget(),
        dw.Anisotropic(dw.Exponential()) + dw.Anisotropic(dw.RationalQuadratic()),
        dw.Anisotropic(dw.Matern()),
    ],
    ids=repr,
)
def test_derivatives_are_finite_at_lag_zero(kernel):
    space = ParameterSpace(kernel)

    def total(arguments):
        return space.kernel(arguments[2:])(arguments[:2] + LAGS).sum()

    arguments = jnp.r_[0.0, 0.0, jnp.linspace(0.1, 0.6, len(space.names))]
    gradient, hessian = jax.jit(lambda x: (jax.grad(total)(x), jax.hessian(total)(x)))(arguments)
    assert np.isfinite(gradient).all()
    assert np.isfinite(hessian).all()


@pytest.mark.parametrize(
    ("kernel", "names"),
    [
        (dw.Matern() + dw.Nugget(), "rho sigma nu nugget"),
        (dw.Matern(nu=1.5) + dw.Matern(sigma=1), "rho_1 sigma_1 rho_2 nu_2"),
        (dw.Anisotropic(dw.Matern()), "sigma nu range_0 range_1 angle"),
        (dw.Anisotropic(dw.Exponential(), (None, 2.0, None)), "sigma range_0 range_2"),
        (Wave(sigma=1.0), "rho share"),
    ],
)
def test_free_parameters_are_named_and_filled_in_order(kernel, names):
    space = ParameterSpace(kernel)
    assert space.names == tuple(names.split())
    vector = np.linspace(-1, 1, len(space.names))
    np.testing.assert_allclose(space.unconstrain(space.constrain(vector)), vector, atol=1e-12)
    assert not ParameterSpace(space.kernel(vector)).names


@pytest.mark.parametrize("shape", [(64,), (20, 24), (10, 12, 10)])
def test_a_users_spectral_density_gives_the_matching_covariance(shape):
    spacing = (1.0, 0.7, 1.3)[: len(shape)]
    tables = jax.jit(lambda k: lag_table(k, shape, spacing))
    np.testing.assert_allclose(
        tables(ExponentialSpectrum(1.5, 2.0)), tables(dw.Exponential(1.5, 2.0)), atol=2e-4
    )


def test_a_spectral_kernel_that_outreaches_its_period_warns():
    with pytest.warns(dw.DwjaxWarning) as caught:
        dw.simulate(ExponentialSpectrum(200.0, 1.0), dw.Grid(64), key=0)
    assert any("not died away" in str(warning.message) for warning in caught)


def test_users_kernels_are_fitted_like_any_other():
    grid = dw.Grid(4000)
    for kernel, truth in [
        (Wave, {"rho": 6.0, "sigma": 2.0, "share": 0.6}),
        (ExponentialSpectrum, {"rho": 6.0, "sigma": 2.0}),
    ]:
        values = dw.simulate(kernel(**truth) + dw.Nugget(0.1), grid, key=0)
        fit = dw.fit(
            dw.DebiasedWhittle(values, trend=None), kernel() + dw.Nugget(0.1), init={"rho": 4.0}
        )
        # A long series is close to the case in which H gives the variance.
        errors = fit.vector - fit.space.unconstrain(truth)
        assert np.all(np.abs(errors) < 4 * np.sqrt(np.diag(fit.covariance)))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dw.Matern(rho=-1.0), ValueError, "rho must be positive"),
        (lambda: dw.Matern(nu=-0.5), ValueError, "nu must be positive"),
        (lambda: dw.Matern(nu=np.inf), ValueError, "SquaredExponential"),
        (lambda: dw.Exponential(sigma=np.nan), ValueError, "sigma must be positive"),
        (lambda: dw.Exponential((1.0, 2.0)), ValueError, "Anisotropic"),
        (lambda: dw.Exponential("3"), TypeError, "must be a number"),
        (lambda: dw.Nugget(-1e-3), ValueError, "nugget must be positive"),
        (lambda: Wave(share=1.5), ValueError, "between 0 and 1"),
        (lambda: dw.Anisotropic(dw.Matern(), (1.0, -2.0)), ValueError, "range_1"),
        (lambda: dw.Anisotropic(dw.Matern(), (1, 2, 3), 0.3), ValueError, "two axes"),
        (lambda: dw.Anisotropic(dw.Exponential(1, 1), (1, 2, 3))(LAGS), ValueError, "per axis"),
        (lambda: dw.Exponential(2.0)(LAGS), ValueError, "no value for sigma"),
        (lambda: dw.Exponential() + 1.0, TypeError, "Expected a kernel"),
        (lambda: dw.Matern() + dw.Nugget, TypeError, r"write Nugget\(\)"),
        (lambda: ExponentialSpectrum(1.0, 1.0)(LAGS), NotImplementedError, "spectral density"),
    ],
)
def test_bad_kernels_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
