"""Solves with one covariance, as generalised least squares and a kriging mean need."""

import jax
import numpy as np
from jax import Array

from dwjax.linalg.cell_neighbours import CellNeighbours
from dwjax.linalg.lag_table import CrossTable
from dwjax.linalg.solver import SINGULAR, Preconditioner, Problem, Solution, solve
from dwjax.linalg.whitener import make_whitener
from dwjax.runtime.batching import map_items

_TOLERANCE, _LARGEST_RESIDUAL, _MAX_ITERATIONS = 1e-9, 1e-5, 2000
_BYTES_PER_CELL = 512


def precision_products(table: CrossTable, mask: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Σ⁻¹ c for each flat column, where Σ is the covariance of the observed cells."""
    neighbours = CellNeighbours(mask, np.asarray(table))
    whitener = make_whitener(table, neighbours.order, neighbours.earlier())
    return np.asarray(
        solve_each(columns, table, Preconditioner(whitener, columns[:0]), _TOLERANCE).weights
    )


def solve_each(
    fields: np.ndarray, table: CrossTable, preconditioner: Preconditioner, tolerance: float
) -> Solution:
    """The kriging equations for a stack of flat fields under one covariance."""
    solved = map_items(
        _solve_one,
        fields,
        jax.device_put(table),
        preconditioner,
        tolerance,
        item_bytes=_BYTES_PER_CELL * fields.shape[1],
        max_batch=1,
        steps=1,
        label="solving",
        usual_count=10,
    )
    if not np.all(solved.residual < max(_LARGEST_RESIDUAL, 10 * tolerance)):
        raise RuntimeError(SINGULAR)
    return solved


def _solve_one(
    values: Array, table: Array, preconditioner: Preconditioner, tolerance: Array
) -> Solution:
    return solve(Problem(values, table, tolerance), preconditioner, _MAX_ITERATIONS)
