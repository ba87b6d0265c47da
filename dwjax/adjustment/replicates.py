"""Fields simulated at one θ, by circulant embedding or a user's simulator, and J from them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment.probes import ScoreForms
from dwjax.domain.grid import Grid
from dwjax.kernels.base import Kernel
from dwjax.linalg.matrices import MatrixEstimate, sample_covariance
from dwjax.runtime.batching import map_items
from dwjax.spectral.embedding import Embedding, sampling_embedding
from dwjax.spectral.periodogram import multiplicity
from dwjax.spectral.window import Window

# (key, kernel) -> one field of the grid's shape, whose covariance is that kernel.
Simulator = Callable[[Array, Kernel], Array]


class UserFields(eqx.Module):
    """A user's simulator at one kernel, with the interface of an `Embedding`."""

    kernel: Kernel
    simulator: Simulator = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def working_bytes(self) -> int:
        """A guess: that it makes a few Gaussian fields."""
        return 256 * 2 ** len(self.shape) * int(np.prod(self.shape))

    def sample_pair(self, key: Array) -> Array:
        """Two independent fields."""
        try:
            pair = jax.vmap(lambda key: self.simulator(key, self.kernel))(jax.random.split(key))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "The simulator is compiled, so it must be written in JAX: use jax.random and "
                "jax.numpy on its key and kernel, not NumPy or `float`."
            ) from error
        if jnp.shape(pair) != (2, *self.shape):
            raise ValueError(
                f"The simulator must return one field of shape {self.shape}, not "
                f"{jnp.shape(pair)[1:]}."
            )
        return pair


Source = Embedding | UserFields


def field_source(
    kernel: Kernel, grid: Grid, simulator: Simulator | None
) -> tuple[Source, list[str]]:
    """Where replicates come from, and any reasons to doubt them."""
    if simulator is not None:
        return UserFields(kernel, simulator, grid.shape), []
    chosen = sampling_embedding(kernel, grid)
    return chosen.embedding, chosen.problems()


def replicate(index: Array, source: Source, key: Array) -> Array:
    """Replicates come in pairs, and this is the pair with this index."""
    return source.sample_pair(jax.random.fold_in(key, index))


def map_replicates(
    function: Callable[..., Array], count: int, source: Source, *shared: object, label: str | None
) -> np.ndarray:
    """`function(index, source, *shared)` gives results for a pair; keep the first `count`."""
    pairs = np.arange(-(-count // 2))
    results = map_items(
        function, pairs, source, *shared, item_bytes=source.working_bytes, label=label
    )
    return results.reshape(-1, *results.shape[2:])[:count]


def simulated_score_covariance(
    window: Window, forms: ScoreForms, source: Source, key: Array, count: int
) -> MatrixEstimate:
    """The sample covariance of `count` simulated scores: the paper's Algorithm 1."""
    scores = map_replicates(score_pair, count, source, window, forms.filters, key, label="scores")
    return sample_covariance(scores)


def score_pair(index: Array, source: Source, window: Window, filters: Array, key: Array) -> Array:
    """The scores of a pair of replicates, up to a constant."""

    def score(field: Array) -> Array:
        power = window.periodogram(field) * (multiplicity(field.shape) / window.scale)
        return filters.reshape(len(filters), -1) @ power.ravel()

    return jax.lax.map(score, replicate(index, source, key))
