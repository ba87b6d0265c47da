"""The latent field at each value's place, kriged from the pseudo-observations around it.

With Λ the inverse of their covariance matrix, leaving out value i gives an error of (Λt)ᵢ / Λᵢᵢ,
with variance 1 / Λᵢᵢ. So one Cholesky factor serves a whole block of nearby values. A block is
joined by a ring of neighbours and by a few distant values. Few data make a single, exact block.
"""

import numpy as np
from scipy.linalg import lapack

from dwjax.linalg.covariances import Covariance
from dwjax.propagation.blocks import JITTER, Block, upper_factor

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
        """The mean and the variance of each cavity, any nugget included, or NaN if unwanted."""
        [sd], [[nugget]] = self.covariance.sds, self.covariance.noise
        values, variances = values / sd, variances / sd**2
        data, noise = np.column_stack([values, self.columns]), variances + nugget
        solved, precisions = np.full(data.shape, np.nan), np.full(len(data), np.nan)
        products = np.zeros((data.shape[1],) * 2)
        for (rows, count), signal in zip(self.blocks, self.signals, strict=True):
            upper, own = upper_factor(signal, noise[rows], self.covariance), rows[-count:]
            white = lapack.dtrtrs(upper, data[rows], trans=True)[0]
            # The block's own values come last, so their rows of Λ need only the factor's corner.
            corner = lapack.dtrtri(upper[-count:, -count:])[0]
            solved[own] = corner @ white[-count:]
            precisions[own] = np.einsum("ij,ij->i", corner, corner)
            products += white.T @ white
        # Universal kriging: the blocks pool their equations for the trend's coefficients.
        gains = solved[:, 1:] @ np.linalg.pinv(products[1:, 1:], hermitian=True)
        precisions -= np.einsum("ij,ij->i", gains, solved[:, 1:])
        precisions = np.maximum(precisions, 1 / (variances + _WIDEST_CAVITY))
        means = values - (solved[:, 0] - gains @ products[1:, 0]) / precisions
        return sd * means, sd**2 * np.maximum(1 / precisions - variances, JITTER)
