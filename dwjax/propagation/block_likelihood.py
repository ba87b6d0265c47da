"""The Gaussian likelihood of the pseudo-observations, by Vecchia's approximation in blocks.

Given their variances, pseudo-observations are far from Gaussian: a presence has both a high value
and a small variance. Any error of approximation then biases the score. With the usual 20 neighbours
the bias is half a standard deviation for under a thousand rare presences. So each block of values
is conditioned on a hundred or so earlier ones, and few data make a single, exact block.

With LLᵀ the covariance of a block's neighbours and then the block, and S = L⁻¹ dC L⁻ᵀ for a change
dC, the score and the information are sums over S that leave out the pairs of two neighbours.
"""

import numpy as np
from scipy.linalg import blas, lapack

from dwjax.likelihoods.base import Scoring
from dwjax.linalg.covariances import Covariance
from dwjax.propagation.blocks import Block, lower_factor


def block_scoring(
    covariances: list[Covariance],
    step: float,
    blocks: list[Block],
    sites: np.ndarray,
    columns: np.ndarray,
    variances: np.ndarray,
) -> tuple[Scoring, np.ndarray, np.ndarray]:
    """The scoring, and the trend's generalised least-squares coefficients with their covariance.

    The scoring has the restricted ℓ, its score, and the information as if the trend were known.

    Args:
        covariances: That of the kernel, and then with each parameter in turn raised by `step`.
        blocks: From `sequential_blocks`.
        sites: The flat indices of the values.
        columns: A row for each: the trend's columns, and then the value.
        variances: Those of their errors.
    """
    count, width, scale = len(covariances) - 1, columns.shape[1], covariances[0].sds.item()
    growths = [(own.sds.item() / scale) ** 2 for own in covariances]
    noises = np.array([own.noise.item() for own in covariances]) * growths
    products, changes = np.zeros((width, width)), np.zeros((count, width, width))
    log_root, traces, information = 0.0, np.zeros(count), np.zeros((count, count))
    signals = (own.signal_matrices(sites[block.rows] for block in blocks) for own in covariances)
    for (rows, own), signal, *moved in zip(blocks, *signals, strict=True):
        size = own.stop - own.start
        lower = lower_factor(signal, noises[0] + variances[rows] / scale**2, covariances[0])
        whitener = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
        white, parts = whitener.T @ columns[rows] / scale, np.empty((count, size, len(rows)))
        for index, matrix in enumerate(moved):
            change = growths[index + 1] * matrix - signal
            np.einsum("ii->i", change)[:] += noises[index + 1] - noises[0]
            parts[index] = (
                blas.dsymm(1 / step, change, whitener[:, -size:], lower=True).T @ whitener
            )
        log_root -= np.log(whitener.diagonal()[-size:]).sum()
        products += white[-size:].T @ white[-size:]
        traces += np.trace(parts[..., -size:], axis1=1, axis2=2)
        # A pair within the block stands twice in these rows of S, and any other pair once.
        parts[..., -size:] /= 2
        changes += white[-size:].T @ parts @ white
        parts[..., -size:] *= np.sqrt(2)
        information += (flat := parts.reshape(count, size * len(rows))) @ flat.T

    covariance = np.linalg.inv(products[:-1, :-1])
    residual = np.append(-covariance @ products[:-1, -1], 1)
    score = changes @ residual @ residual + np.sum(changes[:, :-1, :-1] * covariance, axis=(1, 2))
    deviance = residual @ products @ residual - np.linalg.slogdet(covariance)[1]
    deviance += (
        2 * log_root + len(sites) * np.log(scale**2) + (len(sites) - width + 1) * np.log(2 * np.pi)
    )
    scoring = Scoring(np.asarray(-deviance / 2), score - traces / 2, information)
    return scoring, -residual[:-1], covariance
