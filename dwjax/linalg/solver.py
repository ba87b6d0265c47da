"""The universal kriging equations, Σα + Fβ = y and Fᵀα = 0, by conjugate gradients.

A sparse inverse Cholesky factor (Vecchia's) has WΣWᵀ ≈ 1. With P the projection that removes WF,
α = WᵀPz where P WΣWᵀ P z = PWy, so the trend costs no extra solve. Arrays here are flat, with
an entry for every cell of the grid, so that one compiled program serves every mask.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.kernels import lattice
from dwjax.linalg.regression import regress
from dwjax.spectral.embedding import full_size


class Whitener(eqx.Module):
    """W: each observed cell less its prediction from earlier ones, over the sd of that."""

    neighbours: Array
    weights: Array
    scales: Array  # zero at missing cells

    def __call__(self, values: Array) -> Array:
        """W x. Values at missing cells must be finite, and have no effect."""
        nearby = values.at[self.neighbours].get(mode="promise_in_bounds")
        return self.scales * (values - jnp.sum(self.weights * nearby, axis=1))

    def transpose(self, values: Array) -> Array:
        """Wᵀ z, which is zero at missing cells."""
        scaled = self.scales * values
        shares = -self.weights * scaled[:, None]
        return scaled.at[self.neighbours].add(shares, mode="promise_in_bounds")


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


def make_whitener(table: np.ndarray, cells: np.ndarray, earlier: np.ndarray) -> Whitener:
    """The factor for these observed cells, each with its earlier neighbours.

    It is NaN if the covariance is singular to rounding error.
    """
    shape = _grid_shape(table)
    found = regress(table, shape, cells, earlier)

    def on_grid(rows: np.ndarray) -> Array:
        whole = np.zeros((math.prod(shape), *rows.shape[1:]), rows.dtype)
        whole[cells] = rows
        return jnp.asarray(whole)

    scales = np.where(found.variances > 0, found.variances, np.nan) ** -0.5
    return Whitener(on_grid(found.neighbours), on_grid(found.weights), on_grid(scales))


def solve(problem: Problem, whitener: Whitener, basis: Array, max_iterations: Array) -> Solution:
    """The compiled stage. The rows of `basis` are an orthonormal basis of WF."""
    eigenvalues = _eigenvalues(problem.table)

    def project(vector: Array) -> Array:
        return vector - (basis @ vector) @ basis

    def apply(vector: Array) -> tuple[Array, Array, Array]:
        weights = whitener.transpose(project(vector))
        product = _multiply(eigenvalues, weights, _grid_shape(problem.table))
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


@jax.jit
def trend_operators(
    whitener: Whitener, columns: Array, table: Array
) -> tuple[Array, Array, Array, Array]:
    """For trend columns F, as rows: Q and R with WF = QR, then WᵀQ and ΣWᵀQ.

    QᵀW y estimates Rβ without bias, and almost as well as generalised least squares.
    """
    basis, triangle = jnp.linalg.qr(jax.lax.map(whitener, columns).T)
    estimators = jax.lax.map(whitener.transpose, basis.T)
    eigenvalues, shape = _eigenvalues(table), _grid_shape(table)
    products = jax.lax.map(lambda row: _multiply(eigenvalues, row, shape), estimators)
    return basis.T, triangle, estimators, products


@jax.jit
def smoothed_spectrum(table: Array) -> Array:
    """The expected periodogram of a full grid, up to a constant factor, flat."""
    shape = _grid_shape(table)
    overlaps = [
        1 - np.abs(lag) / n for lag, n in zip(lattice.table_lags(shape), shape, strict=True)
    ]
    weights = lattice.mesh(list(map(jnp.asarray, overlaps))).prod(axis=-1)
    return lattice.lag_transform(lattice.halve_first_row(table * weights), shape).ravel()


def _grid_shape(table: Any) -> tuple[int, ...]:
    return (len(table), *(size // 2 for size in table.shape[1:]))


def _eigenvalues(table: Array) -> Array:
    """The half spectrum of a circulant that holds Σ. Products are exact whatever its signs."""
    shape = _grid_shape(table)
    size = full_size(shape)
    margins = [(m // 2 - n,) * 2 for m, n in zip(size[1:], shape[1:], strict=True)]
    padded = jnp.pad(lattice.halve_first_row(table), [(0, 0), *margins])
    return 2 * lattice.rfftn(jnp.fft.ifftshift(padded, range(1, table.ndim)), size).real


def _multiply(eigenvalues: Array, vector: Array, shape: tuple[int, ...]) -> Array:
    size = full_size(shape)
    spectrum = eigenvalues * lattice.rfftn(vector.reshape(shape), size)
    return lattice.crop(lattice.irfftn(spectrum, size), shape).ravel()
