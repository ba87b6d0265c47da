"""The Whittle likelihoods, debiased and standard."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field
from dwjax.domain.taper import Taper, taper_name
from dwjax.domain.trend import Trend, TrendLike
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.gridded import GridLikelihood
from dwjax.likelihoods.spectral_terms import SpectralTerms, spectral_terms
from dwjax.runtime.memory import require_memory
from dwjax.runtime.types import PyTree, Shape
from dwjax.spectral.embedding import tight_size
from dwjax.spectral.probes import ScoreForms, SpectralProbes, make_probes
from dwjax.spectral.truncation import truncation_problems
from dwjax.spectral.window import make_window


class SpectralLikelihood(GridLikelihood):
    """What the two Whittle likelihoods share."""

    terms: SpectralTerms
    taper_weights: np.ndarray | None  # the user's own, if the taper has no name
    frequencies: np.ndarray | None
    is_exact: ClassVar[bool] = False

    def __init__(
        self,
        field: Field | ArrayLike,
        trend: TrendLike,
        taper: Taper,
        frequencies: ArrayLike | None,
        debiased: bool,
    ) -> None:
        self._take(field, trend)
        self.taper, field = taper_name(taper), self.field
        self.taper_weights = (
            None if taper is None or isinstance(taper, str) else np.array(taper, float)
        )
        self.frequencies = None if frequencies is None else np.array(frequencies, bool)
        window = make_window(field.grid, taper, basis=self.basis)
        self.terms = spectral_terms(window, field.values, frequencies, debiased=debiased)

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
        cls, field: Field, trend: ResolvedTrend, options: dict[str, PyTree]
    ) -> "SpectralLikelihood":
        taper = options.get("taper_weights", options["taper"])
        return cls(field, trend=trend, taper=taper, frequencies=options.get("frequencies"))  # type: ignore[call-arg]

    def probes(
        self, kernel: Kernel, forms: ScoreForms, peers: Sequence[Kernel] = ()
    ) -> SpectralProbes:
        size = max(tight_size(each, self.field.grid) for each in (kernel, *peers))
        return make_probes(self.terms.window, self.terms.counts, forms, kernel, size)


class DebiasedWhittle(SpectralLikelihood):
    """The Whittle likelihood with the exact mean of the periodogram, for any mask and taper.

    Args:
        field: A `Field`, or an array to make one from.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates. The trend is
            removed by least squares, and the likelihood is that of the residuals.
        taper: `None`, a name such as "hann" or "tukey:0.2", or an array of weights.
        frequencies: A boolean array of the grid's shape in `fftn` order, True for those to use.
    """

    def __init__(
        self,
        field: Field | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        super().__init__(field, trend, taper, frequencies, debiased=True)


class Whittle(SpectralLikelihood):
    """The standard Whittle likelihood, with the aliased spectral density. It is biased by edges
    and gaps, and is here for comparison. It takes the arguments of `DebiasedWhittle`.
    """

    def __init__(
        self,
        field: Field | ArrayLike,
        *,
        trend: TrendLike = 0,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        super().__init__(field, trend, taper, frequencies, debiased=False)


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
