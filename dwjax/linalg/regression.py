"""Simple kriging of many cells, each from a few neighbours of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.lag_table import CrossTable, between, cell_numbers, grid_shape
from dwjax.linalg.neighbours import NO_CELL
from dwjax.runtime.batching import map_items

# Relative to the variance. It changes the weights, which need not be the best, but not the variance
# that is reported for them.
_JITTER = 1e-13


class Regression(NamedTuple):
    """For each cell: its neighbours, their weights, and the variance of what they leave."""

    neighbours: np.ndarray
    weights: np.ndarray
    variances: np.ndarray


def regress(
    table: CrossTable,
    cells: np.ndarray,
    neighbours: np.ndarray,
    noise: np.ndarray | None = None,
) -> Regression:
    """Predict each cell from its row of `neighbours`. Padding becomes cell 0, with no weight.

    Args:
        table: The cross table of the neighbours' covariance.
        cells: Flat indices into the grid, variable after variable.
        neighbours: One row of them for each cell, padded with `NO_CELL`.
        noise: The part of the covariance within a cell that the predicted values lack.
    """
    # The padding comes last, where its own index finds it.
    places = np.append(cell_numbers(grid_shape(table[0, 0]), len(table)), np.int32(NO_CELL))
    weights, variances = map_items(
        _regress_one,
        (places[cells], places[neighbours]),
        jax.device_put(table),
        np.zeros(table.shape[:2]) if noise is None else noise,
        item_bytes=32 * neighbours.shape[1] ** 2,
        max_batch=256,
        steps=64,
        label="weighing neighbours",
        usual_count=len(places) // 8,
    )
    return Regression(np.maximum(neighbours, 0), weights, variances)


def _regress_one(item: tuple[Array, Array], table: Array, noise: Array) -> tuple[Array, Array]:
    place, others = item
    present, size = others != NO_CELL, table[0, 0].size
    others = jnp.where(present, others, place)
    variances, own_noise = between(table, others, others), noise[place // size]
    own = between(table, place, place) - own_noise[place // size]
    among = between(table, others[:, None], others[None])
    among = jnp.where(present[:, None] & present[None], among, jnp.diag(variances))
    across = between(table, others, place) - own_noise[others // size] * (
        others % size == place % size
    )
    across = jnp.where(present, across, 0.0)
    factor = jax.lax.linalg.cholesky(among + _JITTER * jnp.diag(variances), symmetrize_input=False)
    weights = jax.scipy.linalg.cho_solve((factor, True), across)
    # (C + εD) w = k turns c - 2 wᵀk + wᵀCw into this.
    return weights, own - weights @ across - _JITTER * variances @ weights**2
