"""The estimates from many simulated fields, which the paper's C2 needs.

ℓ is linear in the periodogram, so its values for every field at shared nodes are one matrix
product, and each refit maximises a polynomial. Some are checked against direct refits, and all are
done directly if they disagree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.adjustment import polynomial
from dwjax.adjustment.interpolant import ExactLikelihood
from dwjax.adjustment.polynomial import Ellipsoid
from dwjax.adjustment.replicates import Source, map_replicates, replicate
from dwjax.fitting.fit import Fit, climb
from dwjax.fitting.optimize import maximize
from dwjax.fitting.start import Search
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Scoring
from dwjax.likelihoods.whittle import SpectralTerms
from dwjax.runtime.batching import map_items
from dwjax.runtime.memory import device_memory
from dwjax.spectral.window import Window

_RADIUS = 5.0  # standard deviations of the estimate
_WELL_INSIDE = 0.9
_TOLERANCE = 0.02  # on a refit, in those standard deviations
_VALUE_TOLERANCE = 0.05  # on the data's own ℓ, which sets the degree
_FRESH_POINTS = 12
_CHECKED_REFITS = 3
_MEMORY_SHARE = 1 / 8


class Refits(NamedTuple):
    """One unconstrained estimate per replicate, NaN if it failed.

    `error` is the largest gap, in standard deviations, between a shared-node refit and its direct
    check; `None` means that every refit was direct.
    """

    vectors: np.ndarray
    error: float | None


def refit_directly(fit: Fit, source: Source, key: Array, indices: np.ndarray) -> np.ndarray:
    """Maximise the exact ℓ of the replicates with these indices."""
    terms, search = fit.likelihood.terms, fit.search._replace(start=fit.vector)
    # A boundary is no failure where the data's own estimate lies on it.
    bound_allowed = np.isin(fit.space.names, fit.at_boundary)
    item_bytes = source.working_bytes + len(fit.vector) * terms.working_bytes()
    shared = (source, terms, fit.space, search, bound_allowed, key)
    return map_items(
        refit_one, indices, *shared, item_bytes=item_bytes, max_batch=8, label="refits"
    )


def refit_on_shared_nodes(
    fit: Fit, source: Source, key: Array, count: int, covariance: np.ndarray
) -> Refits | None:
    """Refit on one set of nodes over the region that `covariance` gives, or `None` if they fail."""
    terms, size = fit.likelihood.terms, len(fit.vector)
    assert isinstance(terms, SpectralTerms)
    region = Ellipsoid.around(fit.vector, covariance, _RADIUS)
    if (degree := _sufficient_degree(fit, region, terms.counts.nbytes)) is None:
        return None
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
    shared = (terms.window, jnp.asarray(weights), key)
    values = constants + map_replicates(values_at_nodes, count, source, *shared, label="refits")
    values -= values[:, :1]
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
    vectors = region.from_unit(peaks)
    vectors[direct] = refit_directly(fit, source, key, direct)
    error = (
        _RADIUS * np.linalg.norm(region.to_unit(vectors[checked]) - peaks[checked], axis=1).max()
    )
    return Refits(vectors, float(error)) if error <= _TOLERANCE else None


def refit_one(
    index: Array,
    source: Source,
    terms: SpectralTerms,
    space: ParameterSpace,
    search: Search,
    bound_allowed: Array,
    key: Array,
) -> Array:
    """The estimate from one replicate."""
    optimum = climb(terms.with_values(replicate(index // 2, source, key)[index % 2]), space, search)
    succeeded = optimum.converged & ~jnp.any(optimum.at_bound & ~bound_allowed)
    return jnp.where(succeeded, optimum.vector, jnp.nan)


def node_terms(vector: Array, terms: SpectralTerms, space: ParameterSpace) -> tuple[Array, Array]:
    """ℓ at this node is the first result plus the second's product with the periodogram."""
    mean = terms.mean(space.kernel(vector))
    return -jnp.sum(terms.counts * jnp.log(mean)) / 2, (-terms.counts / mean / 2).ravel()


def values_at_nodes(
    index: Array, source: Source, window: Window, weights: Array, key: Array
) -> Array:
    """The part of ℓ that depends on the data, for a pair of replicates at every node."""
    pair = replicate(index, source, key)
    return jax.lax.map(lambda field: weights @ window.periodogram(field).ravel(), pair)


def polynomial_peak(tensor: Array, information: Array) -> Array:
    """The maximum near the centre of the unit ball, or NaN."""

    def scoring_at(point: Array) -> Scoring:
        return Scoring(*jax.value_and_grad(polynomial.evaluate, 1)(tensor, point), information)

    ones = jnp.ones(tensor.ndim)
    optimum = maximize(scoring_at, 0 * ones, -ones, ones)
    return jnp.where(optimum.converged, optimum.vector, jnp.nan)


def _sufficient_degree(fit: Fit, region: Ellipsoid, node_bytes: int) -> int | None:
    """The lowest degree that reproduces the data's own ℓ over the region and fits in memory."""
    size, values = len(fit.vector), np.empty(0)
    exact = ExactLikelihood(fit.likelihood.terms, fit.space)
    for degree in polynomial.DEGREES.get(size, ()):
        count = polynomial.node_count(size, degree)
        points = polynomial.nodes(size, count + _FRESH_POINTS)
        if count * node_bytes > _MEMORY_SHARE * device_memory():
            break
        values = np.append(values, exact.at(region.from_unit(points[len(values) :])))
        if not np.isfinite(values).all():
            break
        design, drops = polynomial.monomials(points, degree), values - fit.log_likelihood
        errors = design @ np.linalg.lstsq(design[:count], drops[:count])[0] - drops
        if np.abs(errors).max() <= _VALUE_TOLERANCE:
            return degree
    return None
