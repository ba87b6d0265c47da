"""Mean squares of small filters of a field, and their mean and variance under a kernel."""

import math
from typing import NamedTuple

import numpy as np

from dwjax.linalg.lag_table import LagTable, all_lags, grid_shape, restricted
from dwjax.spectral.stencils import Filter, shifted

_MOST_CELLS = 2**13  # sums over lags stop at those of a grid of this size


class Model(NamedTuple):
    """A covariance at lags of both signs, with lag zero in the middle."""

    covariances: np.ndarray

    @classmethod
    def of(cls, table: LagTable) -> "Model":
        """The table without its longest lags, at which a filtered field is uncorrelated anyway."""
        shape = np.array(grid_shape(table))
        while shape.prod() > _MOST_CELLS:
            shape[shape.argmax()] = math.ceil(0.9 * shape.max())
        return cls(all_lags(np.asarray(restricted(table, tuple(shape)))))

    @property
    def reach(self) -> np.ndarray:
        """The longest lag along each axis."""
        return np.array(self.covariances.shape) // 2

    def cross(self, first: Filter, second: Filter) -> np.ndarray:
        """The covariance of two filtered fields, at the lags that the table can give."""
        lags = (np.array(first.offsets)[:, None] - np.array(second.offsets)).reshape(
            -1, len(self.reach)
        )
        weights = np.outer(first.coefficients, second.coefficients).ravel()
        margin, sizes = np.abs(lags).max(0), self.covariances.shape
        total = np.zeros(np.subtract(sizes, 2 * margin))
        for starts, weight in zip(margin + lags, weights, strict=True):
            total += weight * self.covariances[tuple(map(slice, starts, starts + total.shape))]
        return total

    def variance(self, each: Filter) -> float:
        """The expected mean square of a filtered field."""
        lags = np.array(each.offsets)[:, None] - np.array(each.offsets)
        among = self.covariances[tuple(np.moveaxis(lags + self.reach, -1, 0))]
        return float(each.coefficients @ among @ each.coefficients)

    def redundancy(self, filters: list[Filter]) -> np.ndarray:
        """For each pair of filtered fields, the sum over lags of their squared correlation.

        On n cells, the covariance of the logs of their mean squares is about 2 / n times this.
        """
        sums = np.zeros((len(filters), len(filters)))
        for i, j in zip(*np.tril_indices(len(filters)), strict=True):
            sums[i, j] = sums[j, i] = np.sum(self.cross(filters[i], filters[j]) ** 2)
        variances = [self.variance(each) for each in filters]
        return sums / np.outer(variances, variances)


def filtered(values: np.ndarray, each: Filter) -> np.ndarray:
    """Σ_t a_t x_(s+t) at every cell s. It is valid only where all those cells are observed."""
    copies = zip(each.coefficients, shifted(values, each.offsets), strict=True)
    return np.asarray(sum(coefficient * copy for coefficient, copy in copies))


def second_difference(lag: np.ndarray) -> Filter:
    """x_s less the mean of x_(s-u) and x_(s+u), which is zero for any linear trend."""
    offsets = tuple(tuple((sign * lag).tolist()) for sign in (0, -1, 1))
    return Filter(offsets, (1.0, -0.5, -0.5), math.nan)
