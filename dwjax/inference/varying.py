"""The default adjustment: the likelihood N(θ̂; θ, G(θ)⁻¹), in which G varies with θ.

It is the density of the estimate, read as a function of the truth. G is measured at knots along the
principal axes of G(θ̂), with the same random numbers at each, and interpolated.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.inference.fit import Fit, climb
from dwjax.inference.matrices import inverse, is_positive_definite, principal_axes
from dwjax.inference.start import Search, length_unit
from dwjax.likelihoods.base import Scoring

# G⁻¹ at each of some unconstrained vectors, all from the same random numbers.
CovarianceAt = Callable[[list[np.ndarray]], list[np.ndarray]]

_KNOTS = np.arange(-2, 3)
_KNOT_SPACING = 2.0  # standard deviations
# On the unconstrained scale, where G changes appreciably over a distance of about 1.
_WIDEST_SPACING, _NEGLIGIBLE_SPACING, _LINEAR_SPACING = 0.8, 0.01, 0.15
_VAGUE_SD = 1.0
_LONGEST_CORRECTION = 3.0
_SHORTEST_ANCHOR, _SMOOTHEST_ANCHOR = 0.3, 10.0  # a range in cells, and ν


class VaryingSandwich(eqx.Module):
    """The log likelihood, as a function of the unconstrained vector.

    Attributes:
        anchor: The unconstrained vector around which G is tabulated.
        linear: Which parameters are variances. Their estimates are normal on the linear scale, and
            remain so at zero, where on the log scale they run to -∞.
        whitener: Takes offsets from the anchor to standard deviations along the principal axes.
        estimate: θ̂, in those whitened coordinates.
        spacing: The distance between knots along each axis.
        tables: For each axis and knot, G = U D Uᵀ as U's strict triangle with ½ log D on the
            diagonal. The axes' contributions add, and are constant beyond the last knots.
        normalised: Whether the density keeps its factor |G|^½. That factor vanishes along a plateau
            of ℓ, so it is left out when the estimate lies on one.
        peak: Added, to make the value at the estimate that of ℓ.
    """

    anchor: np.ndarray
    linear: np.ndarray
    whitener: np.ndarray
    estimate: np.ndarray
    spacing: np.ndarray
    tables: np.ndarray
    normalised: bool
    peak: float

    def __call__(self, vector: Array) -> Array:
        point = self._point(vector)
        log_scales = jnp.diag(self._table(point))
        z = jnp.exp(log_scales + self._growth(point)) * self._gaps(point)
        return self.peak + jnp.sum(self.normalised * log_scales - z**2 / 2)

    def off_ridge(self, vector: Array) -> Array:
        """How far from the likelihood's ridge, in standard deviations of the tightest axis."""
        return self._gaps(self._point(vector))[0]

    def _point(self, vector: Array) -> Array:
        offsets = vector - self.anchor
        linear = jnp.expm1(jnp.where(self.linear, offsets, 0))
        return jnp.sum(self.whitener * jnp.where(self.linear, linear, offsets)[None], axis=1)

    def _gaps(self, point: Array) -> Array:
        """Uᵀ(θ - θ̂). U holds the slopes of a ridge that may curve, and the chord from θ̂ to θ has
        the slope at its middle.
        """
        gap = point - self.estimate
        slopes = jnp.tril(self._table(point - gap / 2), -1)
        return gap + jnp.sum(gap[:, None] * slopes, axis=0)

    def _growth(self, point: Array) -> Array:
        """Where an axis's log scale is still rising at the last knot, it goes on rising.

        Held constant, a vague estimate would leave room for values that the data rule out.
        """
        position = point / self.spacing
        own = jnp.einsum("akaa->ak", self.tables)
        slopes = jnp.where(position > 0, own[:, -1] - own[:, -2], own[:, 0] - own[:, 1])
        return jnp.maximum(slopes, 0) * jnp.clip(jnp.abs(position) - _KNOTS[-1], 0, _KNOTS[-1])

    def _table(self, point: Array) -> Array:
        position = jnp.clip(point / self.spacing, _KNOTS[0], _KNOTS[-1])
        hats = jnp.maximum(1 - jnp.abs(position[:, None] - _KNOTS[None]), 0)
        return jnp.sum(hats[:, :, None, None] * self.tables, axis=(0, 1))


def steadier_anchor(fit: Fit, covariance: np.ndarray) -> np.ndarray | None:
    """A better place to measure G than an estimate that has drifted far along a plateau of ℓ.

    Where a range is far beyond the grid or far below a cell, or ν is huge, the estimate's value
    means nothing. The constrained maximum at the plateau's edge, and the score there, say the same
    more steadily.
    """
    grid, (start, lower, upper) = fit.likelihood.field.grid, map(np.copy, fit.search)
    for index, parameter in enumerate(fit.space.parameters):
        vague = not covariance[index, index] < _VAGUE_SD**2 or parameter.name in fit.at_boundary
        if not vague or (parameter.lower, parameter.upper) != (0, np.inf):
            continue
        if parameter.role == "length":
            edges = np.array([_SHORTEST_ANCHOR * min(grid.spacing), max(grid.extent)])
            lower[index], upper[index] = np.log(edges / length_unit(parameter, fit.space))
        elif parameter.role == "smoothness":
            upper[index] = np.log(_SMOOTHEST_ANCHOR)
    if np.all((lower <= fit.vector) & (fit.vector <= upper)):
        return None
    search = Search(np.clip(start, lower, upper), lower, upper)
    optimum = jax.device_get(climb(fit.likelihood.terms, fit.space, search))
    return optimum.vector if optimum.converged else None


def tabulate_sandwich(
    fit: Fit, anchor: np.ndarray, scoring: Scoring, covariance: np.ndarray, measure: CovarianceAt
) -> tuple[VaryingSandwich, list[str]]:
    """Tabulate G around an anchor where G⁻¹ is `covariance`; and any reasons to doubt the table."""
    size = len(anchor)
    linear = np.array([p.role == "variance" and p.lower == 0 for p in fit.space.parameters])
    # A variance near zero is measured in its own standard deviations, so that sizes compare.
    units = np.where(linear, np.maximum(np.sqrt(np.diag(covariance)), 1), 1)
    variances, axes = principal_axes(covariance / np.outer(units, units))  # the tightest first
    sds = np.sqrt(np.maximum(variances, 1e-16 * variances[-1]))
    whitener, unwhitener = (axes / sds).T / units, units[:, None] * axes * sds
    spacing = np.minimum(_KNOT_SPACING, _WIDEST_SPACING / sds)

    def vector_at(axis: int, knot: int) -> np.ndarray:
        offsets = unwhitener[:, axis] * spacing[axis] * knot
        offsets = np.where(linear, np.log(np.maximum(1 + offsets, 1e-3)), offsets)
        return np.clip(anchor + offsets, fit.search.lower, fit.search.upper)

    def table_of(vector: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        stretched = whitener * np.exp(linear * (vector - anchor))
        whitened = stretched @ covariance @ stretched.T
        if not is_positive_definite(whitened):
            return np.full((size, size), np.nan)
        root = np.linalg.cholesky(inverse(whitened))
        return np.tril(root / np.diag(root), -1) + np.diag(np.log(np.diag(root)))

    wanted = [(a, knot) for a in range(size) for knot in _knots_for(spacing[a] * sds[a])]
    vectors = [anchor, *(vector_at(*place) for place in wanted)]
    measured = (
        list(map(table_of, vectors, measure(vectors))) if wanted else [np.zeros((size, size))]
    )
    known: list[dict[int, Any]] = [{0: np.zeros((size, size))} for _ in range(size)]
    for (axis, knot), table in zip(wanted, measured[1:], strict=True):
        if np.isfinite(table - measured[0]).all():
            known[axis][knot] = table - measured[0]

    sandwich = VaryingSandwich(
        anchor=anchor,
        linear=linear,
        whitener=whitener,
        estimate=whitener @ _last_step(scoring, units),
        spacing=spacing,
        tables=np.stack([_filled(tables) for tables in known]),
        normalised=np.array_equal(anchor, fit.vector),
        peak=fit.log_likelihood,
    )
    missed = len(wanted) + size - sum(map(len, known))
    problem = (
        f"G could not be measured at {missed} of {len(wanted)} points around the estimate, and is "
        "held constant towards them. A small nugget, or one parameter fewer, usually mends this."
    )
    return sandwich, [problem] if missed else []


def _last_step(scoring: Scoring, units: np.ndarray) -> np.ndarray:
    """The scoring step from the anchor: zero at a maximum, but past a boundary that stopped it."""
    information = np.asarray(scoring.information)
    if not is_positive_definite(information):
        return np.zeros(len(units))
    step = inverse(information) @ np.asarray(scoring.score)
    return step / max(1, np.abs(step / units).max() / _LONGEST_CORRECTION)


def _knots_for(spacing: float) -> tuple[int, ...]:
    """Over a short distance G is constant, or else as good as linear."""
    if spacing < _NEGLIGIBLE_SPACING:
        return ()
    return (-2, 2) if spacing < _LINEAR_SPACING else (-2, -1, 1, 2)


def _filled(known: dict[int, np.ndarray]) -> np.ndarray:
    knots = sorted(known)
    weights = np.array([np.interp(_KNOTS, knots, row) for row in np.eye(len(knots))])
    return np.einsum("kn,kij->nij", weights, np.stack([known[knot] for knot in knots]))
