"""The Whittle likelihoods: ℓ = -½ Σ [log m + I / m], for a model m of the periodogram's mean."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.field import as_field
from dwjax.domain.grid import as_mask
from dwjax.domain.taper import Taper, taper_name
from dwjax.domain.trend import Trend, trend_basis
from dwjax.kernels import lattice
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Likelihood, Scoring, Terms, residual_scale
from dwjax.runtime.checks import is_concrete, require_float64
from dwjax.runtime.memory import batch_memory, require_memory
from dwjax.spectral.periodogram import multiplicity, negated
from dwjax.spectral.truncation import truncation_problems
from dwjax.spectral.window import Window, make_window


class SpectralTerms(Terms):
    """The sum over the half spectrum. `counts` says how many chosen frequencies each term is."""

    window: Window
    counts: Array
    periodogram: Array
    debiased: bool = eqx.field(static=True)

    def mean(self, kernel: Kernel, *, lean: bool = False) -> Array:
        """The model m: 1 at frequencies that are left out, and NaN where it is lost in rounding."""
        if self.debiased:
            mean, rounding = self.window.expected_and_rounding(kernel, lean=lean)
        else:
            mean = kernel.aliased_density(self.window.grid.shape, self.window.grid.spacing)
            rounding = jnp.zeros(())
        return jnp.where(self.counts > 0, jnp.where(mean > rounding, mean, jnp.nan), 1.0)

    def mean_and_slopes(self, space: ParameterSpace, vector: Array) -> tuple[Array, Array]:
        """m, and ∂ log m for each parameter, stacked."""
        mean, derivative = jax.linearize(lambda vector: self.mean(space.kernel(vector)), vector)
        directions = jnp.eye(len(vector))
        if len(vector) * self.working_bytes() <= batch_memory():
            return mean, jax.vmap(lambda direction: derivative(direction) / mean)(directions)
        return mean, jax.lax.map(lambda direction: derivative(direction) / mean, directions)

    def value(self, kernel: Kernel) -> Array:
        return self._value(self.mean(kernel, lean=True))

    def scoring(self, space: ParameterSpace, vector: Array) -> Scoring:
        return self.scoring_from(*self.mean_and_slopes(space, vector))

    def scoring_from(self, mean: Array, slopes: Array) -> Scoring:
        """`scoring`, from the results of `mean_and_slopes`."""
        score = self.score(mean, slopes, self.periodogram)
        return Scoring(self._value(mean), score, self.information(slopes))

    def score(self, mean: Array, slopes: Array, periodogram: Array) -> Array:
        """∇ℓ for any periodogram: being linear in it, one Jacobian serves them all."""
        return (
            slopes.reshape(len(slopes), -1) @ (self.counts * (periodogram / mean - 1)).ravel() / 2
        )

    def information(self, slopes: Array) -> Array:
        """H = ½ Σ ∇log m ∇log mᵀ."""
        # Row by row: on a CPU, XLA is several times slower at one product of two wide matrices.
        rows = slopes.reshape(len(slopes), -1)
        return jnp.stack([rows @ (self.counts * slope).ravel() for slope in slopes]) / 2

    def with_values(self, values: Array) -> "SpectralTerms":
        """The same likelihood for other data on the same grid."""
        periodogram = self.window.periodogram(values)
        return SpectralTerms(self.window, self.counts, periodogram, self.debiased)

    def working_bytes(self) -> int:
        copies = 2**self.window.grid.ndim * (4 if len(self.window.basis) else 1)
        return 8 * copies * self.window.grid.size

    def _value(self, mean: Array) -> Array:
        return -jnp.sum(self.counts * (jnp.log(mean) + self.periodogram / mean)) / 2


class SpectralLikelihood(Likelihood):
    """What the two Whittle likelihoods share."""

    terms: SpectralTerms
    taper_weights: np.ndarray | None  # the user's own, if the taper has no name
    frequencies: np.ndarray | None

    def __init__(
        self, field: Any, trend: Trend, taper: Taper, frequencies: Any, debiased: bool
    ) -> None:
        require_float64()
        self.field = field = as_field(field)
        require_spectral_memory(field.grid.shape, trend)
        self.trend, self.taper = trend, taper_name(taper)
        self.taper_weights = None if taper is None or isinstance(taper, str) else np.array(taper)
        self.frequencies = None if frequencies is None else np.array(frequencies, bool)
        self.basis = jnp.asarray(trend_basis(field.grid, trend))
        self.scale = residual_scale(field, self.basis)
        window = make_window(field.grid, taper, basis=self.basis)
        self.terms = spectral_terms(window, field.values, frequencies, debiased=debiased)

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
        self, field: Any, *, trend: Trend = 0, taper: Taper = None, frequencies: Any = None
    ) -> None:
        super().__init__(field, trend, taper, frequencies, debiased=True)


class Whittle(SpectralLikelihood):
    """The standard Whittle likelihood, with the aliased spectral density. It is biased by edges
    and gaps, and is here for comparison. It takes the arguments of `DebiasedWhittle`.
    """

    def __init__(
        self, field: Any, *, trend: Trend = 0, taper: Taper = None, frequencies: Any = None
    ) -> None:
        super().__init__(field, trend, taper, frequencies, debiased=False)


def spectral_terms(
    window: Window, values: Any, frequencies: Any = None, *, debiased: bool = True
) -> SpectralTerms:
    """The terms for these data, without the frequencies that the trend wipes out."""
    shape = window.grid.shape
    counts = multiplicity(shape)
    if frequencies is not None:
        chosen = as_mask(frequencies, shape, "choice of frequencies") * 1.0
        both_signs = (chosen + negated(chosen, range(len(shape)))) / 2
        counts = counts * lattice.crop(both_signs, lattice.half_shape(shape))
    counts, periodogram = _counts_and_periodogram(window, counts, values)
    if frequencies is not None and is_concrete(counts) and not np.any(counts):
        raise ValueError("No frequencies are left. `frequencies` is True for those to use.")
    return SpectralTerms(window, counts, periodogram, debiased)


def require_spectral_memory(shape: tuple[int, ...], trend: Trend) -> None:
    """Refuse a grid whose fit and adjustment cannot fit on the device."""
    cells, padding = int(np.prod(shape)), 2 ** len(shape)
    columns = 0
    if trend is not None:
        is_degree = isinstance(trend, int) and trend >= 0
        columns = math.comb(trend + len(shape), trend) if is_degree else 1 + np.size(trend) // cells
    copies = 16 + 6 * padding + columns * (3 + padding)
    require_memory(
        8.0 * copies * cells,
        f"Inference on a grid of shape {shape}",
        "Crop the field, or take every second cell.",
    )


@jax.jit
def _counts_and_periodogram(window: Window, counts: Array, values: Array) -> tuple[Array, Array]:
    return counts * window.surviving_frequencies(), window.periodogram(values)
