"""Residuals at scattered places, and a kernel's semivariances between them, as NumPy arrays."""

from typing import NamedTuple

import numpy as np

from dwjax.data.scales import point_steps
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.spatial.covariances import kernel_at, kernel_metric


class PointResiduals(NamedTuple):
    """The residuals of one variable at the places where it is observed, with a row for each.

    Attributes:
        sites: Where they are.
        residuals: The values less their least-squares trend.
        basis: The trend's columns.
        degrees: On the sphere, their longitudes and latitudes.
        errors: The sds of their known errors, which are zero if they have none.
    """

    sites: Sites
    residuals: np.ndarray
    basis: np.ndarray
    degrees: np.ndarray | None
    errors: np.ndarray

    def error_semivariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What the known errors add to the semivariance between these distinct rows."""
        return (self.errors[first] ** 2 + self.errors[second] ** 2) / 2

    def lags(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The lags between these rows. On the sphere the chord is one axis."""
        positions = np.asarray(self.sites.positions)
        return np.asarray(self.sites.lags(positions[first] - positions[second]))

    def east_and_north(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """On the sphere, the steps between these rows, in degrees of arc."""
        assert self.degrees is not None
        east, north = (self.degrees[first] - self.degrees[second]).T
        latitudes = self.degrees[:, 1]
        shrinking = np.cos(np.radians(latitudes[first] + latitudes[second]) / 2)
        return np.column_stack([((east + 180) % 360 - 180) * shrinking, north])

    def isotropic_positions(self, kernel: Kernel) -> np.ndarray:
        """The positions, stretched so that the kernel has one range in every direction."""
        return self.sites.mapped(kernel_metric(kernel, point_steps(self.sites)))


def semivariances(kernel: Kernel, lags: np.ndarray, variable: int = 0) -> np.ndarray:
    """γ(u) = c(0) - c(u) between two observations, which at lag zero is the nugget."""
    flat = lags.reshape(-1, lags.shape[-1])
    gamma = kernel_at(kernel, 0 * flat[:1]) - kernel_at(without_nuggets(kernel), flat)
    return gamma[:, variable, variable].reshape(lags.shape[:-1])


def symmetric(pairs: np.ndarray, size: int) -> np.ndarray:
    """Matrices with a zero diagonal, from entries in the order of `np.tril_indices(size, -1)`."""
    matrices = np.zeros((*pairs.shape[:-1], size, size))
    first, second = np.tril_indices(size, -1)
    matrices[..., first, second] = matrices[..., second, first] = pairs
    return matrices
