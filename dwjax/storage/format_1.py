"""The "auto" adjustment that files of format 1 hold: the likelihood N(θ̂; θ, G(θ)⁻¹)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment.quasi.tables import TabulatedLikelihood
from dwjax.runtime.types import Vector

_KNOTS = np.arange(-2, 3)


class VaryingSandwich(TabulatedLikelihood):
    """The density of the estimate, with G tabulated along its principal axes, narrowest first.

    Attributes:
        spacing: The distance between knots along each axis.
        tables: For each axis and knot, G = U D Uᵀ as U's strict triangle with ½ log D on the
            diagonal. The axes' contributions add.
        normalised: Whether the density keeps its factor |G|^½.
    """

    spacing: np.ndarray
    tables: np.ndarray
    normalised: bool

    def __call__(self, vector: Vector) -> Array:
        point = self.whiten(vector)
        log_scales = jnp.diag(self._table(point))
        z = jnp.exp(log_scales + self._growth(point)) * self._gaps(point)
        return self.peak + jnp.sum(self.normalised * log_scales - z**2 / 2)

    def _gaps(self, point: Array) -> Array:
        """Uᵀ(θ - θ̂). U holds the slopes of a ridge that may curve, and the chord from θ̂ to θ has
        the slope at its middle.
        """
        gap = point - self.estimate
        slopes = jnp.tril(self._table(point - gap / 2), -1)
        return gap + jnp.sum(gap[:, None] * slopes, axis=0)

    def _growth(self, point: Array) -> Array:
        """Where an axis's log scale is still rising at the last knot, it goes on rising."""
        position = point / self.spacing
        own = jnp.einsum("akaa->ak", self.tables)
        slopes = jnp.where(position > 0, own[:, -1] - own[:, -2], own[:, 0] - own[:, 1])
        return jnp.maximum(slopes, 0) * jnp.clip(jnp.abs(position) - _KNOTS[-1], 0, _KNOTS[-1])

    def _table(self, point: Array) -> Array:
        position = jnp.clip(point / self.spacing, _KNOTS[0], _KNOTS[-1])
        hats = jnp.maximum(1 - jnp.abs(position[:, None] - _KNOTS[None]), 0)
        return jnp.sum(hats[:, :, None, None] * self.tables, axis=(0, 1))
