"""The estimates from many simulated fields, which the paper's C2 needs.

To avoid a search for each field, its ℓ is evaluated at nodes (values of θ) that all fields share,
and a polynomial through those values is maximised. ℓ is linear in the periodogram, so the values
for all fields and nodes are one matrix product, of low rank. A few of these estimates are checked
against direct refits. If they disagree, every field is refitted directly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.memory import device_memory
from dwjax._runtime.types import Vector
from dwjax.inference.adjust import polynomial
from dwjax.inference.adjust.base import ExactLikelihood
from dwjax.inference.adjust.polynomial import Ellipsoid
from dwjax.inference.adjust.simulated import map_replicates, replicate, simulate_and_refit
from dwjax.inference.fit import Fit
from dwjax.inference.optimize import Search, maximize
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Scoring
from dwjax.spatial.source import Source
from dwjax.whittle.terms import SpectralTerms

_RADIUS = 5.0  # standard deviations of the estimate
_WELL_INSIDE = 0.9  # of that radius; a field whose maximum lies further out is refitted directly
_TOLERANCE = 0.02  # on a refit, in those standard deviations
_VALUE_TOLERANCE = 0.05  # on ℓ
_CHECKED_REFITS = 3  # each check costs a direct refit
_MEMORY_SHARE = 1 / 8  # of the device's, for the linear forms of all the nodes
_CACHED_COLUMNS = 2048  # are multiplied at a time, to stay in the processor's cache
_NEGLIGIBLE_FORM = 1e-4  # the low-rank product omits components that change ℓ by less than this


class Refits(NamedTuple):
    """One unconstrained estimate per replicate, NaN if it failed.

    `error` is the largest gap, in standard deviations, between a shared-node refit and its direct
    check; `None` means that every refit was direct.
    """

    vectors: np.ndarray
    error: float | None


def refit_directly(fit: Fit, source: Source, key: Array, indices: np.ndarray) -> np.ndarray:
    """Maximise the exact ℓ of the replicates with these indices."""
    refitted = simulate_and_refit(fit, source, key, indices)
    # A boundary is no failure where the data's own estimate lies on it.
    stopped = refitted.at_bound & ~np.asarray(fit.at_bound)
    return np.where((refitted.converged & ~stopped.any(1))[:, None], refitted.vectors, np.nan)


def refit_on_shared_nodes(
    fit: Fit, source: Source, key: Array, count: int, covariance: np.ndarray
) -> Refits | None:
    """Refit on one set of nodes over the region that `covariance` gives, or `None` if they fail."""
    terms, size = fit.likelihood.terms, len(fit.vector)
    region, exact = (
        Ellipsoid.around(fit.vector, covariance, _RADIUS),
        ExactLikelihood(terms, fit.space),
    )
    if not isinstance(terms, SpectralTerms):
        return None
    statistic = np.asarray(terms.statistic())
    most_nodes = _MEMORY_SHARE * device_memory() / statistic.nbytes
    # The degree that reproduces the data's own ℓ will serve for the replicates'.
    approximation = polynomial.lowest_degree(
        exact.at, region, _VALUE_TOLERANCE, most_nodes=most_nodes
    )
    if approximation is None or approximation.error > _VALUE_TOLERANCE:
        return None
    degree = approximation.degree
    points = polynomial.nodes(size, polynomial.node_count(size, degree))
    constants, weights = map_items(
        node_terms,
        region.from_unit(points),
        terms,
        fit.space,
        item_bytes=terms.working_bytes(),
        max_batch=4,
        steps=2,
    )
    observed_values = constants + weights @ statistic
    weights -= weights[0].copy()
    mixing, forms = _few_forms(weights, np.abs(statistic))
    shared = (terms, jax.device_put(forms), key)
    simulated_forms = map_replicates(forms_of_pair, count, source, *shared, label="refits")
    values = observed_values - observed_values[0] + (simulated_forms - forms @ statistic) @ mixing.T
    coefficients = values @ np.linalg.pinv(polynomial.monomials(points, degree)).T
    information = region.axes @ fit.information @ region.axes
    tensors = polynomial.as_tensor(coefficients, size, degree)
    peaks = map_items(polynomial_peak, tensors, information, item_bytes=64 * tensors[0].nbytes)

    radii = np.linalg.norm(peaks, axis=1)
    inside = np.flatnonzero(radii < _WELL_INSIDE)
    if len(inside) < max(count // 2, _CHECKED_REFITS):
        return None
    checked = np.union1d(inside[0], inside[np.argsort(-radii[inside])[: _CHECKED_REFITS - 1]])
    direct = np.union1d(checked, np.setdiff1d(np.arange(count), inside))
    vectors = np.asarray(region.from_unit(peaks))
    vectors[direct] = refit_directly(fit, source, key, direct)
    error = (
        _RADIUS * np.linalg.norm(region.to_unit(vectors[checked]) - peaks[checked], axis=1).max()
    )
    return Refits(vectors, float(error)) if error <= _TOLERANCE else None


def node_terms(vector: Vector, terms: SpectralTerms, space: ParameterSpace) -> tuple[Array, Array]:
    """ℓ's linear form at one node."""
    return terms.linear_form(space.kernel(vector))


def forms_of_pair(
    index: Array, source: Source, terms: SpectralTerms, forms: Array, key: Array
) -> Array:
    """Linear forms in the statistic, for a pair of replicates."""

    @jax.jit  # traced once
    def forms_of(values: Array) -> Array:
        return forms @ terms.with_values(values).statistic()

    # Two matrix-vector products: on a CPU, XLA is slower with one matrix product or with a loop.
    return jnp.stack([forms_of(values) for values in replicate(index, source, key)])


def polynomial_peak(tensor: Array, information: Array) -> Array:
    """The maximum near the centre of the unit ball, or NaN."""

    def scoring_at(point: Vector) -> Scoring:
        return Scoring(*jax.value_and_grad(polynomial.evaluate, 1)(tensor, point), information)

    ones = jnp.ones(tensor.ndim)
    optimum = maximize(scoring_at, Search(0 * ones, -ones, ones))
    return jnp.where(optimum.converged, optimum.vector, jnp.nan)


def _few_forms(weights: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A low-rank factorisation of `weights`, for a statistic whose entries vary by `sizes`."""
    parts = (
        slice(start, start + _CACHED_COLUMNS) for start in range(0, len(sizes), _CACHED_COLUMNS)
    )
    scaled = (weights[:, part] * sizes[part] for part in parts)
    variances, directions = np.linalg.eigh(sum(each @ each.T for each in scaled))
    needed = max(int(np.sum(variances > _NEGLIGIBLE_FORM**2)), 1)
    mixing = directions[:, -4 * math.ceil(needed / 4) :]  # few ranks, so few programs
    return mixing, mixing.T @ weights
