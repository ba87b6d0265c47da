"""The likelihood of independent replicates, which is the sum of theirs. So are its H and its J.

Each replicate gets an ordinary likelihood of its own. Their terms are stacked, and one compiled
loop runs over the stack, so the work of compiling does not depend on how many there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from dwjax._runtime.types import AnyArray, PyTree, Vector
from dwjax.data.replicates import Replicates
from dwjax.data.scales import Roughness, Scales, typical_roughness
from dwjax.data.trend import TrendLike
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.likelihood import (
    AdjustableLikelihood,
    AdjustableTerms,
    Expansion,
    Probes,
    Scoring,
)


class SummedTerms(AdjustableTerms):
    """The sum of the replicates' terms.

    Attributes:
        stack: One replicate's terms, but with a first axis over the replicates in every array.
        rows: For each of them, its index along `axis` in an array of all the values.
        offset: What must be added to ℓ to undo any padding of the stack.
    """

    stack: AdjustableTerms
    rows: AnyArray
    offset: AnyArray
    axis: int = eqx.field(static=True)
    replicate_bytes: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, each: Sequence[AdjustableTerms], data: Replicates, offset: float = 0.0
    ) -> "SummedTerms":
        """The sum of these terms. An array that is shorter in some of them is padded with zeros."""
        arrays = jax.tree.map(_padded_stack, *each), np.array(data.rows), np.array(offset)
        stack, rows, constant = jax.device_put(arrays)
        largest = max(terms.working_bytes() for terms in each)
        return cls(stack, rows, constant, data.axis, largest)

    def value(self, kernel: Kernel) -> Array:
        # A gradient then keeps the intermediate results of only one replicate at a time.
        value = jax.checkpoint(lambda terms: terms.value(kernel))
        return jax.lax.map(value, self.stack).sum() + self.offset

    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        """The forms of the sum are the replicates' own expansions, stacked."""
        each = jax.lax.map(lambda terms: terms.expand(space, vector), self.stack)
        value, score, information = (jnp.sum(part, axis=0) for part in each.scoring)
        return Expansion(Scoring(value + self.offset, score, information), each)

    def score_from(self, forms: Expansion) -> Array:
        return self._for_each(lambda terms, forms: terms.score_from(forms), forms.forms).sum(0)

    def with_values(self, values: AnyArray) -> "SummedTerms":
        stack = self._for_each(lambda terms, values: terms.with_values(values), self._split(values))
        return replace(self, stack=stack)

    def less(self, mean: AnyArray, mask: AnyArray) -> "SummedTerms":
        stack = self._for_each(type(self.stack).less, self._split(mean), self._split(mask))
        return replace(self, stack=stack)

    def as_in_information(self) -> "SummedTerms | None":
        stack = self.stack.as_in_information()
        return None if stack is None else replace(self, stack=stack)

    def working_bytes(self) -> int:
        return len(self.rows) * self.replicate_bytes

    def _for_each(self, function: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        return jax.lax.map(lambda one: function(*one), (self.stack, *stacked))

    def _split(self, array: AnyArray) -> Array:
        return jnp.moveaxis(array, self.axis, 0)[self.rows]


def _padded_stack(*arrays: AnyArray) -> np.ndarray:
    shape = np.max([*map(np.shape, arrays)], axis=0)
    stack = np.zeros((len(arrays), *shape), np.asarray(arrays[0]).dtype)
    for index, array in enumerate(arrays):
        corner: tuple[Any, ...] = tuple(map(slice, np.shape(array)))
        stack[index, *corner] = array
    return stack


class SummedProbes(NamedTuple):
    """Estimates of J, each of which sums an independent one from every replicate.

    Attributes:
        each: The probes of the replicates that have any, by their place in the stack.
        known: The sum of H over the others, whose J is taken to be H.
    """

    each: dict[int, Probes]
    known: np.ndarray

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return sum(probes.working_bytes for probes in self.each.values())

    @property
    def first_pairs(self) -> int:
        """How many pairs to draw before judging whether more are needed."""
        return min(probes.first_pairs for probes in self.each.values())

    def estimates(self, key: Array, pairs: range) -> np.ndarray:
        """Two independent estimates for each of these indices, stacked."""
        each = (
            probes.estimates(jax.random.fold_in(key, index), pairs)
            for index, probes in self.each.items()
        )
        return sum(each, self.known)


class EachDetrended(Detrended):
    """Replicates, each with its own coefficients of the trend. They have no common `basis`."""

    field: Replicates
    each: tuple[Detrended, ...]

    def __init__(self, data: Replicates, trend: TrendLike, each: Sequence[Detrended]) -> None:
        self.field, self.each, first = data, tuple(each), each[0]
        self.degree, self.covariate_names = first.degree, first.covariate_names
        self.regressors = None
        if first.regressors is not None:
            self.regressors = cast(np.ndarray, data.resolve_trend(trend).trend)
        self.basis, self.lengths, self.repeat = cast(Any, None), first.lengths, None
        squares = [float(one.spreads[0]) ** 2 for one in each]
        counts = [one.scales.num_observed for one in each]
        self.spreads = (float(np.sqrt(np.average(squares, weights=counts))),)

    @property
    def scales(self) -> Scales:
        num_observed = int(np.count_nonzero(self.field.mask))
        num_columns = sum(len(one.basis) for one in self.each)
        return Scales(*self.lengths, tuple(map(float, self.spreads)), num_observed, num_columns)

    def roughness(self) -> list[Roughness]:
        return [typical_roughness([one.roughness()[0] for one in self.each])]

    def drift(self) -> np.ndarray:
        return self.each[self.field.fullest].drift()

    def trend_estimate(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        means, covariances = zip(*(one.trend_estimate(kernel) for one in self.each), strict=True)
        return np.concatenate(means), block_diag(*covariances)

    def column_names(self) -> list[str | None]:
        names = self.each[0].column_names()
        return [f"{name}[{row}]" for row in self.field.rows for name in names]


class Replicated(AdjustableLikelihood):
    """What the likelihoods of replicates share.

    Attributes:
        each: The likelihood of each replicate that has any values.
    """

    detrended: EachDetrended
    terms: SummedTerms
    each: tuple[AdjustableLikelihood, ...]

    def probes(
        self,
        space: ParameterSpace,
        vector: Vector,
        expansion: Expansion,
        peers: Sequence[Kernel] = (),
    ) -> Probes | None:
        stacked, each, known = jax.device_get(expansion.forms), {}, np.zeros(2 * (len(vector),))
        for index, likelihood in enumerate(self.each):
            one = self._of_each(stacked, index)
            if (probes := likelihood.probes(space, vector, one, peers)) is None:
                known += one.scoring.information
            else:
                each[index] = probes
        return SummedProbes(each, known) if each else None

    def _of_each(self, stacked: Expansion, index: int) -> Expansion:
        """One replicate's expansion."""
        return jax.tree.map(lambda array: array[index], stacked)


def one_replicate(likelihood: Any) -> Any:
    """The likelihood of the fullest replicate, or the likelihood itself if it is of one field."""
    if not isinstance(likelihood, Replicated):
        return likelihood
    return likelihood.each[likelihood.detrended.field.fullest]


def asks_for_replicates(arguments: tuple, options: dict[str, object]) -> bool:
    """Whether a likelihood that is made with these arguments is one of replicates."""
    is_stack = any(isinstance(each, Replicates) for each in (*arguments, *options.values()))
    return is_stack or options.get("replicates") is not None
