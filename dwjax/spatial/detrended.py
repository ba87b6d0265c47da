"""The data of a likelihood, with their trend, their scales, and the checks on them."""

import math
import numbers
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_float64
from dwjax._runtime.tracing import array_module, plain
from dwjax._runtime.types import Columns, Scalar, Spacing
from dwjax.data.comovement import step_correlations
from dwjax.data.errors import informative, weighted_residuals
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data, as_data
from dwjax.data.scales import Roughness, Scales
from dwjax.data.trend import (
    JointTrend,
    ResolvedTrend,
    Trend,
    TrendLike,
    in_own_columns,
    remove_trend,
    trend_basis,
    trend_columns,
)
from dwjax.kernels.base import Kernel
from dwjax.kernels.variables import require_variables
from dwjax.spatial.layouts import Layout, gaussian_source, layout_of
from dwjax.spatial.point_draws import require_point_kernel
from dwjax.spatial.solver import precision_products
from dwjax.spatial.source import Source

_CONSTANT = "(constant)"
_FEWEST_CELLS = 4  # that must be left after the trend, for a variance to be estimated at all
_CONSTANT_DATA = 1e-14  # residuals this small beside the values are rounding error
_ROUGH_ERRORS = 2  # starting values ignore values whose errors are this many times the field's sd


class Detrended(eqx.Module):
    """A `Field`, `Fields` or `Points`, and all that is known of them before any kernel is chosen.

    Attributes:
        field: The data, as given.
        degree: That of the trend, if it is a polynomial. It is static, and so outlasts `jit`.
        regressors: The trend, if it is anything else.
        covariate_names: One for each covariate, if the trend has any.
        basis: An orthonormal basis of the trend.
        spreads: For each variable, the root mean square of its residuals, less any known errors.
        lengths: The step and the extent along each axis.
        repeat: Two observations at one place, if there are any.
    """

    field: Data
    degree: int | None = eqx.field(static=True)
    regressors: np.ndarray | JointTrend | None
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    basis: Columns
    spreads: tuple[Scalar, ...]
    lengths: tuple[Spacing, Spacing]
    repeat: tuple[int, int] | None = eqx.field(static=True)

    def __init__(
        self,
        data: Data | ArrayLike,
        trend: TrendLike,
        require_room: Callable[[Grid, Trend], None] | None = None,
    ) -> None:
        """Check the data and the trend against each other.

        `require_room` may refuse data that are too large, before any large array is made.
        """
        require_float64()
        self.field = data = as_data(data)
        resolved, self.covariate_names = data.resolve_trend(trend)
        is_polynomial = isinstance(resolved, numbers.Integral)
        self.degree = cast(int, resolved) if is_polynomial else None
        self.regressors = None if is_polynomial else cast(np.ndarray | JointTrend | None, resolved)
        if require_room is not None:
            require_room(data.index_grid, self.trend)
        self.basis = trend_basis(data.index_grid, data.trend_on_index_grid(self.trend))
        self.spreads = _residual_scales(data, self.basis)
        layout = self.layout
        self.lengths, self.repeat = layout.lengths(data), layout.first_repeat(data)

    @property
    def trend(self) -> int | np.ndarray | JointTrend | None:
        """The model for the mean."""
        return self.regressors if self.degree is None else self.degree

    @property
    def layout(self) -> Layout:
        """All that depends on whether the data are a field or points."""
        return layout_of(self.field)

    @property
    def named_trend(self) -> ResolvedTrend:
        """The trend with its covariates' names, to pass to another likelihood of the same data."""
        return ResolvedTrend(self.trend, self.covariate_names)

    @property
    def scales(self) -> Scales:
        """The sizes that default priors and the bounds of a search follow."""
        steps, extents, spreads = jax.tree.map(plain, (*self.lengths, self.spreads))
        return Scales(steps, extents, spreads, plain(self._observed.sum()), len(self.basis))

    def residuals(self) -> np.ndarray:
        """The residuals from the least-squares trend, with zero where a value is missing."""
        return cast(np.ndarray, remove_trend(self.field.values, self._observed, self.basis))

    def standardised(self, fill: float = np.nan) -> np.ndarray:
        """The residuals with mean square 1, and with a first axis over the variables."""
        residuals = self._by_variable(0.0)
        xp, cells = array_module(residuals), tuple(range(1, residuals.ndim))
        observed = self._observed.reshape(residuals.shape)
        squares = (residuals**2).sum(cells, keepdims=True) / observed.sum(cells, keepdims=True)
        return xp.where(observed, residuals / xp.sqrt(squares), fill)

    def roughness(self) -> list[Roughness]:
        """For each variable, its semivariogram at short lags, which gives starting values."""
        each = []
        for index, residuals in enumerate(self._by_variable(np.nan)):
            data, spread, noise = self.field.variables[index], self.scales.spreads[index], 0.0
            if data.errors is not None:
                residuals[data.mask] = _weighted(data, _basis_of(self.field, self.basis, index))[0]
                kept = informative(np.where(data.mask, data.errors, np.nan), spread, _ROUGH_ERRORS)
                residuals[~kept], noise = np.nan, float(np.mean(data.errors[kept] ** 2))
            each.append(self.layout.roughness(residuals, spread**2, noise).less(noise, spread**2))
        return each

    def correlations(self) -> np.ndarray:
        """A rough correlation matrix of the variables, as a starting value."""
        return step_correlations(self.standardised())

    def drift(self) -> np.ndarray:
        """A rough velocity as a starting value, in cells per time step. Axis 0 is time."""
        return self.layout.drift(self.standardised())

    def least_nugget(self) -> str:
        """The code for a `Nugget` just large enough to exceed rounding error, for a message."""
        variances = ", ".join(f"{1e-8 * spread**2:.0e}" for spread in self.spreads)
        return f"Nugget({variances})" if len(self.spreads) == 1 else f"Nugget(({variances}))"

    def check_kernel(self, kernel: Kernel) -> None:
        """Raise if the kernel is for other variables or axes, or is not valid at these places."""
        require_variables(kernel, len(self.field.variables), self.field.num_axes)
        if not self.field.gridded:  # the layout would need the coordinates, which may be traced
            require_point_kernel(kernel, self.field.geographic, self.repeat)

    def trend_estimate(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """The generalised least-squares coefficients of the trend's columns, and their covariance.

        Those that the data cannot tell apart are NaN.
        """
        data = self.field
        basis = np.asarray(self.basis).reshape(-1, data.mask.size)
        products = precision_products(data, kernel, basis)
        covariance = np.linalg.inv(products @ basis.T)
        # The ordinary fit is taken out first, so that a large mean costs no accuracy.
        in_basis = basis @ np.nan_to_num(data.values).ravel()
        in_basis += covariance @ products @ self.residuals().ravel()
        return self.in_own_columns(in_basis, covariance)

    def in_own_columns(
        self, coefficients: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the trend's columns, from coefficients of `basis` and their covariance."""
        data = self.field
        columns = trend_columns(data.index_grid, data.trend_on_index_grid(self.trend))
        basis, columns = (
            np.reshape(each, (-1, data.mask.size))
            for each in (self.basis, np.where(data.mask, columns, 0))
        )
        return in_own_columns(basis @ columns.T, coefficients, covariance)

    def column_names(self) -> list[str | None]:
        """For each column of the trend, the name under which to report it, if any."""
        if not (isinstance(self.field, Fields) and isinstance(self.trend, JointTrend)):
            return [_CONSTANT, *self.covariate_names]
        names: list[str | None] = []
        for (name, field), trend, covariates in zip(
            self.field.items(), self.trend.each, self.trend.names, strict=True
        ):
            named = [f"{name}: {column}" for column in (_CONSTANT, *covariates)]
            names += named if covariates else [None] * len(trend_columns(field.grid, trend))
        return names

    def gaussian_source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        """A source of Gaussian data at the same places, and any reasons to doubt its draws."""
        return gaussian_source(self.field, kernel)

    @property
    def _observed(self) -> np.ndarray:
        return ~array_module(self.field.values).isnan(self.field.values)

    def _by_variable(self, fill: float) -> np.ndarray:
        residuals = self.residuals()
        residuals = array_module(residuals).where(self._observed, residuals, fill)
        return residuals.reshape(-1, *self.field.shape)


def _residual_scales(data: Data, basis: Columns) -> tuple[Scalar, ...]:
    if len(data.variables) == 1:
        return (_residual_scale(data, basis),)
    scales = []
    for index, field in enumerate(data.variables):
        try:
            scales.append(_residual_scale(field, _basis_of(data, basis, index)))
        except ValueError as error:
            raise ValueError(*data.about_variable(index, [str(error)])) from None
    return tuple(scales)


def _basis_of(data: Data, basis: Columns, index: int) -> Columns:
    """The columns of the trend's basis that belong to one variable."""
    if len(data.variables) == 1:
        return basis
    columns = basis[:, index]
    if not is_concrete(columns):
        return columns
    return columns[columns.reshape(-1, math.prod(data.shape)).any(1)]


def _residual_scale(field: Data, basis: Columns) -> Scalar:
    """The root mean square of the residuals, after checking that there is something to fit.

    If there is not, this raises, or for traced values gives NaN.
    """
    residuals = remove_trend(field.values, field.mask, basis)
    if not is_concrete(residuals):
        rms = jnp.sqrt(jnp.sum(residuals**2) / jnp.sum(field.mask))
        return jnp.where(rms > _CONSTANT_DATA * jnp.nanmax(jnp.abs(field.values)), rms, jnp.nan)
    count = field.index_grid.num_observed
    if count < len(basis) + _FEWEST_CELLS:
        raise ValueError(
            f"Too few {field.place_word}s: {count} are observed, and the trend uses up "
            f"{len(basis)}. At least {_FEWEST_CELLS} must be left. Use a simpler trend, or check "
            "what was read as missing."
        )
    lowest, highest = np.nanmin(field.values), np.nanmax(field.values)
    scale = float(np.linalg.norm(np.asarray(residuals))) / math.sqrt(count)
    if lowest == highest or scale <= _CONSTANT_DATA * max(-lowest, highest):
        what = f"all {lowest:g}" if lowest == highest else "equal to their trend"
        raise ValueError(
            f"The data are constant ({what}), so they say nothing about a covariance. Check that "
            "this is the variable you meant."
        )
    return (
        scale
        if field.errors is None or not is_concrete(field.errors)
        else _weighted(field, basis)[1]
    )


def _weighted(field: Data, basis: Columns) -> tuple[np.ndarray, float]:
    """`weighted_residuals` of one variable that has errors."""
    mask = np.asarray(field.mask)
    values, errors = np.asarray(field.values)[mask], np.asarray(field.errors)[mask]
    return weighted_residuals(values, np.asarray(basis)[:, mask].T, errors)
