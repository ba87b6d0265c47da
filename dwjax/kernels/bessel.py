"""The Matérn correlation 2^(1-ν) z^ν K_ν(z) / Γ(ν), smooth in both z and the order ν.

JAX has no Bessel K of real order. The correlation equals ∫ exp(νx - eˣ - z²e⁻ˣ/4) dx / Γ(ν), whose
integrand is analytic and dies off fast, so the trapezoid rule reaches rounding error. Nothing
special happens at integer orders.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

_QUADRATURE_NODES = 160  # of the trapezoid rule; each costs two exponentials for every z
_NEGLIGIBLE = 40.0  # the rule stops where the log integrand is this far below its peak
# Many values of z are read from a table of polynomials. More panels cost more quadratures to fill
# the table, and more nodes in a panel cost more work for every z.
_PANELS = 48
_PANEL_NODES = 10


@jax.custom_jvp
def matern_correlation(z: Array, nu: Array) -> Array:
    """The correlation at z > 0, for one order ν > 0."""
    return _evaluate(z, nu)


def _matern_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The derivative, through one array of partial derivatives for z and one for ν.

    Reverse mode then stores those two arrays, and none of the table's intermediate values.
    """
    (z, nu), (z_dot, nu_dot) = primals, tangents
    value, by_z = jax.jvp(lambda z: _evaluate(z, nu), (z,), (jnp.ones_like(z),))
    tangent = jnp.zeros_like(value) if isinstance(z_dot, SymbolicZero) else by_z * z_dot
    if not isinstance(nu_dot, SymbolicZero):
        tangent += jax.jvp(lambda nu: _evaluate(z, nu), (nu,), (jnp.ones_like(nu),))[1] * nu_dot
    return value, tangent


matern_correlation.defjvp(_matern_jvp, symbolic_zeros=True)


@jax.jit
def _evaluate(z: Array, nu: Array) -> Array:
    method = _by_quadrature if z.size <= _PANELS * _PANEL_NODES else _by_table
    return jnp.exp(method(z, nu))


def _by_quadrature(z: Array, nu: Array) -> Array:
    """The log correlation. With t measured from the peak, the exponent is νt - a eᵗ - b e⁻ᵗ."""
    # The nodes are placed around the integrand's peak. The integral does not depend on where they
    # are, so no gradient is taken through their placement.
    a = jax.lax.stop_gradient((nu + jnp.hypot(nu, z)) / 2)
    b = z**2 / (4 * a)
    over_a, over_b = _NEGLIGIBLE / a, _NEGLIGIBLE / jax.lax.stop_gradient(b)
    right = jnp.log1p(over_a + jnp.sqrt(2 * over_a))
    left = jnp.minimum(
        jnp.log1p(over_b + jnp.sqrt(2 * over_b)), (over_a + jnp.sqrt(over_a * (over_a + 8))) / 2
    )
    step = (left + right) / (_QUADRATURE_NODES - 1)
    indices = np.arange(_QUADRATURE_NODES).reshape((1,) * z.ndim + (-1,))
    t = step[..., None] * indices - left[..., None]
    growth = jnp.exp(t)
    terms = jnp.exp(nu * t - a[..., None] * (growth - 1) - b[..., None] * (1 / growth - 1))
    return nu * jnp.log(a) - a - b - jax.lax.lgamma(nu) + jnp.log(step * terms.sum(-1))


def _by_table(z: Array, nu: Array) -> Array:
    """The log correlation, from piecewise polynomials in log z that are good to rounding error.

    Anything less accurate would act like a nugget, and swamp a smooth field's high frequencies.
    """
    fixed = jax.lax.stop_gradient(z)
    start = jnp.log(fixed.min())
    width = (jnp.log(fixed.max()) - start + 1e-3) / _PANELS
    nodes = np.polynomial.chebyshev.chebpts1(_PANEL_NODES)
    centres = np.arange(_PANELS) + 0.5
    values = _by_quadrature(jnp.exp(start + width * (centres[None] + nodes[:, None] / 2)), nu)
    # Solving for the coefficients magnifies rounding error in proportion to the values. So each
    # panel's first value is subtracted beforehand, and added back afterwards.
    coefficients = jnp.asarray(np.linalg.inv(np.vander(nodes))) @ (values - values[:1])
    coefficients = coefficients.at[-1].add(values[0])

    position = (jnp.log(z) - start) / width
    panel = jnp.clip(position.astype(jnp.int32), 0, _PANELS - 1)
    within = 2 * (position - panel) - 1
    result = jnp.zeros_like(z)
    for row in coefficients:
        result = result * within + row.at[panel].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    return result
