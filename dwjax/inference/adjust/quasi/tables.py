"""Evaluate a quasi-likelihood from its tables: equation (5) of this package."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray, PyTree, Vector
from dwjax.inference.adjust.base import LogLikelihood


class TabulatedLikelihood(LogLikelihood):
    """A log likelihood of the unconstrained vector, in which G varies with θ.

    Attributes:
        reference: The unconstrained vector around which it is tabulated.
        linear: Which parameters are variances. Their estimates are normal on the linear scale, and
            remain so at zero, where on the log scale they run to -∞.
        whitener: Takes offsets from the reference to axes on which G there is the identity.
        estimate: m̂, one scoring step from the reference, on those axes: zero at a maximum.
        peak: ℓ at the reference, which is added so that the two agree there.
    """

    reference: np.ndarray
    linear: np.ndarray
    whitener: np.ndarray
    estimate: np.ndarray
    peak: float

    @property
    def axes(self) -> np.ndarray:
        """The whitened axes, as columns of unconstrained offsets."""
        return np.linalg.inv(self.whitener)

    def whiten(self, vector: Vector) -> Array:
        """The point on the whitened axes."""
        offsets = vector - self.reference
        linear = jnp.expm1(jnp.where(self.linear, offsets, 0))
        return jnp.sum(self.whitener * jnp.where(self.linear, linear, offsets)[None], axis=1)

    def standardised(self, vector: Vector) -> Array:
        """`whiten`, with each axis measured from the ridge if the ridge is known."""
        return self.whiten(vector)


class _Conditionals(NamedTuple):
    """Equation (4) for every axis: μ, and β below the diagonal of a matrix with λ on it."""

    means: Array
    spread: Array


class QuasiLikelihood(TabulatedLikelihood):
    """The sum of one profile for each axis, from the least well determined to the best.

    Tables are indexed by axis, then by evenly spaced node, then by 0 for a value and 1 for its
    slope.

    Attributes:
        ends: The first and last node of each axis.
        profiles: q.
        tails: -q'' beyond each end.
        conditionals: The changes in (4) along the profile: μ in its own column, then β and λ.
    """

    ends: np.ndarray
    profiles: np.ndarray
    tails: np.ndarray
    conditionals: np.ndarray

    def __call__(self, vector: Vector) -> Array:
        points, log_sds = self._standardised(vector)
        return self._sum_of_profiles(points) - log_sds.sum()

    def _sum_of_profiles(self, points: Array) -> Array:
        values, slopes, beyond = jax.vmap(_read)(self.profiles, self.ends, points)
        curvatures = jnp.where(beyond > 0, self.tails[:, 1], self.tails[:, 0])
        return self.peak + jnp.sum(values + beyond * (slopes - curvatures * beyond / 2))

    def standardised(self, vector: Vector) -> Array:
        return self._standardised(vector)[0]

    @property
    def ridge_axes(self) -> np.ndarray:
        return self.axes

    def off_ridge(self, vector: Vector, axis: int, earlier: PyTree) -> tuple[Array, PyTree]:
        point = self.whiten(vector)
        given = self._given(point, axis - 1, earlier or self._given_nothing())
        return point[axis] - given.means[axis], given

    def _standardised(self, vector: Vector) -> tuple[Array, Array]:
        """The arguments of each q in equation (5), and λ."""
        point, given = self.whiten(vector), self._given_nothing()
        for axis in range(len(point) - 1):
            given = self._given(point, axis, given)
        log_sds = jnp.diag(given.spread)
        return self.estimate + (point - given.means) * jnp.exp(-log_sds), log_sds

    def _given_nothing(self) -> _Conditionals:
        return _Conditionals(jnp.asarray(self.estimate), jnp.zeros_like(self.whitener))

    def _given(self, point: Array, axis: int, earlier: _Conditionals) -> _Conditionals:
        """Equation (4) once one more axis of a whitened point is given."""
        gap, later = point[axis] - earlier.means[axis], np.arange(len(point)) > axis
        change, slope, beyond = _read(
            self.conditionals[axis], self.ends[axis], self.estimate[axis] + gap
        )
        shift = change[:, axis] + slope[:, axis] * beyond + later * earlier.spread[:, axis] * gap
        return _Conditionals(earlier.means + shift, earlier.spread + change)


class ProfiledLikelihood(QuasiLikelihood):
    """Equation (5) without its terms -λ. Tabulated with J = H, it approximates ℓ itself."""

    def __call__(self, vector: Vector) -> Array:
        return self._sum_of_profiles(self.standardised(vector))


@jax.jit
def _read(table: AnyArray, ends: AnyArray, position: Array) -> tuple[Array, Array, Array]:
    """Read a table by cubic Hermite interpolation.

    A position beyond an end is read at that end. The results are the value, the slope at that end,
    and the distance beyond it, from which the caller extrapolates.
    """
    nodes = jnp.asarray(table)
    last = len(nodes) - 1
    spacing, above = (ends[1] - ends[0]) / last, position > ends[1]
    # Not `clip`, whose gradient is halved at the ends, where an estimate on a boundary lies.
    inside = jnp.where(above, ends[1], jnp.where(position < ends[0], ends[0], position))
    place = (inside - ends[0]) / spacing
    index = jnp.clip(place.astype(int), 0, last - 1)
    (left, left_slope), (right, right_slope) = jax.lax.dynamic_slice_in_dim(nodes, index, 2)
    t, rise = place - index, right - left
    bulge = (1 - t) * (spacing * left_slope - rise) - t * (spacing * right_slope - rise)
    value = left + t * (rise + (1 - t) * bulge)
    return value, jnp.where(above, nodes[-1, 1], nodes[0, 1]), position - inside
