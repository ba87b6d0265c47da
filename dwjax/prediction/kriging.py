"""Exact kriging, as a cheap local predictor plus a correction that takes one solve.

The local predictor L is linear and unbiased under the trend, and the variance of its error is known
exactly. Exact kriging is L y plus the error that L makes on the field Σα. Split this way, an
unfinished solve spoils only the small correction, and only the correction's variance has to be
found by simulation.
"""

import math

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dwjax.prediction.neighbours import Neighbourhoods
from dwjax.prediction.regression import regress
from dwjax.prediction.solver import Problem, make_whitener, solve, trend_operators
from dwjax.runtime.batching import map_items

# Rounding can hold the true residual above the one that the iteration tracks. Up to here, that
# moves a prediction by about this share of its sd, at most.
_LARGEST_RESIDUAL = 1e-3
_SOLVE_BYTES_PER_CELL = 256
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
        self.whitener = make_whitener(neighbourhoods, table)
        local = regress(table, mask.shape, targets, neighbourhoods.around(targets), noise)
        if not (np.isfinite(self.whitener.scales).all() and np.isfinite(local.variances).all()):
            raise RuntimeError(_SINGULAR)
        starts = local.weights.shape[1] * np.arange(len(targets) + 1)
        self.weights = sparse.csr_array(
            (local.weights.ravel(), local.neighbours.ravel(), starts), (len(targets), mask.size)
        )
        self.local_variances = local.variances
        self.basis = jnp.zeros((0, mask.size))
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
        """What exact kriging adds to `local`, for each field under its own table and noise."""
        cells = fields.shape[1]
        solved = map_items(
            solve,
            Problem(fields, tables, np.full(len(fields), tolerance)),  # type: ignore[arg-type]
            self.whitener,
            self.basis,
            self.max_iterations,
            item_bytes=(_SOLVE_BYTES_PER_CELL + 64 * math.prod(tables.shape[1:]) / cells) * cells,
            max_batch=16,
            steps=1,
        )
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
        at_targets = (solved.product - noises[:, None] * solved.weights)[:, self.targets]
        return at_targets - self.local(solved.product)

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
