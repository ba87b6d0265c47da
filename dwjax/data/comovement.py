"""How values move together: from one variable to another, and from one time to the next.

These are rough estimates, which give a fit its starting correlations and velocity. They take
residuals from the trend, with NaN in the gaps.
"""

import itertools

import numpy as np

from dwjax._runtime.tracing import array_module

# With fewer pairs of observed values than this, a correlation or a shift is too noisy to start
# from, and zero is used.
_FEWEST_PAIRS = 10
# The correlation matrix is shrunk until its eigenvalues are about this large. A higher floor keeps
# the start further from a singular matrix, and further from the data's correlations.
_LEAST_EIGENVALUE = 0.02
# The largest shift that is tried, as a share of each axis. The FFTs are padded by as much.
_FARTHEST_SHARE = 1 / 3
# A shift is considered only if it pairs this share of the cells that the best-covered shift does,
# since a few pairs can match well by chance.
_LEAST_OVERLAP = 0.2
# Larger data are thinned towards this many values, which trades precision for time.
_MOST_CELLS = 2**20


def step_correlations(residuals: np.ndarray) -> np.ndarray:
    """The correlation matrix of stacked variables, from their differences between adjacent cells.

    Each pair of variables has its own gaps, so the matrix is shrunk until it is positive definite.
    """
    steps = np.concatenate(
        [np.diff(residuals, axis=a).reshape(len(residuals), -1) for a in range(1, residuals.ndim)],
        axis=1,
    )
    steps = steps[:, :: steps.size // _MOST_CELLS + 1]
    matrix = np.eye(len(steps))
    for i, j in itertools.combinations(range(len(steps)), 2):
        x, y = steps[[i, j]][:, np.isfinite(steps[i] + steps[j])]
        if len(x) >= _FEWEST_PAIRS and x.any() and y.any():
            matrix[i, j] = matrix[j, i] = x @ y / np.linalg.norm(x) / np.linalg.norm(y)
    lift = max(_LEAST_EIGENVALUE - np.linalg.eigvalsh(matrix)[0], 0)
    return (matrix + lift * np.eye(len(matrix))) / (1 + lift)


def drift(cubes: np.ndarray) -> np.ndarray:
    """The shift in cells that minimises the mean squared difference from each date to the next.

    `cubes` has axes for the variable, for time and then for space, and is standardised.
    """
    xp, shape = array_module(cubes), cubes.shape[2:]
    stride = cubes.size // _MOST_CELLS + 1
    before, after = (
        part[:, ::stride].reshape(-1, *shape) for part in (cubes[:, :-1], cubes[:, 1:])
    )
    reach = [int(_FARTHEST_SHARE * size) for size in shape]
    period = [size + cells for size, cells in zip(shape, reach, strict=True)]
    axes = range(1, before.ndim)
    shifts = np.ix_(*(np.arange(-cells, cells + 1) for cells in reach))

    def lagged_sums(later_power: int, earlier_power: int) -> np.ndarray:
        """Σ later(s + shift)^p earlier(s)^q, over the pairs that are observed."""
        later, earlier = (
            xp.fft.rfftn(xp.where(xp.isnan(x), 0, x**power), period, axes)
            for x, power in ((after, later_power), (before, earlier_power))
        )
        return xp.fft.irfftn((later * earlier.conj()).sum(0), period, range(len(shape)))[shifts]

    if not len(before):
        return np.zeros(len(shape))
    pairs = lagged_sums(0, 0)
    misfits = (lagged_sums(2, 0) + lagged_sums(0, 2) - 2 * lagged_sums(1, 1)) / xp.maximum(pairs, 1)
    misfits = xp.where(pairs < _LEAST_OVERLAP * pairs.max(), np.inf, misfits)
    best = xp.array(xp.unravel_index(xp.argmin(misfits), misfits.shape))
    shift = best - np.array(reach) + _vertex(misfits, best)
    return xp.where(pairs.max() < _FEWEST_PAIRS, 0.0, shift)


def _vertex(misfits: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The fractions of a cell to add to the best shift, from a parabola along each axis."""
    xp, steps = array_module(misfits), np.eye(len(best), dtype=int)
    padded = xp.pad(misfits, 1, constant_values=np.inf)
    below, above = (padded[tuple(1 + best[:, None] + sign * steps)] for sign in (-1, 1))
    curvatures = below + above - 2 * misfits.min()
    curved = (curvatures > 0) & (curvatures < np.inf)
    rises = xp.where(curved, below, 0) - xp.where(curved, above, 0)
    return rises / xp.where(curved, 2 * curvatures, 1)
