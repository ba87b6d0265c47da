"""Vecchia's sparse inverse Cholesky factor W, for which WΣWᵀ is close to the identity.

The values are put in order from coarse to fine. A row of W takes one of them, subtracts its kriging
prediction from a few earlier ones, and divides by the standard deviation of what is left.

Values with known errors go from precise to vague, and from coarse to fine within each class of
precision. Otherwise a precise value could have only vague neighbours, which say nothing about it.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from dwjax._runtime.compilation import stage
from dwjax._runtime.devices import on_the_cpu
from dwjax._runtime.types import AnyArray
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.covariances import OBSERVED_JITTER, Covariance
from dwjax.spatial.vecchia.conditionals import rows_of
from dwjax.spatial.vecchia.neighbours import NO_CELL, nearest, precision_classes

NEIGHBOURS = 20  # the cost of a row grows with the cube of this
_SITES_OF_SEVERAL = {2: 13, 3: 10, 4: 8}  # by the number of variables, each of which a site brings
_PATTERNS_PER_CALL = 1024  # one size for every factor, so that one program serves them all
_ROWS_AT_A_TIME = 2**14  # which bounds the memory of temporary arrays
_PAIRS_AT_A_TIME = 2**15  # so that the arrays stay in the processor's cache
_PRECISE_REACH = 2  # a neighbour of a more precise class is preferred up to this many times as far


class Places(Protocol):
    """What Vecchia's method asks of a layout. `layouts.Lattice` describes each member."""

    size: int
    has_translates: bool

    def covariance(self, kernel: Kernel) -> Covariance: ...

    def positions(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray: ...

    def relative(self, values: np.ndarray) -> np.ndarray: ...

    def coarse_to_fine(self, sites: np.ndarray, metric: np.ndarray) -> np.ndarray: ...

    def earlier(self, order: np.ndarray, metric: np.ndarray, count: int) -> np.ndarray: ...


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
        cls,
        layout: Places,
        values: np.ndarray,
        metric: np.ndarray,
        count: int = NEIGHBOURS,
        errors: np.ndarray | None = None,
    ) -> "Patterns":
        """For these values, with nearness as the metric has it.

        `errors` are their known errors over the field's sd. No two rows then share their work, so
        the patterns stay valid for any other errors.
        """
        variables, sites = np.divmod(values, layout.size)
        if variables.any():
            each = _of_several(layout, variables, sites, metric)
        elif errors is None:
            each = layout.earlier(layout.coarse_to_fine(sites, metric), metric, count)
        else:
            each = _precise_first(layout, sites, precision_classes(errors), metric, count)
        if errors is not None or not layout.has_translates:
            return cls(each, each, np.arange(len(each)))
        # Sorting one hash for each row is far quicker than sorting the rows.
        factors, hashes = np.random.default_rng(0).integers(2**62, size=each.shape[1]), []
        for part in np.array_split(each, len(each) // _ROWS_AT_A_TIME + 1):
            offsets = np.where(part == NO_CELL, np.iinfo(np.int32).min, layout.relative(part))
            hashes.append(offsets @ factors)
        _, first, shapes = np.unique(np.hstack(hashes), return_index=True, return_inverse=True)
        return cls(each, each[first], shapes)


class VecchiaFactor:
    """W for the variables over their sds. It acts on flat arrays with an entry for every value.

    Attributes:
        patterns: As `Patterns.each`.
    """

    def __init__(self, covariance: Covariance, patterns: Patterns) -> None:
        parts = range(0, len(patterns.distinct), _PATTERNS_PER_CALL)
        chunks = (patterns.distinct[start : start + _PATTERNS_PER_CALL] for start in parts)
        with on_the_cpu():  # the entries come from the host, and the rows go back to it
            rows = np.concatenate([_regress(_entries(covariance, chunk)) for chunk in chunks])
        rows = np.where(patterns.distinct == NO_CELL, 0, rows[: len(patterns.distinct)])
        if not np.isfinite(rows).all():
            raise SingularCovariance(covariance.kernel)
        self.patterns, self._distinct_rows, self._shapes = patterns.each, rows, patterns.shapes
        self.size = covariance.num_sites * len(covariance.sds)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """W, with its rows in the order of `patterns`."""
        return self._part(slice(None))

    @property
    def rows(self) -> np.ndarray:
        """The entries of W in the columns that `patterns` names."""
        return self._distinct_rows[self._shapes]

    def times(self, columns: np.ndarray) -> np.ndarray:
        """W times these, a part at a time, since the whole of W takes long to put together."""
        starts = range(0, len(self.patterns), _ROWS_AT_A_TIME)
        return np.concatenate([self._part(slice(i, i + _ROWS_AT_A_TIME)) @ columns for i in starts])

    def _part(self, chosen: slice) -> sparse.csr_array:
        rows, places = (
            self._distinct_rows[self._shapes[chosen]],
            np.maximum(self.patterns[chosen], 0),
        )
        kind = np.int32 if rows.size < 2**31 else np.int64
        starts = np.arange(0, rows.size + 1, rows.shape[1], dtype=kind)
        return sparse.csr_array((rows.ravel(), places.ravel(), starts), (len(rows), self.size))


def _precise_first(
    layout: Places, sites: np.ndarray, classes: np.ndarray, metric: np.ndarray, count: int
) -> np.ndarray:
    """A value's neighbours are earlier ones of its own class, and any of the more precise ones."""
    blocks = []
    for precision in np.unique(classes):
        block = layout.earlier(
            layout.coarse_to_fine(sites[classes == precision], metric), metric, count
        )
        if len(precise := sites[classes < precision]):
            here = layout.positions(block[:, -1], metric)
            tree = KDTree(layout.positions(precise, metric), balanced_tree=False)
            near = np.hstack([block[:, :-1], precise[nearest(tree, here, min(count, tree.n))]])
            distances = np.column_stack(
                [
                    np.linalg.norm(layout.positions(np.maximum(x, 0), metric) - here, axis=1)
                    for x in near.T
                ]
            )
            distances[:, count:] /= _PRECISE_REACH
            distances[near == NO_CELL] = np.inf
            # Rounding breaks the ties of a lattice in the same way in any units.
            chosen = np.argsort(distances.astype(np.float32), axis=1, kind="stable")[:, :count]
            block[:, :-1] = np.take_along_axis(near, chosen[:, ::-1], axis=1)
        blocks.append(block)
    return np.concatenate(blocks)


def _of_several(
    layout: Places, variables: np.ndarray, sites: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """The sites go from coarse to fine, and the variables take turns at each.

    A value's neighbours are the nearest earlier sites of its own variable, with every variable that
    is observed there, and the earlier variables at its own site.
    """
    count = variables.max() + 1
    present = np.zeros((count, layout.size), bool)
    present[variables, sites] = True
    order, blocks = layout.coarse_to_fine(np.flatnonzero(present.any(axis=0)), metric), []
    for variable, observed in enumerate(present):
        near = layout.earlier(order[observed[order]], metric, _SITES_OF_SEVERAL[count])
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
    entries = np.zeros((len(first) + len(values), _PATTERNS_PER_CALL))
    step = _PAIRS_AT_A_TIME // len(patterns)
    for start in range(0, len(first), step):
        ones, others = first[start : start + step], second[start : start + step]
        pairs = covariance.signal(values[ones], values[others])
        if covariance.noise_is_shared:
            pairs += covariance.noise_between(values[ones], values[others])
        pairs *= present[ones] & present[others]
        entries[start : start + len(ones), : len(patterns)] = pairs
    entries[len(first) :] = 1 + OBSERVED_JITTER
    if covariance.error_variances is not None:
        entries[len(first) :, : len(patterns)] += covariance.error_variances[values]
    return entries


@stage(calls=10, unrolled=True)
def _regress(entries: AnyArray) -> Array:
    return rows_of(jnp.asarray(entries))


# A better approximation to the covariance Σ of noisy values than Vecchia's factor for them gives.
#
# Under much noise a few neighbours do not screen off the other values, because distant ones still
# help to average the noise away. Screening does hold for the signal without its noise. So Σ is
# taken as (VᵀV)⁻¹ + τ, where V is Vecchia's factor for the signal alone, and the diagonal τ is the
# nugget plus the variances of any known errors.

# Some of the noise stays with the signal, so that its matrix is positive definite even if it is
# very smooth or two points coincide: the larger of these shares of the noise and of the variance.
_NOISE_LEFT = 1e-4
_JITTER_LEFT = 1e-10


class SignalFactor(NamedTuple):
    """V and τ for one variable, in the data's units.

    Attributes:
        order: The flat index of the value in each row and column.
        factor: V.
        noise: The diagonal of τ.
    """

    order: np.ndarray
    factor: sparse.csr_array
    noise: np.ndarray

    @classmethod
    def of(cls, layout: Places, covariance: Covariance, patterns: Patterns) -> "SignalFactor":
        """For a covariance that is not all noise."""
        signal, order = layout.covariance(without_nuggets(covariance.kernel)), patterns.each[:, -1]
        noise, variance = covariance.sds[0] ** 2 * covariance.noise_of(order), signal.sds[0] ** 2
        left = np.maximum(_NOISE_LEFT * np.minimum(noise, variance), _JITTER_LEFT * variance)
        left = np.minimum(left, noise)
        factor = VecchiaFactor(signal.with_errors(order, np.sqrt(left)), patterns).matrix[:, order]
        factor.eliminate_zeros()  # the padding of short rows
        factor.sort_indices()  # which the solver would otherwise do on every call
        return cls(order, factor / signal.sds[0], noise - left)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """V⁻¹ times each column, which turns white noise into a draw of the signal."""
        return spsolve_triangular(self.factor, white)

    def colour_transposed(self, columns: np.ndarray) -> np.ndarray:
        """V⁻ᵀ times each column."""
        return spsolve_triangular(self.factor.T, columns, lower=False)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Σ times a vector."""
        return self.colour(self.colour_transposed(vector)) + self.noise * vector
