"""The mean of a field: polynomials and covariates, and the projection that removes them."""

import itertools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.runtime.checks import is_concrete, require_count

# None (the mean is known to be zero), a polynomial degree, or an array of covariates.
Trend = Any

_COLLINEAR = 1e-9


def trend_columns(grid: Grid, trend: Trend) -> np.ndarray:
    """The trend's regressors at every cell, observed or not, with shape `(k, *grid.shape)`.

    Covariates have the grid's shape, or that with one more axis, last or first. A constant is
    added to them.
    """
    if trend is None:
        return np.empty((0, *grid.shape))
    if isinstance(trend, numbers.Number | str):
        return _polynomials(grid.shape, require_count("A trend's degree", trend, minimum=0))
    covariates: np.ndarray = np.ma.filled(np.ma.asarray(trend, dtype=float), np.nan)
    if covariates.shape == grid.shape:
        covariates = covariates[None]
    elif covariates.shape[:-1] == grid.shape:
        covariates = np.moveaxis(covariates, -1, 0)
    elif covariates.shape[1:] != grid.shape:
        raise ValueError(
            f"Covariates have shape {covariates.shape}. Give the grid's shape, {grid.shape}, for "
            "one covariate, or add a last axis for several."
        )
    if not np.isfinite(covariates[:, np.asarray(grid.mask)]).all():
        raise ValueError(
            "Covariates are missing or infinite at some observed cells. Fill them in, or mask "
            "those cells."
        )
    return np.concatenate([np.ones((1, *grid.shape)), covariates])


def trend_basis(grid: Grid, trend: Trend) -> Any:
    """An orthonormal basis of the trend over the observed cells, zero elsewhere.

    A column that the earlier ones already span adds nothing to the projection, and is left out.
    """
    columns = trend_columns(grid, trend)
    concrete = is_concrete(grid.mask)
    xp: Any = np if concrete else jnp
    basis: list[Any] = []
    for column in columns:
        vector = xp.where(grid.mask, column, 0.0)
        length = xp.sqrt(xp.sum(vector**2))
        for earlier in 2 * basis:  # the second pass removes the rounding of the first
            vector = vector - earlier * xp.sum(earlier * vector)
        remainder = xp.sqrt(xp.sum(vector**2))
        if not concrete or remainder > _COLLINEAR * length:
            basis.append(vector / remainder)
    return xp.stack(basis) if basis else columns[:0]


@jax.jit
def remove_trend(values: Array, mask: Array, basis: Array) -> Array:
    """`(1 - QQᵀ) x` at observed cells, and zero elsewhere whatever is stored there."""
    values = jnp.where(mask, values, 0.0)
    if len(basis) == 0:
        return values
    return values - jnp.tensordot(jnp.tensordot(basis, values, values.ndim), basis, 1)


def _polynomials(shape: tuple[int, ...], degree: int) -> np.ndarray:
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", sparse=True)
    columns = []
    for order in range(degree + 1):
        for factors in itertools.combinations_with_replacement(axes, order):
            column = np.ones(shape)
            for factor in factors:
                column *= factor
            columns.append(column)
    return np.stack(columns)
