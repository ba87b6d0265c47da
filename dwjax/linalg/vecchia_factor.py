"""Vecchia's sparse inverse Cholesky factor W, for which WΣWᵀ is close to the identity.

The values are put in order from coarse to fine. A row of W takes one of them, subtracts its kriging
prediction from a few earlier ones, and divides by the standard deviation of what is left.
"""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from dwjax.kernels.base import Kernel
from dwjax.linalg.conditionals import rows_of
from dwjax.linalg.covariances import Covariance
from dwjax.linalg.layouts import Layout
from dwjax.linalg.neighbours import NO_CELL
from dwjax.runtime.compilation import stage
from dwjax.runtime.remedies import remedy
from dwjax.runtime.types import AnyArray

NEIGHBOURS = 20
_SITES_OF_SEVERAL = {2: 13, 3: 10, 4: 8}  # by the number of variables, each of which a site brings
_PATTERNS_PER_CALL = 1024
_JITTER = 1e-13  # of the variance, so that rounding error alone does not make a matrix indefinite


class Patterns(NamedTuple):
    """Which values each one is regressed on. Kernels with like anisotropy can share these.

    Attributes:
        each: A row for each value, in order: its neighbours, padded with `NO_CELL`, then itself.
        distinct: One row of each shape. On a lattice there are few, and elsewhere all differ.
        shapes: For each row of `each`, the row of `distinct` with its shape.
    """

    each: np.ndarray
    distinct: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(
        cls, layout: Layout, values: np.ndarray, metric: np.ndarray, count: int = NEIGHBOURS
    ) -> "Patterns":
        """For these values, with nearness as the metric has it."""
        variables, sites = np.divmod(values, layout.size)
        if variables.any():
            each = _of_several(layout, variables, sites, metric)
        else:
            each = layout.earlier(layout.coarse_to_fine(sites, metric), metric, count)
        if (offsets := layout.relative(each)) is None:
            return cls(each, each, np.arange(len(each)))
        # Sorting one hash for each row is far quicker than sorting the rows.
        offsets[each == NO_CELL] = np.iinfo(np.int32).min
        hashes = offsets @ np.random.default_rng(0).integers(2**62, size=each.shape[1])
        _, first, shapes = np.unique(hashes, return_index=True, return_inverse=True)
        return cls(each, each[first], shapes)


class VecchiaFactor:
    """W for the variables over their sds. It acts on flat arrays with an entry for every value.

    Attributes:
        patterns: As `Patterns.each`.
        rows: The entries of W in those columns.
    """

    def __init__(self, covariance: Covariance, patterns: Patterns) -> None:
        parts = range(0, len(patterns.distinct), _PATTERNS_PER_CALL)
        chunks = (patterns.distinct[start : start + _PATTERNS_PER_CALL] for start in parts)
        rows = np.concatenate([_regress(_entries(covariance, chunk)) for chunk in chunks])
        rows = np.where(patterns.distinct == NO_CELL, 0, rows[: len(patterns.distinct)])
        if not np.isfinite(rows).all():
            raise SingularCovariance(covariance.kernel)
        self.patterns, self.rows = patterns.each, rows[patterns.shapes]
        self.size = covariance.num_sites * len(covariance.sds)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """W, with its rows in the order of `patterns`."""
        starts = np.arange(0, self.rows.size + 1, self.rows.shape[1])
        entries = (self.rows.ravel(), np.maximum(self.patterns, 0).ravel(), starts)
        return sparse.csr_array(entries, (len(self.rows), self.size))


class SingularCovariance(RuntimeError, ValueError):
    """A covariance matrix has no Cholesky factor. The kernel is at fault, so it is a bad value."""

    def __init__(self, kernel: Kernel | str) -> None:
        super().__init__(kernel if isinstance(kernel, str) else singular(kernel))


def singular(kernel: Kernel) -> str:
    """What to say when a covariance matrix has no Cholesky factor."""
    return f"The covariance matrix of {kernel!r} is not positive definite to rounding error. " + (
        remedy(
            "A very smooth kernel, or points that are very close, need a Nugget of 1e-6 of the "
            "variance or more. If the kernel is your own, check that it is a valid covariance.",
            shell='A very smooth kernel needs "+ nugget" in --kernel.',
            fill="The data may be too smooth to hold any noise.",
        )
    )


def _of_several(
    layout: Layout, variables: np.ndarray, sites: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """The sites go from coarse to fine, and the variables take turns at each.

    A value's neighbours are the nearest earlier sites of its own variable, with every variable that
    is observed there, and the earlier variables at its own site.
    """
    count = variables.max() + 1
    present = np.zeros((count, layout.size), bool)
    present[variables, sites] = True
    order, blocks = layout.coarse_to_fine(np.flatnonzero(present.any(axis=0)), metric), []
    for variable, own in enumerate(present):
        near = layout.earlier(order[own[order]], metric, _SITES_OF_SEVERAL[count])
        others = [other for other in range(count) if other != variable]
        columns = []
        for other in (*others, variable):
            known = present[other, near] & (near != NO_CELL)
            known[:, -1] &= other <= variable
            columns.append(np.where(known, near + np.int32(other * layout.size), NO_CELL))
        blocks.append(np.column_stack(columns))
    return np.concatenate(blocks)


def _entries(covariance: Covariance, patterns: np.ndarray) -> np.ndarray:
    """The covariances within each pattern, as `rows_of` takes them, padded to a whole call."""
    first, second = np.tril_indices(patterns.shape[1], -1)
    values, present = np.maximum(patterns.T, 0), patterns.T != NO_CELL
    pairs = covariance.signal(values[first], values[second])
    if covariance.noise_is_shared:
        pairs += covariance.noise_between(values[first], values[second])
    entries = np.zeros((len(first) + len(values), _PATTERNS_PER_CALL))
    entries[: len(first), : len(patterns)] = pairs * (present[first] & present[second])
    entries[len(first) :] = 1 + _JITTER
    return entries


@stage(calls=10, unrolled=True)
def _regress(entries: AnyArray) -> Array:
    return rows_of(jnp.asarray(entries))
