"""The covariance between any two values, on a lattice or at scattered sites.

A value is named by a flat index: variable after variable, and within each, site after site.
Covariances are those of the variables over their standard deviations, so that one tolerance suits
all units. The signal is kept apart from the noise, which is every `Nugget` of the kernel.
Values that were observed may also have known errors, which are independent of all else.
"""

import abc
import copy
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Shape, Spacing
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.spatial.lag_table import at_lag_zero, cross_table, two_sided

# Lags go to a kernel this many at a time, so that one compiled program serves every call.
_LAGS_PER_CALL = 2**15
# Shares of the variance that keep a matrix positive definite in spite of rounding error.
OBSERVED_JITTER = 1e-13
TARGET_JITTER = 1e-11  # more, since a target may be at an observed place


class Covariance(abc.ABC):
    """One kernel on one set of sites.

    Attributes:
        sds: The standard deviation of each variable, noise included.
        noise: The covariance matrix of the variables' noise at one site, over those.
        error_variances: If any values have known errors, the variance of each value's, likewise.
    """

    error_variances: np.ndarray | None = None

    def __init__(self, kernel: Kernel, num_sites: int, total: np.ndarray, signal: np.ndarray):
        """`total` and `signal` are the covariance matrices of the variables at one site."""
        if not (np.isfinite(total).all() and np.all(total.diagonal() > 0)):
            raise ValueError(f"{kernel!r} is not finite at every lag, or has no variance.")
        self.kernel, self.num_sites, self.sds = kernel, num_sites, np.sqrt(total.diagonal())
        self.noise = (total - signal) / np.outer(self.sds, self.sds)
        np.fill_diagonal(self.noise, np.maximum(self.noise.diagonal(), 0))

    def with_errors(self, observed: np.ndarray, errors: np.ndarray | None) -> Self:
        """The same kernel, where these values have errors with these sds in the data's units."""
        result = copy.copy(self)
        result.error_variances = None
        if errors is not None:
            result.error_variances = np.zeros(self.num_sites * len(self.sds))
            result.error_variances[observed] = (errors / self.sds[observed // self.num_sites]) ** 2
        return result

    def errors_of(self, values: np.ndarray) -> np.ndarray | None:
        """The sds of these values' errors over `sds`, if there are any errors."""
        return None if self.error_variances is None else np.sqrt(self.error_variances[values])

    def noise_of(self, values: np.ndarray) -> np.ndarray:
        """The variance of each observed value's noise and known error together."""
        noise = self.noise.diagonal()[values // self.num_sites]
        return noise if self.error_variances is None else noise + self.error_variances[values]

    def add_noise(
        self,
        matrix: np.ndarray,
        values: np.ndarray,
        observed: int,
        shares: np.ndarray | None = None,
    ) -> None:
        """Add the noise to the lower triangle of these values' signal matrix, in place.

        The first `observed` values get all their noise, and their errors. The others are targets,
        which get the share of the noise that `shares` gives for their variable. Only values that
        get all of their noise can share it with other variables.
        """
        variables = values // self.num_sites
        taken = np.ones(len(values)) if shares is None else shares[variables]
        taken[:observed] = 1
        added = taken * self.noise.diagonal()[variables]
        added[:observed] += OBSERVED_JITTER
        added[observed:] += TARGET_JITTER
        if self.error_variances is not None:
            added[:observed] += self.error_variances[values[:observed]]
        np.einsum("ii->i", matrix)[:] += added
        if self.noise_is_shared:
            noisy = values[taken == 1]
            shared = self.noise_between(noisy[:, None], noisy)
            matrix[: len(noisy), : len(noisy)] += np.tril(shared, -1)

    @abc.abstractmethod
    def signal(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The signal's covariances between two arrays of values, which broadcast."""

    @abc.abstractmethod
    def metric(self) -> np.ndarray:
        """The linear map of lags under which nearer values are more correlated."""

    def signal_matrices(self, sets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The signal's covariance matrix for each set of values.

        Only the lower triangle counts. It is stored column by column, which is quickest in LAPACK.
        """
        return (self.signal(values[None], values[:, None]).T for values in sets)

    def noise_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The noise's covariances, which are zero unless two values are at the same site."""
        (i, first), (j, second) = (
            np.divmod(first, self.num_sites),
            np.divmod(second, self.num_sites),
        )
        return self.noise[i, j] * (first == second)

    @cached_property
    def noise_is_shared(self) -> bool:
        """Whether the noise of one variable is correlated with that of another."""
        return bool(np.triu(np.abs(self.noise) > 1e-14, 1).any())


class LatticeCovariance(Covariance):
    """Covariances that are looked up in a table of the lattice's lags.

    Attributes:
        table: The cross table of the observations, noise included, over `sds`.
    """

    def __init__(self, kernel: Kernel, shape: Shape, spacing: Spacing) -> None:
        total, signal = (cross_table(k, shape, spacing) for k in (kernel, without_nuggets(kernel)))
        finite = 1 if np.isfinite(total).all() else np.nan
        super().__init__(kernel, math.prod(shape), finite * at_lag_zero(total), at_lag_zero(signal))
        scales = np.outer(self.sds, self.sds).reshape(total.shape[:2] + (1,) * len(shape))
        self.spacing, self.table, self._signal = spacing, total / scales, two_sided(signal / scales)
        # The flat index of a pair's lag is a term for the first value plus one for the second.
        count, lags = len(total), self._signal.shape[2:]
        cells = np.arange(math.prod(lags)).reshape(lags)[tuple(map(slice, shape))].ravel()
        starts = np.arange(count)[:, None] * math.prod(lags)
        self._as_first = (count * starts + cells + cells[-1]).ravel()
        self._as_second = (starts - cells).ravel()

    def signal(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._signal.take(self._as_first[first] + self._as_second[second], mode="clip")

    def metric(self) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        centre = np.array(self._signal.shape[2:]) // 2

        def variogram(lags: np.ndarray) -> np.ndarray:
            cells = (centre + lags / np.array(self.spacing)).T
            tables = (self._signal[i, i] for i in range(len(self.sds)))
            each = [map_coordinates(table, cells, order=1, mode="nearest") for table in tables]
            return _variogram(np.array(each), 1 - self.noise.diagonal())

        return neighbour_metric(variogram, self.spacing)


class SiteCovariance(Covariance):
    """Covariances for which the kernel is evaluated pair by pair.

    Args:
        kernel: It must be given by its covariance, not by its spectral density.
        sites: The positions.
        steps: The typical distance between neighbours along each axis of the kernel's lags.
    """

    def __init__(self, kernel: Kernel, sites: Sites, steps: Spacing) -> None:
        self._signal, self._steps = without_nuggets(kernel), steps
        self._sites, self._columns = sites, np.ascontiguousarray(np.transpose(sites.positions))
        zero = np.zeros((1, len(steps)))
        total, signal = (kernel_at(each, zero)[0] for each in (kernel, self._signal))
        super().__init__(kernel, len(sites.positions), total, signal)

    def signal(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = np.broadcast_arrays(first, second)
        (i, ones), (j, others) = (np.divmod(x.ravel(), self.num_sites) for x in (first, second))
        differences = self._columns.take(ones, axis=1) - self._columns.take(others, axis=1)
        matrices = kernel_at(self._signal, self._sites.lags(differences.T))
        if len(self.sds) == 1:
            return matrices.reshape(first.shape) / self.sds[0] ** 2
        chosen = matrices[np.arange(len(matrices)), i, j]
        return (chosen / (self.sds[i] * self.sds[j])).reshape(first.shape)

    def signal_matrices(self, sets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return lower_matrices(self._signal, self._sites, self.sds, sets)

    def metric(self) -> np.ndarray:
        return kernel_metric(self.kernel, self._steps)


def kernel_metric(kernel: Kernel, steps: Spacing) -> np.ndarray:
    """`neighbour_metric` for a kernel that can be evaluated at any lag."""

    def variogram(lags: np.ndarray) -> np.ndarray:
        matrices = kernel_at(without_nuggets(kernel), np.vstack([0 * lags[:1], lags]))
        diagonals = np.diagonal(matrices, 0, 1, 2)
        return _variogram(diagonals[1:].T, diagonals[0])

    return neighbour_metric(variogram, steps)


def kernel_at(kernel: Kernel, lags: AnyArray) -> np.ndarray:
    """The kernel at any number of lags, given as rows, with shape `(lag, variable, variable)`."""
    # A call takes its lags as columns, which is how the callers' arrays lie in memory.
    calls, columns = [], np.transpose(lags)
    for start in range(0, len(lags), _LAGS_PER_CALL):
        part, padded = (
            columns[:, start : start + _LAGS_PER_CALL],
            np.zeros((len(columns), _LAGS_PER_CALL)),
        )
        padded[:, : part.shape[1]] = part
        calls.append(_evaluate(kernel, padded))
    values = np.concatenate(calls)[: len(lags)]
    return values[:, None, None] if values.ndim == 1 else values


@stage(calls=256)
def _evaluate(kernel: Kernel, columns: AnyArray) -> Array:
    return kernel.covariance(jnp.transpose(columns))


def _variogram(covariances: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """One minus the correlation, averaged over the variables, which are along the first axis."""
    return np.mean(1 - covariances / np.maximum(variances, 1e-300)[:, None], axis=0)


# The distance that a covariance sees, by which neighbours are chosen.
#
# The nearest values should be the most correlated ones, whatever the units of the axes and whatever
# the kernel. So the metric is measured: it is the linear map of lags that turns one contour of the
# variogram into a sphere. For geometric anisotropy that is exact.

# The variogram is read at these multiples of the step between neighbouring values.
_MULTIPLES = np.geomspace(2.0**-10, 2.0**14, 97)
_USUAL_MULTIPLE = 2.0  # the contour passes about this far out, where the neighbours are
# A higher contour would lie where the correlation has died away, and so would have no shape.
_HIGHEST_CONTOUR = 0.5
_LARGEST_COSINE = 0.995  # between two axes, which keeps the metric invertible


def neighbour_metric(variogram: Callable[[np.ndarray], np.ndarray], steps: Spacing) -> np.ndarray:
    """The linear map of lags, with determinant 1, that makes this variogram round.

    Args:
        variogram: One minus the correlation without any nugget, at lags given as rows.
        steps: The typical distance between neighbours along each axis.
    """
    ndim = len(steps)
    if ndim == 1:
        return np.eye(1)

    def profiles(directions: np.ndarray) -> np.ndarray:
        lags = directions[:, None] * _MULTIPLES[None, :, None]
        values = np.nan_to_num(variogram(lags.reshape(-1, ndim))).reshape(lags.shape[:2])
        return np.log(np.maximum.accumulate(np.maximum(values, 1e-14), axis=1))

    def distances(rising: np.ndarray) -> np.ndarray:
        """The multiple of each direction at which its profile reaches the contour."""
        return np.exp([np.interp(contour, profile, np.log(_MULTIPLES)) for profile in rising])

    along_axes = profiles(np.diag(steps))
    usual = along_axes[:, np.searchsorted(_MULTIPLES, _USUAL_MULTIPLE)]
    contour = min(usual.mean(), np.log(_HIGHEST_CONTOUR))
    semi_axes = np.array(steps) * distances(along_axes)

    # On the contour uᵀAu = 1, so the two diagonals of each pair of axes give its entry of A.
    cosines, axes = np.eye(ndim), np.diag(semi_axes)
    for i, j in itertools.combinations(range(ndim), 2):
        plus, minus = distances(profiles(np.array([axes[i] + axes[j], axes[i] - axes[j]]))) ** -2
        cosines[i, j] = cosines[j, i] = (plus - minus) / (plus + minus)
    values, vectors = np.linalg.eigh(cosines)
    root = vectors * np.sqrt(np.maximum(values, 1 - _LARGEST_COSINE)) @ vectors.T
    # Rounded, so that rounding error does not reorder places that are equally far away.
    scales = 2 ** np.round(np.log2(semi_axes) - np.log2(semi_axes).mean(), 2)
    metric = np.round(root, 3) / scales
    return metric / np.linalg.det(metric) ** (1 / ndim)


# A kernel's covariance matrices for many sets of scattered sites.
#
# The lower triangles are cut into square tiles. One compiled program, of one shape, then serves
# sets of any size, and it takes only the sites along each tile's two sides rather than every lag.

_SIDE = 32  # larger tiles waste more on the padding of small sets
_TILES_PER_CALL = 128  # enough to repay a call, while they still fit in the cache
_CALLS_AHEAD = 4  # JAX works on these in its own threads, while the caller factorises a matrix


def lower_matrices(
    kernel: Kernel, sites: Sites, sds: np.ndarray, sets: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """The covariance matrix of each set of values, as `Covariance.signal_matrices` gives them."""
    sets, ahead = itertools.tee(sets)
    calls, ready = _computed_tiles(kernel, sites, sds, ahead), np.empty(0)
    for values in sets:
        across = _tiles_across(values)
        transpose, places = np.zeros((across, _SIDE, across, _SIDE)), _upper_tiles(across)
        while places.size:
            ready = ready if len(ready) else next(calls)
            count = min(len(ready), places.shape[1])
            transpose[places[0, :count], :, places[1, :count]] = ready[:count]
            ready, places = ready[count:], places[:, count:]
        yield transpose.reshape(across * _SIDE, across * _SIDE).T[: len(values), : len(values)]


def _computed_tiles(
    kernel: Kernel, sites: Sites, sds: np.ndarray, sets: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """The tiles of all the sets in order, a call's worth at a time."""
    started, positions = deque[Array](), np.asarray(sites.positions)
    for sides in _sides_by_call(sets):
        variables, places = np.divmod(sides, len(positions))
        own = Sites(positions.take(places, axis=0), sites.geographic)
        started.append(_tiles(kernel, own, variables, sds))
        if len(started) > _CALLS_AHEAD:
            yield np.asarray(started.popleft())
    yield from map(np.asarray, started)


def _sides_by_call(sets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The values along each tile's sides, with the axes (side, tile, place along the side)."""
    sides = np.empty((2, 0, _SIDE), int)
    for values in sets:
        across = _tiles_across(values)
        padded = values.take(np.arange(across * _SIDE), mode="clip").reshape(across, _SIDE)
        sides = np.hstack([sides, padded[_upper_tiles(across)]])
        while sides.shape[1] >= _TILES_PER_CALL:
            yield sides[:, :_TILES_PER_CALL]
            sides = sides[:, _TILES_PER_CALL:]
    if sides.size:
        yield sides.take(np.arange(_TILES_PER_CALL), axis=1, mode="clip")


@stage(calls=2048)
def _tiles(kernel: Kernel, sites: Sites, variables: AnyArray, sds: AnyArray) -> Array:
    """Tiles of the transposed matrices. The first side has the columns of the matrix itself."""
    columns, rows = jnp.asarray(sites.positions)
    entries = kernel.covariance(sites.lags(rows[:, None] - columns[:, :, None]))
    if len(sds) == 1:
        return entries.reshape(-1, _SIDE, _SIDE) / sds[0] ** 2
    pairs = variables[1, :, None] * len(sds) + variables[0, :, :, None]
    entries = (entries / (sds[:, None] * sds)).reshape(*pairs.shape, -1)
    return jnp.take_along_axis(entries, pairs[..., None], axis=-1)[..., 0]


def _tiles_across(values: np.ndarray) -> int:
    return -(-len(values) // _SIDE)


@lru_cache(64)
def _upper_tiles(across: int) -> np.ndarray:
    """The rows and the columns of the tiles on and above the diagonal."""
    return np.array(np.triu_indices(across))
