"""J, the covariance of the score, as a trace estimated with random probes.

Score j is xᵀA_j x plus a constant, so for a Gaussian field J_jk = 2 tr(A_j Σ A_k Σ), which is
2 E[(A_j x)ᵀ Σ (A_k y)] for any x and y with E[x yᵀ] = Σ. There are two ways to make such a pair.

Random signs filtered by √|Λ| and by sign(Λ) √|Λ| are one, even where the embedding has negative
eigenvalues. But those eigenvalues add power to x that cancels only on average, and under a smooth,
tapered spectrum it can exceed the true power by many decades. Then the probes are random signs on
the whitened periodogram's own frequencies, which need only products with Σ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.kernels import lattice
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Scoring
from dwjax.likelihoods.whittle import SpectralTerms
from dwjax.linalg.matrices import MatrixEstimate, mean_matrix
from dwjax.runtime.batching import map_items
from dwjax.runtime.keys import complex_signs
from dwjax.spectral.embedding import Embedding, embed, tight_size
from dwjax.spectral.periodogram import multiplicity, negated
from dwjax.spectral.window import Window

# The relative standard error of a variance estimated from 1000 simulated scores.
ERROR_OF_1000_SIMULATIONS = (2 / 999) ** 0.5
_FEWEST_PAIRS, _MOST_PAIRS = 4, 1024
# Of the power that negative eigenvalues add to a probe, relative to Ī.
_NEGLIGIBLE_EXCESS, _TOLERABLE_EXCESS = 1e-6, 5.0


class ScoreForms(NamedTuple):
    """The score at one θ as quadratic forms.

    Attributes:
        filters: A_j filters by `filters[j]` inside the window.
        whitener: Scales the window's transform to unit variance.
        embedding: Gives products with Σ.
        excess: The mean power that the embedding's negative eigenvalues add, relative to Ī.
    """

    filters: Array
    whitener: Array
    embedding: Embedding
    excess: Array
    scoring: Scoring


def score_forms(
    terms: SpectralTerms,
    space: ParameterSpace,
    vector: np.ndarray,
    size: tuple[int, ...] | None = None,
) -> ScoreForms:
    """What probes at this θ share, with an embedding of this size or else the tightest."""
    size = size or tight_size(space.kernel(vector), terms.window.grid)
    return build_forms(terms, space, vector, size)


def probe_score_covariance(
    window: Window,
    forms: ScoreForms,
    key: Array,
    target: float = ERROR_OF_1000_SIMULATIONS,
    pairs: int = _FEWEST_PAIRS,
) -> MatrixEstimate:
    """Start with this many pairs of probes, and add more until J's relative error is `target`."""
    samples = probe_samples(window, forms, key, range(pairs))
    while True:
        estimate, pairs = mean_matrix(samples), len(samples) // 2
        if not estimate.error > target or pairs >= _MOST_PAIRS:
            return estimate
        wanted = min(1.1 * pairs * (estimate.error / target) ** 2, 4 * pairs, _MOST_PAIRS)
        more = probe_samples(window, forms, key, range(pairs, 4 * int(np.ceil(wanted / 4))))
        samples = np.concatenate([samples, more])


def probe_samples(window: Window, forms: ScoreForms, key: Array, pairs: range) -> np.ndarray:
    """Independent unbiased estimates of J: two for each index, which selects the signs."""
    item_bytes = forms.embedding.working_bytes * len(forms.filters)
    shared = (window, forms, key)
    samples = map_items(
        probe_pair, np.array(pairs), *shared, item_bytes=item_bytes, max_batch=4, label="probing J"
    )
    return samples.reshape(-1, *samples.shape[2:])


@partial(jax.jit, static_argnums=3)
def build_forms(
    terms: SpectralTerms, space: ParameterSpace, vector: Array, size: tuple[int, ...]
) -> ScoreForms:
    """The compiled stage of `score_forms`."""
    window = terms.window
    mean, slopes = terms.mean_and_slopes(space, vector)
    chosen = terms.counts / multiplicity(window.grid.shape)
    embedding = embed(space.kernel(vector), window.grid, size)
    added = lattice.irfftn(2 * jnp.maximum(-embedding.half_eigenvalues(), 0), size)
    added = window.expected_without_trend(lattice.at_lags(added, window.grid.shape))
    return ScoreForms(
        filters=slopes * (window.scale / 2 * chosen / mean)[None],
        whitener=jnp.sqrt(window.scale / mean),
        embedding=embedding,
        excess=jnp.sum(terms.counts * added / mean) / terms.counts.sum(),
        scoring=terms.scoring_from(mean, slopes),
    )


def probe_pair(index: Array, window: Window, forms: ScoreForms, key: Array) -> Array:
    """Two estimates of J."""
    branches: list[Callable[..., Array]] = [
        partial(_filtered_pair, signed=False),
        partial(_filtered_pair, signed=True),
        _whitened_pair,
    ]
    branch = jnp.sum(forms.excess > jnp.array([_NEGLIGIBLE_EXCESS, _TOLERABLE_EXCESS]))
    return jax.lax.switch(branch, branches, window, forms, jax.random.fold_in(key, index))


def _filtered_pair(window: Window, forms: ScoreForms, key: Array, *, signed: bool) -> Array:
    """Probes from the real and imaginary parts of one complex FFT. Unless `signed`, y is x."""
    embedding, eigenvalues = forms.embedding, forms.embedding.eigenvalues
    signs = complex_signs(key, eigenvalues.shape)
    weights = embedding.half_eigenvalues() * multiplicity(eigenvalues.shape) / eigenvalues.size

    def applied(field: Array) -> Array:
        """The transforms of A_j x, in which a product with Σ is one with Λ."""
        spectrum = window.transform(field)
        return jax.lax.map(
            lambda f: embedding.transform(window.adjoint(f * spectrum)), forms.filters
        )

    def estimate(fields: Array) -> Array:
        transforms = jax.lax.map(applied, fields)
        return _symmetric_products(weights, transforms[0], transforms[-1])

    noise = jnp.stack([signs, jnp.sign(eigenvalues) * signs] if signed else [signs])
    return jax.lax.map(estimate, jax.lax.map(embedding.filter, noise).swapaxes(0, 1))


def _whitened_pair(window: Window, forms: ScoreForms, key: Array) -> Array:
    """Probes of 2 tr(D_j K D_k K), where K is the correlation matrix of the window's transform."""
    embedding, shape = forms.embedding, window.grid.shape
    counts, diagonals = multiplicity(shape), forms.filters / forms.whitener[None] ** 2

    def correlated(spectrum: Array) -> Array:
        padded = embedding.transform(window.adjoint(forms.whitener * spectrum))
        product = lattice.irfftn(embedding.half_eigenvalues() * padded, embedding.eigenvalues.shape)
        return forms.whitener * window.transform(lattice.crop(product, shape))

    def estimate(key: Array) -> Array:
        signs = complex_signs(key, forms.whitener.shape) / np.sqrt(2)
        # Where the half spectrum holds both ω and -ω, they must be conjugates.
        paired = (signs + negated(signs, range(len(shape) - 1)).conj()) / np.sqrt(2)
        signs = jnp.where(counts == 1, paired, signs)[None]
        products = jax.lax.map(correlated, jnp.concatenate([signs, diagonals * signs]))
        return _symmetric_products(counts, diagonals * products[:1], products[1:])

    return jax.lax.map(estimate, jax.random.split(key))


def _symmetric_products(weights: Array | np.ndarray, left: Array, right: Array) -> Array:
    """M + Mᵀ, where M_jk = Re Σ weights · left_j · conj(right_k)."""

    def entry(j: int, k: int) -> Array:
        return jnp.sum(weights * (left[j] * right[k].conj() + left[k] * right[j].conj()).real)

    indices = range(len(left))
    lower = {(j, k): entry(j, k) for j in indices for k in range(j + 1)}
    return jnp.array([[lower[max(j, k), min(j, k)] for k in indices] for j in indices])
