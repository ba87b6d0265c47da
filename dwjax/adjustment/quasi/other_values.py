"""The quasi-likelihood of values x other than the fitted ones, such as residuals from a mean.

Q is tabulated for the fitted values alone. With ℓₓ the likelihood of the others, theirs is taken as

    Qₓ(θ + s) = Q(θ) + ℓₓ(θ' + s) - ℓ(θ'),    θ' ≈ θ̂ + J⁻¹H (θ - θ̂).

The shift s accounts exactly for a change of overall scale. At θ̂ + s the gradient is the values' own
quasi-score, H J⁻¹ ∇ℓₓ. θ' follows the ridge and levels off, so that the difference of the two ℓ is
bounded in θ, and Qₓ is as proper as Q.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment.quasi.tables import TabulatedLikelihood
from dwjax.fitting.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Terms
from dwjax.likelihoods.spectral_terms import SpectralTerms
from dwjax.runtime.types import Scalar, Vector

# θ' stays within 8 standard deviations of θ̂ and within 1 on the unconstrained scale, and keeps at
# least a tenth of each variance.
_FARTHEST, _LONGEST_MOVE, _LEAST_VARIANCE = 8.0, 1.0, 0.1
_FREE_SCALE_TOLERANCE = 0.02


def log_prob_of_others(
    fit: Fit,
    tables: TabulatedLikelihood,
    variability: np.ndarray,
    others: Terms,
    params: Mapping[str, Scalar],
    kernel_at: Callable[[Vector], Kernel],
) -> Array:
    """Qₓ at these parameters. `kernel_at` gives the kernel that ℓₓ is to see."""
    shift = _scale_shift(fit, others)
    vector = jnp.asarray(fit.space.unconstrain(params)) - shift
    point = _FARTHEST * jnp.tanh(tables.standardised(vector) / _FARTHEST)
    move = _solve(variability, fit.information) @ jnp.linalg.solve(tables.whitener, point)
    move /= jnp.sqrt(1 + jnp.sum(jnp.where(tables.linear, 0, move) ** 2) / _LONGEST_MOVE**2)
    relative = jnp.where(tables.linear, jnp.maximum(1 + move, _LEAST_VARIANCE), 1)
    near = jnp.where(tables.linear, jnp.log(relative), move) + tables.reference
    fitted = fit.likelihood.terms.value(fit.space.kernel(near))
    return tables(vector) + (others.value(kernel_at(near + shift)) - fitted)


def _scale_shift(fit: Fit, others: Terms) -> Array:
    """s, or zero if fixed parameters keep the kernel from scaling as a whole."""
    direction = fit.space.scale_powers
    fitted = fit.likelihood.terms
    if not (isinstance(fitted, SpectralTerms) and isinstance(others, SpectralTerms)):
        return jnp.zeros(len(direction))
    weights = fitted.linear_form(fit.space.kernel(fit.vector))[1]
    own, other = (-weights @ terms.statistic() for terms in (fitted, others))
    # If this direction scales the whole kernel, the information along it equals ℓ's quadratic
    # term, ½ Σ I / Ī, at the estimate. That equality is the test of whether it does.
    scales = jnp.abs(direction @ fit.information @ direction / own - 1) < _FREE_SCALE_TOLERANCE
    return jnp.where(scales, jnp.log(other / own), 0) * direction


def _solve(matrix: np.ndarray, right: np.ndarray) -> Array:
    """A linear solve that stays finite if ℓ hardly depends on a parameter, as on a zero nugget."""
    scales = 1 / jnp.sqrt(jnp.maximum(jnp.diag(matrix), 1e-100))[:, None]
    return scales * (jnp.linalg.pinv(scales * matrix * scales.T, hermitian=True) @ (scales * right))
