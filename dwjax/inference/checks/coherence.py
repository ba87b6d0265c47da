"""The correlation of several variables at each scale, in the data and under a kernel."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax.kernels.base import Kernel
from dwjax.spatial.fourier import half_cycles, half_shape
from dwjax.whittle.likelihood import DebiasedWhittle
from dwjax.whittle.stencils import by_variable
from dwjax.whittle.terms import SpectralTerms

_RINGS, _FEWEST_FREQUENCIES = 24, 12


class Coherence(NamedTuple):
    """For each ring of frequency: its mean radius in cycles per cell, and correlation matrices."""

    cycles: np.ndarray
    observed: np.ndarray
    expected: np.ndarray | None


def coherence(likelihood: DebiasedWhittle, kernel: Kernel | None) -> Coherence:
    """Re I_ij / √(I_ii I_jj), with each I summed over a ring; and the same for the kernel's Ī.

    A prewhitened likelihood has a periodogram for each filter. This takes the one that is on the
    cells which all the variables share, if there is one, and otherwise the one with most weight.
    """
    terms, shape = likelihood.terms, likelihood.field.grid.shape
    ranks = [
        (each.shared, each.weight) for own in by_variable(likelihood.filters)[:1] for each in own
    ]
    part = ranks.index(max(ranks)) if ranks else 0
    counts = np.reshape(terms.counts, (-1, *half_shape(shape)))[part]
    radii = np.linalg.norm(np.meshgrid(*half_cycles(shape), indexing="ij"), axis=0)
    used = (counts > 0) & (radii > 0)
    counts, radii = counts[used], radii[used]
    first = np.sort(radii)[min(_FEWEST_FREQUENCIES, len(radii) - 1)]
    count = int(np.clip(len(radii) // (4 * _FEWEST_FREQUENCIES), 2, _RINGS))
    rings = np.unique(np.digitize(radii, np.geomspace(first, 0.5, count)), return_inverse=True)[1]

    def correlations(spectra: Array) -> np.ndarray:
        entries = np.reshape(spectra, (len(spectra) ** 2, -1, *used.shape))[:, part][:, used]
        sums = np.array([np.bincount(rings, counts * entry) for entry in entries])
        sums = sums.T.reshape(-1, len(spectra), len(spectra))
        sds = np.sqrt(np.diagonal(sums, 0, 1, 2))
        # A Hermitian matrix is stored as its real part plus its imaginary part. The first is
        # symmetric and the second antisymmetric, so averaging with the transpose leaves the first.
        return (sums + sums.swapaxes(1, 2)) / (2 * sds[:, None] * sds[:, :, None])

    return Coherence(
        np.bincount(rings, radii) / np.bincount(rings),
        correlations(terms.periodogram),
        None if kernel is None else correlations(_mean(terms, kernel)),
    )


@stage()
def _mean(terms: SpectralTerms, kernel: Kernel) -> Array:
    return terms.mean(kernel)
