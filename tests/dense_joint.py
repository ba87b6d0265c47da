"""The definitions for several variables, by dense linear algebra, and kernels to try them on."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import dwjax as dw
from tests import dense


class Delayed(dw.Kernel):
    """A user's own: the second variable is a shifted, noisy copy of the first."""

    rho: float | None = None
    gain: float | None = dw.parameter(lower=-np.inf)

    def covariance(self, lags):
        def base(shift):
            moved = lags + shift * jnp.linspace(1.0, -0.7, lags.shape[-1]).reshape(
                (1,) * (lags.ndim - 1) + (-1,)
            )
            return jnp.exp(-jnp.sqrt(jnp.sum(moved**2, axis=-1) + 0.25) / self.rho)

        own = 0.3 * jnp.all(lags == 0, axis=-1)
        rows = [
            [base(0), self.gain * base(1)],
            [self.gain * base(-1), self.gain**2 * base(0) + own],
        ]
        return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def grids(shape, count, spacing=1.0, missing=0.15):
    masks = np.random.default_rng(count).random((count, *shape)) > missing
    return [dw.Grid(shape, spacing, mask) for mask in masks]


def covariance(kernel, grid):
    """Σ over all cells, variable after variable."""
    blocks = dense.covariance(kernel, grid)
    return blocks.transpose(2, 0, 3, 1).reshape(2 * (len(blocks) * blocks.shape[-1],))


def draw(kernel, grids, seed=0):
    root = np.linalg.cholesky(covariance(kernel, grids[0]))
    values = (root @ np.random.default_rng(seed).normal(size=len(root))).reshape(
        -1, *grids[0].shape
    )
    each = zip("abcd", values, grids, strict=False)
    return dw.Fields({name: dw.Field(x, grid.spacing, grid.mask) for name, x, grid in each})


def transform(grids, taper, degrees):
    """The F with axes (frequency, variable, value) for which I = Fx (Fx)ᴴ."""
    each = [dense.transform(g, taper, degree) for g, degree in zip(grids, degrees, strict=True)]
    return block_diag(*each).reshape(len(grids), grids[0].size, -1).swapaxes(0, 1)


def expected_periodogram(sigma, matrix):
    return matrix @ sigma @ matrix.conj().swapaxes(1, 2)


def log_likelihood(periodogram, expected):
    traces = np.trace(np.linalg.solve(expected, periodogram), axis1=1, axis2=2).real
    return -np.sum(np.linalg.slogdet(expected)[1] + traces) / 2


def cokrige(kernel, fields, degrees, signal=None):
    """The mean and the covariance of every value of the signal, by universal cokriging."""
    grid, seen = fields.grid.each[0], fields.grid.mask.ravel()
    sigma, target = covariance(kernel, grid), covariance(signal or kernel, grid)
    axes = dense.positions(grid)
    columns = {None: axes[:, :0], 0: axes[:, :1] ** 0, 1: np.c_[axes[:, 0] ** 0, axes]}
    design = block_diag(*(columns[degree] for degree in degrees))
    zeros = np.zeros(2 * design.shape[1:])
    system = np.block([[sigma[seen][:, seen], design[seen]], [design[seen].T, zeros]])
    right = np.vstack([target[seen], design.T])
    weights = np.linalg.solve(system, right)
    return fields.values.ravel()[seen] @ weights[: seen.sum()], target - weights.T @ right
