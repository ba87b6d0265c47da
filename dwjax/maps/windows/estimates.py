"""The estimate and its sandwich standard deviations, for many likelihoods of one shape at once.

Two programs serve every window. The first maximises ℓ. The second measures H and J at the estimate,
after the host has put it in the form that `fit` reports, as with the longer of two ranges first.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.types import Matrix, PyTree, Vector
from dwjax.inference.optimize import Optimum, Search, maximize_likelihood_compiled
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.circulant import full_size
from dwjax.spatial.matrices import mean_matrix, sandwich
from dwjax.whittle.probes import make_probes, probe_pair
from dwjax.whittle.terms import SpectralTerms

_DISTANCE = 0.005  # how far from the maximum a search may stop, in standard deviations from H
# Rounds of probes are added until J has this relative error, which is 5% in a standard deviation.
_ERROR_OF_J, _PAIRS_PER_ROUND, _MOST_ROUNDS = 0.1, 4, 64


class Status(IntEnum):
    """What came of one window. The first three have an estimate."""

    FITTED = 0
    ZERO_VARIANCE = 1
    AT_BOUND = 2
    FAILED = 3
    CONSTANT = 4
    TOO_FEW_CELLS = 5


class Problem(NamedTuple):
    """One window's likelihood and search. Its number selects its random probes."""

    number: int
    terms: SpectralTerms
    search: Search


class Estimate(NamedTuple):
    """One window's parameters and their standard deviations, in the data's units."""

    status: Status
    values: np.ndarray | float = np.nan
    sds: np.ndarray | float = np.nan


def estimate_each(problems: Sequence[Problem], space: ParameterSpace, key: Array) -> list[Estimate]:
    """An estimate for each of these problems, whose arrays must have the same shapes."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    item_bytes = (len(space.names) + 1) * problems[0].terms.working_bytes()

    def mapped(function: PyTree, items: PyTree, *shared: PyTree) -> PyTree:
        # A batch runs until its slowest search has ended, so on a CPU a large one wastes time.
        return map_items(function, items, *shared, item_bytes=item_bytes, max_batch=2, steps=4)

    optima = mapped(fit_window, stacked, space)
    pending = np.flatnonzero(optima.converged)
    vectors = optima.vector.copy()
    for row in pending:
        vectors[row] = space.canonical(vectors[row])

    samples: dict[int, list[np.ndarray]] = defaultdict(list)
    estimates = [Estimate(Status.FAILED)] * len(problems)
    for round_ in range(_MOST_ROUNDS):
        if not len(pending):
            break
        items = _rows((stacked, vectors), pending)
        unfinished = []
        for row, information, probed, slopes in zip(
            pending, *mapped(probe_window, items, space, key, round_), strict=True
        ):
            samples[row].extend(probed)
            variability = mean_matrix(np.array(samples[row]))
            variances = np.diag(sandwich(information, variability.matrix))
            sds = slopes * np.sqrt(np.where(variances > 0, variances, np.nan))
            if variability.error > _ERROR_OF_J:
                unfinished.append(row)
            if variability.error > 4 * _ERROR_OF_J:  # too uncertain to report, if it stays so
                sds[:] = np.nan
            estimates[row] = _judged(
                space, problems[row].search, _rows(optima, row), vectors[row], sds
            )
        pending = np.array(unfinished, int)
    return estimates


def fit_window(problem: Problem, space: ParameterSpace) -> Optimum:
    """Maximise one window's ℓ."""
    return maximize_likelihood_compiled(problem.terms, space, problem.search, _DISTANCE)


def probe_window(
    item: tuple[Problem, Vector], space: ParameterSpace, key: Array, round_: Array
) -> tuple[Matrix, Array, Array]:
    """H, one round of estimates of J, and each parameter's derivative by its own coordinate."""
    (number, terms, _), vector = item
    (_, _, information), forms = terms.expand(space, vector)
    kernel, size = space.kernel(vector), full_size(terms.window.grid.shape)
    probes = make_probes(terms.window, terms.counts, information, forms, kernel, size)
    pairs = round_ * _PAIRS_PER_ROUND + jnp.arange(_PAIRS_PER_ROUND)
    own_key = jax.random.fold_in(key, number)
    probed = jax.lax.map(lambda pair: probe_pair(pair, probes, own_key), pairs)
    slopes = jax.jvp(space.constrain, (vector,), (jnp.ones_like(vector),))[1]
    return (
        information,
        probed.reshape(-1, *information.shape),
        jnp.stack([slopes[name] for name in space.names]),
    )


def _judged(
    space: ParameterSpace, search: Search, optimum: Optimum, vector: Vector, sds: np.ndarray
) -> Estimate:
    """The estimate of a search that converged, and whose canonical form is `vector`."""
    values = np.array(list(space.constrain(vector).values()))
    at_bound = np.asarray(optimum.at_bound)
    zero = at_bound & space.variances & (optimum.vector < search.upper)
    if (bounds := optimum.vector[at_bound & ~zero]).size:
        # The canonical form may have swapped two ranges, so the bounded one is found by its value.
        bounded = np.isclose(vector[:, None], bounds, rtol=0, atol=1e-9).any(1)
        return Estimate(Status.AT_BOUND, values, np.where(bounded, np.nan, sds))
    if not np.isfinite(sds).all():
        return Estimate(Status.FAILED)
    return Estimate(Status.ZERO_VARIANCE if zero.any() else Status.FITTED, values, sds)


def _rows(tree: PyTree, rows: np.ndarray | int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
