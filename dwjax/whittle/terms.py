"""ℓ = -½ Σ [log m + I / m], for a model m of the periodogram's mean, and its derivatives.

For several variables I and m are matrices, and a term is log det m + tr m⁻¹I.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Cells, PyTree, Scalar, Vector
from dwjax.data.grid import as_mask
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.density import aliased_density
from dwjax.spatial.fourier import HalfSpectrum, half_shape, irfftn, multiplicity, negated
from dwjax.spatial.lag_table import lag_table
from dwjax.spatial.likelihood import AdjustableTerms, Expansion, Scoring
from dwjax.whittle.joint_window import JointWindow
from dwjax.whittle.probes import ScoreForms
from dwjax.whittle.weighting import ROUNDING
from dwjax.whittle.window import Window

_FLOOR_OVER_ERROR = 1e4  # a higher floor leaves ℓ more digits, and blinds it to more frequencies


class SpectralTerms(AdjustableTerms):
    """The sum over the half spectrum, and over the parts of a prewhitened field.

    Attributes:
        window: What gives I and Ī.
        counts: How many chosen frequencies each term stands for, times its part's weight.
        periodogram: I, plus `floor`.
        floor: A small constant added to both I and m, so that ℓ ignores frequencies at which a
            filtered field's spectrum is below rounding error. The score's mean stays zero.
        debiased: Whether m is Ī, or else the aliased spectral density.
    """

    window: Window | JointWindow
    counts: HalfSpectrum
    periodogram: HalfSpectrum
    floor: Array | None
    debiased: bool = eqx.field(static=True)

    def mean(self, kernel: Kernel) -> HalfSpectrum:
        """The model m, with 1 at unused frequencies and NaN where it is below rounding error."""
        if self.debiased:
            mean, rounding = self.window.expected_and_rounding(kernel)
        else:
            mean = aliased_density(kernel, self.window.grid.shape, self.window.grid.spacing)
            mean, rounding = self._with_errors(mean), jnp.zeros(())
        return self._guarded(mean, rounding)

    def relative_to(self, mean: HalfSpectrum) -> HalfSpectrum:
        """I / m."""
        return self.window.algebra.relative(self.periodogram, mean)

    def value(self, kernel: Kernel) -> Array:
        return self._value(self.mean(kernel))

    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        forms = self._forms(space, vector)
        # H = ½ Σ ∇log m ∇log mᵀ, row by row: XLA's CPU product of two wide matrices is slow.
        rows = forms.slopes.reshape(len(vector), -1)
        information = jnp.stack([rows @ (self.counts * row).ravel() for row in forms.slopes]) / 2
        return Expansion(
            Scoring(self._value(forms.mean), self.score_from(forms), information), forms
        )

    def score_from(self, forms: ScoreForms) -> Array:
        misfit = self.counts * self.window.algebra.less_identity(self.relative_to(forms.mean))
        return forms.slopes.reshape(len(forms.slopes), -1) @ misfit.ravel() / 2

    def with_values(self, values: Cells) -> "SpectralTerms":
        return replace(self, periodogram=_lifted(self.window.periodogram(values), self.floor))

    def local_scores(self, forms: ScoreForms, values: Cells) -> Array:
        """For each parameter j, a map of terms that add up to the score, less a constant.

        The term at cell s is ½ e_s (C_j e)_s, where e is the whitened field and C_j is the filter
        with spectrum ∂_j log m. It depends mostly on the values near s.
        """
        shape, algebra = self.window.grid.shape, self.window.algebra
        weights = self.counts / multiplicity(self.counts.shape[:-1] + shape[-1:])
        whitener = algebra.whitener(forms.mean, weights * self.window.scale)
        white = algebra.whiten(whitener, self.window.transform(values))

        def fields(spectra: HalfSpectrum) -> Array:
            return jax.vmap(lambda part: irfftn(part, shape))(
                spectra.reshape(-1, *half_shape(shape))
            )

        whitened = fields(white) * self.window.grid.size / 2
        return jax.lax.map(
            lambda slope: jnp.sum(whitened * fields(algebra.times(slope, white)), 0), forms.slopes
        )

    def statistic(self) -> Array:
        """The flat periodogram T, through which alone ℓ depends on the values."""
        return self.periodogram.ravel()

    def linear_form(self, kernel: Kernel) -> tuple[Array, Array]:
        """The a and b for which ℓ = a + b · T."""
        mean, algebra = self.mean(kernel), self.window.algebra
        constant = -jnp.sum(self.counts * algebra.log_determinant(mean)) / 2
        return constant, (-self.counts * algebra.inverse(mean) / 2).ravel()

    def working_bytes(self) -> int:
        return self.window.working_bytes

    def _value(self, mean: HalfSpectrum) -> Array:
        algebra = self.window.algebra
        logs = algebra.log_determinant(mean)
        traces = algebra.diagonal(self.relative_to(mean)).sum(0).reshape(logs.shape)
        return -jnp.sum(self.counts * (logs + traces)) / 2

    def _with_errors(self, mean: HalfSpectrum) -> HalfSpectrum:
        """The kernel's part of m, plus that of any known errors."""
        window = self.window
        if window.error_variances is None or window.from_errors is None:
            return mean
        if self.debiased:
            return mean + window.from_errors
        assert isinstance(window, Window)
        return mean + window.weighting.of_errors(window.error_variances)

    def _guarded(self, mean: HalfSpectrum, rounding: Array) -> HalfSpectrum:
        return self.window.algebra.guarded(_lifted(mean, self.floor), rounding, self.counts > 0)

    def _forms(self, space: ParameterSpace, vector: Vector) -> ScoreForms:
        """m, and the derivatives of log m.

        The kernel's part of m is linear in its table of lags, so the same map takes each derivative
        of the table to one of m. One loop applies it to them all, and then to the table itself.
        """
        grid, powers = self.window.grid, space.scale_powers
        tabulate = lag_table if self.debiased else aliased_density
        table, derivative = jax.linearize(
            lambda v: tabulate(space.kernel(v), grid.shape, grid.spacing), vector
        )
        # If the free parameters can scale the whole kernel, m is a weighted sum of its derivatives
        # (Euler's theorem), and the last pass of the loop is skipped.
        lags = tuple(range(-grid.ndim, 0))
        misses = jnp.abs(derivative(powers) - table).max(lags)
        scalable = jnp.all(misses <= ROUNDING * jnp.abs(table).max(lags))

        def row(index: Array) -> tuple[HalfSpectrum, Array]:
            source = (
                derivative(1.0 * (jnp.arange(len(vector)) == index))
                + (index == len(vector)) * table
            )
            return self.window.expected_from(source) if self.debiased else (source, jnp.zeros(()))

        def store(index: Array, rows: PyTree) -> PyTree:
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), rows, row(index))

        shapes = (self.periodogram.shape, self.window.scale.shape)
        rows = tuple(jnp.zeros((len(vector) + 1, *shape)) for shape in shapes)
        means, roundings = jax.lax.fori_loop(0, len(vector) + ~scalable, store, rows)
        weights = jnp.append(powers * scalable, ~scalable)
        mean = self._with_errors(jnp.tensordot(weights, means, 1))
        mean = self._guarded(mean, jnp.tensordot(weights, roundings, 1))
        slopes = self.window.algebra.each_relative(means[:-1], mean)
        return ScoreForms(mean, jnp.where(self.counts[None] > 0, slopes, 0))


def spectral_terms(
    window: Window | JointWindow,
    values: Cells,
    frequencies: ArrayLike | None = None,
    *,
    debiased: bool = True,
    shares: AnyArray | None = None,
    variance: Scalar = 0.0,
) -> SpectralTerms:
    """The terms for these data, without the frequencies that detrending removes.

    A prewhitened window also needs each part's share of the weight, and each variable's variance.
    """
    shape = window.grid.shape
    wanted: AnyArray = multiplicity(shape)
    if frequencies is not None:
        chosen = as_mask(frequencies, shape, "choice of frequencies") * 1.0
        both_signs = (chosen + negated(chosen, range(len(shape)))) / 2
        wanted = wanted * both_signs[..., : wanted.shape[-1]]
    if shares is not None:
        wanted = shares.reshape(-1, *(1,) * wanted.ndim) * wanted[None]
    counts, periodogram, floor = _own_arrays(window, wanted, values, variance)
    if frequencies is not None and is_concrete(counts) and not np.any(counts):
        raise ValueError("No frequencies are left. `frequencies` is True for those to use.")
    return SpectralTerms(window, counts, periodogram, floor, debiased)


@stage()
def _own_arrays(
    window: Window | JointWindow, wanted: AnyArray, values: Cells, variance: Scalar
) -> tuple[Array, Array, Array | None]:
    floor = (
        window.cancellation_error(_FLOOR_OVER_ERROR * variance) if window.is_prewhitened else None
    )
    counts = window.surviving * jnp.expand_dims(wanted, range(window.surviving.ndim - wanted.ndim))
    return counts, _lifted(window.periodogram(values), floor), floor


def _lifted(spectrum: HalfSpectrum, floor: Array | None) -> HalfSpectrum:
    return spectrum if floor is None else spectrum + floor
