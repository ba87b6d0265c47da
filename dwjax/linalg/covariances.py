"""The covariance between any two values, on a lattice or at scattered sites.

A value is named by a flat index: variable after variable, and within each, site after site.
Covariances are those of the variables over their standard deviations, so that one tolerance suits
all units. The signal is kept apart from the noise, which is every `Nugget` of the kernel.
Values that were observed may also have known errors, which are independent of all else.
"""

import abc
import copy
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.linalg.lag_table import at_lag_zero, cross_table, two_sided
from dwjax.linalg.metric import neighbour_metric
from dwjax.linalg.site_matrices import lower_matrices
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, Shape, Spacing

# Lags go to a kernel this many at a time, so that one compiled program serves every call.
_LAGS_PER_CALL = 2**15
# Shares of the variance that keep a matrix positive definite in spite of rounding error.
OBSERVED_JITTER, TARGET_JITTER = 1e-13, 1e-11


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
        own = matrices[np.arange(len(matrices)), i, j]
        return (own / (self.sds[i] * self.sds[j])).reshape(first.shape)

    def signal_matrices(self, sets: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return lower_matrices(self._signal, self._sites, self.sds, sets)

    def metric(self) -> np.ndarray:
        return kernel_metric(self.kernel, self._steps)


def kernel_metric(kernel: Kernel, steps: Spacing) -> np.ndarray:
    """`neighbour_metric` for a kernel that can be evaluated at any lag."""

    def variogram(lags: np.ndarray) -> np.ndarray:
        matrices = kernel_at(without_nuggets(kernel), np.vstack([0 * lags[:1], lags]))
        own = np.diagonal(matrices, 0, 1, 2)
        return _variogram(own[1:].T, own[0])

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
