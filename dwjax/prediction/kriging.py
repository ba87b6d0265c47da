"""Exact kriging, as a cheap local predictor plus a correction that takes one solve.

The local predictor L is linear and unbiased under the trend, and the variance of its error is known
exactly. Exact kriging is L y plus the error that L makes on the field Σα. Split this way, an
unfinished solve spoils only the small correction, and only the correction's variance has to be
found by simulation.
"""

import math

import numpy as np
from scipy import sparse

from dwjax.linalg.neighbours import Neighbourhoods
from dwjax.linalg.regression import regress
from dwjax.linalg.solver import (
    Problem,
    Solution,
    smoothed_spectrum,
    solve,
    trend_operators,
)
from dwjax.linalg.whitener import Whitener, make_whitener
from dwjax.runtime.batching import map_items
from dwjax.runtime.types import AnyArray

# Rounding can hold the true residual above the one that the iteration tracks. Up to here, that
# moves a prediction by about this share of the local predictor's sd.
_LARGEST_RESIDUAL = 1e-3
_NEIGHBOURS = 20
# Iterations grow as the root of the mismatch, and beyond this a new preconditioner is cheaper.
# A few outlying frequencies cost only about one iteration each.
_LARGEST_MISMATCH, _OUTLIERS = 16, 4
_SOLVE_BYTES_PER_CELL, _SOLVE_BYTES_PER_LAG = 256, 64
_SINGULAR = (
    "The covariance of the observed cells is singular to rounding error, or the kernel is not "
    "positive definite. A very smooth kernel needs a nugget: add a Nugget of 1e-6 of the variance "
    "or more."
)


class Kriging:
    """What every solve on one mask shares. Fields are flat, and stacked along a first axis.

    Args:
        mask: True where a cell is observed.
        targets: The flat indices of the cells to predict.
        columns: Independent trend columns, as rows.
        table: The lag table of a typical covariance. Solves may use other ones.
        noise: The part of that covariance's variance that is left out of the predicted values.
        max_iterations: The limit for one solve.

    Attributes:
        local_variances: The variance of L's error at each target, under `table`.
        iterations: The most that any solve has taken so far.
        residual: The largest relative residual so far.
    """

    def __init__(
        self,
        mask: np.ndarray,
        targets: np.ndarray,
        columns: np.ndarray,
        table: np.ndarray,
        noise: float,
        max_iterations: int,
    ) -> None:
        self.targets, self.max_iterations = targets, max_iterations
        self.iterations, self.residual = 0, 0.0
        neighbourhoods = Neighbourhoods(mask, table)
        self.cells, self.earlier = neighbourhoods.order, neighbourhoods.earlier(_NEIGHBOURS)
        self.table, self.columns = table, columns
        self.whitener = self._whitener(table)
        local = regress(table, targets, neighbourhoods.around(targets), noise)
        if not np.isfinite(local.variances).all():
            raise RuntimeError(_SINGULAR)
        starts = local.weights.shape[1] * np.arange(len(targets) + 1)
        self.weights = sparse.csr_array(
            (local.weights.ravel(), local.neighbours.ravel(), starts), (len(targets), mask.size)
        )
        self.local_variances = local.variances
        self.basis: AnyArray = np.zeros((0, mask.size))
        self.estimators, self.trend_gaps = np.zeros((0, mask.size)), np.zeros((0, len(targets)))
        if len(columns):
            self._add_trend(columns, table, noise)
        self.local_variances = np.maximum(self.local_variances, 0)

    def local(self, fields: np.ndarray) -> np.ndarray:
        """L y at the targets. Values at missing cells must be finite, and have no effect."""
        return self._from_neighbours(fields) + fields @ self.estimators.T @ self.trend_gaps

    def corrections(
        self, fields: np.ndarray, tables: np.ndarray, noises: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """What exact kriging adds to `local`. `fields[i]` is a stack to solve under `tables[i]`."""
        count, repeats, cells = fields.shape
        typical = np.array([self._suits(table) for table in tables])
        found = np.empty((count, repeats, len(self.targets)))
        for group in [np.flatnonzero(typical), *np.flatnonzero(~typical)[:, None]]:
            if not len(group):
                continue
            whitener, basis = self.whitener, self.basis
            if not typical[group[0]]:
                whitener = self._whitener(tables[group[0]])
                if len(basis):
                    basis = trend_operators(whitener, self.columns, tables[group[0]])[0]
            each = np.repeat(group, repeats)
            problems = (
                fields[group].reshape(-1, cells),
                tables[each],
                np.full(len(each), tolerance),
            )
            solved = map_items(
                solve,
                Problem._make(problems),
                whitener,
                basis,
                self.max_iterations,
                item_bytes=_SOLVE_BYTES_PER_CELL * cells + _SOLVE_BYTES_PER_LAG * tables[0].size,
                max_batch=16,
                steps=1,
            )
            self._record(solved, tolerance)
            at_targets = (solved.product - noises[each, None] * solved.weights)[:, self.targets]
            found[group] = (at_targets - self.local(solved.product)).reshape(
                len(group), repeats, -1
            )
        return found

    def _suits(self, table: np.ndarray) -> bool:
        """Whether the shared preconditioner will do: the ratio of spectra bounds the harm."""
        if np.array_equal(table, self.table):
            return True
        ratios = np.sort(smoothed_spectrum(table) / smoothed_spectrum(self.table))
        outliers = min(_OUTLIERS, len(ratios) // 4)
        return bool(ratios[-1 - outliers] < _LARGEST_MISMATCH * ratios[outliers])

    def _whitener(self, table: np.ndarray) -> Whitener:
        whitener = make_whitener(table, self.cells, self.earlier)
        if not np.isfinite(whitener.scales).all():
            raise RuntimeError(_SINGULAR)
        return whitener

    def _record(self, solved: Solution, tolerance: float) -> None:
        """Raise unless every solve converged."""
        iterations, residual = int(solved.iterations.max()), float(solved.residual.max())
        if math.isnan(residual) or (solved.converged.all() and residual > _LARGEST_RESIDUAL):
            raise RuntimeError(_SINGULAR)
        if not solved.converged.all():
            raise RuntimeError(
                f"The kriging equations did not converge: after {iterations} iterations the "
                f"relative residual is {residual:.2g}, and {tolerance:g} is needed. Raise "
                "max_iterations, or, if the kernel is very smooth, add a Nugget or enlarge it."
            )
        self.iterations = max(self.iterations, iterations)
        self.residual = max(self.residual, residual)

    def _from_neighbours(self, fields: np.ndarray) -> np.ndarray:
        return (self.weights @ fields.T).T

    def _add_trend(self, columns: np.ndarray, table: np.ndarray, noise: float) -> None:
        """Add to L the part of the estimated trend that the neighbours' weights miss."""
        self.basis, *others = trend_operators(self.whitener, columns, table)
        triangle, self.estimators, products = map(np.asarray, others)
        missed = columns[:, self.targets] - self._from_neighbours(columns)
        self.trend_gaps = np.linalg.solve(triangle.T, missed)
        with_targets = (products - noise * self.estimators)[:, self.targets]
        with_errors = with_targets - self._from_neighbours(products)
        among = self.estimators @ products.T
        added = self.trend_gaps * (among @ self.trend_gaps - 2 * with_errors)
        self.local_variances = self.local_variances + added.sum(axis=0)
