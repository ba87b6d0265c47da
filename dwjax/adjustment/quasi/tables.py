"""The default adjustment: a quasi-likelihood, whose gradient is H(θ) J(θ)⁻¹ ∇ℓ(θ) at every θ.

That gradient has mean zero, and its variance and expected slope are both G(θ), as for a true
likelihood. It is integrated along one parameter at a time, each given those before it. This module
evaluates the resulting tables, which `tabulation` makes from the knots of `profiles`.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class VaryingLikelihood(eqx.Module):
    """A log likelihood of the unconstrained vector, in which G varies with θ.

    Attributes:
        anchor: The unconstrained vector around which it is tabulated.
        linear: Which parameters are variances. Their estimates are normal on the linear scale, and
            remain so at zero, where on the log scale they run to -∞.
        whitener: Takes offsets from the anchor to axes on which G there is the identity.
        estimate: One scoring step from the anchor, on those axes: zero at a maximum.
        peak: Added, to make the value at the anchor that of ℓ.
    """

    anchor: np.ndarray
    linear: np.ndarray
    whitener: np.ndarray
    estimate: np.ndarray
    peak: float

    @abc.abstractmethod
    def __call__(self, vector: Array) -> Array:
        """The log likelihood."""

    @property
    def axes(self) -> np.ndarray:
        """The whitened axes, as columns of unconstrained offsets."""
        return np.linalg.inv(self.whitener)

    def whiten(self, vector: Array) -> Array:
        """The point on the whitened axes."""
        offsets = vector - self.anchor
        linear = jnp.expm1(jnp.where(self.linear, offsets, 0))
        return jnp.sum(self.whitener * jnp.where(self.linear, linear, offsets)[None], axis=1)


class Ridge(NamedTuple):
    """Where the later axes are likely to lie, given the position on the earlier ones.

    Their covariance is L D Lᵀ. `spread` holds L's strict triangle, with ½ log D on the diagonal.
    """

    centres: Array
    spread: Array


class QuasiLikelihood(VaryingLikelihood):
    """The sum of one profile for each axis, from the vaguest to the tightest.

    Tables are indexed by axis, then by evenly spaced node, then by 0 for a value and 1 for its
    slope.

    Attributes:
        ends: The first and last node of each axis.
        profiles: The log likelihood along the axis, with the earlier axes at the anchor.
        tails: Minus its second derivative beyond each end.
        effects: What the axis adds to the `Ridge`: its own column to the centres, and the rest to
            the spread.
    """

    ends: np.ndarray
    profiles: np.ndarray
    tails: np.ndarray
    effects: np.ndarray

    def __call__(self, vector: Array) -> Array:
        point, ridge = self.whiten(vector), self.ridge()
        for axis in range(len(point) - 1):
            ridge = self.advance(ridge, axis, point)
        log_sds = jnp.diag(ridge.spread)
        points = self.estimate + (point - ridge.centres) * jnp.exp(-log_sds)
        values, slopes, beyond = jax.vmap(_read)(self.profiles, self.ends, points)
        curvatures = jnp.where(beyond > 0, self.tails[:, 1], self.tails[:, 0])
        return self.peak + jnp.sum(values + beyond * (slopes - curvatures * beyond / 2) - log_sds)

    def ridge(self) -> Ridge:
        """The ridge at the anchor."""
        return Ridge(jnp.asarray(self.estimate), jnp.zeros_like(self.whitener))

    def advance(self, ridge: Ridge, axis: int, point: Array) -> Ridge:
        """The ridge once it is also given this axis of a whitened point."""
        gap, later = point[axis] - ridge.centres[axis], np.arange(len(point)) > axis
        position = self.estimate[axis] + gap
        effect, slope, beyond = _read(self.effects[axis], self.ends[axis], position)
        shift = effect[:, axis] + slope[:, axis] * beyond + later * ridge.spread[:, axis] * gap
        return Ridge(ridge.centres + shift, ridge.spread + effect)


def _read(table: Any, ends: Any, position: Any) -> tuple[Array, Array, Array]:
    """The cubic Hermite interpolant, held at its ends; that end's slope; and the overshoot."""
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
