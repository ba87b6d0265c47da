"""Polynomials of bounded total degree on an ellipsoid, fitted by least squares.

A tensor grid would spend most of its nodes in the corners of a box, where no posterior goes.
"""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from dwjax.linalg.matrices import power

# The degrees to try for each number of parameters. With more there are too many coefficients.
DEGREES = {1: (4, 8, 12), 2: (4, 6, 8, 12), 3: (4, 6, 8, 10), 4: (4, 6, 8), 5: (4, 6), 6: (4, 5)}
_NODES_PER_COEFFICIENT = 1.5


class Ellipsoid(NamedTuple):
    """The image of the unit ball: `centre + axes @ x`."""

    centre: Any
    axes: Any
    inverse_axes: Any

    @classmethod
    def around(cls, centre: np.ndarray, covariance: np.ndarray, radius: float) -> "Ellipsoid":
        """The points within `radius` standard deviations of `centre`."""
        return cls(centre, radius * power(covariance, 0.5), power(covariance, -0.5) / radius)

    def to_unit(self, vectors: Any) -> Any:
        """Where vectors, along the last axis, lie in the unit ball."""
        return vectors @ self.inverse_axes - (self.centre @ self.inverse_axes)[_new_axes(vectors)]

    def from_unit(self, points: Any) -> Any:
        """The inverse of `to_unit`."""
        return points @ self.axes + self.centre[_new_axes(points)]


def node_count(size: int, degree: int) -> int:
    """How many nodes a fit of this degree in `size` variables uses."""
    return math.ceil(_NODES_PER_COEFFICIENT * math.comb(size + degree, degree)) + 2


@cache
def nodes(size: int, count: int) -> np.ndarray:
    """The start of an even sequence in the unit ball, denser near its surface as Chebyshev nodes
    are. A fit of higher degree reuses the nodes of a lower one.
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


def evaluate(tensor: Array, point: Array) -> Array:
    """The polynomial at one point of the unit ball."""
    powers = jnp.stack([point**exponent for exponent in range(len(tensor))], axis=1)
    for row in powers[::-1]:
        tensor = jnp.sum(tensor * row[_new_axes(tensor)], axis=-1)
    return tensor


@cache
def _exponents(size: int, degree: int) -> np.ndarray:
    exponents = np.array(list(itertools.product(range(degree + 1), repeat=size)))
    return exponents[exponents.sum(1) <= degree]


def _new_axes(array: Any) -> tuple[None, ...]:
    return (None,) * (array.ndim - 1)
