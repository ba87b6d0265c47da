"""The mean of a field: polynomials and covariates, and the projection that removes them."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, cast

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete, require_count
from dwjax._runtime.tracing import array_module
from dwjax._runtime.types import AnyArray, Cells, Columns, Shape
from dwjax.data.grid import Grid, JointGrid

# None (the mean is known to be zero), a polynomial degree, or an array of covariates.
Trend: TypeAlias = "int | AnyArray | JointTrend | None"
# The same as a user may write it, before `resolve_trend` has matched any covariates to the cells.
TrendLike: TypeAlias = "Trend | HasValues | Sequence[TrendLike] | Mapping[str, TrendLike]"

_COLLINEAR = 1e-9  # a column with less than this share of its length left is taken to add nothing


class HasValues(Protocol):
    """A `Field` or an xarray object."""

    @property
    def values(self) -> object: ...


class JointTrend(eqx.Module):
    """A trend for each of several variables, and the names of each one's covariates."""

    each: tuple[Trend, ...]
    names: tuple[tuple[str, ...], ...] = eqx.field(static=True)


class ResolvedTrend(NamedTuple):
    """None, a polynomial degree, or covariates along a last axis with a name for each.

    For several variables, one of those for each of them, with all the covariates' names.
    """

    trend: int | np.ndarray | JointTrend | None
    names: tuple[str, ...]


class TrendBasis(NamedTuple):
    """A trend's columns, made orthonormal over the observed cells and extended to the others.

    Attributes:
        columns: The basis.
        leftovers: A column that is collinear with earlier ones over the observed cells is left out
            of the basis. This holds its residual from them, relative to its length. Where that is
            not zero, the data do not determine the trend.
    """

    columns: Columns
    leftovers: list[Cells]


def for_each_variable(trend: TrendLike, count: int) -> list:
    """A trend for each variable. A list of degrees gives one each, and any other serves for all."""
    if isinstance(trend, JointTrend):
        return list(trend.each)
    are_degrees = isinstance(trend, list | tuple) and all(
        isinstance(item, numbers.Integral | None) for item in trend
    )
    return list(trend) if are_degrees and len(trend) == count else [trend] * count  # type: ignore[arg-type]


def trend_columns(grid: Grid, trend: Trend) -> np.ndarray:
    """The trend's regressors at every cell, observed or not, with shape `(k, *grid.shape)`.

    Covariates have the grid's shape, or that with one more axis, last or first. A constant is
    added to them. With several variables, a column is zero for all of them but its own.
    """
    if isinstance(grid, JointGrid):
        each = list(map(trend_columns, grid.each, for_each_variable(trend, len(grid.mask))))
        owners = np.repeat(np.arange(len(each)), list(map(len, each)))
        columns = np.zeros((len(owners), *grid.mask.shape))
        columns[np.arange(len(owners)), owners] = np.concatenate(each)
        return columns
    if trend is None:
        return np.empty((0, *grid.shape))
    if isinstance(trend, Mapping | JointTrend):
        raise TypeError("Here a trend is None, a degree or an array, or a list of degrees.")
    if isinstance(trend, numbers.Number | str):
        return _polynomials(grid.shape, require_count("A trend's degree", trend, minimum=0))
    covariates = stacked_covariates(cast(AnyArray, trend), grid.shape)
    if is_concrete((grid, covariates)) and not np.isfinite(covariates[:, grid.mask]).all():
        raise ValueError(
            "Covariates are missing or infinite at some observed cells. Fill them in, or mask "
            "those cells."
        )
    return array_module(covariates).concatenate([np.ones((1, *grid.shape)), covariates])


def stacked_covariates(covariates: AnyArray, shape: Shape) -> AnyArray:
    """An array of covariates for a grid of this shape, with a first axis over them."""
    xp = array_module(covariates)
    if xp is np:
        covariates = np.ma.filled(np.ma.asarray(covariates, dtype=float), np.nan)
    covariates = xp.asarray(covariates, float)
    if covariates.shape == shape:
        return covariates[None]
    if covariates.shape[:-1] == shape:
        return xp.moveaxis(covariates, -1, 0)
    if covariates.shape[1:] != shape:
        raise ValueError(
            f"Covariates have shape {covariates.shape}. Give the grid's shape, {shape}, for one "
            "covariate, or add a last axis for several."
        )
    return covariates


def trend_basis(grid: Grid, trend: Trend) -> Columns:
    """Q: an orthonormal basis of the trend over the observed cells, zero elsewhere."""
    columns = extended_basis(grid, trend).columns
    return (
        columns.__array_namespace__().where(grid.mask[None], columns, 0.0)
        if len(columns)
        else columns
    )


def extended_basis(grid: Grid, trend: Trend) -> TrendBasis:
    """Gram-Schmidt on whole columns, in the inner product of the observed cells."""
    xp = array_module(grid.mask, trend)

    def inner(first: Cells, second: Cells) -> Array:
        return xp.sum(xp.where(grid.mask, first * second, 0.0))

    basis: list[Cells] = []
    leftovers = []
    with np.errstate(invalid="ignore", over="ignore"):  # covariates may be anything in the gaps
        for column in trend_columns(grid, trend):
            length = xp.sqrt(inner(column, column))
            for earlier in 2 * basis:  # the second pass removes the rounding of the first
                column = column - earlier * inner(earlier, column)
            remainder = xp.sqrt(inner(column, column))
            if xp is not np:  # no column can be left out, so a collinear one becomes zeros
                basis.append(column / xp.where(remainder <= _COLLINEAR * length, np.inf, remainder))
            elif remainder > _COLLINEAR * length:
                basis.append(column / remainder)
            else:
                leftovers.append(column / (length or max(np.nanmax(np.abs(column)), 1e-300)))
    return TrendBasis(xp.stack(basis) if basis else np.empty((0, *grid.mask.shape)), leftovers)


def in_own_columns(
    triangle: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Convert coefficients of the basis Q, and their covariance, to those of the columns F = QR.

    `triangle` is R. A column that is collinear with others has no unique coefficient, and gets NaN.
    """
    lengths = np.maximum(np.linalg.norm(triangle, axis=0), 1e-300)
    inverse = np.linalg.pinv(triangle / lengths)
    determined = np.isclose(np.diag(inverse @ (triangle / lengths)), 1, rtol=0, atol=1e-6)
    inverse = np.where(determined[:, None], inverse / lengths[:, None], np.nan)
    return inverse @ coefficients, inverse @ covariance @ inverse.T


def describe_trend(trend: Trend) -> str:
    """The trend in a few words, for a summary."""
    if isinstance(trend, JointTrend):
        each = list(map(describe_trend, trend.each))
        return each[0] if len(set(each)) == 1 else " and ".join(each)
    if trend is None:
        return "zero mean"
    if not isinstance(trend, numbers.Integral):
        return "trend from covariates"
    return "unknown mean" if trend == 0 else f"trend of degree {trend}"


def remove_trend(
    values: Cells, mask: Cells, basis: Columns, estimators: Columns | None = None
) -> Cells:
    """The residuals (1 - QBᵀ) x at observed cells, and zero at the others whatever they hold.

    Q is `basis`. B is `estimators`, which give its coefficients; by default B = Q, least squares.
    """
    xp = array_module(values, mask, basis)
    values = xp.where(mask, values, 0.0)
    if len(basis) == 0:
        return values
    coefficients = xp.tensordot(basis if estimators is None else estimators, values, values.ndim)
    return values - xp.tensordot(coefficients, basis, 1)


def _polynomials(shape: Shape, degree: int) -> np.ndarray:
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", sparse=True)
    columns = []
    for order in range(degree + 1):
        for factors in itertools.combinations_with_replacement(axes, order):
            column = np.ones(shape)
            for factor in factors:
                column *= factor
            columns.append(column)
    return np.stack(columns)
