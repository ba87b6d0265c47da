"""The latent field at each value's place, kriged from the pseudo-observations around it.

With Λ the inverse of their covariance matrix, leaving out value i gives an error of (Λt)ᵢ / Λᵢᵢ,
with variance 1 / Λᵢᵢ. So one Cholesky factor serves a whole block of nearby values. A block is
joined by a ring of neighbours and by a few distant values. Few data make a single, exact block.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dwjax.linalg.covariances import Covariance
from dwjax.linalg.layouts import Layout
from dwjax.linalg.neighbours import nearest
from dwjax.linalg.vecchia_factor import SingularCovariance
from dwjax.runtime.memory import require_memory

MOST_DENSE = 500
_BLOCK, _RING = 64, 11  # values in a block, and the nearest to each that join it
_DISTANT = {16: 20, 128: 10}  # from one value in so many, this number nearest to the block's centre
_JITTER, _WIDEST_CAVITY = 1e-12, 1e4  # both as multiples of the field's variance


class Block(NamedTuple):
    """Places among the observed values. The last `size` of them get their cavities here."""

    rows: np.ndarray
    size: int


def plan_blocks(
    layout: Layout, observed: np.ndarray, wanted: np.ndarray, metric: np.ndarray
) -> list[Block]:
    """Blocks that give a cavity to each observed value at which `wanted` is true."""
    every = np.arange(len(observed))
    if len(observed) <= MOST_DENSE:
        return [Block(np.argsort(wanted, kind="stable"), int(wanted.sum()))] * bool(wanted.any())
    positions = layout.positions(observed, metric)
    parts = [own[wanted[own]] for own in _compact_parts(every, positions)]
    parts = [own for own in parts if len(own)]
    if not parts:
        return []
    rings = nearest(KDTree(positions), positions, _RING)
    order = np.searchsorted(observed, layout.coarse_to_fine(observed, metric))
    centres, distant = np.array([positions[own].mean(axis=0) for own in parts]), []
    for thinning, count in _DISTANT.items():
        spread = order[: max(len(order) // thinning, count)]
        distant.append(spread[nearest(KDTree(positions[spread]), centres, count)])
    blocks = [
        Block(np.append(np.setdiff1d(np.append(rings[own], far), own), own), len(own))
        for own, far in zip(parts, np.hstack(distant), strict=True)
    ]
    needed = 8 * sum(len(block.rows) ** 2 for block in blocks)
    require_memory(needed, f"A family for {len(observed):,} values", "Crop or thin the data.")
    return blocks


def _compact_parts(rows: np.ndarray, positions: np.ndarray) -> Iterator[np.ndarray]:
    """Cut across the longest side, again and again, into parts of about `_BLOCK` values."""
    if (count := round(len(rows) / _BLOCK)) <= 1:
        yield rows
        return
    own = positions[rows]
    order = np.argsort(own[:, np.argmax(np.ptp(own, axis=0))], kind="stable")
    for side in np.split(rows[order], [len(rows) * (count // 2) // count]):
        yield from _compact_parts(side, positions)


class Cavities:
    """The cavities under one kernel, for any pseudo-observations.

    Args:
        blocks: From `plan_blocks`.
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
        data, noise = np.column_stack([values, self.columns]), variances + nugget + _JITTER
        solved, precisions = np.full(data.shape, np.nan), np.full(len(data), np.nan)
        products = np.zeros((data.shape[1],) * 2)
        for (rows, count), signal in zip(self.blocks, self.signals, strict=True):
            matrix, own = signal.copy(), rows[-count:]
            matrix.reshape(-1)[:: len(rows) + 1] += noise[rows]
            # LAPACK sees the transpose, so this is the upper triangular Cholesky factor.
            upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if failed:
                raise SingularCovariance(self.covariance.kernel)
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
        return sd * means, sd**2 * np.maximum(1 / precisions - variances, _JITTER)
