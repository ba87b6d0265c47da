"""Simple kriging of many cells, each from a few neighbours of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.kernels import lattice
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
    table: np.ndarray,
    shape: tuple[int, ...],
    cells: np.ndarray,
    neighbours: np.ndarray,
    noise: float = 0.0,
) -> Regression:
    """Predict each cell from its row of `neighbours`. Padding becomes cell 0, with no weight.

    Args:
        table: The lag table of the neighbours' covariance.
        shape: The shape of the grid.
        cells: Flat indices into the grid.
        neighbours: One row of them for each cell, padded with `NO_CELL`.
        noise: The part of the variance that the neighbours have and the predicted values do not.
    """
    # With cells numbered in the table's strides, the difference of two numbers locates their lag.
    numbers = np.ravel_multi_index(np.indices(shape).reshape(len(shape), -1), table.shape)
    places = np.append(numbers, NO_CELL).astype(np.int32)  # last, so that padding stays padding
    from_lag_zero = table.ravel()[np.ravel_multi_index((0, *shape[1:]), table.shape) :]
    weights, variances = map_items(
        _regress_one,
        (places[cells], places[neighbours]),
        jnp.asarray(from_lag_zero),
        float(lattice.at_lag_zero(table)) - noise,  # type: ignore[arg-type]
        item_bytes=32 * neighbours.shape[1] ** 2,
        max_batch=256,
        steps=64,
        label="weighing neighbours",
    )
    return Regression(np.maximum(neighbours, 0), weights, variances)


def _regress_one(item: tuple[Array, Array], covariances: Array, own: Array) -> tuple[Array, Array]:
    place, others = item
    present, identity = others != NO_CELL, jnp.eye(len(others))

    def at(lags: Array) -> Array:
        return covariances.at[jnp.abs(lags)].get(mode="clip")

    among = at(others[:, None] - others[None])
    among = jnp.where(present[:, None] & present[None], among, covariances[0] * identity)
    across = jnp.where(present, jnp.where(others == place, own, at(others - place)), 0.0)
    factor = jax.lax.linalg.cholesky(
        among + _JITTER * covariances[0] * identity, symmetrize_input=False
    )
    weights = jax.scipy.linalg.cho_solve((factor, True), across)
    # (C + εI) w = k turns c - 2 wᵀk + wᵀCw into this.
    return weights, own - weights @ across - _JITTER * covariances[0] * weights @ weights
