"""The kernels to predict with: one for each simulation, all alike or drawn from a posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.linalg.lag_table import as_cross_table, at_lag_zero, lag_table
from dwjax.runtime.compilation import stage
from dwjax.runtime.keys import host_generator
from dwjax.runtime.types import Scalar
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.embedding import Recipe, sampling_embedding

# The covariance is averaged over every draw if that means no more lags than this in all.
_AVERAGED_LAGS = 2**22
_FEWEST_AVERAGED, _MOST_AVERAGED = 128, 4096


class Kernels(NamedTuple):
    """Kernels of one form, whose parameters are stacked. They repeat when they run out."""

    stacked: Kernel
    number: int

    @classmethod
    def of(cls, source: Kernel | Posterior, key: Array) -> "Kernels":
        """One kernel, or a posterior's draws in random order."""
        if isinstance(source, Kernel):
            return cls(jax.tree.map(lambda leaf: np.array([leaf], float), source), 1)
        assert source.fit is not None
        draws = {name: np.ravel(source.draws[name]) for name in source.fit.space.names}
        number = len(next(iter(draws.values())))
        order = host_generator(key).permutation(number)
        kernel = source.fit.space.with_params({name: x[order] for name, x in draws.items()})
        return cls(
            jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, float), number), kernel), number
        )

    def at(self, indices: np.ndarray | int) -> Kernel:
        """The kernel with this index, or those with these, stacked."""
        return jax.tree.map(lambda leaf: leaf[indices % self.number], self.stacked)

    def average(self, grid: Grid, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean cross table, and the mean covariance of any noise that is not predicted."""
        used = int(
            np.clip(_AVERAGED_LAGS // (2**grid.ndim * grid.size), _FEWEST_AVERAGED, _MOST_AVERAGED)
        )
        padded = self.at(np.arange(used))
        table, noise = jax.device_get(_average(latent, padded, min(used, self.number), grid))
        variances = at_lag_zero(table).diagonal()
        if not (np.isfinite(table).all() and np.all(variances > 0)):
            raise ValueError(f"{self.at(0)!r} is not finite at every lag, or has no variance.")
        if np.any(noise.diagonal() == variances):
            raise ValueError(f'{self.at(0)!r} is all noise. Use target="observation".')
        return table, noise

    def recipe(self, count: int, grid: Grid, latent: bool, tolerance: float) -> Recipe:
        """One embedding for the first `count`, judged by those with extreme parameters."""
        leaves = [leaf for leaf in jax.tree.leaves(self.at(np.arange(count))) if np.ptp(leaf)]
        extremes = [int(extreme(leaf)) for leaf in leaves for extreme in (np.argmax, np.argmin)]
        first, *others = (signal_of(self.at(i), latent) for i in dict.fromkeys(extremes or [0]))
        return sampling_embedding(first, grid, others, tolerance).recipe


def signal_of(kernel: Kernel, latent: bool) -> Kernel:
    """The part to predict."""
    return without_nuggets(kernel) if latent else kernel


def table_and_noise(kernel: Kernel, grid: Grid, latent: bool) -> tuple[Array, Array]:
    """The observations' cross table, and the covariance within a cell that the signal lacks."""

    def table_of(kernel: Kernel) -> Array:
        return as_cross_table(lag_table(kernel, grid.shape, grid.spacing), grid.ndim)

    table = table_of(kernel)
    if not latent:
        return table, jnp.zeros(table.shape[:2])
    noise = at_lag_zero(table - table_of(signal_of(kernel, latent)))
    return table, jnp.where(jnp.eye(len(table), dtype=bool), jnp.maximum(noise, 0), noise)


@stage(static=1, calls=2 * _FEWEST_AVERAGED)
def _average(latent: bool, kernels: Kernel, count: Scalar, grid: Grid) -> tuple[Array, Array]:
    def of(index: Scalar) -> tuple[Array, Array]:
        return table_and_noise(jax.tree.map(lambda leaf: leaf[index], kernels), grid, latent)

    def add(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(lambda before, more: before + more / count, total, of(index))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of, count))
    return jax.lax.fori_loop(0, count, add, zeros)
