"""The two ways in which sites can lie: as the cells of a lattice, or scattered.

This is all that likelihoods, simulation and prediction know of the difference. Sites are named by
their index, and a metric is a linear map of lags, as `Covariance.metric` gives it. A method that
takes `data` takes those whose places these are, for their mask and their known errors.
"""

import math
from functools import cached_property
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray, Shape, Spacing
from dwjax.data.comovement import drift
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data
from dwjax.data.scales import Roughness, grid_roughness, point_roughness, point_steps
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.space_time import ordered_for
from dwjax.spatial.covariances import LatticeCovariance, SiteCovariance
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.embedding import sampling_embedding
from dwjax.spatial.lag_table import as_cross_table, between, cell_numbers, lag_table
from dwjax.spatial.point_draws import dense_covariance, point_source, require_point_kernel
from dwjax.spatial.source import Source, as_observed
from dwjax.spatial.vecchia.neighbours import (
    NO_CELL,
    lattice_ranking,
    nearest_earlier,
    scattered_ranking,
)
from dwjax.spatial.z_order import ZOrder

_FINEST_BITS = 15  # scattered sites are told apart down to 2⁻¹⁵ of their extent
_PERIOD = 4  # in cells: neighbourhoods on the two finest sublattices repeat with this period
_TEMPLATE_PERIODS = 7  # a template's side, enough to keep its middle neighbourhoods off its edges
_WORTH_A_TEMPLATE = 8  # a lattice must hold this many templates to repay the search on one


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


class Lattice:
    """Every cell of a grid, in flat order."""

    # Sets of sites that are translates of each other have one covariance matrix.
    has_translates = True

    def __init__(self, shape: Shape, spacing: Spacing) -> None:
        self.shape, self.steps, self.size = shape, spacing, math.prod(shape)

    def covariance(self, kernel: Kernel) -> LatticeCovariance:
        """The kernel on these sites."""
        return LatticeCovariance(kernel, self.shape, self.steps)

    def dense_covariance(self, data: Data) -> CellCovariance:
        """What gives Σ of the observed values, in JAX."""
        numbers = cell_numbers(self.shape, len(data.variables))
        return CellCovariance(data.index_grid, numbers[np.ravel(data.mask)])

    def source(self, data: Data, kernel: Kernel) -> tuple[Source, list[str]]:
        """Gaussian values at every site, without their errors, and any reasons to doubt them."""
        embedding = sampling_embedding(kernel, data.index_grid)
        return embedding.source(), embedding.problems()

    def problems_at(self, data: Data, kernel: Kernel) -> list[str]:
        """Reasons to doubt this kernel's covariances here."""
        return truncation_problems(kernel, data.index_grid)

    def first_repeat(self, data: Data) -> tuple[int, int] | None:
        """Two observations at one place and without errors, if there are any."""
        return None

    def lengths(self, data: Data) -> tuple[Spacing, Spacing]:
        """The step and the extent along each axis."""
        return self.steps, data.index_grid.extent

    def roughness(self, residuals: np.ndarray, variance: float, noise: float) -> Roughness:
        """The semivariogram at short lags, from one variable's residuals, with NaN in the gaps.

        `variance` is that of the field, and `noise` the mean variance of any known errors.
        """
        # The errors lift the whole semivariogram, and so also the level that is half way up it.
        return grid_roughness(residuals, self.steps, variance + 2 * noise)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        """A rough velocity, from the residuals of all the variables, stacked and of like scale."""
        return drift(residuals)

    def in_steps(self, sites: np.ndarray) -> np.ndarray:
        """Their coordinates as rows, in units of the typical distance between neighbours."""
        return np.stack(np.unravel_index(sites, self.shape), axis=1)

    def positions(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Their coordinates as rows, where the metric is Euclidean."""
        return (self.in_steps(sites) * np.array(self.steps)) @ metric.T

    def z_order(self, sites: np.ndarray, metric: np.ndarray) -> ZOrder:
        """Nested boxes that are about square under the metric."""
        shortest = np.linalg.norm(metric * np.array(self.steps), axis=0).min()
        return ZOrder.of(self.in_steps(sites), self._doublings(metric), shortest)

    def relative(self, values: np.ndarray) -> np.ndarray:
        """Sets of values, along a last axis, as offsets from the last one's cell.

        Two sets with the same offsets have the same covariance matrix, and can share their work.
        """
        numbers = self._numbers.take(values, mode="wrap")
        return numbers - numbers[..., -1:] + values // self.size * (2 * self._numbers[-1] + 1)

    def coarse_to_fine(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """The sites in an order in which the first ones, however many, are spread evenly."""
        return sites[lattice_ranking(self.in_steps(sites))]

    def earlier(self, order: np.ndarray, metric: np.ndarray, count: int) -> np.ndarray:
        """A row for each of these sites: the nearest ones before it in this order, then itself."""
        neighbours = np.full((len(order), count), NO_CELL, np.int32)
        self._copy_from_template(neighbours, order, metric)
        unknown = np.flatnonzero(neighbours[:, 0] == NO_CELL)
        neighbours[unknown] = nearest_earlier(order, self.positions(order, metric), count, unknown)
        return np.column_stack([neighbours[:, ::-1], order.astype(np.int32)])

    def _copy_from_template(
        self, neighbours: np.ndarray, order: np.ndarray, metric: np.ndarray
    ) -> None:
        """Give cells away from gaps and edges the neighbours that they have on a full lattice.

        Those are found once, in the middle of a small lattice, which saves most of the search.
        """
        period = np.full(len(self.shape), _PERIOD)
        small = Lattice(tuple(_TEMPLATE_PERIODS * period), self.steps)
        if len(order) < _WORTH_A_TEMPLATE * small.size:
            return
        cells = small.coarse_to_fine(np.arange(small.size), metric)
        patterns = small.earlier(cells, metric, neighbours.shape[1])
        patterns = patterns[np.argsort(patterns[:, -1])]
        middle = _TEMPLATE_PERIODS // 2 * period
        cells, ranks = self.in_steps(order), np.full(self.size, len(order), np.int32)
        ranks[order] = np.arange(len(order))
        phases = np.ravel_multi_index(tuple((cells % period).T), period)
        for phase, corner in list(enumerate(np.ndindex(*period)))[1:]:
            pattern = patterns[np.ravel_multi_index(tuple(middle + corner), small.shape)]
            if np.any(pattern == NO_CELL):
                continue
            offsets = small.in_steps(pattern[-2::-1]) - (middle + corner)
            rows = np.flatnonzero(phases == phase)
            inside = (cells[rows] >= -offsets.min(0)) & (cells[rows] < self.shape - offsets.max(0))
            rows = rows[inside.all(axis=1)]
            strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
            around = order[rows, None] + offsets @ strides
            complete = np.all(ranks[around] < rows[:, None], axis=1)
            neighbours[rows[complete]] = around[complete]

    def _doublings(self, metric: np.ndarray) -> np.ndarray:
        """How many times longer each axis's step is than the shortest, as a power of two."""
        lengths = np.linalg.norm(metric * np.array(self.steps), axis=0)
        return np.minimum(np.round(np.log2(lengths / lengths.min())), 20).astype(int)

    @cached_property
    def _numbers(self) -> np.ndarray:
        """A number for each cell, such that the difference of two identifies their lag."""
        doubled = tuple(2 * size for size in self.shape)
        return np.ravel_multi_index(tuple(np.indices(self.shape)), doubled).ravel()


class Scattered:
    """Any sites, with the methods of `Lattice`. The first `num_observed` of them hold the data."""

    has_translates = False

    def __init__(self, sites: Sites, num_observed: int | None = None) -> None:
        self.sites, self.size, self.observed = sites, len(sites.positions), sites[:num_observed]

    @cached_property
    def steps(self) -> Spacing:
        single = len(self.observed.positions) == 1
        return tuple(self.sites.extents()) if single else point_steps(self.observed)

    def covariance(self, kernel: Kernel) -> SiteCovariance:
        return SiteCovariance(kernel, self.sites, self.steps)

    def dense_covariance(self, data: Data) -> PointCovariance:
        return PointCovariance(self.sites[data.mask])

    def source(self, data: Data, kernel: Kernel) -> tuple[Source, list[str]]:
        require_point_kernel(kernel, self.sites.geographic, self.sites.first_repeat(data.errors))
        return point_source(kernel, self, self.sites), []

    def problems_at(self, data: Data, kernel: Kernel) -> list[str]:
        return []

    def first_repeat(self, data: Data) -> tuple[int, int] | None:
        return self.sites[data.mask].first_repeat(data.observed_errors)

    def lengths(self, data: Data) -> tuple[Spacing, Spacing]:
        observed = self.sites[data.mask]
        return point_steps(observed), tuple(observed.extents().tolist())

    def roughness(self, residuals: np.ndarray, variance: float, noise: float) -> Roughness:
        known = ~np.isnan(residuals)
        return point_roughness(self.sites[known], residuals[known], variance + noise)

    def drift(self, residuals: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.sites.extents()) - 1)

    def in_steps(self, sites: np.ndarray) -> np.ndarray:
        return self.positions(sites, np.diag(1 / np.array(self.steps)))

    def positions(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray:
        return self.sites[sites].mapped(metric)

    def z_order(self, sites: np.ndarray, metric: np.ndarray) -> ZOrder:
        positions = self.positions(sites, metric)
        positions = positions - positions.min(axis=0)
        unit = (positions.max() or 1) / (2**_FINEST_BITS - 1)
        # Rounding keeps the boxes the same when the coordinates are given in other units.
        coordinates = np.round(positions / unit + 1e-3).astype(int)
        return ZOrder.of(coordinates, np.zeros(positions.shape[1], int), unit)

    def relative(self, values: np.ndarray) -> np.ndarray:
        return values

    def coarse_to_fine(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray:
        return sites[scattered_ranking(self.positions(sites, metric))]

    def earlier(self, order: np.ndarray, metric: np.ndarray, count: int) -> np.ndarray:
        neighbours = nearest_earlier(order, self.positions(order, metric), count)
        return np.column_stack([neighbours[:, ::-1], order]).astype(np.int32)


Layout: TypeAlias = Lattice | Scattered


def layout_of(data: Data) -> Layout:
    """The places of these data, observed or not."""
    return Lattice(data.shape, data.index_grid.spacing) if data.gridded else Scattered(data.sites())


def gaussian_source(data: Data, kernel: Kernel) -> tuple[Source, list[str]]:
    """Gaussian data in the shape of the values, with any errors, and reasons to doubt them."""
    source, doubts = layout_of(ordered_for(data, kernel)).source(data, kernel)
    return as_observed(source, data), doubts
