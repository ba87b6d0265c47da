"""Random probes of J, the covariance of Vecchia's score.

Vecchia's likelihood treats each value's standardised residual as independent of the others. They
nearly are when a few neighbours screen off all the other values. Under a large nugget they are
not, because distant values still help to average the noise away, and then J exceeds H.

With W the factor and dW_j its derivative in parameter j, score j is -½ xᵀB_j x plus a constant, for
B_j = Wᵀ dW_j + dW_jᵀ W. So for any x with mean zero and covariance Σ,

    J_jk = ½ tr(B_j Σ B_k Σ) = ½ E[(B_j x)ᵀ Σ (B_k x)].

Σ must be the true covariance, or a better approximation to it than W gives. Screening does hold for
the signal without its noise. So Σ is taken as (VᵀV)⁻¹ + τ, where V is Vecchia's factor for the
signal alone and τ is the nugget, plus the variances of any known errors.

Like H, this is J for a known mean. The restricted likelihood allows for a trend by itself.

The work is sparse triangular solves, which SciPy does many times faster than a compiled loop.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from dwjax.linalg.neighbours import NO_CELL

_BATCH_BYTES = 2**29


class VecchiaProbes(NamedTuple):
    """Estimates of J at one θ. Rows and columns are both in Vecchia's order.

    Attributes:
        factor: W.
        changes: dW_j for each parameter.
        signal_factor: V.
        noise: τ, as one number or as a column with an entry for each value.
    """

    factor: sparse.csr_array
    changes: list[sparse.csr_array]
    signal_factor: sparse.csr_array
    noise: np.ndarray

    @classmethod
    def of(
        cls, patterns: np.ndarray, shapes: np.ndarray, rows: list[np.ndarray], noise: np.ndarray
    ) -> "VecchiaProbes":
        """From the distinct rows of W, then each dW_j, then V. Pattern i has row `shapes[i]`."""
        present = patterns != NO_CELL
        columns = np.argsort(patterns[:, -1]).astype(np.int32)[patterns[present]]
        starts = np.append(0, np.cumsum(present.sum(1))).astype(np.int32)
        factor, *changes, signal_factor = (
            sparse.csr_array((each[shapes][present], columns, starts)) for each in rows
        )
        # The solver would otherwise sort the entries of each row on every call.
        return cls(factor, changes, signal_factor.sorted_indices(), noise)

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return 64 * self.factor.shape[0] * (len(self.changes) + 1)

    @property
    def first_pairs(self) -> int:
        """A few probes can agree by chance and so seem accurate. Where they are cheap, use more."""
        return 4 * int(np.clip(2**15 // self.factor.shape[0], 1, 8))

    def estimates(self, key: Array, pairs: range) -> np.ndarray:
        """Two independent estimates for each of these indices, stacked."""
        seed, count = np.asarray(jax.random.key_data(key)).tolist(), self.factor.shape[0]

        def signs(pair: int) -> np.ndarray:
            return np.random.default_rng([*seed, pair]).choice([-1.0, 1.0], (2, count, 2))

        size = max(_BATCH_BYTES // self.working_bytes, 1)
        batches = (pairs[start : start + size] for start in range(0, len(pairs), size))
        return np.concatenate(
            [self._from_signs(*np.concatenate([*map(signs, batch)], -1)) for batch in batches]
        )

    def _from_signs(self, for_signal: np.ndarray, for_noise: np.ndarray) -> np.ndarray:
        """An estimate for each column of the signs."""
        values = spsolve_triangular(self.signal_factor, for_signal) + self.noise**0.5 * for_noise
        white = self.factor @ values
        products = np.stack(
            [self.factor.T @ (change @ values) + change.T @ white for change in self.changes], -1
        )
        solved = spsolve_triangular(
            self.signal_factor.T, products.reshape(len(values), -1), lower=False
        )
        solved, products = (
            each.reshape(products.shape).transpose(1, 2, 0) for each in (solved, products)
        )
        return (
            solved @ solved.swapaxes(1, 2)
            + self.noise.reshape(-1) * products @ products.swapaxes(1, 2)
        ) / 2
