"""ℓ = -½ Σ [log m + I / m], for a model m of the periodogram's mean, and its derivatives."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax.domain.grid import as_mask
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import Expansion, Scoring, Terms
from dwjax.linalg.fourier import HalfSpectrum, half_shape, irfftn, multiplicity, negated
from dwjax.linalg.lag_table import lag_table, split_blocks
from dwjax.runtime.checks import is_concrete
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, Cells, PyTree, Scalar, Vector
from dwjax.spectral.density import aliased_density
from dwjax.spectral.prewhitening import Prewhitening
from dwjax.spectral.probes import ScoreForms
from dwjax.spectral.weighting import ROUNDING
from dwjax.spectral.window import Window

_FLOOR_OVER_ERROR = 1e4


class SpectralTerms(Terms):
    """The sum over the half spectrum, and over the parts of a prewhitened field.

    Attributes:
        window: What gives I and Ī.
        counts: How many chosen frequencies each term stands for, times its part's weight.
        periodogram: I, plus `floor`.
        floor: Added to both I and m, which leaves the score's mean at zero, so that ℓ passes over
            frequencies where a filtered covariance is lost in rounding.
        debiased: Whether m is Ī, or else the aliased spectral density.
    """

    window: Window
    counts: HalfSpectrum
    periodogram: HalfSpectrum
    floor: Array | None
    debiased: bool = eqx.field(static=True)

    def mean(self, kernel: Kernel, *, lean: bool = False) -> HalfSpectrum:
        """The model m: 1 at frequencies that are left out, and NaN where it is lost in rounding."""
        if self.debiased:
            mean, rounding = self.window.expected_and_rounding(kernel, lean=lean)
        else:
            mean = aliased_density(kernel, self.window.grid.shape, self.window.grid.spacing)
            rounding = jnp.zeros(())
        return self._guarded(mean, rounding)

    def value(self, kernel: Kernel) -> Array:
        return self._value(self.mean(kernel, lean=True))

    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        forms = self._forms(space, vector)
        # H = ½ Σ ∇log m ∇log mᵀ, row by row: XLA's CPU product of two wide matrices is slow.
        rows = forms.slopes.reshape(len(vector), -1)
        information = jnp.stack([rows @ (self.counts * row).ravel() for row in forms.slopes]) / 2
        return Expansion(
            Scoring(self._value(forms.mean), self.score_from(forms), information), forms
        )

    def score_from(self, forms: ScoreForms) -> Array:
        misfit = self.counts * (self.periodogram / forms.mean - 1)
        return forms.slopes.reshape(len(forms.slopes), -1) @ misfit.ravel() / 2

    def with_values(self, values: Cells) -> "SpectralTerms":
        return replace(self, periodogram=_lifted(self.window.periodogram(values), self.floor))

    def local_scores(self, forms: ScoreForms, values: Cells) -> Array:
        """½ e_s (C_j e)_s, for e the whitened field and C_j the filter with spectrum ∂_j log m."""
        shape = self.window.grid.shape
        weights = self.counts / multiplicity(self.counts.shape[:-1] + shape[-1:])
        white = self.window.transform(values) * jnp.sqrt(weights * self.window.scale / forms.mean)

        def fields(spectra: HalfSpectrum) -> Array:
            return jax.vmap(lambda part: irfftn(part, shape))(
                spectra.reshape(-1, *half_shape(shape))
            )

        whitened = fields(white) * self.window.grid.size / 2
        return jax.lax.map(lambda slope: jnp.sum(whitened * fields(slope * white), 0), forms.slopes)

    def statistic(self) -> Array:
        return self.periodogram.ravel()

    def linear_form(self, kernel: Kernel) -> tuple[Array, Array]:
        mean = self.mean(kernel)
        return -jnp.sum(self.counts * jnp.log(mean)) / 2, (-self.counts / mean / 2).ravel()

    def working_bytes(self) -> int:
        copies = 2**self.window.grid.ndim * (
            self.window.scale.size + 3 * bool(len(self.window.basis))
        )
        return 8 * copies * self.window.grid.size

    def _value(self, mean: HalfSpectrum) -> Array:
        return -jnp.sum(self.counts * (jnp.log(mean) + self.periodogram / mean)) / 2

    def _guarded(self, mean: HalfSpectrum, rounding: Array) -> HalfSpectrum:
        mean = _lifted(mean, self.floor)
        return jnp.where(self.counts > 0, jnp.where(mean > rounding, mean, jnp.nan), 1.0)

    def _forms(self, space: ParameterSpace, vector: Vector) -> ScoreForms:
        """m is linear in a table of the kernel, so one loop finds it and all its derivatives."""
        grid, powers = self.window.grid, space.scale_powers
        tabulate = lag_table if self.debiased else aliased_density
        table, derivative = jax.linearize(
            lambda v: tabulate(space.kernel(v), grid.shape, grid.spacing), vector
        )
        # If the free parameters can scale the whole kernel, m is a sum of its own derivatives.
        scalable = jnp.abs(derivative(powers) - table).max() < ROUNDING * table.max()

        def row(index: Array) -> tuple[HalfSpectrum, Array]:
            source = (
                derivative(1.0 * (jnp.arange(len(vector)) == index))
                + (index == len(vector)) * table
            )
            return (
                self.window.expected_from(split_blocks(source))
                if self.debiased
                else (source, jnp.zeros(()))
            )

        def store(index: Array, rows: PyTree) -> PyTree:
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), rows, row(index))

        shapes = (self.periodogram.shape, self.window.scale.shape)
        rows = tuple(jnp.zeros((len(vector) + 1, *shape)) for shape in shapes)
        means, roundings = jax.lax.fori_loop(0, len(vector) + ~scalable, store, rows)
        weights = jnp.append(powers * scalable, ~scalable)
        mean = self._guarded(jnp.tensordot(weights, means, 1), jnp.tensordot(weights, roundings, 1))
        return ScoreForms(mean, jnp.where(self.counts[None] > 0, means[:-1] / mean[None], 0))


def spectral_terms(
    window: Window,
    values: Cells,
    frequencies: ArrayLike | None = None,
    *,
    debiased: bool = True,
    shares: Sequence[float] = (),
    variance: Scalar = 0.0,
) -> SpectralTerms:
    """The terms for these data, without the frequencies that the trend wipes out.

    A prewhitened window also needs each part's share of the weight, and the data's variance.
    """
    shape = window.grid.shape
    wanted = multiplicity(shape)
    if frequencies is not None:
        chosen = as_mask(frequencies, shape, "choice of frequencies") * 1.0
        both_signs = (chosen + negated(chosen, range(len(shape)))) / 2
        wanted = wanted * both_signs[..., : wanted.shape[-1]]
    if shares:
        wanted = np.multiply.outer(shares, wanted)
    counts, periodogram, floor = _own_arrays(window, wanted, values, variance)
    if frequencies is not None and is_concrete(counts) and not np.any(counts):
        raise ValueError("No frequencies are left. `frequencies` is True for those to use.")
    return SpectralTerms(window, counts, periodogram, floor, debiased)


@stage()
def _own_arrays(
    window: Window, wanted: AnyArray, values: Cells, variance: Scalar
) -> tuple[Array, Array, Array | None]:
    floor = None
    if isinstance(window.weighting, Prewhitening):
        floor = window.weighting.cancellation_error() * _FLOOR_OVER_ERROR * variance
    return window.surviving * wanted, _lifted(window.periodogram(values), floor), floor


def _lifted(spectrum: HalfSpectrum, floor: Array | None) -> HalfSpectrum:
    return spectrum if floor is None else spectrum + floor
