"""ℓ = -½ Σ [log m + I / m], for a model m of the periodogram's mean, and its derivatives."""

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
from dwjax.linalg.fourier import HalfSpectrum, multiplicity, negated
from dwjax.runtime.checks import is_concrete
from dwjax.runtime.compilation import stage
from dwjax.runtime.memory import batch_memory
from dwjax.runtime.types import AnyArray, Cells, Vector
from dwjax.spectral.density import aliased_density
from dwjax.spectral.probes import ScoreForms
from dwjax.spectral.window import Window


class SpectralTerms(Terms):
    """The sum over the half spectrum. `counts` says how many chosen frequencies each term is."""

    window: Window
    counts: HalfSpectrum
    periodogram: HalfSpectrum
    debiased: bool = eqx.field(static=True)

    def mean(self, kernel: Kernel, *, lean: bool = False) -> HalfSpectrum:
        """The model m: 1 at frequencies that are left out, and NaN where it is lost in rounding."""
        if self.debiased:
            mean, rounding = self.window.expected_and_rounding(kernel, lean=lean)
        else:
            mean = aliased_density(kernel, self.window.grid.shape, self.window.grid.spacing)
            rounding = jnp.zeros(())
        return jnp.where(self.counts > 0, jnp.where(mean > rounding, mean, jnp.nan), 1.0)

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
        periodogram = self.window.periodogram(values)
        return SpectralTerms(self.window, self.counts, periodogram, self.debiased)

    def statistic(self) -> Array:
        return self.periodogram.ravel()

    def linear_form(self, kernel: Kernel) -> tuple[Array, Array]:
        mean = self.mean(kernel)
        return -jnp.sum(self.counts * jnp.log(mean)) / 2, (-self.counts / mean / 2).ravel()

    def working_bytes(self) -> int:
        copies = 2**self.window.grid.ndim * (4 if len(self.window.basis) else 1)
        return 8 * copies * self.window.grid.size

    def _value(self, mean: HalfSpectrum) -> Array:
        return -jnp.sum(self.counts * (jnp.log(mean) + self.periodogram / mean)) / 2

    def _forms(self, space: ParameterSpace, vector: Vector) -> ScoreForms:
        mean, derivative = jax.linearize(lambda vector: self.mean(space.kernel(vector)), vector)
        together = len(vector) * self.working_bytes() <= batch_memory()

        def slope(direction: Array) -> HalfSpectrum:
            return derivative(direction) / mean

        directions = jnp.eye(len(vector))
        return ScoreForms(
            mean, jax.vmap(slope)(directions) if together else jax.lax.map(slope, directions)
        )


def spectral_terms(
    window: Window, values: Cells, frequencies: ArrayLike | None = None, *, debiased: bool = True
) -> SpectralTerms:
    """The terms for these data, without the frequencies that the trend wipes out."""
    shape = window.grid.shape
    wanted = multiplicity(shape)
    if frequencies is not None:
        chosen = as_mask(frequencies, shape, "choice of frequencies") * 1.0
        both_signs = (chosen + negated(chosen, range(len(shape)))) / 2
        wanted = wanted * both_signs[..., : wanted.shape[-1]]
    counts, periodogram = _counts_and_periodogram(window, wanted, values)
    if frequencies is not None and is_concrete(counts) and not np.any(counts):
        raise ValueError("No frequencies are left. `frequencies` is True for those to use.")
    return SpectralTerms(window, counts, periodogram, debiased)


@stage()
def _counts_and_periodogram(window: Window, counts: AnyArray, values: Cells) -> tuple[Array, Array]:
    return window.surviving_frequencies() * counts, window.periodogram(values)
