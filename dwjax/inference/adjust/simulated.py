"""Data simulated at one θ, Gaussian or from a user's simulator, and the estimates from them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.types import PyTree, Shape
from dwjax.data.kinds import Data
from dwjax.inference.fit import Fit
from dwjax.inference.optimize import Search, maximize_likelihood
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import AdjustableLikelihood, AdjustableTerms, Likelihood, Terms
from dwjax.spatial.source import Source, as_observed

# (key, kernel) -> one field of the grid's shape, whose covariance is that kernel. Any known
# errors are added to it afterwards.
Simulator = Callable[[Array, Kernel], Array]


class Refitted(NamedTuple):
    """For each replicate: its estimate, how the search ended, and any statistic asked for."""

    vectors: np.ndarray
    converged: np.ndarray
    at_bound: np.ndarray
    statistics: PyTree


class UserFields(eqx.Module):
    """A user's simulator at one kernel, as a `Source`."""

    kernel: Kernel
    simulator: Simulator = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    @property
    def working_bytes(self) -> int:
        """A guess, which assumes that the simulator draws a few Gaussian fields."""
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


def adjustable(fit: Fit) -> AdjustableLikelihood:
    """The fit's likelihood, which must be one that can be evaluated for simulated data."""
    fit.likelihood.require_gaussian("An adjustment")
    if not isinstance(fit.likelihood, AdjustableLikelihood):
        raise ValueError("The exact likelihood needs no adjustment: pass the fit to dwjax.sample.")
    return fit.likelihood


def field_source(
    likelihood: Likelihood, kernel: Kernel, simulator: Simulator | None
) -> tuple[Source, list[str]]:
    """Where replicates come from, and any reasons to doubt them."""
    if simulator is None:
        return likelihood.detrended.gaussian_source(kernel)
    return user_source(likelihood.field, kernel, simulator), []


def user_source(data: Data, kernel: Kernel, simulator: Simulator) -> Source:
    """Data like these, whose fields come from a user's simulator."""
    return as_observed(UserFields(kernel, simulator, data.index_grid.mask.shape), data)


def replicate(index: Array, source: Source, key: Array) -> Array:
    """Replicates come in pairs, and this is the pair with this index."""
    return source.sample_pair(jax.random.fold_in(key, index))


def map_replicates(
    function: Callable[..., Array], count: int, source: Source, *shared: PyTree, label: str | None
) -> np.ndarray:
    """`function(index, source, *shared)` gives results for a pair; keep the first `count`."""
    pairs = np.arange(-(-count // 2))
    results = map_items(
        function, pairs, source, *shared, item_bytes=source.working_bytes, label=label
    )
    return results.reshape(-1, *results.shape[2:])[:count]


def simulate_and_refit(
    fit: Fit,
    source: Source,
    key: Array,
    indices: np.ndarray,
    statistic: Callable[[Terms, Kernel], PyTree] | None = None,
) -> Refitted:
    """Maximise ℓ for these replicates, and evaluate `statistic` (a pytree) at each estimate."""
    terms, search = adjustable(fit).terms, fit.search._replace(start=fit.vector)
    item_bytes = source.working_bytes + len(fit.vector) * terms.working_bytes()
    shared = (source, terms, fit.space, search, statistic, key)
    results = map_items(
        refit_one, indices, *shared, item_bytes=item_bytes, max_batch=8, label="refits"
    )
    return Refitted(*results)


def refit_one(
    index: Array,
    source: Source,
    terms: AdjustableTerms,
    space: ParameterSpace,
    search: Search,
    statistic: Callable[[Terms, Kernel], PyTree] | None,
    key: Array,
) -> tuple[PyTree, ...]:
    """One row of `Refitted`."""
    terms = terms.with_values(replicate(index // 2, source, key)[index % 2])
    optimum = maximize_likelihood(terms, space, search)
    measured = None if statistic is None else statistic(terms, space.kernel(optimum.vector))
    return optimum.vector, optimum.converged, optimum.at_bound, measured
