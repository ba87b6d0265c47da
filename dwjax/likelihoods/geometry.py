"""What differs between a field, several of them and scattered points, behind one interface."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from dwjax.domain.comovement import drift
from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.data import Data
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields, resolve_trends
from dwjax.domain.grid import Grid
from dwjax.domain.labels.base import Labels
from dwjax.domain.points import Points
from dwjax.domain.scales import Roughness, grid_roughness, point_roughness, point_steps
from dwjax.domain.sites import Sites
from dwjax.domain.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel
from dwjax.kernels.space_time import ordered_for
from dwjax.likelihoods.source import Source
from dwjax.linalg.conditionals import patterns_of
from dwjax.linalg.lag_table import as_cross_table, between, cell_numbers, cross_table, lag_table
from dwjax.linalg.least_squares import precision_products
from dwjax.linalg.point_factor import (
    dense_covariance,
    point_factor,
    point_source,
    round_neighbourhoods,
)
from dwjax.runtime.types import AnyArray, Spacing
from dwjax.spectral.embedding import sampling_embedding
from dwjax.spectral.truncation import truncation_problems

_NEIGHBOURS = 30  # for generalised least squares


class CellCovariance(eqx.Module):
    """Σ of the observed cells, gathered from a lag table so that each lag is evaluated once."""

    grid: Grid
    numbers: AnyArray

    def __call__(self, kernel: Kernel) -> Array:
        table = lag_table(kernel, self.grid.shape, self.grid.spacing)
        return between(
            as_cross_table(table, self.grid.ndim), self.numbers[:, None], self.numbers[None]
        )


class PointCovariance(eqx.Module):
    """Σ of the observed points."""

    sites: Sites

    def __call__(self, kernel: Kernel) -> Array:
        return dense_covariance(kernel, self.sites)


class OnGrid(NamedTuple):
    """A field, or several."""

    field: Field | Fields

    @property
    def cells(self) -> Field | Fields:
        """The values as a field, for all that concerns the trend."""
        return self.field

    def resolve(self, trend: TrendLike) -> ResolvedTrend:
        """A trend as the user wrote it, matched to the data."""
        return resolve_trends(self.field, trend)

    def on_cells(self, trend: Trend) -> Trend:
        """A resolved trend, as it applies to `cells`."""
        return trend

    def sites(self) -> Sites:
        """Where the observed values are."""
        return self.field.sites()[self.field.mask.ravel()]

    def lengths(self) -> tuple[Spacing, Spacing]:
        """The step and the extent along each axis."""
        return self.field.grid.spacing, self.field.grid.extent

    def roughness(self, residuals: np.ndarray, variance: float) -> Roughness:
        """From one variable's residuals, which are NaN in the gaps."""
        return grid_roughness(residuals, self.field.grid.spacing, variance)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        """From those of all the variables, stacked and of like scale."""
        return drift(residuals)

    def first_repeat(self) -> tuple[int, int] | None:
        """Two observations at one place, if there are any."""
        return None

    def covariance(self) -> CellCovariance:
        """What gives the dense Σ."""
        grid = self.field.grid
        return CellCovariance(grid, cell_numbers(grid.shape, len(grid.each))[np.ravel(grid.mask)])

    def precision_products(self, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
        """Σ⁻¹ c for flat columns over `cells`."""
        grid = self.field.grid
        return precision_products(cross_table(kernel, grid.shape, grid.spacing), grid.mask, columns)

    def source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        """Gaussian data in the shape of `cells`, and reasons to doubt them."""
        chosen = sampling_embedding(kernel, self.field.grid)
        return chosen.source(), chosen.problems()

    def problems_at(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt this kernel's covariances here."""
        return truncation_problems(kernel, self.field.grid)

    def with_values(self, values: np.ndarray) -> Field | Fields:
        """Other data at the same places, with the same gaps."""
        return self.field.with_values(values)


class AtPoints(NamedTuple):
    """Scattered points, with the methods of `OnGrid`."""

    points: Points

    @property
    def cells(self) -> Field:
        return Field(self.points.values, labels=Labels.of_a_bare_array(1))

    def resolve(self, trend: TrendLike) -> ResolvedTrend:
        return self.points.resolve_trend(trend)

    def on_cells(self, trend: Trend) -> Trend:
        return self.points.trend_on_index_grid(trend)

    def sites(self) -> Sites:
        return self.points.sites()[self.points.mask]

    def lengths(self) -> tuple[Spacing, Spacing]:
        return point_steps(self.sites()), tuple(self.sites().extents().tolist())

    def roughness(self, residuals: np.ndarray, variance: float) -> Roughness:
        return point_roughness(self.sites(), residuals[self.points.mask], variance)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.sites().extents()) - 1)

    def first_repeat(self) -> tuple[int, int] | None:
        return self.sites().first_repeat()

    def covariance(self) -> PointCovariance:
        return PointCovariance(self.sites())

    def precision_products(self, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
        sites, mask = self.sites(), self.points.mask
        patterns = patterns_of(round_neighbourhoods(sites, kernel)[0], _NEIGHBOURS)
        factor, products = point_factor(kernel, sites, patterns), np.zeros_like(columns)
        products[:, mask] = [factor.transpose(white) for white in factor(columns[:, mask])]
        return products

    def source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        return point_source(kernel, ordered_for(self.points, kernel).sites()), []

    def problems_at(self, kernel: Kernel) -> list[str]:
        return []

    def with_values(self, values: np.ndarray) -> Points:
        return self.points.with_values(np.where(self.points.mask, values, np.nan))


def geometry_of(data: Data) -> OnGrid | AtPoints:
    """The one place that asks which kind of data these are."""
    return AtPoints(data) if isinstance(data, Points) else OnGrid(data)
