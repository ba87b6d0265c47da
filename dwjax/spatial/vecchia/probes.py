"""Random probes of J, the covariance of Vecchia's score.

Vecchia's likelihood treats each value's standardised residual as independent of the others. They
nearly are when a few neighbours screen off all the other values. Under a large nugget, or for a
very smooth field, they do not, and then J exceeds H.

With W the factor and dW_j its derivative in parameter j, score j is -½ xᵀB_j x plus a constant, for
B_j = Wᵀ dW_j + dW_jᵀ W. So for any x with mean zero and covariance Σ,

    J_jk = ½ tr(B_j Σ B_k Σ) = ½ E[(B_j x)ᵀ Σ (B_k x)].

Σ must be the true covariance, or a better approximation to it than W gives. It is taken as that of
a `SignalFactor`, which for a very smooth field has more neighbours than W.

Like H, this is J for a known mean. The restricted likelihood allows for a trend by itself.

The work is sparse triangular solves, which SciPy does many times faster than a compiled loop.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from dwjax.spatial.cholesky import SingularCovariance, neighbour_gains
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.vecchia.factor import Patterns, SignalFactor
from dwjax.spatial.vecchia.neighbours import NO_CELL

_BATCH_BYTES = 2**29  # of probes at a time, which share each pass over the sparse factors
# A field is very smooth if the farther half of a value's neighbours lower the log of its variance
# by this much. Below that, taking J as H was found to understate an sd by at most 8%.
_SMOOTH_GAIN = 0.08
_VALUES_SAMPLED = 256  # enough for the mean gain, at a small Cholesky factor each


def is_very_smooth(covariance: Covariance, patterns: Patterns) -> bool:
    """Whether the farther neighbours still say so much that those beyond them matter too."""
    whole = patterns.each[np.all(patterns.each != NO_CELL, axis=1)]
    sample = whole[:: len(whole) // _VALUES_SAMPLED + 1]
    sample, gains = np.roll(sample[:, ::-1], -1, axis=1), []  # the nearest first, and itself last
    for values, matrix in zip(sample, covariance.signal_matrices(sample), strict=True):
        covariance.add_noise(matrix, values, len(values))
        try:
            falls, left = neighbour_gains(matrix, covariance.kernel)
        except SingularCovariance:  # the values are alike to rounding error
            return True
        gains.append(np.log1p(falls[len(values) // 2 :].sum() / left))
    return bool(gains and np.mean(gains) > _SMOOTH_GAIN)


class VecchiaProbes(NamedTuple):
    """Estimates of J at one θ. Rows and columns are both in Vecchia's order.

    Attributes:
        factor: W.
        changes: dW_j for each parameter.
        covariance: Σ.
    """

    factor: sparse.csr_array
    changes: list[sparse.csr_array]
    covariance: SignalFactor

    @classmethod
    def of(
        cls, patterns: Patterns, rows: list[np.ndarray], covariance: SignalFactor
    ) -> "VecchiaProbes":
        """From the rows of W and then of each dW_j, one for each distinct pattern."""
        present, ranks = patterns.each != NO_CELL, np.zeros(covariance.order.max() + 1, np.int32)
        ranks[covariance.order] = np.arange(len(covariance.order))
        starts = np.append(0, np.cumsum(present.sum(1))).astype(np.int32)
        factor, *changes = (
            sparse.csr_array(
                (entries[patterns.shapes][present], ranks[patterns.each[present]], starts)
            )
            for entries in rows
        )
        return cls(factor, changes, covariance)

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
        noise = self.covariance.noise
        values = self.covariance.colour(for_signal) + np.sqrt(noise)[:, None] * for_noise
        white = self.factor @ values
        products = np.stack(
            [self.factor.T @ (change @ values) + change.T @ white for change in self.changes], -1
        )
        solved = self.covariance.colour_transposed(products.reshape(len(values), -1))
        solved, products = (
            each.reshape(products.shape).transpose(1, 2, 0) for each in (solved, products)
        )
        return (solved @ solved.swapaxes(1, 2) + noise * products @ products.swapaxes(1, 2)) / 2
