"""Polynomials of bounded total degree on an ellipsoid, fitted by least squares.

A tensor grid would spend most of its nodes in the corners of a box, where no posterior goes.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from dwjax._runtime.types import AnyArray, Matrix, Vector
from dwjax.spatial.matrices import power

# The degrees to try for each number of parameters. With more there are too many coefficients.
DEGREES = {1: (4, 8, 12), 2: (4, 6, 8, 12), 3: (4, 6, 8, 10), 4: (4, 6, 8), 5: (4, 6), 6: (4, 5)}
_NODES_PER_COEFFICIENT = 1.5  # more would steady the fit, and each costs an evaluation of ℓ
FRESH_POINTS = 12  # left out of the fit, to measure its error
# The next degree is assumed to be at most this many times more accurate. The search ends early if
# even that would not reach the tolerance.
_BEST_GAIN = 50


class Ellipsoid(NamedTuple):
    """The image of the unit ball: `centre + axes @ x`."""

    centre: Vector
    axes: Matrix
    inverse_axes: Matrix

    @classmethod
    def around(cls, centre: Vector, covariance: np.ndarray, radius: float) -> "Ellipsoid":
        """The points within `radius` standard deviations of `centre`."""
        return cls(centre, radius * power(covariance, 0.5), power(covariance, -0.5) / radius)

    def to_unit(self, vectors: AnyArray) -> AnyArray:
        """Where vectors, along the last axis, lie in the unit ball."""
        return vectors @ self.inverse_axes - (self.centre @ self.inverse_axes)[_new_axes(vectors)]

    def from_unit(self, points: AnyArray) -> AnyArray:
        """The inverse of `to_unit`."""
        return points @ self.axes + self.centre[_new_axes(points)]


class Approximation(NamedTuple):
    """A polynomial for a function less its `peak`, and the largest error found in it."""

    degree: int
    coefficients: np.ndarray
    peak: float
    error: float


def lowest_degree(
    values_at: Callable[[AnyArray], np.ndarray],
    region: Ellipsoid,
    tolerance: float,
    trusted_drop: float = math.inf,
    most_nodes: float = math.inf,
) -> Approximation | None:
    """Raise the degree until the error is within tolerance, or else return the best fit found.

    The error is measured at the nodes and at held-out points. Where both the function and the fit
    are more than `trusted_drop` below the peak it is ignored, since no posterior goes there. The
    result is `None` if no degree can be tried.
    """
    size, values, best = len(region.centre), np.empty(0), None
    degrees = DEGREES.get(size, ())
    for remaining, degree in zip(reversed(range(len(degrees))), degrees, strict=True):
        if (count := node_count(size, degree)) > most_nodes:
            break
        points = nodes(size, count + FRESH_POINTS + 2 * size)
        values = np.append(values, values_at(region.from_unit(points[len(values) :])))
        if not np.isfinite(values).any():
            return None
        peak = float(np.nanmax(values))
        drops = np.nan_to_num(peak - values, nan=1e30, posinf=1e30)
        weights = 1 / (1 + (drops[:count] / (2 * trusted_drop)) ** 4)
        design = monomials(points, degree)
        solution = np.linalg.lstsq(design[:count] * weights[:, None], -drops[:count] * weights)[0]
        fitted = -design @ solution
        matters = np.minimum(drops, fitted) < trusted_drop
        error = np.abs(fitted - drops)[matters].max() if matters[count:].any() else np.inf
        if best is None or error < best.error:
            best = Approximation(degree, solution, peak, float(error))
        if not tolerance < error <= tolerance * _BEST_GAIN**remaining:
            break
    return best


def node_count(size: int, degree: int) -> int:
    """How many nodes a fit of this degree in `size` variables uses."""
    return math.ceil(_NODES_PER_COEFFICIENT * math.comb(size + degree, degree)) + 2


@cache
def nodes(size: int, count: int) -> np.ndarray:
    """The first points of a low-discrepancy sequence in the unit ball.

    Like Chebyshev nodes, they are denser near the surface. A higher degree extends the sequence,
    and so reuses the evaluations of a lower one.
    """
    # Roberts' sequence: multiples of the powers of the root of x^(d + 1) = x + 1.
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 2))
    cube = (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, size + 2)) % 1
    directions = ndtri(cube[:, 1:])
    radii = np.sin(np.pi / 2 * cube[:, :1] ** (2 / (size + 1)))
    return radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The design matrix: one row for each point, one column for each coefficient."""
    return np.prod(points[:, None, :] ** _exponents(points.shape[1], degree), axis=-1)


def as_tensor(coefficients: np.ndarray, size: int, degree: int) -> np.ndarray:
    """Coefficients along the last axis, laid out for `evaluate` in one shape for every degree."""
    tensor = np.zeros((*coefficients.shape[:-1], *(DEGREES[size][-1] + 1,) * size))
    tensor[(..., *_exponents(size, degree).T)] = coefficients
    return tensor


def evaluate(tensor: AnyArray, point: AnyArray) -> Array:
    """The polynomial at one point of the unit ball."""
    powers = jnp.stack([point**exponent for exponent in range(len(tensor))], axis=1)
    for row in powers[::-1]:
        tensor = jnp.sum(tensor * row[_new_axes(tensor)], axis=-1)
    return jnp.asarray(tensor)


@cache
def _exponents(size: int, degree: int) -> np.ndarray:
    exponents = np.array(list(itertools.product(range(degree + 1), repeat=size)))
    return exponents[exponents.sum(1) <= degree]


def _new_axes(array: AnyArray) -> tuple[None, ...]:
    return (None,) * (array.ndim - 1)
