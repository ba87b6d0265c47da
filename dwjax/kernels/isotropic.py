"""The standard kernels, which depend on a lag only through its length r."""

import math
import numbers
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from dwjax.kernels.base import Kernel, Noise, Value
from dwjax.kernels.bessel import matern_correlation
from dwjax.kernels.parameters import declared, parameter
from dwjax.kernels.spectral import WithDensity

_LARGEST_CLOSED_FORM = 10  # of ν; the closed form's polynomial has a term for each unit of ν


@jax.tree_util.register_static
class HalfInteger(float):
    """A fixed ν for which the Matérn has a closed form. JAX treats it as static, not as data."""


def with_closed_form(nu: Value) -> Value:
    """ν as a `HalfInteger` if the Matérn has a closed form there, and otherwise as it is."""
    if isinstance(nu, numbers.Real) and nu % 1 == 0.5 and 0 < float(nu) < _LARGEST_CLOSED_FORM:
        return HalfInteger(nu)
    return nu


class Matern(WithDensity):
    """σ² 2^(1-ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) r / ρ.

    ν = ½ is `Exponential`, and the limit of large ν is `SquaredExponential`.
    """

    rho: Value = parameter("length")
    sigma: Value = parameter("amplitude")
    nu: Value = parameter("smoothness")
    even: ClassVar[bool] = True

    def __init__(self, rho: Value = None, sigma: Value = None, nu: Value = None) -> None:
        if isinstance(nu, numbers.Real) and nu == math.inf:
            raise ValueError("Matern: nu must be finite. Its limit is SquaredExponential.")
        self.rho, self.sigma, self.nu = rho, sigma, with_closed_form(nu)

    def covariance(self, lags: Array) -> Array:
        scale = (2 * self.nu) ** 0.5 / self.rho
        if isinstance(self.nu, HalfInteger):
            return self.sigma**2 * _half_integer_matern(scale * _length(lags), int(self.nu))
        squared = _squared_length(lags)
        # The formula needs z > 0, so lag zero is replaced here and set to 1 below. The longest lag
        # replaces it, because a new value would widen the range that the Bessel table must cover.
        largest = jax.lax.stop_gradient(squared.max(initial=0.0))
        z = scale * jnp.sqrt(jnp.where(squared == 0, jnp.where(largest > 0, largest, 1), squared))
        correlation = matern_correlation(z, jnp.asarray(self.nu, float))
        return self.sigma**2 * jnp.where(squared == 0, 1.0, correlation)

    def spectral_density(self, omega: Array) -> Array:
        return self.sigma**2 * _matern_density(omega, self.rho, self.nu + 0.0)


class Exponential(WithDensity):
    """σ² exp(-r / ρ)."""

    rho: Value = parameter("length")
    sigma: Value = parameter("amplitude")
    even: ClassVar[bool] = True

    def covariance(self, lags: Array) -> Array:
        return self.sigma**2 * jnp.exp(_length(lags) * (-1 / self.rho))

    def spectral_density(self, omega: Array) -> Array:
        return self.sigma**2 * _matern_density(omega, self.rho, 0.5)


class SquaredExponential(WithDensity):
    """σ² exp(-r² / 2ρ²)."""

    rho: Value = parameter("length")
    sigma: Value = parameter("amplitude")
    even: ClassVar[bool] = True

    def covariance(self, lags: Array) -> Array:
        return self.sigma**2 * jnp.exp(_squared_length(lags) * (-0.5 / self.rho**2))

    def spectral_density(self, omega: Array) -> Array:
        peak = self.sigma**2 * (self.rho / math.sqrt(2 * math.pi)) ** omega.shape[-1]
        return peak * jnp.exp(-0.5 * self.rho**2 * _squared_length(omega))


class RationalQuadratic(Kernel):
    """σ² (1 + r² / 2αρ²)^-α: a mixture of squared exponentials, with a heavier tail."""

    rho: Value = parameter("length")
    sigma: Value = parameter("amplitude")
    alpha: Value = parameter()
    even: ClassVar[bool] = True

    def covariance(self, lags: Array) -> Array:
        scaled = _squared_length(lags) / (2 * self.alpha * self.rho**2)
        return self.sigma**2 * jnp.exp(-self.alpha * jnp.log1p(scaled))


class Nugget(Noise):
    """White noise with this variance, in the data's units squared. Results call it `nugget`.

    Several variables each get noise of their own. Give a tuple of variances, or leave it out to
    have `nugget_0`, `nugget_1` and so on estimated.
    """

    variance: Value = declared("variance", name="nugget", per="variable")
    even: ClassVar[bool] = True

    def __init__(self, variance: Value = None) -> None:
        self.variance = tuple(variance) if isinstance(variance, list) else variance

    def covariance(self, lags: Array) -> Array:
        at_zero = (_squared_length(lags) == 0).astype(float)
        if isinstance(self.variance, tuple):
            return jnp.tensordot(at_zero, jnp.diag(jnp.array(self.variance, float)), 0)
        return self.variance * at_zero


def without_nuggets(kernel: Kernel) -> Kernel:
    """The kernel with every nugget set to zero. It has the same form, so it needs no compiling."""

    def is_nugget(node: object) -> bool:
        return isinstance(node, Nugget)

    def silenced(node: object) -> object:
        return jax.tree.map(lambda variance: 0 * variance, node) if is_nugget(node) else node

    return jax.tree.map(silenced, kernel, is_leaf=is_nugget)


def _squared_length(vectors: Array) -> Array:
    # Component by component, so that XLA fuses the sum and never stores the vectors.
    squares = [vectors[..., axis] ** 2 for axis in range(vectors.shape[-1])]
    return sum(squares[1:], squares[0])


def _length(vectors: Array) -> Array:
    """The Euclidean length, with finite derivatives at zero."""
    squared = _squared_length(vectors)
    return jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))


def _half_integer_matern(z: Array, order: int) -> Array:
    """The correlation at ν = order + ½: a polynomial times exp(-z)."""
    polynomial = jnp.zeros_like(z)
    for power in range(order, -1, -1):
        coefficient = 2**power * math.comb(order, power) / math.perm(2 * order, power)
        polynomial = polynomial * z + coefficient
    return polynomial * jnp.exp(-z)


def _matern_density(omega: Array, rho: Value, nu: Value) -> Array:
    half = omega.shape[-1] / 2
    inverse = rho**2 / (2 * nu)
    log_peak = jax.lax.lgamma(nu + half) - jax.lax.lgamma(nu) + half * jnp.log(inverse / math.pi)
    return jnp.exp(log_peak - (nu + half) * jnp.log1p(inverse * _squared_length(omega)))
