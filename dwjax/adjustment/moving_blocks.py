"""J from the data, by moving blocks, for fields whose variance is uneven or whose tails are heavy.

The score is a sum of local terms t_s, so J = Σ Cov(t_s, t_r) over pairs that are near. The sum of
t_s t_rᵀ for r in a block around s estimates it. The same sum for Gaussian simulations says how much
of that the model accounts for, and only the excess is added to the model's J.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from dwjax.adjustment.replicates import map_replicates, replicate
from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.source import Source
from dwjax.likelihoods.spectral_terms import SpectralTerms
from dwjax.linalg.matrices import cholesky
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, PyTree, Shape

_SIMULATIONS = 32
_CELLS_PER_SIDE = 8  # to save work, the terms are first summed in cells, this many across a block
# The data's excess over the simulations is measured in the simulations' standard deviations. Unless
# it reaches `_PLAIN` in some direction, `_NOISE` of it is put down to chance and subtracted.
_NOISE, _PLAIN = 2.5, 4.0


def robust_variability(
    likelihood: Likelihood, kernel: Kernel, forms: PyTree, modelled: np.ndarray, key: Array
) -> np.ndarray:
    """The model's J, plus the excess of the data's block estimate over the simulations'."""
    terms, source = likelihood.terms, likelihood.detrended.gaussian_source(kernel)[0]
    assert isinstance(terms, SpectralTerms)
    simulated = map_replicates(
        _coarse_pair, _SIMULATIONS, source, terms, forms, key, label="blocks"
    )
    observed = np.asarray(_coarse_scores(terms, forms, likelihood.field.values))
    root, expected = cholesky(modelled), simulated.mean(0)
    # Subtract each term's expectation, which is not zero near gaps, and change to the coordinates
    # in which the model's J is the identity. Row 0 is the data, and the rest are simulations.
    maps = np.einsum(
        "jk,nk...->nj...", np.linalg.inv(root), np.stack([observed, *simulated]) - expected
    )
    maps[0] /= math.sqrt(1 + 1 / _SIMULATIONS)
    maps[1:] /= math.sqrt(1 - 1 / _SIMULATIONS)
    # The data's terms sum to zero at the estimate, so centre the simulations' terms as well.
    maps -= maps.mean(tuple(range(2, maps.ndim)), keepdims=True)
    shape = likelihood.field.values.shape[2 - maps.ndim :]
    blocks, share = _moving_sums(maps, _sides(shape) / _strides(shape))
    maps, blocks = (each.reshape(*maps.shape[:2], -1) for each in (maps, blocks))
    sums = maps @ blocks.swapaxes(1, 2) / max(1 - share, 0.1)
    excess, axes = np.linalg.eigh(sums[0] - sums[1:].mean(0))
    noise = np.einsum("ja,njk,ka->na", axes, sums[1:], axes).std(0)
    if np.all(excess < _PLAIN * noise):
        excess -= _NOISE * noise
    # With heavy tails a few blocks dominate the sum, so the excess is itself uncertain. Widen it by
    # the ratio of Student's t quantile to the normal one, with Satterthwaite's degrees of freedom.
    squares = (axes.T @ blocks[0]) ** 2
    degrees = squares.mean(1) ** 2 / np.maximum(np.mean(squares**2, 1), 1e-300) / share
    # Student's quantile explodes as the degrees fall, but the statistic cannot: a sum of k terms is
    # at most √k times the root of their sum of squares, and k is about the degrees plus one.
    quantiles = np.minimum(stdtrit(np.maximum(degrees, 1), 0.975), np.sqrt(degrees + 1))
    added = root @ axes * np.sqrt(np.maximum(excess, 0)) * quantiles / ndtri(0.975)
    return modelled + added @ added.T


def _sides(shape: Shape) -> np.ndarray:
    return np.maximum(np.minimum(1.5 * np.sqrt(shape), np.divide(shape, 5)), 1)


def _strides(shape: Shape) -> np.ndarray:
    return np.ceil(_sides(shape) / _CELLS_PER_SIDE).astype(int)


def _moving_sums(maps: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, float]:
    """Sums over a soft-edged block around each cell, and the share of the grid in one."""
    share = 1.0
    for axis, side in enumerate(sides, 2):
        cells = np.arange(maps.shape[axis])
        weights = np.clip(2 - 2 * np.abs(cells[:, None] - cells) / side, 0, 1)
        maps = np.moveaxis(np.tensordot(maps, weights, (axis, 0)), -1, axis)
        share *= weights.mean()
    return maps, share


@stage()
def _coarse_scores(terms: SpectralTerms, forms: PyTree, values: AnyArray) -> Array:
    """The local terms, added up in small cells."""
    scores = terms.local_scores(forms, values)
    window = (1, *_strides(scores.shape[1:]).tolist())
    return jax.lax.reduce_window(scores, jnp.zeros(()), jax.lax.add, window, window, "SAME")


def _coarse_pair(
    index: Array, source: Source, terms: SpectralTerms, forms: PyTree, key: Array
) -> Array:
    return jax.lax.map(
        lambda values: _coarse_scores(terms, forms, values), replicate(index, source, key)
    )
