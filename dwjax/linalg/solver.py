"""The universal kriging equations, Σα + Fβ = y and Fᵀα = 0, by conjugate gradients.

With W a `Whitener` and P the projection that removes WF, α = WᵀPz where P WΣWᵀ P z = PWy, so the
trend costs no extra solve. Arrays are flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.circulant import Circulant, periodic_spectrum
from dwjax.linalg.fourier import mesh
from dwjax.linalg.lag_table import LagTable, grid_shape, table_lags
from dwjax.linalg.whitener import Whitener
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray


class Problem(NamedTuple):
    """One right-hand side, the lag table of its Σ, and the relative residual to stop at."""

    values: Array
    table: Array
    tolerance: Array


class Solution(NamedTuple):
    """α, Σα at every cell, and how the solve went. `residual` is recomputed from α."""

    weights: Array
    product: Array
    iterations: Array
    residual: Array
    converged: Array


def solve(problem: Problem, whitener: Whitener, basis: Array, max_iterations: Array) -> Solution:
    """The compiled stage. The rows of `basis` are an orthonormal basis of WF."""
    covariance = Circulant.holding(problem.table)

    def project(vector: Array) -> Array:
        return vector - (basis @ vector) @ basis

    def apply(vector: Array) -> tuple[Array, Array, Array]:
        weights = whitener.transpose(project(vector))
        product = _flat_product(covariance, weights)
        return project(whitener(product)), weights, product

    # The second pass removes the rounding of the first, which matters under a large mean.
    target = project(project(whitener(problem.values)))
    initial = target @ target
    goal = problem.tolerance**2 * initial

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, squared, count = state
        return (squared > goal) & (count < max_iterations)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, squared, count = state
        image = apply(direction)[0]
        curvature = direction @ image
        # Without curvature Σ is no covariance, and NaN ends the loop unconverged.
        length = jnp.where(curvature > 0, squared / curvature, jnp.nan)
        residual = residual - length * image
        new = residual @ residual
        turned = residual + new / squared * direction
        return solution + length * direction, residual, turned, new, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(target), target, target, initial, jnp.zeros((), int))
    solution, _, _, squared, count = jax.lax.while_loop(unfinished, step, start)
    image, weights, product = apply(solution)
    residual = jnp.linalg.norm(target - image) / jnp.sqrt(jnp.where(initial == 0, 1, initial))
    return Solution(weights, product, count, residual, squared <= goal)


@stage()
def trend_operators(
    whitener: Whitener, columns: AnyArray, table: LagTable
) -> tuple[Array, Array, Array, Array]:
    """For trend columns F, as rows: Q and R with WF = QR, then WᵀQ and ΣWᵀQ.

    QᵀW y estimates Rβ without bias, and almost as well as generalised least squares.
    """
    basis, triangle = jnp.linalg.qr(jax.lax.map(whitener, columns).T)
    estimators = jax.lax.map(whitener.transpose, basis.T)
    covariance = Circulant.holding(table)
    products = jax.lax.map(lambda row: _flat_product(covariance, row), estimators)
    return basis.T, triangle, estimators, products


@stage()
def smoothed_spectrum(table: LagTable) -> Array:
    """The expected periodogram of a full grid, up to a constant factor, flat."""
    shape = grid_shape(table)
    overlaps = [1 - np.abs(lag) / n for lag, n in zip(table_lags(shape), shape, strict=True)]
    weights = mesh(list(map(jnp.asarray, overlaps))).prod(axis=-1)
    return periodic_spectrum(weights * table, shape).ravel()


def _flat_product(covariance: Circulant, vector: Array) -> Array:
    return (covariance @ vector.reshape(covariance.shape)).ravel()
