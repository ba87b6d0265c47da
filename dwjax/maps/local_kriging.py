"""Kriging of a map whose kernel changes from place to place.

Each group of the sweep is regressed on its neighbours with a kernel of its own, which the moments
around it choose from a dictionary. The groups' kernels need not agree with one another: the sweep
is a product of conditional distributions, and so is a valid joint distribution in any case.

A group's kernel has a fine and a coarse part, each with its own anisotropy. The fine part's
amplitude also changes from cell to cell, so that a value in a rough spot counts for less.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from dwjax.maps.kernel_dictionary import (
    BLOCK,
    RANGES,
    STRETCHES,
    Choices,
    Dictionary,
    StencilMoments,
    block_moments,
    correlations,
    window_moments,
)
from dwjax.maps.kriging import Kriging, Neighbours
from dwjax.maps.map_kriging import MapKriging, as_map
from dwjax.maps.roughness import local_steps
from dwjax.maps.sweep import Regression, Swept, regress, sweep_through
from dwjax.maps.sweep_plan import SweepPlan
from dwjax.maps.task import Task
from dwjax.spatial.layouts import Lattice

# Three windows choose a group's profile, the shape of its fine part and that of its coarse part.
# Each has an sd in cells, a weight in cells for the whole map's moments, and the stretches it uses.
# A wider or a more pooled window is less noisy, and slower to follow a change.
_FOR_PROFILE = (10.0, 40.0, STRETCHES > 0)
_FOR_FINE = (6.0, 15.0, STRETCHES <= 2)
_FOR_COARSE = (14.0, 100.0, STRETCHES > 2)
_FINE = slice(0, 3)  # of the `RANGES`
_COARSE = slice(3, len(RANGES))
_LEAST_NUGGET = 1e-9  # of the variance, which keeps kriging clear of rounding error
_FEWEST_STENCILS = 500  # cells that must have a whole stencil, for the data to count as a map
_BLOCKS_TESTED = 1024  # for the gain of local kernels, which bounds what that test costs


def local_gain(task: Task) -> float | None:
    """How much better local kernels predict than a single one, in log likelihood per cell.

    Each block is predicted with the kernel that the blocks around it choose. On a stationary field
    that choice is only noisier than the whole map's, so there is no gain. It is `None` unless
    the task suits `MapKriging`.
    """
    is_a_map = isinstance(task.layout, Lattice) and len(task.layout.shape) == 2
    if not is_a_map or task.variables.any() or task.errors is not None:
        return None
    blocks = block_moments(as_map(task, task.residuals()))
    if blocks.counts[..., 0].sum() < _FEWEST_STENCILS or not blocks.products.any():
        return None
    filled = np.argwhere(blocks.counts[..., 0])
    tested = tuple(np.random.default_rng(0).permutation(filled)[:_BLOCKS_TESTED].T)
    inside = StencilMoments(*(each[tested] for each in blocks))
    windows = window_moments(blocks, *_FOR_PROFILE[:2])
    around = StencilMoments(
        *(each[tested] - part for each, part in zip(windows, inside, strict=True))
    )
    whole = StencilMoments(*(each.sum(axis=0, keepdims=True) for each in inside))
    dictionary = _dictionary_for(((1.0, 0.0), (0.0, 1.0)))
    saved = dictionary.loss(whole, whole) - dictionary.loss(around, inside)
    return saved / float(whole.counts.sum())


@lru_cache(maxsize=4)
def _dictionary_for(metric: tuple[tuple[float, ...], ...]) -> Dictionary:
    """A scene's tiles mostly share one, which takes a good part of a small tile's time."""
    return Dictionary(np.array(metric))


class LocalKriging(MapKriging):
    """The stationary covariance gives only the trend and the overall anisotropy."""

    @classmethod
    def around(cls, stationary: Kriging) -> "LocalKriging":
        """With the same task, trend and neighbours."""
        local = cls(stationary.task, stationary.covariance, stationary.neighbours)
        local.trend = stationary.trend
        return local

    @cached_property
    def _dictionary(self) -> Dictionary:
        metric = self.neighbours.typical.metric() * np.array(self.task.layout.steps)
        rounded = np.round(metric / np.sqrt(np.linalg.det(metric)), 3)
        return _dictionary_for(tuple(map(tuple, rounded.tolist())))

    def _sweep(
        self,
        task: Task,
        neighbours: Neighbours,
        generators: Sequence[np.random.Generator],
        latent: bool,
    ) -> Swept:
        """The kernels are chosen from this task's values alone, so a fold's stay hidden."""
        plan, values = neighbours.plan, as_map(task, self._residuals(task))
        amplitudes, kernels = local_steps(values), self._kernels(plan, values)

        def regressions() -> Iterator[Regression]:
            for group, kernel in zip(plan.groups, kernels, strict=True):
                cells = np.unravel_index(plan.values_of(group), values.shape)
                matrix = _matrix(cells, amplitudes[cells], *kernel)
                yield regress(matrix, group, self.covariance.kernel)

        return sweep_through(plan, regressions(), self._data(task), generators)

    def _kernels(self, plan: SweepPlan, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each group, the variances of its kernel's parts and the metrics of the two scales."""
        blocks, ends = block_moments(values), [0, *(group.stop for group in plan.groups)]
        rows, columns = blocks.counts.shape[:2]
        down, across = np.unravel_index(plan.targets, values.shape)
        # A group's moments are the mean of those in its targets' blocks.
        sizes, places = np.diff(ends), down // BLOCK * columns + across // BLOCK
        entries = np.repeat(1 / sizes, sizes), places, ends
        averaging = sparse.csr_array(entries, (len(sizes), rows * columns))
        averaging.sum_duplicates()

        def choices(width: float, pooled_cells: float, used: np.ndarray) -> Choices:
            products, counts = window_moments(blocks, width, pooled_cells)
            products = averaging @ (products * used[:, None]).reshape(rows * columns, -1)
            counts = averaging @ (counts * used).reshape(rows * columns, -1)
            return self._dictionary.choose(
                StencilMoments(products.reshape(*counts.shape, -1), counts)
            )

        profile, fine, coarse = (choices(*each) for each in (_FOR_PROFILE, _FOR_FINE, _FOR_COARSE))
        return zip(profile.variances, fine.metrics, coarse.metrics, strict=True)


def _matrix(
    cells: tuple[np.ndarray, ...],
    amplitudes: np.ndarray,
    variances: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
) -> np.ndarray:
    """The covariance matrix of the values in these cells, noise included.

    `variances` are as in `Choices`, and `fine` and `coarse` are the metrics of the two parts.
    """
    rows, columns = cells
    height, width = np.ptp(rows), np.ptp(columns)
    if (height + 1) * (2 * width + 1) < len(rows) ** 2:
        # There are fewer lags than pairs of cells, so the kernel is tabulated. Opposite lags have
        # the same covariance, so half of them are enough.
        down, across = np.arange(height + 1)[:, None], np.arange(-width, width + 1)
        numbers = rows * len(across) + columns
        pairs = np.abs(numbers[:, None] - numbers)
    else:
        down, across, pairs = rows[:, None] - rows, columns[:, None] - columns, None

    def part(metric: np.ndarray, which: slice) -> np.ndarray:
        one_down, one_across = metric[0] + 1j * metric[1]  # as points of the complex plane
        distances = np.abs(one_down * down + one_across * across)
        table = variances[which] @ correlations(distances.ravel(), RANGES[which])
        if pairs is None:
            return table.reshape(distances.shape)
        # `pairs` counts from the lag of zero, which is in the middle of the table's first row.
        return table[width:].take(pairs, mode="clip")

    relative = amplitudes / np.sqrt(amplitudes @ amplitudes / len(amplitudes))
    matrix = part(fine, _FINE)
    np.einsum("ii->i", matrix)[:] += variances[-1]
    matrix *= relative
    matrix *= relative[:, None]
    matrix += part(coarse, _COARSE)
    np.einsum("ii->i", matrix)[:] += _LEAST_NUGGET * variances.sum()
    return matrix.T  # it is symmetric, and LAPACK reads columns
