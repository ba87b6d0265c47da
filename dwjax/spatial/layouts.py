"""The two ways in which sites can lie: as the cells of a lattice, or scattered.

This is all that prediction and Vecchia's factor know of the difference. Sites are named by their
index, and a metric is a linear map of lags, as `Covariance.metric` gives it.
"""

import math
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dwjax._runtime.types import Shape, Spacing
from dwjax.data.kinds import Data
from dwjax.data.scales import point_steps
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.spatial.covariances import LatticeCovariance, SiteCovariance
from dwjax.spatial.vecchia.neighbours import (
    NO_CELL,
    lattice_ranking,
    nearest_earlier,
    scattered_ranking,
)

# Nested boxes over a set of places, from one sort of their Z-order (Morton) codes.
#
# A code interleaves the bits of a place's integer coordinates. Dropping its last bits names a box
# that holds the place, and the places in any box are consecutive once the codes are sorted. A box
# at level ℓ is 2^ℓ units wide along every axis.


class ZOrder(NamedTuple):
    """Nested boxes.

    Attributes:
        codes: One for each place.
        shifts: For each level, the number of bits to drop from a code to name its box.
        unit: The width of a box at level 0.
    """

    codes: np.ndarray
    shifts: np.ndarray
    unit: float

    @classmethod
    def of(cls, coordinates: np.ndarray, first_levels: np.ndarray, unit: float) -> "ZOrder":
        """From non-negative integer coordinates, as rows.

        One step along an axis is as long as a box at that axis's entry of `first_levels`.
        """
        tables = [np.zeros(largest + 1, np.int64) for largest in coordinates.max(axis=0)]
        bits = [(len(table) - 1).bit_length() for table in tables]
        shifts = [0]
        for level in range(int(np.max(first_levels + bits))):
            used = shifts[-1]
            for table, bit, count in zip(tables, level - first_levels, bits, strict=True):
                if 0 <= bit < count:
                    table |= (np.arange(len(table)) >> bit & 1) << used
                    used += 1
            shifts.append(used)
        codes = sum(table[along] for table, along in zip(tables, coordinates.T, strict=True))
        return cls(np.asarray(codes), np.array(shifts), unit)

    def of_rows(self, rows: np.ndarray) -> "ZOrder":
        """The same boxes over some of the places."""
        return self._replace(codes=self.codes[rows])

    @property
    def top(self) -> int:
        """The level at which one box holds every place."""
        return len(self.shifts) - 1

    def leading_levels(self) -> np.ndarray:
        """The highest level at which each place comes first in its box.

        The places at or above a level are spread evenly, one to a box. On a full lattice they are
        the sublattice with that spacing.
        """
        order = np.argsort(self.codes, kind="stable")
        codes, levels = self.codes[order], np.empty(len(order), int)
        levels[order[1:]] = np.maximum(self._shared_level(codes[1:], codes[:-1]) - 1, 0)
        levels[order[:1]] = self.top
        return levels

    def level_holding(self, others: np.ndarray, count: int) -> np.ndarray:
        """The lowest level at which each place's box holds `count` of the codes in `others`."""
        if len(others) < count:
            return np.full(len(self.codes), self.top + 1)
        others = np.sort(others)
        # A box is a run of codes, so its members are among those next to the place in the order.
        nearest, lowest = np.searchsorted(others, self.codes), np.full(len(self.codes), self.top)
        for before in np.unique(np.linspace(0, count, 9).astype(int)):
            start = np.clip(nearest - before, 0, len(others) - count)
            ends = (self._shared_level(self.codes, others[i]) for i in (start, start + count - 1))
            lowest = np.minimum(lowest, np.maximum(*ends))
        return lowest

    def _shared_level(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The lowest level at which two codes are in one box."""
        return np.searchsorted(1 << self.shifts, first ^ second, side="right")


# The two ways in which sites can lie: as the cells of a lattice, or scattered.

_FINEST_BITS = 15  # scattered sites are told apart down to 2⁻¹⁵ of their extent
# Neighbourhoods on the two finest sublattices repeat with this period, in cells.
_PERIOD, _TEMPLATE_PERIODS, _WORTH_A_TEMPLATE = 4, 7, 8


class Lattice:
    """Every cell of a grid, in flat order."""

    def __init__(self, shape: Shape, spacing: Spacing) -> None:
        self.shape, self.steps, self.size = shape, spacing, math.prod(shape)

    def covariance(self, kernel: Kernel) -> LatticeCovariance:
        """The kernel on these sites."""
        return LatticeCovariance(kernel, self.shape, self.steps)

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
        found = np.full((len(order), count), NO_CELL, np.int32)
        self._copy_from_template(found, order, metric)
        unknown = np.flatnonzero(found[:, 0] == NO_CELL)
        found[unknown] = nearest_earlier(order, self.positions(order, metric), count, unknown)
        return np.column_stack([found[:, ::-1], order.astype(np.int32)])

    def _copy_from_template(self, found: np.ndarray, order: np.ndarray, metric: np.ndarray) -> None:
        """Give cells away from gaps and edges the neighbours that they have on a full lattice.

        Those are found once, in the middle of a small lattice, which saves most of the search.
        """
        period = np.full(len(self.shape), _PERIOD)
        small = Lattice(tuple(_TEMPLATE_PERIODS * period), self.steps)
        if len(order) < _WORTH_A_TEMPLATE * small.size:
            return
        cells = small.coarse_to_fine(np.arange(small.size), metric)
        patterns = small.earlier(cells, metric, found.shape[1])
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
            found[rows[complete]] = around[complete]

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
    """Any sites. The first `num_observed` of them hold the data."""

    def __init__(self, sites: Sites, num_observed: int | None = None) -> None:
        self.sites, self.size, self.observed = sites, len(sites.positions), sites[:num_observed]

    @cached_property
    def steps(self) -> Spacing:
        single = len(self.observed.positions) == 1
        return tuple(self.sites.extents()) if single else point_steps(self.observed)

    def covariance(self, kernel: Kernel) -> SiteCovariance:
        return SiteCovariance(kernel, self.sites, self.steps)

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

    def coarse_to_fine(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray:
        return sites[scattered_ranking(self.positions(sites, metric))]

    def earlier(self, order: np.ndarray, metric: np.ndarray, count: int) -> np.ndarray:
        found = nearest_earlier(order, self.positions(order, metric), count)
        return np.column_stack([found[:, ::-1], order]).astype(np.int32)


Layout: TypeAlias = Lattice | Scattered


def layout_of(data: Data) -> Layout:
    """The places of these data, observed or not."""
    return Lattice(data.shape, data.index_grid.spacing) if data.gridded else Scattered(data.sites())
