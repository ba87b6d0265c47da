"""The exact Gaussian likelihood, by dense linear algebra."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from dwjax.domain.field import as_field
from dwjax.domain.grid import Grid
from dwjax.domain.trend import Trend, remove_trend, trend_basis
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Likelihood, Scoring, Terms, residual_scale
from dwjax.runtime.checks import require_float64
from dwjax.runtime.memory import require_memory
from dwjax.spectral.truncation import truncation_problems

_MOST_CELLS = 10_000
_MATRICES_HELD = 8


class DenseTerms(Terms):
    """The observed cells' indices, and their residuals and trend basis as columns."""

    grid: Grid
    cells: Array
    residuals: Array
    basis: Array

    def covariance(self, kernel: Kernel) -> Array:
        """Σ, gathered from a lag table so that each lag is evaluated once."""
        table = kernel.lag_table(self.grid.shape, self.grid.spacing)
        lags = [index[:, None] - index[None, :] for index in self.cells]
        sign = jnp.where(lags[0] < 0, -1, 1)
        others = (
            sign * lag + size for lag, size in zip(lags[1:], self.grid.shape[1:], strict=True)
        )
        return table[(sign * lags[0], *others)]

    def value(self, kernel: Kernel) -> Array:
        return self._whiten(self.covariance(kernel))[0]

    def scoring(self, space: ParameterSpace, vector: Array) -> Scoring:
        covariance, derivative = jax.linearize(lambda v: self.covariance(space.kernel(v)), vector)
        value, factor, white_basis, white_residuals = self._whiten(covariance)
        whitener = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        whitener -= white_basis @ (white_basis.T @ whitener)
        precision, weights = whitener.T @ whitener, whitener.T @ white_residuals

        def along(direction: Array) -> tuple[Array, Array]:
            change = derivative(direction)
            relative = precision @ change
            return (weights @ change @ weights - jnp.trace(relative)) / 2, relative

        score, relative = jax.lax.map(along, jnp.eye(len(vector)))
        return Scoring(value, score, jnp.einsum("jab,kba->jk", relative, relative) / 2)

    def working_bytes(self) -> int:
        return 8 * _MATRICES_HELD * len(self.residuals) ** 2

    def _whiten(self, covariance: Array) -> tuple[Array, Array, Array, Array]:
        """ℓ, the Cholesky factor, and the whitened trend and residuals from it."""
        factor = jnp.linalg.cholesky(covariance)
        residuals = solve_triangular(factor, self.residuals, lower=True)
        log_determinant = 2 * jnp.log(jnp.diag(factor)).sum()
        basis = self.basis
        if basis.shape[1]:
            basis, triangle = jnp.linalg.qr(solve_triangular(factor, basis, lower=True))
            residuals -= basis @ (basis.T @ residuals)
            log_determinant += jnp.log(jnp.diag(triangle) ** 2).sum()
        constant = (len(residuals) - basis.shape[1]) * math.log(2 * math.pi)
        return -(constant + log_determinant + residuals @ residuals) / 2, factor, basis, residuals


class Gaussian(Likelihood):
    """The exact likelihood, for at most 10,000 observed cells.

    Args:
        field: A `Field`, or an array to make one from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. With a trend
            this is the restricted likelihood, which is that of the residuals.
    """

    terms: DenseTerms

    def __init__(self, field: Any, *, trend: Trend = 0) -> None:
        require_float64()
        self.field = field = as_field(field)
        count, remedy = field.grid.num_observed, "Use DebiasedWhittle, or crop the field."
        if count > _MOST_CELLS:
            raise ValueError(
                f"The grid is too large for the exact likelihood: {count:,} cells are observed, "
                f"and the limit is {_MOST_CELLS:,}. {remedy}"
            )
        require_memory(8 * _MATRICES_HELD * count**2, "The exact likelihood", remedy)
        self.trend, self.taper = trend, "none"
        self.basis = trend_basis(field.grid, trend)
        self.scale = residual_scale(field, self.basis)
        cells = np.nonzero(field.grid.mask)
        self.terms = DenseTerms(
            grid=field.grid,
            cells=jnp.asarray(np.stack(cells), jnp.int32),
            residuals=remove_trend(field.values, field.grid.mask, self.basis)[cells],
            basis=jnp.asarray(self.basis[(slice(None), *cells)].T),
        )

    def undefined_at(self, kernel: Kernel) -> str:
        return (
            f"The covariance matrix of {kernel!r} is not positive definite to rounding error. Add "
            f"a small nugget, as in `+ Nugget({1e-8 * self.scale**2:.0e})`. If the kernel is your "
            "own, check that it is a valid covariance."
        )

    def problems_at(self, kernel: Kernel) -> list[str]:
        return truncation_problems(kernel, self.field.grid)
