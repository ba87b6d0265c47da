"""The Whittle likelihoods, debiased and standard."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field, as_field
from dwjax.domain.points import Points
from dwjax.domain.taper import Taper, taper_name, taper_weights
from dwjax.domain.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Expansion, Likelihood
from dwjax.likelihoods.observed import ObservedLikelihood
from dwjax.likelihoods.spectral_terms import SpectralTerms, spectral_terms
from dwjax.linalg.circulant import full_size
from dwjax.runtime.checks import is_concrete
from dwjax.runtime.memory import require_memory
from dwjax.runtime.types import PyTree, Shape
from dwjax.spectral.embedding import tight_size
from dwjax.spectral.filter_choice import choose_filters
from dwjax.spectral.probes import SpectralProbes, make_probes
from dwjax.spectral.stencils import (
    BROKEN_SHARE,
    Filter,
    filters_as_text,
    filters_from_text,
    unbroken_share,
)
from dwjax.spectral.truncation import truncation_problems
from dwjax.spectral.window import make_window

_DEAR_PROBES = 2**17  # cells


class SpectralLikelihood(ObservedLikelihood):
    """What the two Whittle likelihoods share."""

    field: Field
    terms: SpectralTerms
    taper_weights: np.ndarray | None  # the user's own, if the taper has no name
    frequencies: np.ndarray | None
    is_exact: ClassVar[bool] = False
    has_local_scores: ClassVar[bool] = True

    def _observe(
        self,
        taper: Taper,
        frequencies: ArrayLike | None,
        debiased: bool,
        filters: tuple[Filter, ...] = (),
    ) -> None:
        """Make the terms, once the data have been taken."""
        self.taper = taper_name(taper)
        self.taper_weights = (
            None if taper is None or isinstance(taper, str) else np.array(taper, float)
        )
        self.frequencies = None if frequencies is None else np.array(frequencies, bool)
        window = make_window(self.field.grid, taper, basis=self.basis, filters=filters)
        shares, variance = [each.weight for each in filters], self.scale**2
        self.terms = spectral_terms(
            window,
            self.field.values,
            frequencies,
            debiased=debiased,
            shares=shares,
            variance=variance,
        )

    def _require_room(self) -> None:
        require_spectral_memory(self.field.grid.shape, self.trend)

    def undefined_at(self, kernel: Kernel) -> str:
        what = "expected periodogram" if self.terms.debiased else "spectral density"
        return (
            f"The {what} of {kernel!r} is below rounding error, or not finite, at some "
            "frequencies. A very smooth kernel does this, above all with a taper: add a small "
            f"nugget, as in `+ Nugget({1e-8 * self.scale**2:.0e})`, or use no taper. If the kernel "
            "is your own, check that it is a valid covariance."
        )

    def problems_at(self, kernel: Kernel) -> list[str]:
        return truncation_problems(kernel, self.field.grid, density=not self.terms.debiased)

    def describe(self) -> tuple[str, str]:
        data, model = super().describe()
        if self.frequencies is not None:
            model += f", {self.frequencies.sum():,} frequencies"
        return data, model

    def options(self) -> dict[str, str | np.ndarray]:
        arrays = {"taper_weights": self.taper_weights, "frequencies": self.frequencies}
        return {"taper": self.taper} | {name: x for name, x in arrays.items() if x is not None}

    @classmethod
    def restore(
        cls, field: Field | Points, trend: ResolvedTrend, options: dict[str, PyTree]
    ) -> Likelihood:
        given = dict(options)
        given["taper"] = given.pop("taper_weights", given["taper"])
        return super().restore(field, trend, given)

    def probes(
        self, kernel: Kernel, expansion: Expansion, peers: Sequence[Kernel] = ()
    ) -> SpectralProbes:
        grid = self.field.grid
        size = full_size(grid.shape)
        # A tighter size is a program of its own for each range, which few probes do not repay.
        if grid.size > _DEAR_PROBES or not self.nearly_efficient:
            size = max(tight_size(each, grid) for each in (kernel, *peers))
        (_, _, information), forms = expansion
        return make_probes(self.terms.window, self.terms.counts, information, forms, kernel, size)


class DebiasedWhittle(SpectralLikelihood):
    """The Whittle likelihood with the exact mean of the periodogram, for any mask and taper.

    Args:
        field: A `Field`, or an array to make one from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. The trend is
            removed by least squares, and the likelihood is that of the residuals.
        taper: `None`, a name such as "hann" or "tukey:0.2", or an array of weights.
        frequencies: A boolean array of the grid's shape in `fftn` order, True for those to use.
        prewhiten: Whether to add the likelihoods of filtered versions of the field, which leak
            little at the edges of gaps. The filters and their weights are chosen from the data.
    """

    filters: tuple[Filter, ...] = eqx.field(static=True)

    def __init__(
        self,
        field: Field | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
        prewhiten: bool | tuple[Filter, ...] = False,
    ) -> None:
        self._take(as_field(field), trend)
        self.filters = self._filters_for(prewhiten, taper)
        self._observe(taper, frequencies, debiased=True, filters=self.filters)

    @property
    def nearly_efficient(self) -> bool:
        return bool(self.filters) and unbroken_share(self.field.grid.mask) >= BROKEN_SHARE

    def problems_at(self, kernel: Kernel) -> list[str]:
        problems = super().problems_at(kernel)
        if self.filters and not self.nearly_efficient:
            problems.append(
                f"Only {unbroken_share(self.field.grid.mask):.0%} of the observed cells keep a "
                "stencil of neighbours, so the gaps have cost precision. The intervals hold, but "
                "for a smooth field they may be several times as wide as the exact likelihood's."
            )
        return problems

    def describe(self) -> tuple[str, str]:
        (data, model), grid = super().describe(), self.field.grid
        parts = [
            f"{each.name} (weight {each.weight:.2g}, "
            f"{np.count_nonzero(each.support(grid.mask)) / grid.num_observed:.0%} of cells)"
            for each in self.filters
            if each.weight
        ]
        return data, f"{model}, prewhitened: {', '.join(parts)}" if parts else model

    def options(self) -> dict[str, str | np.ndarray]:
        return super().options() | (
            {"filters": filters_as_text(self.filters)} if self.filters else {}
        )

    @classmethod
    def restore(
        cls, field: Field | Points, trend: ResolvedTrend, options: dict[str, PyTree]
    ) -> Likelihood:
        given = dict(options)
        given["prewhiten"] = (
            filters_from_text(given.pop("filters")) if "filters" in given else False
        )
        return super().restore(field, trend, given)

    def _filters_for(
        self, prewhiten: bool | tuple[Filter, ...], taper: Taper
    ) -> tuple[Filter, ...]:
        if isinstance(prewhiten, tuple) and all(isinstance(each, Filter) for each in prewhiten):
            return prewhiten  # chosen before, for a likelihood that was saved
        if not isinstance(prewhiten, bool | np.bool_):
            raise ValueError(
                f'prewhiten is True or False, not {prewhiten!r}. Only `infer` takes "auto".'
            )
        if not prewhiten:
            return ()
        if not is_concrete(self.field):
            raise TypeError(
                "prewhiten=True looks at the data: make the likelihood outside jit and vmap."
            )
        grid = self.field.grid
        return choose_filters(
            self.residuals() / float(self.scale), np.asarray(taper_weights(grid, taper)) > 0
        )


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
        self._take(as_field(field), trend)
        self._observe(taper, frequencies, debiased=False)


def require_spectral_memory(shape: Shape, trend: Trend) -> None:
    """Refuse a grid whose fit and adjustment cannot fit on the device."""
    cells, padding = int(np.prod(shape)), 2 ** len(shape)
    columns = 0
    if trend is not None:
        is_degree = isinstance(trend, int) and trend >= 0
        columns = (
            math.comb(trend + len(shape), trend)
            if is_degree
            else 1 + np.size(np.asarray(trend)) // cells
        )
    copies = 16 + 6 * padding + columns * (3 + padding)
    require_memory(
        8.0 * copies * cells,
        f"Inference on a grid of shape {shape}",
        "Crop the field, or take every second cell.",
    )
