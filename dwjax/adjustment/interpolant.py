"""A checked polynomial stand-in for ℓ, so that a posterior draw costs the same on any grid."""

import weakref
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment import polynomial
from dwjax.adjustment.polynomial import Ellipsoid
from dwjax.fitting.fit import Fit
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Terms
from dwjax.runtime.batching import map_items

TOLERANCE = 0.01  # in ℓ, so 1% in a density
_RADIUS = 7.0  # standard deviations
_TRUSTED_DROP = 21.0  # below the maximum of ℓ
_LONGEST_AXIS = 15.0  # no polynomial follows ℓ over more of the unconstrained scale
_FRESH_POINTS = 12


class ExactLikelihood(eqx.Module):
    """ℓ as a function of the unconstrained vector."""

    terms: Terms
    space: ParameterSpace

    def __call__(self, vector: Array) -> Array:
        return self.terms.value(self.space.kernel(vector))

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """ℓ at many vectors."""
        item_bytes = self.terms.working_bytes()
        return map_items(call, vectors, self, item_bytes=item_bytes, max_batch=4, label="ℓ")


class Interpolant(eqx.Module):
    """A polynomial for ℓ on an ellipsoid, and the largest error found at fresh points."""

    region: Ellipsoid
    tensor: Any
    peak: float
    error: float

    def __call__(self, vector: Array) -> Array:
        """The polynomial, which outside its region falls away so as to lead a sampler back."""
        point = self.region.to_unit(vector)
        squared = jnp.maximum(point @ point, 1.0)
        inside = polynomial.evaluate(self.tensor, point / jnp.sqrt(squared))
        return self.peak + inside - _RADIUS**2 / 2 * (squared - 1)

    def error_at(self, vectors: np.ndarray, exact: ExactLikelihood) -> float:
        """The largest error at some of these draws, the outermost among them."""
        radii = np.linalg.norm(self.region.to_unit(vectors), axis=1)
        if not radii.max() <= 1:
            return np.inf
        ranks = np.linspace(0, 1, _FRESH_POINTS) ** 3 * (len(radii) - 1)
        chosen = vectors[np.argsort(-radii)[ranks.astype(int)]]
        errors = np.abs(exact.at(chosen) - at_each(self, chosen))
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


class GuardedInterpolant(eqx.Module):
    """The interpolant where it was checked, and the exact ℓ everywhere else."""

    interpolant: Interpolant
    exact: ExactLikelihood

    def __call__(self, vector: Array) -> Array:
        return _guarded(vector, self)


_of_live_fits: dict[int, Interpolant | None] = {}


def interpolate_fit(fit: Fit) -> Interpolant | None:
    """An interpolant around the estimate, kept while the fit lives for all its adjustments."""
    if id(fit) not in _of_live_fits:
        exact = ExactLikelihood(fit.likelihood.terms, fit.space)
        _of_live_fits[id(fit)] = interpolate(exact, fit.vector, fit.covariance)
        weakref.finalize(fit, _of_live_fits.pop, id(fit))
    return _of_live_fits[id(fit)]


def interpolate(
    exact: ExactLikelihood, centre: np.ndarray, covariance: np.ndarray
) -> Interpolant | None:
    """Raise the degree until the error at fresh points is within tolerance, or degrees run out.

    The result may have failed its check: look at `error`. It is `None` if there are too many
    parameters, or the region is too wide to try.
    """
    size = len(centre)
    region = Ellipsoid.around(centre, covariance, _RADIUS)
    if size not in polynomial.DEGREES or not np.abs(region.axes).max() < _LONGEST_AXIS:
        return None
    values, best = np.empty(0), None
    for degree in polynomial.DEGREES[size]:
        count = polynomial.node_count(size, degree)
        points = polynomial.nodes(size, count + _FRESH_POINTS + 2 * size)
        values = np.append(values, exact.at(region.from_unit(points[len(values) :])))
        if not np.isfinite(values).any():
            return None
        peak = float(np.nanmax(values))
        drops = np.nan_to_num(peak - values, nan=1e30, posinf=1e30)
        # Where ℓ is very low it need only stay low, which leaves the degree for where it matters.
        weights = 1 / (1 + (drops[:count] / (2 * _TRUSTED_DROP)) ** 4)
        design = polynomial.monomials(points, degree)
        solution = np.linalg.lstsq(design[:count] * weights[:, None], -drops[:count] * weights)[0]
        fitted = -design @ solution
        matters = np.minimum(drops, fitted) < _TRUSTED_DROP
        error = np.abs(fitted - drops)[matters].max() if matters[count:].any() else np.inf
        if best is None or error < best.error:
            tensor = polynomial.as_tensor(solution, size, degree)
            best = Interpolant(region, tensor, peak, float(error))
        if error <= TOLERANCE:
            break
    return best


def call(vector: Array, function: eqx.Module) -> Array:
    """`function(vector)`, in the form that `map_items` and `jit` can cache."""
    return function(vector)  # type: ignore[operator]


at_each = jax.jit(lambda function, vectors: jax.vmap(partial(call, function=function))(vectors))


@jax.custom_jvp
def _guarded(vector: Array, guarded: GuardedInterpolant) -> Array:
    return _value_and_gradient(vector, guarded)[0]


@_guarded.defjvp
def _guarded_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating through the branch would allocate the exact ℓ's intermediates on every call.
    value, gradient = _value_and_gradient(*primals)
    return value, gradient @ tangents[0]


def _value_and_gradient(vector: Array, guarded: GuardedInterpolant) -> tuple[Array, Array]:
    interpolant = guarded.interpolant
    result = jax.value_and_grad(interpolant)(vector)
    point = interpolant.region.to_unit(vector)
    trusted = (point @ point <= 1) & (result[0] > interpolant.peak - _TRUSTED_DROP)

    def replace(state: tuple) -> tuple:
        return jnp.array(True), *jax.value_and_grad(guarded.exact)(state[3]), state[3] + state[0]

    # A loop that runs at most once, because under vmap a `cond` would always run both branches.
    # The vector is carried and changed so that XLA cannot lift the exact ℓ out of the loop.
    return jax.lax.while_loop(lambda state: ~state[0], replace, (trusted, *result, vector))[1:3]
