"""Exact kriging, as a cheap local predictor plus a correction that takes one solve.

The local predictor L is linear and unbiased under the trend, and the variance of its error is known
exactly. Exact kriging is L y plus the error that L makes on the field Σα. Split this way, an
unfinished solve spoils only the small correction, and only the correction's variance has to be
found by simulation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dwjax.linalg.cell_neighbours import CellNeighbours
from dwjax.linalg.least_squares import solve_each
from dwjax.linalg.regression import regress
from dwjax.linalg.solver import SINGULAR, Preconditioner, Solution, trend_operators
from dwjax.linalg.whitener import Whitener, make_whitener

_ROUGH_TOLERANCE = 1e-4


class Layout(NamedTuple):
    """Which cells are to be predicted, and from which. Kernels of like anisotropy can share one.

    Attributes:
        size: The number of cells in the grid, times the number of variables.
        order: The observed cells, from coarse to fine.
        earlier: For each of them, its nearest predecessors.
        targets: The flat indices of the cells to predict.
        around: For each of them, observed cells near and far.
    """

    size: int
    order: np.ndarray
    earlier: np.ndarray
    targets: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, targets: np.ndarray, table: np.ndarray) -> "Layout":
        """With nearness as the covariance in this cross table sees it."""
        found = CellNeighbours(mask, table)
        return cls(mask.size, found.order, found.earlier(), targets, found.around(targets))


class Kriging:
    """What every solve on one mask shares. Fields are flat, and stacked along a first axis.

    Args:
        layout: The targets and the neighbours.
        columns: Independent trend columns, as rows.
        table: The cross table of a typical covariance. Solves may use other ones.
        noise: The part of that covariance, within a cell, that is left out of the predicted values.

    Attributes:
        local_variances: The variance of L's error at each target, under `table`.
        preconditioner: For solves under `table` and covariances like it.
    """

    def __init__(
        self,
        layout: Layout,
        columns: np.ndarray,
        table: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self.layout, self.columns, self.table = layout, columns, table
        self.targets = targets = layout.targets
        self.preconditioner = Preconditioner(self._whitener(table), columns)
        local = regress(table, targets, layout.around, noise)
        if not np.isfinite(local.variances).all():
            raise RuntimeError(SINGULAR)
        starts = local.weights.shape[1] * np.arange(len(targets) + 1)
        self.weights = sparse.csr_array(
            (local.weights.ravel(), local.neighbours.ravel(), starts), (len(targets), layout.size)
        )
        self.local_variances = local.variances
        self.estimators, self.trend_gaps = np.zeros((0, layout.size)), np.zeros((0, len(targets)))
        if len(columns):
            self._add_trend(columns, table, noise)
        self.local_variances = np.maximum(self.local_variances, 0)

    def local(self, fields: np.ndarray) -> np.ndarray:
        """L y at the targets. Values at missing cells must be finite, and have no effect."""
        return self._from_neighbours(fields) + fields @ self.estimators.T @ self.trend_gaps

    def corrections(self, solved: Solution, noises: np.ndarray) -> np.ndarray:
        """What exact kriging adds to `local`, from a stack of solutions under these noises."""
        product, weights = np.asarray(solved.product), np.asarray(solved.weights)
        return (product - _within_cells(noises, weights))[:, self.targets] - self.local(product)

    def rough_mean(self, data: np.ndarray) -> np.ndarray:
        """The kriging mean of one field under `table`, with no noise left out, to about 1e-4 sd."""
        solved = solve_each(data[None], self.table, self.preconditioner, _ROUGH_TOLERANCE)
        return (self.local(data[None]) + self.corrections(solved, np.zeros(self.table.shape[:2])))[
            0
        ]

    def preconditioner_for(self, table: np.ndarray) -> Preconditioner:
        """One for a covariance that is too far from the typical one."""
        whitener = self._whitener(table)
        if not len(self.columns):
            return Preconditioner(whitener, self.columns)
        return Preconditioner(whitener, trend_operators(whitener, self.columns, table)[0])

    def _whitener(self, table: np.ndarray) -> Whitener:
        whitener = make_whitener(table, self.layout.order, self.layout.earlier)
        if not np.isfinite(whitener.scales).all():
            raise RuntimeError(SINGULAR)
        return whitener

    def _from_neighbours(self, fields: np.ndarray) -> np.ndarray:
        return (self.weights @ fields.T).T

    def _add_trend(self, columns: np.ndarray, table: np.ndarray, noise: np.ndarray) -> None:
        """Add to L the part of the estimated trend that the neighbours' weights miss."""
        basis, *others = trend_operators(self.preconditioner.whitener, columns, table)
        self.preconditioner = self.preconditioner._replace(basis=basis)
        triangle, self.estimators, products = map(np.asarray, others)
        missed = columns[:, self.targets] - self._from_neighbours(columns)
        self.trend_gaps = np.linalg.solve(triangle.T, missed)
        with_targets = (products - _within_cells(noise, self.estimators))[:, self.targets]
        with_errors = with_targets - self._from_neighbours(products)
        among = self.estimators @ products.T
        added = self.trend_gaps * (among @ self.trend_gaps - 2 * with_errors)
        self.local_variances = self.local_variances + added.sum(axis=0)


def _within_cells(noise: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The product of stacked flat fields with a covariance that links no two cells."""
    return (noise @ fields.reshape(len(fields), noise.shape[-1], -1)).reshape(fields.shape)
