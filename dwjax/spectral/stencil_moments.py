"""The second moments of a map's small differences, block by block.

The differences are those between a cell and the six cells of the stencil S6. The mean square error
of any prediction of the cell from its stencil, with weights that sum to 1, is a linear function of
their second moments. So thousands of kernels can be scored without another pass over the data. The
stencil is also stretched, to see longer scales.
"""

from typing import NamedTuple

import numpy as np

from dwjax.spectral.stencils import footprint, shifted

BLOCK = 8  # cells along each side
STRETCHES = np.array([1, 2, 4, 8])
STENCIL = np.array(footprint((BLOCK, BLOCK)))  # the cell itself comes first
PAIRS = np.triu_indices(len(STENCIL) - 1)


class Moments(NamedTuple):
    """Sums over the cells whose whole stencil is observed, for each place and stretch.

    Stretched stencils overlap, so their errors are correlated and tell less. A cell therefore
    counts as one over the stretch.

    Attributes:
        products: Those of each of the `PAIRS` of differences, as `(..., stretch, pair)`.
        counts: The number of cells, as `(..., stretch)`.
    """

    products: np.ndarray
    counts: np.ndarray


def block_moments(values: np.ndarray) -> Moments:
    """The moments in each block of a map that has NaN in its gaps."""
    values = np.pad(values, [(0, -size % BLOCK) for size in values.shape], constant_values=np.nan)
    rows, columns = (size // BLOCK for size in values.shape)
    present, values = ~np.isnan(values), np.nan_to_num(values)
    products, counts = [], []
    for stretch in STRETCHES:
        offsets = tuple(map(tuple, stretch * STENCIL))
        whole = np.logical_and.reduce(list(shifted(present, offsets)))
        steps = np.array([(other - values) * whole for other in shifted(values, offsets[1:])])
        steps = steps.reshape(-1, rows, BLOCK, columns, BLOCK).transpose(1, 3, 0, 2, 4)
        steps = steps.reshape(rows, columns, -1, BLOCK**2)
        products.append((steps @ steps.swapaxes(2, 3))[..., *PAIRS] / stretch)
        counts.append(whole.reshape(rows, BLOCK, columns, BLOCK).sum(axis=(1, 3)) / stretch)
    return Moments(np.stack(products, axis=2), np.stack(counts, axis=2))


def window_moments(blocks: Moments, width: float, pooled_cells: float) -> Moments:
    """The moments in a Gaussian window about each block, with an sd of `width` cells.

    The block itself has weight 1. Every window also gets the whole map's average moments, with the
    weight of `pooled_cells` cells, and so a window deep in a gap sees the map as a whole.
    """
    from scipy.ndimage import correlate1d

    reach = np.ceil(2.5 * width / BLOCK)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) * BLOCK / width) ** 2)
    share = pooled_cells / blocks.counts[..., 0].sum()

    def summed(each: np.ndarray) -> np.ndarray:
        down = correlate1d(each, taps, axis=0, mode="constant")
        return correlate1d(down, taps, axis=1, mode="constant") + share * each.sum(axis=(0, 1))

    return Moments(*map(summed, blocks))
