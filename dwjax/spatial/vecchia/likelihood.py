"""Vecchia's likelihood: order the values coarse to fine, and condition each on a few before it.

With W the factor of `conditionals`, r the residuals and Q the trend's basis, the restricted
likelihood needs only the products Γ = (W [Q r])ᵀ W [Q r] and the diagonal of W.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.batching import map_chunks
from dwjax._runtime.checks import is_concrete, require_count
from dwjax._runtime.compilation import Unrolled
from dwjax._runtime.devices import Devices, job_devices
from dwjax._runtime.memory import require_device_memory
from dwjax._runtime.types import AnyArray, PyTree, Vector
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data, as_replicates, as_single
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.sites import Sites
from dwjax.data.trend import ResolvedTrend, Trend, TrendLike, describe_trend
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.cholesky import singular
from dwjax.spatial.covariances import kernel_metric
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.layouts import layout_of
from dwjax.spatial.likelihood import (
    AdjustableLikelihood,
    AdjustableTerms,
    Expansion,
    Likelihood,
    Scoring,
)
from dwjax.spatial.point_draws import require_point_kernel
from dwjax.spatial.replicated import EachDetrended, Replicated, SummedTerms, asks_for_replicates
from dwjax.spatial.vecchia.conditionals import (
    in_chunks,
    pair_covariances,
    rows_and_changes,
    rows_of,
)
from dwjax.spatial.vecchia.factor import Patterns, SignalFactor
from dwjax.spatial.vecchia.neighbours import NO_CELL
from dwjax.spatial.vecchia.probes import VecchiaProbes, is_very_smooth

# Neighbours are chosen again if the kernel's anisotropy differs from theirs by this ratio or more.
STRETCH_TOLERATED = 1.4
_BYTES_PER_ENTRY = 100  # of a pattern, at the peak of a fit
_FEWEST_DISTINCT = 2**12  # patterns are padded in steps of at least this many, to share programs
# J is measured if the field is very smooth, or if the noise is more than this share of a value's
# variance given its neighbours. It is H in any case if the data would fill no more than
# `_FEW_NEIGHBOURHOODS` sets of neighbours.
_WEAK_SHARE = 0.5
_FEW_NEIGHBOURHOODS = 10
_WIDENING = 2.5  # for a very smooth field, the Σ in J has this many times the neighbours


class Rows(NamedTuple):
    """W's row for each distinct pattern, and its derivative in each parameter."""

    values: Array
    changes: Array


class VecchiaTerms(AdjustableTerms, Unrolled):
    """The arrays of Vecchia's likelihood.

    A pattern lists one value's neighbours, and then the value itself. Patterns that are translates
    of each other have the same row of W, which is computed once. Arrays over patterns are cut into
    chunks, which the devices share.

    Attributes:
        sites: Where the observed values are.
        observed: Their flat indices in the data.
        columns: Q and then r, with a row for each of them.
        patterns: One for each value.
        distinct: One of each set of translates. On a lattice there are few.
        shapes: For each of `patterns`, its place in `distinct`.
        counts: How often each of `distinct` occurs.
        error_variances: That of each observed value's known error, if they have any. Every pattern
            is then distinct, so these can be replaced by any others.
    """

    sites: Sites
    observed: AnyArray
    columns: AnyArray
    patterns: AnyArray
    distinct: AnyArray
    shapes: AnyArray
    counts: AnyArray
    devices: Devices = eqx.field(static=True)
    error_variances: AnyArray | None = None

    def value(self, kernel: Kernel) -> Array:
        shared = kernel, self.sites, self.error_variances
        rows = map_chunks(_chunk_rows, self.devices, self.distinct, *shared)
        return self._value(rows.reshape(-1, rows.shape[-1]))

    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        chunks = (self.distinct, self.counts)
        shared = space, vector, self.sites, self.error_variances
        rows, changes, information = map_chunks(_chunk_expansion, self.devices, chunks, *shared)
        size = rows.shape[-1]
        changes = changes.swapaxes(0, 1).reshape(len(vector), -1, size)
        forms = Rows(rows.reshape(-1, size), changes)
        return Expansion(Scoring(*self._value_and_score(forms), information.sum(0)), forms)

    def score_from(self, forms: Rows) -> Array:
        return self._value_and_score(forms)[1]

    def with_values(self, values: AnyArray) -> "VecchiaTerms":
        return self._with_observed(jnp.ravel(values)[self.observed])

    def less(self, mean: AnyArray, mask: AnyArray) -> "VecchiaTerms":
        return self._with_observed(self.columns[:, -1] - jnp.ravel(mean)[self.observed])

    def as_in_information(self) -> "VecchiaTerms | None":
        """Vecchia's H ignores the trend, so its columns are dropped and the values are kept."""
        has_trend = self.columns.shape[-1] > 1
        return replace(self, columns=self.columns[..., -1:]) if has_trend else None

    def _with_observed(self, values: AnyArray) -> "VecchiaTerms":
        basis = self.columns[:, :-1]
        return replace(self, columns=jnp.column_stack([basis, values - basis @ (values @ basis)]))

    def padded(self, num_values: int, num_distinct: int, width: int) -> "VecchiaTerms":
        """The same terms with room for this many patterns of this width, in NumPy.

        Terms that are padded alike are cut into chunks alike, and so can be stacked.
        """

        def chunks(patterns: AnyArray, count: int) -> np.ndarray:
            rows = np.reshape(patterns, (-1, patterns.shape[-1]))[:count]
            margins = [(0, count - len(rows)), (width - rows.shape[1], 0)]
            return in_chunks(np.pad(rows, margins, constant_values=NO_CELL), len(self.devices))

        def one_for_each(numbers: AnyArray, patterns: np.ndarray) -> np.ndarray:
            flat = np.ravel(numbers)[: patterns[..., 0].size]
            return np.pad(flat, (0, patterns[..., 0].size - len(flat))).reshape(patterns.shape[:2])

        patterns, distinct = chunks(self.patterns, num_values), chunks(self.distinct, num_distinct)
        shapes, counts = one_for_each(self.shapes, patterns), one_for_each(self.counts, distinct)
        return replace(self, patterns=patterns, distinct=distinct, shapes=shapes, counts=counts)

    def working_bytes(self) -> int:
        return 8 * self.distinct.size * self.distinct.shape[-1]

    def _value_and_score(self, forms: Rows) -> tuple[Array, Array]:
        values, score = jax.lax.map(
            lambda change: jax.jvp(self._value, (forms.values,), (change,)), forms.changes
        )
        return values[0], score

    def _value(self, rows: Array) -> Array:
        chunks = (self.patterns, self.shapes)
        products = map_chunks(_chunk_products, self.devices, chunks, rows, self.columns).sum(0)
        # The last pivot is the residual sum of squares. The others give the trend's determinant.
        *trend, residual = jnp.diag(jnp.linalg.cholesky(products))
        constant = (len(self.columns) - len(trend)) * math.log(2 * math.pi)
        log_diagonal = jnp.ravel(self.counts) @ jnp.log(rows[:, -1])
        return log_diagonal - sum(map(jnp.log, trend)) - (constant + residual**2) / 2


class Vecchia(AdjustableLikelihood):
    """A close approximation to the Gaussian likelihood, at a cost in proportion to the data.

    It serves scattered points, the sphere, and grids that are too broken for `DebiasedWhittle`.
    `fit` chooses the neighbours again if the kernel is anisotropic, and `fit.likelihood` has those.

    Args:
        data: A `Field` or `Points`, or an array to make a field from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. With a trend
            this is the restricted likelihood, as for `Gaussian`.
        num_neighbours: How many earlier values each is conditioned on.
        replicates: As for `DebiasedWhittle`: an axis of a grid, along which fields are independent.
    """

    terms: VecchiaTerms
    metric: np.ndarray
    num_neighbours: int = eqx.field(static=True)

    def __new__(cls, *arguments: Any, **options: Any) -> "Vecchia":
        is_stack = asks_for_replicates(arguments, options)
        return super().__new__(ReplicatedVecchia if is_stack else cls)

    def __init__(
        self,
        data: Data | ArrayLike,
        *,
        trend: TrendLike = 0,
        num_neighbours: int = 20,
        replicates: Axis | None = None,
        _metric: np.ndarray | None = None,
    ) -> None:
        if not is_concrete(data):
            raise TypeError(
                "Vecchia looks for neighbours: make the likelihood outside jit and vmap."
            )
        self.num_neighbours = require_count("num_neighbours", num_neighbours)
        data = as_single(data, "Vecchia's likelihood")
        self.detrended = detrended = Detrended(data, trend, self._require_room)
        self.taper, sites = "none", data.sites()[data.mask.ravel()]
        self.metric = np.eye(len(detrended.lengths[0])) if _metric is None else _metric
        mask, devices = data.mask, job_devices()
        neighbours, errors = self._find_patterns(self.num_neighbours), data.observed_errors
        # The terms name a value by its place among the observed ones. The last entry pads.
        places = np.append(np.cumsum(mask) - 1, NO_CELL).astype(np.int32)
        patterns, first = places[neighbours.each], places[neighbours.distinct]
        shapes = neighbours.shapes
        # The number of distinct patterns is rounded up, so that similar masks share a program.
        distinct = np.full_like(patterns[: _rounded_up(len(first), len(patterns))], NO_CELL)
        distinct[: len(first)] = first
        patterns, distinct = in_chunks(patterns, len(devices)), in_chunks(distinct, len(devices))
        counts = np.bincount(shapes, minlength=distinct[..., 0].size).reshape(distinct.shape[:2])
        shapes = np.resize(shapes.astype(np.int32), patterns.shape[:2])
        columns = np.column_stack(
            [*np.asarray(detrended.basis)[:, mask], detrended.residuals()[mask]]
        )
        terms = VecchiaTerms(
            sites, np.flatnonzero(mask), columns, patterns, distinct, shapes, 1.0 * counts, devices
        )
        if errors is not None:
            terms = replace(terms, error_variances=errors**2)
        self.terms = jax.device_put(terms)

    def suited_to(self, kernel: Kernel) -> Likelihood:
        metric = kernel_metric(kernel, self.detrended.lengths[0])
        if np.linalg.cond(metric @ np.linalg.inv(self.metric)) < STRETCH_TOLERATED:
            return self
        trend = self.detrended.named_trend
        return Vecchia(self.field, trend=trend, num_neighbours=self.num_neighbours, _metric=metric)

    def check_kernel(self, kernel: Kernel) -> None:
        super().check_kernel(kernel)
        require_point_kernel(kernel, self.field.geographic, self.detrended.repeat)

    def probes(
        self,
        space: ParameterSpace,
        vector: Vector,
        expansion: Expansion,
        peers: Sequence[Kernel] = (),
    ) -> VecchiaProbes | None:
        rows, changes = map(np.asarray, expansion.forms)
        few = self.scales.num_observed <= _FEW_NEIGHBOURHOODS * self.num_neighbours
        if (few and not peers) or not np.isfinite(rows).all():
            return None
        layout, patterns = layout_of(self.field), self._own_patterns()
        observed, errors = np.asarray(self.terms.observed), self.field.observed_errors
        covariance = layout.covariance(space.kernel(vector)).with_errors(observed, errors)
        if covariance.noise.item() == 1:  # the values are independent
            return None
        # The last entry of a row of W is one over the value's sd given its neighbours.
        precisions = (covariance.sds[0] * rows[patterns.shapes, -1]) ** 2
        weak = np.mean(covariance.noise_of(patterns.each[:, -1]) * precisions) > _WEAK_SHARE
        smooth = is_very_smooth(covariance, patterns)
        # A kernel with peers is always probed, so that their Monte Carlo errors cancel.
        if not (weak or smooth or peers):
            return None
        wider = self._find_patterns(round(_WIDENING * self.num_neighbours)) if smooth else patterns
        signal = SignalFactor.of(layout, covariance, wider)
        return VecchiaProbes.of(patterns, [rows, *changes], signal)

    def describe(self) -> tuple[str, str]:
        model = f"Vecchia, {self.num_neighbours} neighbours, {describe_trend(self.trend)}"
        return self.field.describe(), model

    def undefined_at(self, kernel: Kernel) -> str:
        return singular(kernel)

    def options(self) -> dict[str, str | np.ndarray]:
        return {
            "neighbours": json.dumps({"count": self.num_neighbours, "metric": self.metric.tolist()})
        }

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> Likelihood:
        record = json.loads(options["neighbours"])
        return cls(
            field,
            trend=trend,
            num_neighbours=record["count"],
            _metric=np.array(record["metric"]),
        )

    def _find_patterns(self, count: int) -> Patterns:
        """With up to this many neighbours. The order of the values does not depend on that."""
        data, errors = self.detrended.field, self.detrended.field.observed_errors
        observed = np.flatnonzero(data.mask)
        relative = None if errors is None else errors / self.detrended.scales.spread()
        count = min(count, len(observed) - 1)
        return Patterns.of(layout_of(data), observed, self.metric, count, relative)

    def _own_patterns(self) -> Patterns:
        """Those of the terms, without their padding, and with values named by their flat index."""
        terms, count = self.terms, self.scales.num_observed
        names, shapes = np.append(terms.observed, NO_CELL), np.ravel(terms.shapes)[:count]
        each, distinct = (
            np.reshape(chunks, (-1, chunks.shape[-1]))
            for chunks in (terms.patterns, terms.distinct)
        )
        return Patterns(names[each[:count]], names[distinct[: shapes.max() + 1]], shapes)

    def _require_room(self, grid: Grid, trend: Trend) -> None:
        count = grid.num_observed
        size = min(self.num_neighbours + 1, count)
        needed = _BYTES_PER_ENTRY * size * (count + size)
        require_device_memory(
            needed, f"Vecchia's likelihood of {count:,} values", "Use fewer neighbours."
        )


class _SummedVecchiaTerms(SummedTerms, Unrolled):
    """A sum that is compiled in the way that suits Vecchia's many small factorisations."""


class ReplicatedVecchia(Replicated, Vecchia):  # type: ignore[misc]
    """What `Vecchia` gives for replicates. Each has neighbours of its own, among its own cells."""

    def __init__(
        self,
        data: Data | ArrayLike,
        *,
        trend: TrendLike = 0,
        num_neighbours: int = 20,
        replicates: Axis | None = None,
        _metric: np.ndarray | None = None,
    ) -> None:
        stack = cast(Replicates, as_replicates(data, replicates))
        trend = stack.resolve_trend(trend)

        def make(one: Data, trend: ResolvedTrend) -> Vecchia:
            return Vecchia(one, trend=trend, num_neighbours=num_neighbours, _metric=_metric)

        self.each = each = stack.map(make, stack.each_trend(trend))
        self.detrended = EachDetrended(stack, trend, [one.detrended for one in each])
        self.taper, self.metric = "none", each[0].metric
        self.num_neighbours = each[0].num_neighbours
        counts, widths = np.transpose([one.terms.columns.shape for one in each])
        if np.ptp(widths):
            raise ValueError(
                f"Replicate {stack.rows[widths.argmin()]} cannot tell the terms of the trend "
                "apart, though others can. Use a simpler trend, or set that replicate to NaN."
            )
        most_distinct = max(np.count_nonzero(one.terms.counts) for one in each)
        num_distinct = _rounded_up(int(most_distinct), counts.max())
        width = max(one.terms.patterns.shape[-1] for one in each)
        terms = [one.terms.padded(counts.max(), num_distinct, width) for one in each]
        # The values that pad the stack enter ℓ only through its constant.
        offset = np.sum(counts.max() - counts) * math.log(2 * math.pi) / 2
        self.terms = _SummedVecchiaTerms.of(terms, stack, offset)

    def _of_each(self, stacked: Expansion, index: int) -> Expansion:
        """A replicate with few values has short patterns, which the stack pads on the left."""
        scoring, rows = super()._of_each(stacked, index)
        width = cast(Vecchia, self.each[index]).terms.patterns.shape[-1]
        return Expansion(scoring, Rows(*(array[..., -width:] for array in rows)))


def _rounded_up(count: int, most: int) -> int:
    step = max(2 ** max(count.bit_length() - 4, 0), _FEWEST_DISTINCT)
    return min(-(-count // step) * step, most)


def _chunk_rows(patterns: Array, kernel: Kernel, sites: Sites, known: Array | None) -> Array:
    return rows_of(pair_covariances(kernel, sites, patterns, known))


def _chunk_expansion(
    chunk: tuple[Array, Array],
    space: ParameterSpace,
    vector: Array,
    sites: Sites,
    known: Array | None,
) -> tuple[Array, Array, Array]:
    patterns, counts = chunk
    entries, derivative = jax.linearize(
        lambda v: pair_covariances(space.kernel(v), sites, patterns, known), vector
    )
    return rows_and_changes(entries, jax.lax.map(derivative, jnp.eye(len(vector))), counts)


def _chunk_products(chunk: tuple[Array, Array], rows: Array, columns: Array) -> Array:
    patterns, shapes = chunk
    weights = jnp.where(patterns == NO_CELL, 0, rows[shapes])
    whitened = jnp.sum(weights[..., None] * columns[patterns], axis=1)
    return whitened.T @ whitened
