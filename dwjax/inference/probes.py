"""J, the covariance of the score, as a trace estimated with random probes.

Score j is xᵀA_j x plus a constant, so for a Gaussian field J_jk = 2 tr(A_j Σ A_k Σ), which is
2 E[(A_j x)ᵀ Σ (A_k y)] for any x and y with E[x yᵀ] = Σ. Random signs filtered by √|Λ| and by
sign(Λ) √|Λ| are such a pair, even where the embedding has negative eigenvalues.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.inference.matrices import MatrixEstimate, mean_matrix
from dwjax.kernels.parameters import ParameterSpace
from dwjax.likelihoods.base import Scoring
from dwjax.likelihoods.whittle import SpectralTerms
from dwjax.runtime.batching import map_items
from dwjax.runtime.keys import complex_signs
from dwjax.spectral.embedding import Embedding, embed, tight_size
from dwjax.spectral.periodogram import multiplicity
from dwjax.spectral.window import Window

# The relative standard error of a variance estimated from 1000 simulated scores.
ERROR_OF_1000_SIMULATIONS = (2 / 999) ** 0.5
_FEWEST_PAIRS, _MOST_PAIRS = 4, 1024
_ROUNDING_SHARE = 1e-13


class ScoreForms(NamedTuple):
    """The score at one θ as quadratic forms: A_j filters by `filters[j]` inside the window."""

    filters: Array
    embedding: Embedding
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
    window: Window, forms: ScoreForms, key: Array, target: float = ERROR_OF_1000_SIMULATIONS
) -> MatrixEstimate:
    """Add probes until the measured relative standard error of J is at most `target`."""
    samples = probe_samples(window, forms, key, range(_FEWEST_PAIRS))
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
    samples = map_items(
        probe_pair,
        np.array(pairs),
        window,
        forms,
        key,
        item_bytes=item_bytes,
        max_batch=4,
        label="probing J",
    )
    return samples.reshape(-1, *samples.shape[2:])


def _forms(
    terms: SpectralTerms, space: ParameterSpace, vector: Array, size: tuple[int, ...]
) -> ScoreForms:
    window = terms.window
    mean, slopes = terms.mean_and_slopes(space, vector)
    chosen = terms.counts / multiplicity(window.grid.shape)
    return ScoreForms(
        filters=slopes * (window.scale / 2 * chosen / mean)[None],
        embedding=embed(space.kernel(vector), window.grid, size),
        scoring=terms.scoring_from(mean, slopes),
    )


build_forms = jax.jit(_forms, static_argnums=3)


def probe_pair(index: Array, window: Window, forms: ScoreForms, key: Array) -> Array:
    """Two estimates of J, from the real and imaginary parts of one complex FFT."""
    embedding = forms.embedding
    eigenvalues, count = embedding.eigenvalues, len(forms.filters)
    signs = complex_signs(jax.random.fold_in(key, index), eigenvalues.shape)
    weights = embedding.half_eigenvalues() * multiplicity(eigenvalues.shape) / eigenvalues.size

    def applied(field: Array) -> Array:
        """The transforms of A_j x, in which a product with Σ is one with Λ."""
        spectrum = window.transform(field)
        return jax.lax.map(
            lambda f: embedding.transform(window.adjoint(f * spectrum)), forms.filters
        )

    def products(left: Array, right: Array) -> Array:
        def entry(j: int, k: int) -> Array:
            return jnp.sum(weights * (left[j] * right[k].conj() + left[k] * right[j].conj()).real)

        lower = {(j, k): entry(j, k) for j in range(count) for k in range(j + 1)}
        return jnp.array(
            [[lower[max(j, k), min(j, k)] for k in range(count)] for j in range(count)]
        )

    def definite(fields: Array) -> Array:
        return jax.lax.map(lambda x: products(*[applied(x)] * 2), fields)

    def indefinite(fields: Array) -> Array:
        both = jnp.stack([fields, embedding.filter(jnp.sign(eigenvalues) * signs)], axis=1)
        return jax.lax.map(lambda pair: products(*jax.lax.map(applied, pair)), both)

    is_definite = eigenvalues.min() >= -_ROUNDING_SHARE * eigenvalues.max()
    return jax.lax.cond(is_definite, definite, indefinite, embedding.filter(signs))
