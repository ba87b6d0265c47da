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
# With several variables a value has fewer neighbours of its own variable, and is also regressed on
# each earlier variable at its own site and at the sites of its nearest neighbours.
_OWN_NEIGHBOURS, _SHARED_SITES = 14, 9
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
            each = layout.earlier(sites, metric, count)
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
    """The patterns of one variable after another, from the one with the most values."""
    present = np.zeros((variables.max() + 1, layout.size), bool)
    present[variables, sites] = True
    ranking = np.argsort(-present.sum(axis=1), kind="stable")
    width, blocks = max(_OWN_NEIGHBOURS + _SHARED_SITES * (len(ranking) - 1), NEIGHBOURS) + 1, []
    for rank, variable in enumerate(ranking):
        count = _OWN_NEIGHBOURS if rank else NEIGHBOURS
        own = layout.earlier(np.flatnonzero(present[variable]), metric, count)
        nearest = own[:, -_SHARED_SITES:]
        columns = [np.where(present[v, nearest], nearest, NO_CELL) for v in ranking[:rank]]
        named = [
            np.where(cells == NO_CELL, NO_CELL, cells + v * layout.size)
            for v, cells in zip(ranking[: rank + 1], [*columns, own], strict=True)
        ]
        block = np.column_stack(named).astype(np.int32)
        blocks.append(np.pad(block, [(0, 0), (width - block.shape[1], 0)], constant_values=NO_CELL))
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
