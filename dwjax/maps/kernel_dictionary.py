"""A fixed set of kernels for maps, and the support that local moments give to each.

A kernel is a profile, which gives the covariance at each distance, together with a shape, which is
its anisotropy. A profile is a nugget plus Matérn 3/2 kernels at several ranges, whose variances
follow a power law from a shortest range up. Its variogram is smooth below that range and like
r^2H above it, as those of terrain and of images are.

A kernel is scored by the Gaussian likelihood of its errors in predicting each cell from its
stencil, with the variance profiled out.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dwjax.whittle.stencils import footprint, shifted

# The second moments of a map's small differences, block by block.
#
# The differences are those between a cell and the six cells of the stencil S6. The mean square
# error of any prediction of the cell from its stencil, with weights that sum to 1, is a linear
# function of their second moments. So thousands of kernels can be scored without another pass over
# the data. The stencil is also stretched, to see longer scales.

BLOCK = 8  # cells along each side
STRETCHES = np.array([1, 2, 4, 8])  # wider ones see longer scales, and fit between fewer gaps
STENCIL = np.array(footprint((BLOCK, BLOCK)))  # the cell itself comes first
PAIRS = np.triu_indices(len(STENCIL) - 1)


class StencilMoments(NamedTuple):
    """Sums over the cells whose whole stencil is observed, for each place and stretch.

    Stretched stencils overlap, so their errors are correlated and tell less. A cell therefore
    counts as one over the stretch.

    Attributes:
        products: The products of each of the `PAIRS` of differences, as `(..., stretch, pair)`.
        counts: The number of cells, as `(..., stretch)`.
    """

    products: np.ndarray
    counts: np.ndarray


def block_moments(values: np.ndarray) -> StencilMoments:
    """The moments in each block of a map that has NaN in its gaps."""
    values = np.pad(values, [(0, -size % BLOCK) for size in values.shape], constant_values=np.nan)
    rows, columns = (size // BLOCK for size in values.shape)
    present, values = ~np.isnan(values), np.nan_to_num(values)
    products = np.empty((rows, columns, len(STRETCHES), len(PAIRS[0])))
    counts = np.empty(products.shape[:3])
    for index, stretch in enumerate(STRETCHES):
        offsets = tuple(map(tuple, stretch * STENCIL))
        whole = np.logical_and.reduce(list(shifted(present, offsets)))
        centre, *others = (x.reshape(rows, BLOCK, -1) for x in shifted(values, offsets))
        # A row of blocks at a time stays in the processor's cache.
        for row, used in enumerate(whole.reshape(rows, BLOCK, -1)):
            steps = (np.array([other[row] for other in others]) - centre[row]) * used
            steps = steps.reshape(-1, BLOCK, columns, BLOCK).transpose(2, 0, 1, 3)
            steps = steps.reshape(columns, -1, BLOCK**2)
            products[row, :, index] = (steps @ steps.swapaxes(1, 2))[:, *PAIRS] / stretch
        counts[..., index] = whole.reshape(rows, BLOCK, columns, BLOCK).sum(axis=(1, 3)) / stretch
    return StencilMoments(products, counts)


def window_moments(blocks: StencilMoments, width: float, pooled_cells: float) -> StencilMoments:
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

    return StencilMoments(*map(summed, blocks))


RANGES = np.array([1.0, 2.0, 4.0, 10.0, 32.0, 100.0])  # in cells
# Every combination of these is a kernel. More would fit more closely, and take longer to score.
_HURST_EXPONENTS = (-0.3, 0.0, 0.2, 0.4, 0.6)
_SHORTEST_RANGES = (1, 2, 4)
_NUGGETS = (0.03, 0.3)  # relative to the variogram at a distance of one cell
_DIRECTIONS = {1.0: 1, 1.5: 8, 2.3: 12, 4.0: 16}  # how many, for each ratio of the two ranges
_ROWS_AT_A_TIME = 128  # which bounds the memory that scoring every kernel takes


class Choices(NamedTuple):
    """The posterior mean of the kernel at each of some places, under a flat prior.

    Attributes:
        variances: The variance of each of the `RANGES`, and then the nugget.
        metrics: The linear map of lags, in cells, under which the kernel is isotropic.
    """

    variances: np.ndarray
    metrics: np.ndarray


class Dictionary:
    """Every profile with every shape. The shapes are distortions of a map's overall `metric`."""

    def __init__(self, metric: np.ndarray) -> None:
        self._metric, self._profiles = metric, _profiles()
        # A shape is (log ratio) (cos 2α, sin 2α) / 2. In this form, shapes can be averaged.
        self._shapes = np.concatenate(
            [
                np.log(ratio) / 2 * np.exp(2j * np.pi * np.arange(count) / count)
                for ratio, count in _DIRECTIONS.items()
            ]
        )
        lags = STRETCHES[:, None, None, None] * (STENCIL[:, None] - STENCIL)
        mapped = np.einsum("mij,sabj->msabi", self._metrics(self._shapes), lags)
        distances = np.linalg.norm(mapped, axis=-1)
        parts = np.concatenate([correlations(distances, RANGES), [distances == 0]])
        matrices = np.tensordot(self._profiles, parts, 1).reshape(-1, *lags.shape[:-1])
        # These are the covariances of the differences, from which ordinary kriging follows.
        steps = matrices[..., 1:, :] - matrices[..., :1, :]
        steps = steps[..., 1:] - steps[..., :1]
        weights = np.linalg.solve(steps, np.ones((steps.shape[-1], 1)))[..., 0]
        precisions = weights.sum(axis=-1, keepdims=True)
        first, second = PAIRS
        forms = weights[..., first] * weights[..., second] * (2 - (first == second)) / precisions
        # A kernel's form turns moments into the sum of its squared standardised errors.
        self._forms = forms.reshape(len(forms), -1)
        self._log_variances = -np.log(precisions[..., 0])

    def choose(self, moments: StencilMoments) -> Choices:
        """A kernel for each row of moments."""
        if len(moments.counts) > _ROWS_AT_A_TIME:
            parts = (np.array_split(each, len(each) // _ROWS_AT_A_TIME + 1) for each in moments)
            choices = map(self.choose, map(StencilMoments, *parts))
            return Choices(*map(np.concatenate, zip(*choices, strict=True)))
        scales, losses = self._fits(moments)
        # The floor keeps out subnormal numbers, on which processors are slow.
        weights = np.exp(np.maximum(losses.min(axis=1, keepdims=True) - losses, -50))
        weights /= weights.sum(axis=1, keepdims=True)
        table = (len(weights), len(self._profiles), len(self._shapes))
        variances = (weights * scales).reshape(table).sum(axis=2) @ self._profiles
        return Choices(variances, self._metrics(weights.reshape(table).sum(axis=1) @ self._shapes))

    def loss(self, training: StencilMoments, test: StencilMoments) -> float:
        """Minus the log likelihood of each test row, under the training row's best kernel."""
        scales, losses = self._fits(training)
        best = losses.argmin(axis=1)
        scales = scales[np.arange(len(best)), best]
        squares = np.sum(test.products.reshape(len(test.counts), -1) * self._forms[best], axis=1)
        logs = np.sum(test.counts * (self._log_variances[best] + np.log(scales)[:, None]), axis=1)
        return float(np.sum(squares / scales + logs) / 2)

    def _fits(self, moments: StencilMoments) -> tuple[np.ndarray, np.ndarray]:
        """For each row and kernel, the best factor on its variance, and minus the log likelihood.

        A row with no cells favours no kernel.
        """
        counts = moments.counts.sum(axis=1, keepdims=True)
        squares = moments.products.reshape(len(counts), -1) @ self._forms.T
        scales = np.maximum(squares / np.where(counts, counts, 1), 1e-100)
        return scales, (counts * np.log(scales) + moments.counts @ self._log_variances.T) / 2

    def _metrics(self, shapes: np.ndarray) -> np.ndarray:
        """The exponential of each shape's traceless symmetric matrix, after the overall metric."""
        sizes = np.maximum(np.abs(shapes), 1e-300)
        even, odd = np.cosh(sizes), np.sinh(sizes) / sizes * shapes
        matrices = np.array([[even + odd.real, odd.imag], [odd.imag, even - odd.real]])
        return np.moveaxis(matrices, -1, 0) @ self._metric


def correlations(distances: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The Matérn 3/2 correlation for each range, along a new first axis."""
    scaled = np.multiply.outer(-np.sqrt(3) / ranges, distances)
    return np.exp(scaled) * (1 - scaled)


def _profiles() -> np.ndarray:
    """A row for each, as in `Choices.variances`."""
    rows = []
    for hurst, shortest, nugget in itertools.product(_HURST_EXPONENTS, _SHORTEST_RANGES, _NUGGETS):
        variances = RANGES ** (2 * hurst) * np.gradient(np.log(RANGES)) * (shortest <= RANGES)
        rows.append([*variances / (variances @ (1 - correlations(np.ones(()), RANGES))), nugget])
    return np.array(rows)
