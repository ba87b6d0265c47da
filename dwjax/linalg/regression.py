"""Simple kriging of many cells, each from a few neighbours of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.lag_table import LagTable, at_differences, cell_numbers, grid_shape, lag_zero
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
    table: LagTable,
    cells: np.ndarray,
    neighbours: np.ndarray,
    noise: float = 0.0,
) -> Regression:
    """Predict each cell from its row of `neighbours`. Padding becomes cell 0, with no weight.

    Args:
        table: The lag table of the neighbours' covariance.
        cells: Flat indices into the grid.
        neighbours: One row of them for each cell, padded with `NO_CELL`.
        noise: The part of the variance that the neighbours have and the predicted values do not.
    """
    # The padding comes last, where its own index finds it.
    places = np.append(cell_numbers(grid_shape(table)), np.int32(NO_CELL))
    weights, variances = map_items(
        _regress_one,
        (places[cells], places[neighbours]),
        jax.device_put(table),
        noise,
        item_bytes=32 * neighbours.shape[1] ** 2,
        max_batch=256,
        steps=64,
        label="weighing neighbours",
        usual_count=len(places) // 8,
    )
    return Regression(np.maximum(neighbours, 0), weights, variances)


def _regress_one(item: tuple[Array, Array], table: Array, noise: Array) -> tuple[Array, Array]:
    place, others = item
    present, identity = others != NO_CELL, jnp.eye(len(others))
    variance = table[lag_zero(table)]
    own = variance - noise
    among = at_differences(table, others[:, None] - others[None])
    among = jnp.where(present[:, None] & present[None], among, variance * identity)
    across = jnp.where(
        present, jnp.where(others == place, own, at_differences(table, others - place)), 0.0
    )
    factor = jax.lax.linalg.cholesky(among + _JITTER * variance * identity, symmetrize_input=False)
    weights = jax.scipy.linalg.cho_solve((factor, True), across)
    # (C + εI) w = k turns c - 2 wᵀk + wᵀCw into this.
    return weights, own - weights @ across - _JITTER * variance * weights @ weights
