"""The kernels to predict with, one or a posterior's worth, and fields simulated from them."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Nugget
from dwjax.linalg.lag_table import LagTable, lag_table, lag_zero
from dwjax.runtime.batching import map_items
from dwjax.runtime.keys import complex_normal
from dwjax.sampling.posterior import Posterior
from dwjax.spectral.embedding import Embedding, SamplingEmbedding, sampling_embedding

# The covariance is averaged over every draw if that means no more lags than this in all.
_AVERAGED_LAGS = 2**26
_FEWEST_AVERAGED = 128


class Models(abc.ABC):
    """A kernel for each simulation, split into the signal to predict and white noise.

    Attributes:
        table: The lag table of the covariance, signal and noise together, averaged over kernels.
        noise: The variance of the noise, averaged likewise.
        worst_embedding: The one with the largest error among those simulated from so far.
    """

    table: np.ndarray
    noise: float

    def __init__(self, grid: Grid, latent: bool, key: Array) -> None:
        self.grid, self.latent, self.key = grid, latent, key
        self.worst_embedding: SamplingEmbedding | None = None

    @abc.abstractmethod
    def covariances(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        """The lag tables and the noise variances of these simulations, stacked."""

    @abc.abstractmethod
    def simulate(self, indices: range) -> np.ndarray:
        """For each index, the signal and white noise of variance 1, with shape `(2, cells)`."""

    def _covariance(self, kernel: Kernel) -> tuple[np.ndarray, float]:
        table = np.asarray(lag_table(kernel, self.grid.shape, self.grid.spacing))
        if not (np.isfinite(table).all() and _variance(table) > 0):
            raise ValueError(f"{kernel!r} is not finite at every lag, or has no variance.")
        if not self.latent:
            return table, 0.0
        signal = _variance(lag_table(_without_nuggets(kernel), self.grid.shape, self.grid.spacing))
        if signal == 0:
            raise ValueError(f'{kernel!r} is all noise. Use target="observation".')
        return table, _variance(table) - signal

    def _embedding(self, kernel: Kernel) -> Embedding:
        chosen = sampling_embedding(_without_nuggets(kernel) if self.latent else kernel, self.grid)
        if self.worst_embedding is None or chosen.error > self.worst_embedding.error:
            self.worst_embedding = chosen
        return chosen.embedding

    def _pairs(self, embedding: Embedding, indices: range, max_batch: int) -> np.ndarray:
        pairs = map_items(
            _draw_pair,
            np.array(indices),
            embedding,
            self.key,
            item_bytes=embedding.working_bytes,
            max_batch=max_batch,
            steps=1,
        )
        return pairs.reshape(-1, 2, self.grid.size)


class OneKernel(Models):
    """The same kernel for every simulation."""

    def __init__(self, kernel: Kernel, grid: Grid, latent: bool, key: Array) -> None:
        super().__init__(grid, latent, key)
        self.kernel = kernel
        self.table, self.noise = self._covariance(kernel)
        self.embedding: Embedding | None = None

    def covariances(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        tables = np.broadcast_to(self.table, (len(indices), *self.table.shape))
        return tables, np.full(len(indices), self.noise)

    def simulate(self, indices: range) -> np.ndarray:
        self.embedding = self.embedding or self._embedding(self.kernel)
        pairs = self._pairs(self.embedding, range(indices[0] // 2, indices[-1] // 2 + 1), 16)
        return pairs[indices[0] % 2 :][: len(indices)]


class PosteriorKernels(Models):
    """A different posterior draw for each simulation, in random order, until they run out."""

    def __init__(self, posterior: Posterior, grid: Grid, latent: bool, key: Array) -> None:
        order_key, key = jax.random.split(key)
        super().__init__(grid, latent, key)
        assert posterior.fit is not None
        self.space = posterior.fit.space
        draws = np.stack([np.ravel(posterior.draws[name]) for name in self.space.names], axis=1)
        self.draws = draws[np.asarray(jax.random.permutation(order_key, len(draws)))]
        count = min(len(draws), max(_FEWEST_AVERAGED, _AVERAGED_LAGS // (2**grid.ndim * grid.size)))
        self.table, self.noise = np.zeros(()), 0.0
        for index in range(count):
            table, noise = self._covariance(self._kernel(index))
            self.table, self.noise = self.table + table / count, self.noise + noise / count

    def covariances(self, indices: range) -> tuple[np.ndarray, np.ndarray]:
        tables, noises = zip(*(self._covariance(self._kernel(i)) for i in indices), strict=True)
        return np.stack(tables), np.array(noises)

    def simulate(self, indices: range) -> np.ndarray:
        # Each draw gets the embedding it needs, so one long range does not slow all the others.
        return np.stack(
            [self._pairs(self._embedding(self._kernel(i)), range(i, i + 1), 1)[0] for i in indices]
        )

    def _kernel(self, index: int) -> Kernel:
        values = self.draws[index % len(self.draws)].tolist()
        return self.space.with_params(dict(zip(self.space.names, values, strict=True)))


def _without_nuggets(kernel: Kernel) -> Kernel:
    """The kernel with every nugget at zero. It keeps its structure, and so its compiled code."""

    def is_nugget(node: object) -> bool:
        return isinstance(node, Nugget)

    def silenced(node: object) -> object:
        return jax.tree.map(lambda variance: 0 * variance, node) if is_nugget(node) else node

    return jax.tree.map(silenced, kernel, is_leaf=is_nugget)


def _variance(table: LagTable) -> float:
    return float(np.asarray(table)[lag_zero(table)])


def _draw_pair(index: Array, embedding: Embedding, key: Array) -> Array:
    signal_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
    noise = complex_normal(noise_key, embedding.shape)
    return jnp.stack([embedding.sample_pair(signal_key), jnp.stack([noise.real, noise.imag])], 1)
