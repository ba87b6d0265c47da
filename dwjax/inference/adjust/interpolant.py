"""A polynomial approximation to ℓ, so that a posterior draw costs the same on any grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray, Vector
from dwjax.inference.adjust import polynomial
from dwjax.inference.adjust.base import ExactLikelihood, LogLikelihood
from dwjax.inference.adjust.polynomial import Ellipsoid
from dwjax.inference.fit import Fit

TOLERANCE = 0.01  # in ℓ, so 1% in a density
_RADIUS = 7.0  # of the region, in standard deviations
_TRUSTED_DROP = 21.0  # the polynomial must be accurate down to this far below the maximum of ℓ
_LONGEST_AXIS = 15.0  # on the unconstrained scale; no polynomial fits ℓ over a longer region


class Interpolant(LogLikelihood):
    """A polynomial for ℓ on an ellipsoid, and the largest error found at fresh points."""

    region: Ellipsoid
    tensor: AnyArray
    peak: float
    error: float
    accurate: bool = eqx.field(static=True)

    @classmethod
    def blank(cls, size: int) -> "Interpolant":
        """A placeholder whose arrays have the shapes of any interpolant of this many parameters."""
        tensor = polynomial.as_tensor(np.zeros(1), size, 0)
        return cls(Ellipsoid(np.zeros(size), np.eye(size), np.eye(size)), tensor, 0.0, 0.0, True)

    def __call__(self, vector: Vector) -> Array:
        """The polynomial. Outside its region a quadratic penalty leads a sampler back inside."""
        point = self.region.to_unit(vector)
        squared = jnp.maximum(point @ point, 1.0)
        inside = polynomial.evaluate(self.tensor, point / jnp.sqrt(squared))
        return self.peak + inside - _RADIUS**2 / 2 * (squared - 1)

    def error_at(self, vectors: np.ndarray, exact: ExactLikelihood) -> float:
        """The largest error at a sample of these draws, which favours the outermost ones."""
        radii = np.linalg.norm(self.region.to_unit(vectors), axis=1)
        if not radii.max() <= 1:
            return np.inf
        ranks = np.linspace(0, 1, polynomial.FRESH_POINTS) ** 3 * (len(radii) - 1)
        chosen = vectors[np.argsort(-radii)[ranks.astype(int)]]
        errors = np.abs(exact.at(chosen) - self.at(chosen))
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


class GuardedInterpolant(LogLikelihood):
    """The interpolant where it was checked, and the exact ℓ everywhere else."""

    interpolant: Interpolant
    exact: ExactLikelihood

    def __call__(self, vector: Vector) -> Array:
        return _guarded(vector, self)

    @property
    def data_bytes(self) -> int:
        return self.exact.data_bytes


def interpolate_fit(fit: Fit) -> Interpolant | None:
    """An interpolant around the estimate."""
    return interpolate(ExactLikelihood(fit.likelihood.terms, fit.space), fit.vector, fit.covariance)


def interpolate(
    exact: ExactLikelihood, centre: Vector, covariance: np.ndarray
) -> Interpolant | None:
    """The best polynomial found, which may have failed its check: look at `accurate`.

    It is `None` if there are too many parameters, or the region is too wide to try.
    """
    region = Ellipsoid.around(centre, covariance, _RADIUS)
    if not np.abs(region.axes).max() < _LONGEST_AXIS:
        return None
    if (best := polynomial.lowest_degree(exact.at, region, TOLERANCE, _TRUSTED_DROP)) is None:
        return None
    tensor = polynomial.as_tensor(best.coefficients, len(centre), best.degree)
    return Interpolant(region, tensor, best.peak, best.error, best.error <= TOLERANCE)


@jax.custom_jvp
def _guarded(vector: Vector, guarded: GuardedInterpolant) -> Array:
    return _value_and_gradient(vector, guarded)[0]


@_guarded.defjvp
def _guarded_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiating through the branch would allocate the exact ℓ's intermediates on every call.
    value, gradient = _value_and_gradient(*primals)
    return value, gradient @ tangents[0]


def _value_and_gradient(vector: Vector, guarded: GuardedInterpolant) -> tuple[Array, Array]:
    interpolant = guarded.interpolant
    result = jax.value_and_grad(interpolant)(vector)
    point = interpolant.region.to_unit(vector)
    trusted = (point @ point <= 1) & (result[0] > interpolant.peak - _TRUSTED_DROP)

    def replace(state: tuple) -> tuple:
        return jnp.array(True), *jax.value_and_grad(guarded.exact)(state[3]), state[3] + state[0]

    # A loop that runs at most once, because under vmap a `cond` would always run both branches.
    # The vector is carried and changed so that XLA cannot lift the exact ℓ out of the loop.
    return jax.lax.while_loop(lambda state: ~state[0], replace, (trusted, *result, vector))[1:3]
