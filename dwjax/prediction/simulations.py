"""The compiled stage of a prediction: from a kernel's parameters to a field and two solves.

Its lag table, embedding and iterations all stay on the device, for a whole batch of kernels.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel
from dwjax.linalg.hermitian import clipped_root
from dwjax.linalg.solver import Preconditioner, Problem, Solution, solve
from dwjax.prediction.models import signal_of, table_and_noise
from dwjax.runtime.batching import map_items
from dwjax.runtime.keys import complex_normal
from dwjax.runtime.types import AnyArray
from dwjax.spectral.embedding import Recipe

_BYTES_PER_CELL = 512
_BLOCK_CELLS, _LARGEST_BLOCK = 2**20, 20


class Simulated(NamedTuple):
    """Flat fields, with a first axis over the simulations.

    Attributes:
        signal: What is to be predicted.
        observed: The signal plus any noise.
        noise: The covariance of that noise, within a cell.
        solved: Along a second axis, the kriging equations for `observed` and then for the data.
        embedding_error: The most by which a covariance of the signal is off, relatively.
    """

    signal: np.ndarray
    observed: np.ndarray
    noise: np.ndarray
    solved: Solution
    embedding_error: np.ndarray


class Simulations(eqx.Module):
    """What every simulation of one prediction shares. `data` is flat, with zeros in the gaps."""

    grid: Grid
    data: AnyArray
    key: Array
    recipe: Recipe
    latent: bool = eqx.field(static=True)

    def __call__(
        self,
        indices: np.ndarray,
        kernels: Kernel,
        tolerances: np.ndarray,
        preconditioner: Preconditioner,
        max_iterations: int,
    ) -> Simulated:
        """One simulation for each index, with its kernel and the tolerances of its two solves."""
        return map_items(
            simulate_and_solve,
            (indices, kernels, tolerances),
            self,
            preconditioner,
            max_iterations,
            item_bytes=_BYTES_PER_CELL * self.grid.mask.size,
            max_batch=2,
            steps=self.block_size,
            usual_count=20,
        )

    @property
    def block_size(self) -> int:
        """How many simulations may come back from the device together."""
        return int(np.clip(_BLOCK_CELLS // self.grid.mask.size, 1, _LARGEST_BLOCK))


def simulate_and_solve(
    item: tuple[Array, Kernel, Array],
    shared: Simulations,
    preconditioner: Preconditioner,
    max_iterations: Array,
) -> Simulated:
    """One row of `Simulated`. Two simulations in turn use the two halves of one complex noise."""
    (index, kernel, tolerances), grid = item, shared.grid
    table, noise = table_and_noise(kernel, grid, shared.latent)
    embedding = shared.recipe(signal_of(kernel, shared.latent), grid)
    signal_key, noise_key = jax.random.split(jax.random.fold_in(shared.key, index // 2))
    observed = signal = embedding.draws().sample_pair(signal_key)[index % 2].ravel()
    if shared.latent:
        white = complex_normal(noise_key, grid.mask.shape).reshape(len(noise), -1)
        observed += (clipped_root(noise) @ jnp.where(index % 2, white.imag, white.real)).ravel()
    solved = jax.lax.map(
        lambda pair: solve(Problem(pair[0], table, pair[1]), preconditioner, max_iterations),
        (jnp.stack([observed, shared.data]), tolerances),
    )
    return Simulated(signal, observed, noise, solved, embedding.negative_share())  # type: ignore[arg-type]
