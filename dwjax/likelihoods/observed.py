"""What the built-in likelihoods share: their data's trend and scales, and the checks on them."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.comovement import step_correlations
from dwjax.domain.data import Data, as_data
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.points import Points
from dwjax.domain.scales import Roughness, Scales
from dwjax.domain.trend import (
    JointTrend,
    TrendLike,
    describe_trend,
    in_own_columns,
    remove_trend,
    trend_basis,
    trend_columns,
)
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import CONSTANT, Likelihood, Source
from dwjax.likelihoods.geometry import AtPoints, OnGrid, geometry_of
from dwjax.linalg.point_factor import require_point_kernel
from dwjax.runtime.checks import is_concrete, require_float64
from dwjax.runtime.types import Columns, Scalar, Spacing

_FEWEST_CELLS = 4


class ObservedLikelihood(Likelihood):
    """A likelihood of a `Field`, of `Fields` or of `Points`.

    Attributes:
        basis: An orthonormal basis of the trend.
        spreads: For each variable, the root mean square of its residuals.
        lengths: The step and the extent along each axis.
        repeat: Two observations at one place, if there are any.
    """

    basis: Columns
    spreads: tuple[Scalar, ...]
    lengths: tuple[Spacing, Spacing]
    repeat: tuple[int, int] | None = eqx.field(static=True)

    def _take(self, data: Data | ArrayLike, trend: TrendLike) -> None:
        """Keep the data and the trend, once they have been checked against each other."""
        require_float64()
        self.field = as_data(data)
        self.trend, self.covariate_names = self.geometry.resolve(trend)
        self._require_room()
        cells = self.geometry.cells
        self.basis = trend_basis(cells.grid, self.geometry.on_cells(self.trend))
        self.spreads = _residual_scales(cells, self.basis)
        self.lengths, self.repeat = self.geometry.lengths(), self.geometry.first_repeat()

    @abc.abstractmethod
    def _require_room(self) -> None:
        """Refuse data that are too large, before anything is made from them."""

    @property
    def geometry(self) -> OnGrid | AtPoints:
        """All that depends on whether the data are a field or points."""
        return geometry_of(self.field)

    @property
    def scales(self) -> Scales:
        count = int(np.count_nonzero(~np.isnan(self.field.values)))
        return Scales(*self.lengths, tuple(map(float, self.spreads)), count, len(self.basis))

    def residuals(self) -> np.ndarray:
        """From the least-squares trend, and zero where a value is missing."""
        values = self.field.values
        return np.asarray(remove_trend(values, ~np.isnan(values), self.basis))

    def standardised(self, fill: float = np.nan) -> np.ndarray:
        """The residuals over their spreads, with a first axis over the variables."""
        residuals = self._by_variable(fill)
        return residuals / np.reshape(self.scales.spreads, (-1,) + (1,) * (residuals.ndim - 1))

    def roughness(self) -> list[Roughness]:
        each = zip(self._by_variable(np.nan), self.scales.spreads, strict=True)
        return [self.geometry.roughness(residuals, spread**2) for residuals, spread in each]

    def correlations(self) -> np.ndarray:
        return step_correlations(self.standardised())

    def drift(self) -> np.ndarray:
        return self.geometry.drift(self.standardised())

    def least_nugget(self) -> str:
        """A `Nugget` that lifts a covariance clear of rounding error, as it would be written."""
        variances = ", ".join(f"{1e-8 * spread**2:.0e}" for spread in self.spreads)
        return f"Nugget({variances})" if len(self.spreads) == 1 else f"Nugget(({variances}))"

    def describe(self) -> tuple[str, str]:
        data = repr(self.field).partition("(")[2].removesuffix(")")
        data = data.replace(" ", " points ", 1) if isinstance(self.field, Points) else data
        return data, f"{type(self).__name__}, {describe_trend(self.trend)}, taper {self.taper}"

    def check_kernel(self, kernel: Kernel) -> None:
        super().check_kernel(kernel)
        if isinstance(self.field, Points):
            require_point_kernel(kernel, self.field.geographic, self.repeat)

    def problems_at(self, kernel: Kernel) -> list[str]:
        return self.geometry.problems_at(kernel)

    def trend_estimate(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        cells = self.geometry.cells
        basis = np.asarray(self.basis).reshape(-1, cells.grid.mask.size)
        products = self.geometry.precision_products(kernel, basis)
        covariance = np.linalg.inv(products @ basis.T)
        # The ordinary fit is taken out first, so that a large mean costs no accuracy.
        in_basis = basis @ np.nan_to_num(cells.values).ravel()
        in_basis += covariance @ products @ self.residuals().ravel()
        columns = np.where(
            cells.grid.mask, trend_columns(cells.grid, self.geometry.on_cells(self.trend)), 0
        )
        return in_own_columns(
            basis @ columns.reshape(-1, cells.grid.mask.size).T, in_basis, covariance
        )

    def column_names(self) -> list[str | None]:
        if not (isinstance(self.field, Fields) and isinstance(self.trend, JointTrend)):
            return super().column_names()
        names: list[str | None] = []
        for (name, field), trend, own in zip(
            self.field.items(), self.trend.each, self.trend.names, strict=True
        ):
            named = [f"{name}: {column}" for column in (CONSTANT, *own)]
            names += named if own else [None] * len(trend_columns(field.grid, trend))
        return names

    def gaussian_source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        return self.geometry.source(kernel)

    def _by_variable(self, fill: float) -> np.ndarray:
        residuals = np.where(np.isnan(self.field.values), fill, self.residuals())
        return residuals if isinstance(self.field, Fields) else residuals[None]


def _residual_scales(data: Field | Fields, basis: Columns) -> tuple[Scalar, ...]:
    if isinstance(data, Field):
        return (_residual_scale(data, basis),)
    scales = []
    for index, (name, field) in enumerate(data.items()):
        own = basis[:, index]
        own = own[own.reshape(-1, field.grid.size).any(1)] if is_concrete(own) else own
        try:
            scales.append(_residual_scale(field, own))
        except ValueError as error:
            raise ValueError(f"Variable {name!r}: {error}") from None
    return tuple(scales)


def _residual_scale(field: Field, basis: Columns) -> Scalar:
    """The root mean square of the residuals, after checking that there is something to fit."""
    residuals = remove_trend(field.values, field.grid.mask, basis)
    if not is_concrete(residuals):
        return jnp.sqrt(jnp.sum(residuals**2) / jnp.sum(field.grid.mask))
    count = field.grid.num_observed
    if count < len(basis) + _FEWEST_CELLS:
        raise ValueError(
            f"Too few cells: {count} are observed, and the trend uses up {len(basis)}. At least "
            f"{_FEWEST_CELLS} must be left. Check the mask, or use a simpler trend."
        )
    lowest, highest = np.nanmin(field.values), np.nanmax(field.values)
    scale = float(np.linalg.norm(np.asarray(residuals))) / math.sqrt(count)
    if lowest == highest or scale <= 1e-14 * max(-lowest, highest):
        what = f"all {lowest:g}" if lowest == highest else "equal to their trend"
        raise ValueError(
            f"The data are constant ({what}), so they say nothing about a covariance. Check that "
            "this is the variable you meant."
        )
    return scale
