"""The Whittle likelihoods, debiased and standard."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, cast

import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.memory import require_device_memory
from dwjax._runtime.tracing import array_module, require_concrete
from dwjax._runtime.types import PyTree, Vector
from dwjax.data.errors import WASTEFUL_LOSS, pooling_loss
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data, as_field, as_gridded, as_replicates
from dwjax.data.replicates import Axis, Replicates, each_replicate
from dwjax.data.trend import ResolvedTrend, Trend, TrendLike, for_each_variable
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.circulant import full_size
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.embedding import tight_size
from dwjax.spatial.likelihood import AdjustableLikelihood, Expansion, Likelihood
from dwjax.spatial.replicated import EachDetrended, Replicated, SummedTerms, asks_for_replicates
from dwjax.whittle.filter_choice import choose_filters
from dwjax.whittle.joint_window import window_for
from dwjax.whittle.probes import SpectralProbes, make_probes
from dwjax.whittle.stencils import (
    BROKEN_SHARE,
    STENCIL_REACH,
    Filter,
    Filters,
    by_variable,
    candidate_stencils,
    filters_as_text,
    filters_from_text,
    unbroken_share,
)
from dwjax.whittle.taper import Taper, taper_name, taper_weights
from dwjax.whittle.terms import SpectralTerms, spectral_terms

_DEAR_PROBES = 2**17  # cells; beyond this, a smaller embedding saves more than it costs to compile
_RUINOUS_LOSS = 10  # the `pooling_loss` from which a fit warns


class SpectralLikelihood(AdjustableLikelihood):
    """What the two Whittle likelihoods share."""

    terms: SpectralTerms
    taper_weights: np.ndarray | None  # the user's own, if the taper has no name
    frequencies: np.ndarray | None

    @property
    def field(self) -> Field | Fields:
        return cast(Field | Fields, self.detrended.field)

    @property
    def nearly_efficient(self) -> bool:
        return False

    def _make_terms(
        self,
        taper: Taper,
        frequencies: ArrayLike | None,
        filters: Filters | None = None,
    ) -> None:
        """Finish `__init__`, once `detrended` is set."""
        self.taper = taper_name(taper)
        xp, is_named = array_module(taper, frequencies), taper is None or isinstance(taper, str)
        self.taper_weights = None if is_named else xp.array(taper, float)
        self.frequencies = None if frequencies is None else xp.array(frequencies, bool)
        field, basis = self.field, self.detrended.basis
        window = window_for(field.grid, taper, self.trend, basis, filters, field.errors)
        spreads = self.detrended.spreads
        shares = filters.weights if filters else None
        variance = array_module(spreads).array(spreads).squeeze() ** 2 if filters else 0.0
        self.terms = spectral_terms(
            window,
            self.field.values,
            frequencies,
            debiased=not self.uses_density,
            shares=shares,
            variance=variance,
        )

    def undefined_at(self, kernel: Kernel) -> str:
        what = "spectral density" if self.uses_density else "expected periodogram"
        return (
            f"The {what} of {kernel!r} is below rounding error, or not finite, at some "
            "frequencies. A very smooth kernel does this, above all with a taper: add a small "
            f"nugget, as in `+ {self.detrended.least_nugget()}`, or use no taper. If the "
            "kernel is your own, check that it is a valid covariance."
        )

    def problems_at(self, kernel: Kernel) -> list[str]:
        problems = truncation_problems(kernel, self.field.grid, density=self.uses_density)
        if mean_pooling_loss(self.field) > _RUINOUS_LOSS:
            problems.append(
                "The errors are very unequal, and a Whittle likelihood weights all cells alike, so "
                "the worst ones cost much precision. Set those to NaN, or for one variable use "
                "Vecchia's likelihood."
            )
        return problems

    def describe(self) -> tuple[str, str]:
        data, model = super().describe()
        if self.frequencies is not None:
            model += f", {self.frequencies.sum():,} frequencies"
        return data, model

    def options(self) -> dict[str, str | np.ndarray]:
        arrays = {"taper_weights": self.taper_weights, "frequencies": self.frequencies}
        return {"taper": self.taper} | {name: x for name, x in arrays.items() if x is not None}

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> Likelihood:
        given = dict(options)
        given["taper"] = given.pop("taper_weights", given["taper"])
        return super().restore(field, trend, given)

    def probes(
        self,
        space: ParameterSpace,
        vector: Vector,
        expansion: Expansion,
        peers: Sequence[Kernel] = (),
    ) -> SpectralProbes:
        kernel, grid = space.kernel(vector), self.field.grid
        size = full_size(grid.shape)
        # A smaller embedding makes probes cheaper, but its size depends on the range, and each size
        # must be compiled. That pays only on a large grid, or where J needs many probes.
        if is_concrete((kernel, self)) and (grid.size > _DEAR_PROBES or not self.nearly_efficient):
            size = max(tight_size(each, grid) for each in (kernel, *peers))
        (_, _, information), forms = expansion
        return make_probes(self.terms.window, self.terms.counts, information, forms, kernel, size)


class DebiasedWhittle(SpectralLikelihood):
    """The Whittle likelihood with the exact mean of the periodogram, for any mask and taper.

    Args:
        field: A `Field` or `Fields`, or an array to make a field from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. The trend is
            removed by least squares, and the likelihood is that of the residuals. For `Fields`,
            a mapping from their names gives each variable its own.
        taper: `None`, a name such as "hann" or "tukey:0.2", or an array of weights.
        frequencies: A boolean array of the grid's shape in `fftn` order, True for those to use.
        prewhiten: Whether to add the likelihoods of filtered versions of the field, which leak
            little at the edges of gaps. The filters and their weights are chosen from the data.
        replicates: The name or number of an axis along which the fields are independent. Each has
            its own gaps and its own coefficients of the trend, and their likelihoods add. A taper
            and frequencies have the shape of one of them.
    """

    filter_arrays: Filters | None

    def __new__(cls, *arguments: Any, **options: Any) -> "DebiasedWhittle":
        is_stack = asks_for_replicates(arguments, options)
        return super().__new__(ReplicatedWhittle if is_stack else cls)

    def __init__(
        self,
        field: Field | Fields | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
        prewhiten: bool | tuple[Filter, ...] = False,
        replicates: Axis | None = None,
    ) -> None:
        self.detrended = Detrended(
            _with_all_gaps(as_gridded(field)), trend, require_spectral_memory
        )
        self.filter_arrays = self._filters_for(prewhiten, taper)
        self._make_terms(taper, frequencies, filters=self.filter_arrays)

    @property
    def filters(self) -> tuple[Filter, ...]:
        """For each variable in turn, the filter of each part; or none, without prewhitening."""
        return self.filter_arrays.listed(self.field.shape) if self.filter_arrays else ()

    @property
    def nearly_efficient(self) -> bool:
        if self.filter_arrays is None or mean_pooling_loss(self.field) >= WASTEFUL_LOSS:
            return False
        return least_unbroken_share(self.field) >= BROKEN_SHARE

    def problems_at(self, kernel: Kernel) -> list[str]:
        problems = super().problems_at(kernel)
        if self.filters and (share := least_unbroken_share(self.field)) < BROKEN_SHARE:
            problems.append(
                f"Only {share:.0%} of the observed cells keep a "
                "stencil of neighbours, so the gaps have cost precision. The intervals hold, but "
                "for a smooth field they may be several times as wide as the exact likelihood's."
            )
        return problems

    def describe(self) -> tuple[str, str]:
        (data, model), grids = super().describe(), [one.grid for one in each_replicate(self.field)]
        if self.filter_arrays is None:
            return data, model
        masks = (grid.mask.reshape(-1, *grid.shape) for grid in grids)
        supports, parts = np.concatenate([*map(self.filter_arrays.supports, masks)]), []
        for index, part in enumerate(zip(*by_variable(self.filters), strict=True)):
            name = " and ".join(dict.fromkeys(each.name for each in part))
            name += " where all are observed" * part[0].shared
            share = np.count_nonzero(supports[:, index]) / self.scales.num_observed
            if part[0].weight:
                parts.append(f"{name} (weight {part[0].weight:.2g}, {share:.0%} of cells)")
        return data, f"{model}, prewhitened: {', '.join(parts)}"

    def options(self) -> dict[str, str | np.ndarray]:
        return super().options() | (
            {"filters": filters_as_text(self.filters)} if self.filters else {}
        )

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> Likelihood:
        given = dict(options)
        given["prewhiten"] = (
            filters_from_text(given.pop("filters")) if "filters" in given else False
        )
        return super().restore(field, trend, given)

    def _filters_for(self, prewhiten: bool | tuple[Filter, ...], taper: Taper) -> Filters | None:
        if isinstance(prewhiten, tuple) and all(isinstance(each, Filter) for each in prewhiten):
            # These were chosen already, as for a likelihood that was saved.
            return Filters.of(prewhiten, self.field.shape) if prewhiten else None
        if not isinstance(prewhiten, bool | np.bool_):
            raise ValueError(
                f'prewhiten is True or False, not {prewhiten!r}. Only `infer` takes "auto".'
            )
        return self._chosen_filters(taper) if prewhiten else None

    def _chosen_filters(self, taper: Taper) -> Filters:
        if len(self.field.variables) > 1:
            require_concrete("Prewhitening several variables", self.field)
        residuals = self.detrended.standardised(0.0)
        weights = taper_weights(self.field.grid, taper)
        return choose_filters(residuals, weights.reshape(residuals.shape) > 0)


class ReplicatedWhittle(Replicated, DebiasedWhittle):  # type: ignore[misc]
    """What `DebiasedWhittle` gives for replicates.

    They share one set of filters. Filters fitted to each field would bias its score a little, and
    those biases would add up, while the noise averaged out.
    """

    def __init__(
        self,
        field: Field | Replicates | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
        prewhiten: bool | tuple[Filter, ...] = False,
        replicates: Axis | None = None,
    ) -> None:
        data = cast(Replicates, as_replicates(field, replicates))
        trend = data.resolve_trend(trend)
        trends = data.each_trend(trend)
        # The filters are chosen from the residuals, before the replicates' likelihoods exist.
        self.detrended = EachDetrended(data, trend, data.map(Detrended, trends))
        self.filter_arrays = self._filters_for(prewhiten, taper)

        def make(one: Field, trend: ResolvedTrend, filters: tuple[Filter, ...]) -> DebiasedWhittle:
            options: dict[str, Any] = {"taper": taper, "frequencies": frequencies}
            return DebiasedWhittle(one, trend=trend, prewhiten=filters, **options)

        self.each = each = data.map(make, trends, self._each_filters(taper))
        self.terms = SummedTerms.of([one.terms for one in each], data)
        self.taper, self.taper_weights = each[0].taper, each[0].taper_weights
        self.frequencies = each[0].frequencies

    def undefined_at(self, kernel: Kernel) -> str:
        return self.each[0].undefined_at(kernel)

    def _chosen_filters(self, taper: Taper) -> Filters:
        data, spread = self.detrended.field, self.detrended.spreads[0]
        if not candidate_stencils(data.shape)[:, 1:].any():
            raise ValueError(f"Replicates of shape {data.shape} are too small to prewhiten.")
        residuals = [one.residuals() / spread for one in self.detrended.each]
        joined, used = (
            data.side_by_side(each, STENCIL_REACH)[None] for each in (residuals, self._used(taper))
        )
        return choose_filters(joined, used, shape=data.shape)

    def _each_filters(self, taper: Taper) -> list[tuple[Filter, ...]]:
        """The shared filters for each replicate, weighted by the number of cells that they keep.

        A periodogram has as many terms however few cells are observed. Without these weights, a
        replicate that is nearly all gaps would count as much as a whole one.
        """
        filters, used = self.filters, self._used(taper)
        counts = np.array([[each.support(cells).sum() for each in filters] for cells in used])
        unused = Filter.identity(self.field.num_axes, weight=0.0)
        return [
            tuple(
                each._replace(weight=each.weight * count / usual) if count else unused
                for each, count, usual in zip(filters, row, counts.mean(0), strict=True)
            )
            for row in counts
        ]

    def _used(self, taper: Taper) -> tuple[np.ndarray, ...]:
        """For each replicate, the cells that are observed and that the taper keeps."""
        return self.detrended.field.map(lambda one: np.asarray(taper_weights(one.grid, taper)) > 0)


class Whittle(SpectralLikelihood):
    """The standard Whittle likelihood, with the aliased spectral density. It is biased by edges
    and gaps, and is here for comparison. Its arguments mean what `DebiasedWhittle`'s do.
    """

    uses_density: ClassVar[bool] = True

    def __init__(
        self,
        field: Field | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        field = as_field(field, "The standard Whittle likelihood")
        self.detrended = Detrended(_with_all_gaps(field), trend, require_spectral_memory)
        self._make_terms(taper, frequencies)


def least_unbroken_share(data: Data) -> float:
    """The `unbroken_share` of the most broken variable. Replicates are counted together."""
    if not isinstance(data, Replicates):
        return min(unbroken_share(grid.mask) for grid in data.index_grid.each)
    shares = [unbroken_share(one.mask) for one in data.each]
    return float(np.average(shares, weights=[one.grid.num_observed for one in data.each]))


def mean_pooling_loss(data: Data) -> float:
    """The `pooling_loss`, averaged over any replicates."""
    return float(np.mean([pooling_loss(one) for one in each_replicate(data)]))


def _with_all_gaps(field: Field | Fields) -> Field | Fields:
    """The field, with NaN among traced values counted as gaps, which its mask may not know of."""
    if is_concrete(field.values) or not isinstance(field, Field):
        return field
    return Field(field.values, field.grid.spacing, errors=field.errors, labels=field.labels)


def require_spectral_memory(grid: Grid, trend: Trend) -> None:
    """Refuse a grid whose fit and adjustment cannot fit on the device."""
    padding, count = 2**grid.ndim, grid.mask.size // grid.size

    def columns(trend: Trend) -> int:
        if isinstance(trend, int) and trend >= 0:
            return math.comb(trend + grid.ndim, trend)
        return 0 if trend is None else 1 + np.size(cast(np.ndarray, trend)) // grid.size

    most = max(map(columns, for_each_variable(trend, count)))
    copies = count**2 * (16 + 6 * padding + most * (3 + padding))
    require_device_memory(
        8.0 * copies * grid.size,
        f"Inference on a grid of shape {grid.shape}",
        "Crop the field, or take every second cell.",
    )
