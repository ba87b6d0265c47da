"""How closely several variables agree, from the largest scales to the smallest."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax.data.fields import Fields
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import variable_pairs
from dwjax.plot.panels import GivenAxes, legend, literal, panels
from dwjax.spatial.fourier import half_cycles, half_shape
from dwjax.whittle.likelihood import DebiasedWhittle
from dwjax.whittle.stencils import by_variable
from dwjax.whittle.terms import SpectralTerms

# More rings resolve the frequencies more finely, and make each correlation noisier.
_MOST_RINGS = 24
# The innermost ring holds about this many frequencies, since a correlation from one alone says
# little. The average ring holds at least four times as many, where the grid allows.
_FEWEST_FREQUENCIES = 12


class _Rings(NamedTuple):
    """For each ring of frequency: its mean radius in cycles per cell, and correlation matrices."""

    cycles: np.ndarray
    observed: np.ndarray
    expected: np.ndarray | None


def coherence(source: Fields | Fit | Posterior, *, axes: GivenAxes = None) -> np.ndarray:
    """For each pair of variables, their correlation at each frequency, and the model's.

    This is the real part of the coherence, averaged over rings of frequency, so it keeps its sign.
    The model's line allows for the gaps, as the likelihood does.

    Args:
        source: `Fields`, or a fit or a posterior from them.
        axes: One for each pair. By default a new figure is made.
    """
    fit = source.fit if isinstance(source, Posterior) else source
    likelihood = fit.likelihood if isinstance(fit, Fit) else None
    fields = likelihood.field if likelihood else source
    if not isinstance(fields, Fields):
        raise TypeError("coherence takes Fields, or a fit or a posterior from them.")
    if not isinstance(likelihood, DebiasedWhittle):
        trend = likelihood.detrended.named_trend if likelihood else 0
        likelihood = DebiasedWhittle(fields, trend=trend, prewhiten=True)
    rings = _by_ring(likelihood, getattr(source, "kernel", None))

    pairs = variable_pairs(len(fields))
    axes = panels(axes, len(pairs), (4.6, 3.4), most_columns=3)
    for ax, (i, j) in zip(axes, pairs, strict=True):
        entries = {"data": ax.plot(rings.cycles, rings.observed[:, i, j], "o", ms=3, color="k")[0]}
        if rings.expected is not None:
            entries["model"] = ax.plot(rings.cycles, rings.expected[:, i, j], color="C3")[0]
        ax.set(xscale="log", xlabel="frequency (cycles / cell)", ylabel="coherence")
        ax.set_title(literal(f"{fields.names[i]} and {fields.names[j]}"))
        legend(ax, entries)
    return axes


def _by_ring(likelihood: DebiasedWhittle, kernel: Kernel | None) -> _Rings:
    """The coherence Re I_ij / √(I_ii I_jj), with each I summed over a ring, and that of Ī.

    A prewhitened likelihood has a periodogram for each filter. This takes the one that is on the
    cells which all the variables share, if there is one, and otherwise the one with most weight.
    """
    terms, shape = likelihood.terms, likelihood.field.grid.shape
    ranks = [
        (stencil.shared, stencil.weight)
        for filters in by_variable(likelihood.filters)[:1]
        for stencil in filters
    ]
    part = ranks.index(max(ranks)) if ranks else 0
    counts = np.reshape(terms.counts, (-1, *half_shape(shape)))[part]
    radii = np.linalg.norm(np.meshgrid(*half_cycles(shape), indexing="ij"), axis=0)
    used = (counts > 0) & (radii > 0)
    counts, radii = counts[used], radii[used]
    first = np.sort(radii)[min(_FEWEST_FREQUENCIES, len(radii) - 1)]
    count = int(np.clip(len(radii) // (4 * _FEWEST_FREQUENCIES), 2, _MOST_RINGS))
    rings = np.unique(np.digitize(radii, np.geomspace(first, 0.5, count)), return_inverse=True)[1]

    def correlations(spectra: Array) -> np.ndarray:
        entries = np.reshape(spectra, (len(spectra) ** 2, -1, *used.shape))[:, part][:, used]
        sums = np.array([np.bincount(rings, counts * entry) for entry in entries])
        sums = sums.T.reshape(-1, len(spectra), len(spectra))
        sds = np.sqrt(np.diagonal(sums, 0, 1, 2))
        # A Hermitian matrix is stored as its real part plus its imaginary part. The first is
        # symmetric and the second antisymmetric, so averaging with the transpose leaves the first.
        return (sums + sums.swapaxes(1, 2)) / (2 * sds[:, None] * sds[:, :, None])

    return _Rings(
        np.bincount(rings, radii) / np.bincount(rings),
        correlations(terms.periodogram),
        None if kernel is None else correlations(_expected_periodogram(terms, kernel)),
    )


@stage()
def _expected_periodogram(terms: SpectralTerms, kernel: Kernel) -> Array:
    return terms.mean(kernel)
