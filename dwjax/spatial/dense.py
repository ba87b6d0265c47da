"""The exact Gaussian likelihood, by dense linear algebra."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from dwjax._runtime.memory import require_device_memory
from dwjax._runtime.types import AnyArray, Vector
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data
from dwjax.data.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.layouts import CellCovariance, PointCovariance
from dwjax.spatial.likelihood import Expansion, Likelihood, Scoring, Terms

_MOST_CELLS = 10_000  # the time grows with the cube of this, and the memory with its square
_MATRICES_HELD = 8  # about how many of the size of Σ are in memory at once


class DenseTerms(Terms):
    """The covariance matrix Σ of the observed values, their residuals, and the trend's basis.

    `errors` are the sds of any known errors, whose squares add to the diagonal of Σ.
    """

    covariance: CellCovariance | PointCovariance
    residuals: AnyArray
    basis: AnyArray
    errors: AnyArray | None = None

    def value(self, kernel: Kernel) -> Array:
        return self._whiten(self.covariance(kernel))[0]

    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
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
        return Expansion(Scoring(value, score, jnp.einsum("jab,kba->jk", relative, relative) / 2))

    def less(self, mean: AnyArray, mask: AnyArray) -> "DenseTerms":
        observed = jnp.flatnonzero(mask, size=len(self.residuals))
        return replace(self, residuals=self.residuals - jnp.ravel(mean)[observed])

    def working_bytes(self) -> int:
        return 8 * _MATRICES_HELD * len(self.residuals) ** 2

    def _whiten(self, covariance: Array) -> tuple[Array, Array, Array, Array]:
        """ℓ, the Cholesky factor, and the whitened trend and residuals from it."""
        if self.errors is not None:
            covariance += jnp.diag(self.errors**2)
        factor = jnp.linalg.cholesky(covariance)
        # One solve, because two batched ones could run at once: see `_runtime.threads`.
        white = solve_triangular(factor, jnp.column_stack([self.basis, self.residuals]), lower=True)
        basis, residuals = white[:, :-1], white[:, -1]
        log_determinant = 2 * jnp.log(jnp.diag(factor)).sum()
        if basis.shape[1]:
            basis, triangle = jnp.linalg.qr(basis)
            residuals -= basis @ (basis.T @ residuals)
            log_determinant += jnp.log(jnp.diag(triangle) ** 2).sum()
        constant = (len(residuals) - basis.shape[1]) * math.log(2 * math.pi)
        return -(constant + log_determinant + residuals @ residuals) / 2, factor, basis, residuals


class Gaussian(Likelihood):
    """The exact likelihood, for at most 10,000 observed values.

    Args:
        field: A `Field`, `Fields` or `Points`, or an array to make a field from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. With a trend
            this is the restricted likelihood, which is that of the residuals.
    """

    terms: DenseTerms

    def __init__(self, field: Data | ArrayLike, *, trend: TrendLike = 0) -> None:
        self.detrended = detrended = Detrended(field, trend, _require_room)
        self.taper, mask = "none", self.field.mask
        basis = np.asarray(detrended.basis)[:, mask].T
        covariance = detrended.layout.dense_covariance(self.field)
        errors = self.field.observed_errors
        self.terms = DenseTerms(covariance, detrended.residuals()[mask], basis, errors)

    def undefined_at(self, kernel: Kernel) -> str:
        return (
            f"The covariance matrix of {kernel!r} is not positive definite to rounding error. Add "
            f"a small nugget, as in `+ {self.detrended.least_nugget()}`. If the kernel is "
            "your own, check that it is a valid covariance."
        )


def _require_room(grid: Grid, trend: Trend) -> None:
    remedy = "Use DebiasedWhittle or Vecchia, or crop the data."
    require_dense_room(grid.num_observed, "the exact likelihood", remedy)


def require_dense_room(count: int, purpose: str, remedy: str) -> None:
    """Raise if the covariance matrix of this many values is too large to factorise."""
    if count > _MOST_CELLS:
        raise ValueError(
            f"The grid is too large for {purpose}: {count:,} cells are observed, "
            f"and the limit is {_MOST_CELLS:,}. {remedy}"
        )
    require_device_memory(8 * _MATRICES_HELD * count**2, purpose.capitalize(), remedy)
