"""What differs between a field, several of them and scattered points, behind one interface."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray, Spacing
from dwjax.data.comovement import drift
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data
from dwjax.data.points import Points
from dwjax.data.scales import Roughness, grid_roughness, point_roughness, point_steps
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.space_time import ordered_for
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.embedding import sampling_embedding
from dwjax.spatial.lag_table import as_cross_table, between, cell_numbers, lag_table
from dwjax.spatial.point_draws import dense_covariance, point_source
from dwjax.spatial.source import Source, with_errors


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

    def lengths(self) -> tuple[Spacing, Spacing]:
        """The step and the extent along each axis."""
        return self.field.grid.spacing, self.field.grid.extent

    def roughness(self, residuals: np.ndarray, variance: float, noise: float) -> Roughness:
        """From one variable's residuals, which are NaN in the gaps.

        `variance` is that of the field, and `noise` the mean variance of any known errors.
        """
        # The errors lift the whole semivariogram, and so also the level that is half way up it.
        return grid_roughness(residuals, self.field.grid.spacing, variance + 2 * noise)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        """From those of all the variables, stacked and of like scale."""
        return drift(residuals)

    def first_repeat(self) -> tuple[int, int] | None:
        """Two observations at one place and without errors, if there are any."""
        return None

    def covariance(self) -> CellCovariance:
        """What gives the dense Σ."""
        grid = self.field.grid
        return CellCovariance(grid, cell_numbers(grid.shape, len(grid.each))[np.ravel(grid.mask)])

    def source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        """Gaussian data in the shape of the values, with any errors, and reasons to doubt them."""
        chosen = sampling_embedding(kernel, self.field.grid)
        return with_errors(chosen.source(), self.field.errors), chosen.problems()

    def problems_at(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt this kernel's covariances here."""
        return truncation_problems(kernel, self.field.grid)


class AtPoints(NamedTuple):
    """Scattered points, with the methods of `OnGrid`."""

    points: Points

    def sites(self) -> Sites:
        return self.points.sites()[self.points.mask]

    def lengths(self) -> tuple[Spacing, Spacing]:
        return point_steps(self.sites()), tuple(self.sites().extents().tolist())

    def roughness(self, residuals: np.ndarray, variance: float, noise: float) -> Roughness:
        known = ~np.isnan(residuals)
        return point_roughness(self.points.sites()[known], residuals[known], variance + noise)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.sites().extents()) - 1)

    def first_repeat(self) -> tuple[int, int] | None:
        return self.sites().first_repeat(self.points.observed_errors)

    def covariance(self) -> PointCovariance:
        return PointCovariance(self.sites())

    def source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        sites, errors = ordered_for(self.points, kernel).sites(), self.points.errors
        return with_errors(point_source(kernel, sites, errors), errors), []

    def problems_at(self, kernel: Kernel) -> list[str]:
        return []


def geometry_of(data: Data) -> OnGrid | AtPoints:
    """The one place that asks which kind of data these are."""
    return AtPoints(data) if isinstance(data, Points) else OnGrid(data)
