"""The universal kriging equations, Σα + Fβ = y and Fᵀα = 0, by conjugate gradients.

With W a `Whitener` and P the projection that removes WF, α = WᵀPz where P WΣWᵀ P z = PWy, so the
trend costs no extra solve. Arrays are flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dwjax.linalg.circulant import flat_product
from dwjax.linalg.lag_table import CrossTable
from dwjax.linalg.whitener import Whitener
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, Scalar

SINGULAR = (
    "The covariance of the observed cells is singular to rounding error, or the kernel is not "
    "positive definite. A very smooth kernel needs a nugget: add a Nugget of 1e-6 of the variance "
    "or more."
)


class Preconditioner(NamedTuple):
    """W, and an orthonormal basis of WF as rows."""

    whitener: Whitener
    basis: AnyArray


class Problem(NamedTuple):
    """One right-hand side, the cross table of its Σ, and the relative residual to stop at."""

    values: Array
    table: Array
    tolerance: Scalar


class Solution(NamedTuple):
    """α, Σα at every cell, and how the solve went. `residual` is recomputed from α."""

    weights: Array
    product: Array
    iterations: Array
    residual: Array
    converged: Array


def solve(problem: Problem, preconditioner: Preconditioner, max_iterations: Scalar) -> Solution:
    """Iterate until the tolerance is met. A tolerance of 1 asks for nothing."""
    whitener, basis = preconditioner
    times_covariance = flat_product(problem.table)

    def project(vector: Array) -> Array:
        return vector - (basis @ vector) @ basis

    def apply(vector: Array) -> tuple[Array, Array, Array]:
        weights = whitener.transpose(project(vector))
        product = times_covariance(weights)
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
    whitener: Whitener, columns: AnyArray, table: CrossTable
) -> tuple[Array, Array, Array, Array]:
    """For trend columns F, as rows: Q and R with WF = QR, then WᵀQ and ΣWᵀQ.

    QᵀW y estimates Rβ without bias, and almost as well as generalised least squares.
    """
    basis, triangle = jnp.linalg.qr(jax.lax.map(whitener, columns).T)
    estimators = jax.lax.map(whitener.transpose, basis.T)
    products = jax.lax.map(flat_product(table), estimators)
    return basis.T, triangle, estimators, products
