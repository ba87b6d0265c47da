"""A better approximation to the covariance Σ of noisy values than Vecchia's factor for them gives.

Under much noise a few neighbours do not screen off the other values, because distant ones still
help to average the noise away. Screening does hold for the signal without its noise. So Σ is taken
as (VᵀV)⁻¹ + τ, where V is Vecchia's factor for the signal alone, and the diagonal τ is the nugget
plus the variances of any known errors.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from dwjax.kernels.isotropic import without_nuggets
from dwjax.linalg.covariances import Covariance
from dwjax.linalg.layouts import Layout
from dwjax.linalg.vecchia_factor import Patterns, VecchiaFactor

# Some of the noise stays with the signal, so that its matrix is positive definite even if it is
# very smooth or two points coincide: the larger of these shares of the noise and of the variance.
_NOISE_LEFT, _JITTER_LEFT = 1e-4, 1e-10


class SignalFactor(NamedTuple):
    """V and τ for one variable, in the data's units.

    Attributes:
        order: The flat index of the value in each row and column.
        factor: V.
        noise: The diagonal of τ.
    """

    order: np.ndarray
    factor: sparse.csr_array
    noise: np.ndarray

    @classmethod
    def of(cls, layout: Layout, covariance: Covariance, patterns: Patterns) -> "SignalFactor":
        """For a covariance that is not all noise."""
        signal, order = layout.covariance(without_nuggets(covariance.kernel)), patterns.each[:, -1]
        noise, variance = covariance.sds[0] ** 2 * covariance.noise_of(order), signal.sds[0] ** 2
        left = np.maximum(_NOISE_LEFT * np.minimum(noise, variance), _JITTER_LEFT * variance)
        left = np.minimum(left, noise)
        factor = VecchiaFactor(signal.with_errors(order, np.sqrt(left)), patterns).matrix[:, order]
        factor.eliminate_zeros()  # the padding of short rows
        factor.sort_indices()  # which the solver would otherwise do on every call
        return cls(order, factor / signal.sds[0], noise - left)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """V⁻¹ times each column, which turns white noise into a draw of the signal."""
        return spsolve_triangular(self.factor, white)

    def colour_transposed(self, columns: np.ndarray) -> np.ndarray:
        """V⁻ᵀ times each column."""
        return spsolve_triangular(self.factor.T, columns, lower=False)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Σ times a vector."""
        return self.colour(self.colour_transposed(vector)) + self.noise * vector
