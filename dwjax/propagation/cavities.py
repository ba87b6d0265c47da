"""The latent field at each value's place, kriged from the pseudo-observations around it.

With Λ the inverse of their covariance matrix, leaving out value i gives an error of (Λt)ᵢ / Λᵢᵢ,
with variance 1 / Λᵢᵢ. So one Cholesky factor serves a whole block of nearby values. A block is
joined by a ring of neighbours and by a few distant values. Few data make a single, exact block.
"""

import numpy as np
from scipy.linalg import lapack

from dwjax.linalg.covariances import Covariance
from dwjax.propagation.blocks import JITTER, Block, lower_factor

_WIDEST_CAVITY = 1e4  # as a multiple of the field's variance


class Cavities:
    """The cavities under one kernel, for any pseudo-observations.

    Args:
        blocks: From `surrounded_blocks`.
        observed: The flat indices of the values.
        columns: The trend, with a row for each of them.
    """

    def __init__(
        self, covariance: Covariance, blocks: list[Block], observed: np.ndarray, columns: np.ndarray
    ) -> None:
        self.covariance, self.blocks, self.columns = covariance, blocks, columns
        self.signals = list(covariance.signal_matrices(observed[block.rows] for block in blocks))

    def __call__(self, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each cavity, any nugget included."""
        [sd], [[nugget]] = self.covariance.sds, self.covariance.noise
        values, variances = values / sd, variances / sd**2
        data, noise = np.column_stack([values, self.columns]), variances + nugget
        solved, precisions = np.empty(data.shape), np.empty(len(data))
        products = np.zeros((data.shape[1],) * 2)
        for (rows, own), signal in zip(self.blocks, self.signals, strict=True):
            lower, rest = lower_factor(signal, noise[rows], self.covariance), slice(own.start, None)
            white = lapack.dtrtrs(lower, data[rows], lower=True)[0]
            # The block's own rows of Λ need only the factor's corner, from those rows on.
            corner = lapack.dtrtri(lower[rest, rest], lower=True)[0].T[: own.stop - own.start]
            solved[rows[own]] = corner @ white[rest]
            precisions[rows[own]] = np.einsum("ij,ij->i", corner, corner)
            products += white[own].T @ white[own]
        # Universal kriging. Each value counts once towards the trend, given the earlier ones, as it
        # does in the likelihood. Any other estimate of the trend would bias the kernel's score.
        gains = solved[:, 1:] @ np.linalg.pinv(products[1:, 1:], hermitian=True)
        precisions -= np.einsum("ij,ij->i", gains, solved[:, 1:])
        precisions = np.maximum(precisions, 1 / (variances + _WIDEST_CAVITY))
        means = values - (solved[:, 0] - gains @ products[1:, 0]) / precisions
        return sd * means, sd**2 * np.maximum(1 / precisions - variances, JITTER)
