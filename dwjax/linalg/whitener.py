"""Vecchia's sparse inverse Cholesky factor W, for which WΣWᵀ ≈ 1.

Arrays are flat, with an entry for every cell of the grid, so that one program serves every mask.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.cell_neighbours import count_earlier
from dwjax.linalg.lag_table import CrossTable, grid_shape
from dwjax.linalg.regression import regress


class Whitener(eqx.Module):
    """W: each observed cell less its prediction from earlier ones, over the sd of that."""

    neighbours: Array
    weights: Array
    scales: Array  # zero at missing cells

    @classmethod
    def blank(cls, cells: int, num_variables: int) -> "Whitener":
        """The shapes of one for a grid of this size, without the arrays."""
        rows = (cells * num_variables, count_earlier(num_variables))
        shapes = [(rows, np.int32), (rows, float), (rows[:1], float)]
        return cls(*(jax.ShapeDtypeStruct(*each) for each in shapes))  # type: ignore[arg-type]

    def __call__(self, values: Array) -> Array:
        """W x. Values at missing cells must be finite, and have no effect."""
        nearby = values.at[self.neighbours].get(mode="promise_in_bounds")
        return self.scales * (values - jnp.sum(self.weights * nearby, axis=1))

    def transpose(self, values: Array) -> Array:
        """Wᵀ z, which is zero at missing cells."""
        scaled = self.scales * values
        shares = -self.weights * scaled[:, None]
        return scaled.at[self.neighbours].add(shares, mode="promise_in_bounds")


def make_whitener(table: CrossTable, cells: np.ndarray, earlier: np.ndarray) -> Whitener:
    """The factor for these observed cells, each with its earlier neighbours.

    It is NaN if the covariance is singular to rounding error.
    """
    shape = (len(table), *grid_shape(table[0, 0]))
    found = regress(table, cells, earlier)

    def on_grid(rows: np.ndarray) -> Array:
        whole = np.zeros((math.prod(shape), *rows.shape[1:]), rows.dtype)
        whole[cells] = rows
        return jax.device_put(whole)

    scales = np.where(found.variances > 0, found.variances, np.nan) ** -0.5
    return Whitener(on_grid(found.neighbours), on_grid(found.weights), on_grid(scales))
