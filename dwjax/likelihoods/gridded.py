"""What the likelihoods of a field on a grid share: its trend, its scales and the checks on it."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.field import Field, as_field
from dwjax.domain.scales import Roughness, Scales, grid_roughness
from dwjax.domain.trend import (
    TrendLike,
    describe_trend,
    in_own_columns,
    remove_trend,
    trend_basis,
    trend_columns,
)
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Likelihood, Source
from dwjax.linalg.lag_table import lag_table
from dwjax.linalg.least_squares import precision_products
from dwjax.runtime.checks import is_concrete, require_float64
from dwjax.runtime.types import Columns, Scalar
from dwjax.spectral.embedding import sampling_embedding
from dwjax.spectral.truncation import truncation_problems

_FEWEST_CELLS = 4


class GridLikelihood(Likelihood):
    """A likelihood of a `Field`.

    Attributes:
        basis: An orthonormal basis of the trend.
        scale: The root mean square of the residuals.
    """

    basis: Columns
    scale: Scalar

    def _take(self, field: Field | ArrayLike, trend: TrendLike) -> None:
        """Keep the data and the trend, once they have been checked against each other."""
        require_float64()
        self.field = as_field(field)
        self.trend, self.covariate_names = resolve_trend(self.field, trend)
        self._require_room()
        self.basis = trend_basis(self.field.grid, self.trend)
        self.scale = _residual_scale(self.field, self.basis)

    @abc.abstractmethod
    def _require_room(self) -> None:
        """Refuse data that are too large, before anything is made from them."""

    @property
    def scales(self) -> Scales:
        grid = self.field.grid
        return Scales(
            grid.spacing, grid.extent, float(self.scale), grid.num_observed, len(self.basis)
        )

    def roughness(self) -> Roughness:
        grid = self.field.grid
        residuals = np.where(
            grid.mask, remove_trend(self.field.values, grid.mask, self.basis), np.nan
        )
        return grid_roughness(residuals, grid.spacing, float(self.scale) ** 2)

    def describe(self) -> tuple[str, str]:
        data = repr(self.field.grid).removeprefix("Grid(").removesuffix(")")
        return data, f"{type(self).__name__}, {describe_trend(self.trend)}, taper {self.taper}"

    def problems_at(self, kernel: Kernel) -> list[str]:
        return truncation_problems(kernel, self.field.grid)

    def trend_estimate(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        grid = self.field.grid
        basis = np.asarray(self.basis).reshape(-1, grid.size)
        products = precision_products(lag_table(kernel, grid.shape, grid.spacing), grid.mask, basis)
        values = np.nan_to_num(self.field.values).ravel()
        ordinary = basis @ values  # taken out first, so that a large mean costs no accuracy
        covariance = np.linalg.inv(products @ basis.T)
        in_basis = ordinary + covariance @ products @ (values - ordinary @ basis)
        columns = np.where(grid.mask, trend_columns(grid, self.trend), 0).reshape(-1, grid.size)
        return in_own_columns(basis @ columns.T, in_basis, covariance)

    def gaussian_source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        chosen = sampling_embedding(kernel, self.field.grid)
        return chosen.embedding, chosen.problems()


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
