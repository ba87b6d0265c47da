"""White noise turned into a field at points, by a Cholesky factor or by Vecchia's sparse one."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.devices import hardware
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.isotropic import Nugget, without_nuggets
from dwjax.spatial.layouts import Scattered
from dwjax.spatial.point_draws import dense_covariance
from dwjax.spatial.vecchia.conditionals import largest_batch, matrices_of, pair_covariances
from dwjax.spatial.vecchia.factor import Patterns
from dwjax.spatial.vecchia.neighbours import NO_CELL
from dwjax.spatial.vecchia.small_cholesky import backward, forward
from dwjax.spatial.vecchia.triangular import accumulated, independent_blocks

_MOST_DENSE = 500  # distinct places; up to about here the exact factor costs no more than Vecchia's
_NEIGHBOURS = 30  # more than a likelihood takes, since a latent field has no noise to hide errors
# This share of the variance is added to the diagonal, so that a smooth kernel has a factor.
_JITTER = 1e-8


class Plan(NamedTuple):
    """All that depends on the places alone.

    Attributes:
        sites: The distinct places.
        place_of_point: For each point, its row of `sites`.
        patterns: Each place's neighbours and then itself, in chunks. `None` for the exact factor.
        blocks: The rows of `patterns` that are solved for in each step, padded with `NO_CELL`.
    """

    sites: Sites
    place_of_point: np.ndarray
    patterns: np.ndarray | None
    blocks: np.ndarray | None

    def noise_size(self, kernel: Kernel) -> int:
        """There is a number for each distinct place, and with a nugget one more for each point."""
        return len(self.sites.positions) + has_part(kernel, Nugget) * len(self.place_of_point)


def plan_for(sites: Sites, *, scale_axes: bool) -> Plan:
    """The plan for these sites. It is kept, because NumPyro runs a model many times.

    The kernel's parameters are not known yet, so neighbours are the nearest by plain distance, or,
    with `scale_axes`, after each axis is scaled to the same length.
    """
    positions = np.asarray(sites.positions)
    batch = largest_batch(_NEIGHBOURS + 1, hardware())
    return _plan(positions.tobytes(), len(positions), sites.geographic, scale_axes, batch)


@stage()
def field_at_points(kernel: Kernel, plan: Plan, noise: Array) -> Array:
    """The field at each point. Points at one place share all of it but the nugget."""
    # In a model the plan is a constant, and XLA would work out every lag while it compiles.
    plan = jax.lax.optimization_barrier(plan)
    count, signal = len(plan.sites.positions), without_nuggets(kernel)
    zero = plan.sites.lags(jnp.zeros_like(plan.sites.positions[:1]))
    variance = kernel.covariance(zero)[0]
    if plan.patterns is None:
        covariance = dense_covariance(signal, plan.sites) + _JITTER * variance * jnp.eye(count)
        field = jnp.linalg.cholesky(covariance) @ noise[:count]
    else:
        field = _by_vecchia(signal, _JITTER * variance, plan, noise[:count])
    field = field[plan.place_of_point]
    if has_part(kernel, Nugget):
        nugget = variance - signal.covariance(zero)[0]
        field += jnp.sqrt(nugget + _JITTER * variance) * noise[count:]
    return field


def _by_vecchia(signal: Kernel, jitter: Array, plan: Plan, noise: Array) -> Array:
    assert plan.patterns is not None
    assert plan.blocks is not None

    def regress_chunk(patterns: Array) -> tuple[Array, Array]:
        entries = pair_covariances(signal, plan.sites, patterns)
        return _regressions(matrices_of(entries.at[-patterns.shape[1] :].add(jitter)))

    by_chunk = (plan.patterns, *jax.lax.map(regress_chunk, plan.patterns))
    patterns, weights, sds = (x.reshape(-1, *x.shape[2:])[plan.blocks] for x in by_chunk)
    places = patterns[..., -1]
    scaled = jnp.where(places == NO_CELL, 0, sds * noise[places])
    return accumulated(jnp.zeros_like(noise).at[places].add(scaled), patterns, weights)


def _regressions(matrices: Array) -> tuple[Array, Array]:
    """The kriging weights and sd of the last value of each pattern, given the others.

    The matrices have shape `(k, k, pattern)`. `rows_of` gives the same, but is quick only with
    dwjax's own compiler options. Under a user's `jit`, its loop takes three times as long as this
    one, and its unrolled form takes minutes to compile.
    """
    among, with_last = matrices[:-1, :-1], matrices[-1, :-1]
    fixed, order = jax.lax.stop_gradient(among), jnp.arange(len(among))

    def next_column(columns: Array, j: Array) -> tuple[Array, None]:
        column = fixed[j] - jnp.sum(columns * columns[:, j, None], axis=0)
        column = jnp.where(order[:, None] >= j, column / jnp.sqrt(column[j])[None], 0)
        return columns.at[j].set(column), None

    factor = jax.lax.scan(next_column, jnp.zeros_like(fixed), order)[0]
    weights = jax.lax.custom_linear_solve(
        lambda x: jnp.sum(among * x[None], axis=1),
        with_last,
        lambda _, right: backward(factor, forward(factor, right)),
        symmetric=True,
    )
    return weights.T, jnp.sqrt(matrices[-1, -1] - jnp.sum(weights * with_last, axis=0))


@lru_cache(maxsize=8)
def _plan(positions: bytes, count: int, geographic: bool, scale_axes: bool, batch: int) -> Plan:
    rows = np.frombuffer(positions).reshape(count, -1)
    distinct, place_of_point = np.unique(rows, axis=0, return_inverse=True)
    sites = Sites(distinct, geographic)
    if len(distinct) <= _MOST_DENSE:
        return Plan(sites, place_of_point.ravel(), None, None)
    metric = np.diag(1 / sites.extents() if scale_axes else np.ones_like(sites.extents()))
    patterns = Patterns.of(Scattered(sites), np.arange(len(distinct)), metric, _NEIGHBOURS).each
    # At least one empty pattern comes last, for the padding of the blocks to point to.
    chunk = min(batch, len(patterns) + 1)
    empty = chunk - len(patterns) % chunk
    padded = np.pad(patterns, [(0, empty), (0, 0)], constant_values=NO_CELL)
    chunks = padded.reshape(-1, chunk, padded.shape[1])
    return Plan(sites, place_of_point.ravel(), chunks, independent_blocks(patterns))
