"""The Whittle likelihoods, debiased and standard."""

import math
from collections.abc import Sequence
from typing import cast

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
from dwjax.data.kinds import Data, as_field, as_gridded
from dwjax.data.trend import ResolvedTrend, Trend, TrendLike, for_each_variable
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.circulant import full_size
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.embedding import tight_size
from dwjax.spatial.likelihood import AdjustableLikelihood, Expansion, Likelihood
from dwjax.whittle.filter_choice import choose_filters
from dwjax.whittle.joint_window import window_for
from dwjax.whittle.probes import SpectralProbes, make_probes
from dwjax.whittle.stencils import (
    BROKEN_SHARE,
    Filter,
    Filters,
    by_variable,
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
        debiased: bool,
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
            debiased=debiased,
            shares=shares,
            variance=variance,
        )

    def undefined_at(self, kernel: Kernel) -> str:
        what = "expected periodogram" if self.terms.debiased else "spectral density"
        return (
            f"The {what} of {kernel!r} is below rounding error, or not finite, at some "
            "frequencies. A very smooth kernel does this, above all with a taper: add a small "
            f"nugget, as in `+ {self.detrended.least_nugget()}`, or use no taper. If the "
            "kernel is your own, check that it is a valid covariance."
        )

    def problems_at(self, kernel: Kernel) -> list[str]:
        problems = truncation_problems(kernel, self.field.grid, density=not self.terms.debiased)
        if pooling_loss(self.field) > _RUINOUS_LOSS:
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
    """

    filter_arrays: Filters | None

    def __init__(
        self,
        field: Field | Fields | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
        prewhiten: bool | tuple[Filter, ...] = False,
    ) -> None:
        self.detrended = Detrended(
            _with_all_gaps(as_gridded(field)), trend, require_spectral_memory
        )
        self.filter_arrays = self._filters_for(prewhiten, taper)
        self._make_terms(taper, frequencies, debiased=True, filters=self.filter_arrays)

    @property
    def filters(self) -> tuple[Filter, ...]:
        """For each variable in turn, the filter of each part; or none, without prewhitening."""
        return self.filter_arrays.listed(self.field.shape) if self.filter_arrays else ()

    @property
    def nearly_efficient(self) -> bool:
        if self.filter_arrays is None or pooling_loss(self.field) >= WASTEFUL_LOSS:
            return False
        return self._unbroken_share() >= BROKEN_SHARE

    def problems_at(self, kernel: Kernel) -> list[str]:
        problems = super().problems_at(kernel)
        if self.filters and self._unbroken_share() < BROKEN_SHARE:
            problems.append(
                f"Only {self._unbroken_share():.0%} of the observed cells keep a "
                "stencil of neighbours, so the gaps have cost precision. The intervals hold, but "
                "for a smooth field they may be several times as wide as the exact likelihood's."
            )
        return problems

    def describe(self) -> tuple[str, str]:
        (data, model), grid = super().describe(), self.field.grid
        if self.filter_arrays is None:
            return data, model
        supports, parts = self.filter_arrays.supports(grid.mask.reshape(-1, *grid.shape)), []
        for index, part in enumerate(zip(*by_variable(self.filters), strict=True)):
            name = " and ".join(dict.fromkeys(each.name for each in part))
            name += " where all are observed" * part[0].shared
            share = np.count_nonzero(supports[:, index]) / grid.num_observed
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

    def _unbroken_share(self) -> float:
        return min(unbroken_share(grid.mask) for grid in self.field.grid.each)

    def _filters_for(self, prewhiten: bool | tuple[Filter, ...], taper: Taper) -> Filters | None:
        if isinstance(prewhiten, tuple) and all(isinstance(each, Filter) for each in prewhiten):
            # These were chosen already, as for a likelihood that was saved.
            return Filters.of(prewhiten, self.field.shape) if prewhiten else None
        if not isinstance(prewhiten, bool | np.bool_):
            raise ValueError(
                f'prewhiten is True or False, not {prewhiten!r}. Only `infer` takes "auto".'
            )
        if not prewhiten:
            return None
        if len(self.field.variables) > 1:
            require_concrete("Prewhitening several variables", self.field)
        residuals = self.detrended.standardised(0.0)
        weights = taper_weights(self.field.grid, taper)
        return choose_filters(residuals, weights.reshape(residuals.shape) > 0)


class Whittle(SpectralLikelihood):
    """The standard Whittle likelihood, with the aliased spectral density. It is biased by edges
    and gaps, and is here for comparison. Its arguments mean what `DebiasedWhittle`'s do.
    """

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
        self._make_terms(taper, frequencies, debiased=False)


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
