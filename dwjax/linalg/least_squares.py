"""A trend's coefficients by generalised least squares, through conjugate gradients."""

import jax
import numpy as np
from jax import Array

from dwjax.linalg.lag_table import LagTable
from dwjax.linalg.neighbours import Neighbourhoods
from dwjax.linalg.solver import SINGULAR, Preconditioner, Problem, Solution, solve
from dwjax.linalg.whitener import NEIGHBOURS, make_whitener
from dwjax.runtime.batching import map_items

_TOLERANCE, _LARGEST_RESIDUAL, _MAX_ITERATIONS = 1e-9, 1e-5, 2000
_BYTES_PER_CELL = 512


def precision_products(table: LagTable, mask: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Σ⁻¹ c for each flat column, where Σ is the covariance of the observed cells."""
    neighbourhoods = Neighbourhoods(mask, np.asarray(table))
    whitener = make_whitener(table, neighbourhoods.order, neighbourhoods.earlier(NEIGHBOURS))
    solved = map_items(
        _solve_column,
        columns,
        jax.device_put(table),
        Preconditioner(whitener, columns[:0]),
        item_bytes=_BYTES_PER_CELL * mask.size,
        max_batch=1,
        steps=1,
        label="the trend's coefficients",
        usual_count=len(columns),
    )
    if not np.all(solved.residual < _LARGEST_RESIDUAL):
        raise RuntimeError(SINGULAR)
    return solved.weights


def _solve_column(column: Array, table: Array, preconditioner: Preconditioner) -> Solution:
    return solve(Problem(column, table, _TOLERANCE), preconditioner, _MAX_ITERATIONS)
