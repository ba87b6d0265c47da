"""Universal kriging with dense matrices, from the textbook's bordered system."""

import itertools

import numpy as np
from scipy import stats

import dwjax as dw

# The chance that a correct implementation fails one statistical check, whatever the seed.
FALSE_ALARM = 1e-5
SHAPES = {1: (60,), 2: (12, 15), 3: (5, 6, 7)}


def critical_z(comparisons):
    return stats.norm.isf(FALSE_ALARM / (2 * comparisons))


def gappy_field(ndim, spacing=1.0):
    """A rough field around 10 with a hole and scattered gaps. Kriging is linear, so any will do."""
    shape, random = SHAPES[ndim], np.random.default_rng(ndim)
    values = 10 + random.normal(size=shape).cumsum(axis=-1) / 3
    values[tuple(slice(size // 3, size // 3 + max(size // 4, 2)) for size in shape)] = np.nan
    values[random.random(shape) < 0.15] = np.nan
    return dw.Field(values, spacing)


def covariance_matrix(kernel, grid):
    points = np.indices(grid.shape).reshape(grid.ndim, -1).T * np.array([grid.spacing])
    return np.asarray(kernel(points[:, None] - points[None]))


def regressors(shape, trend):
    cells = np.indices(shape).reshape(len(shape), -1)
    if trend is None:
        return np.empty((cells.shape[1], 0))
    if np.ndim(trend):
        return np.column_stack([np.ones(cells.shape[1]), np.reshape(trend, (cells.shape[1], -1))])
    powers = itertools.product(range(trend + 1), repeat=len(shape))
    return np.column_stack([np.prod(cells.T**p, axis=1) for p in powers if sum(p) <= trend])


def krige(field, covariance, trend, noise=0.0):
    """The mean and the covariance at every cell, of the field less white noise of this variance."""
    seen = field.grid.mask.ravel()
    columns = regressors(field.grid.shape, trend)
    signal = covariance - noise * np.eye(len(covariance))
    corner = np.zeros((columns.shape[1],) * 2)
    system = np.block([[covariance[np.ix_(seen, seen)], columns[seen]], [columns[seen].T, corner]])
    right = np.vstack([signal[seen], columns.T])
    weights = np.linalg.solve(system, right)
    return field.values.ravel()[seen] @ weights[: seen.sum()], signal - right.T @ weights


def assert_draws_follow(draws, mean, covariance):
    """Whitened draws are independent standard normals: check their first two moments."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    cells, count = white.shape
    assert np.abs(white.mean(axis=1)).max() * count**0.5 < critical_z(cells)
    products = white @ white.T
    tail = FALSE_ALARM / (2 * cells)
    assert stats.chi2.ppf(tail, count) < np.diag(products).min()
    assert np.diag(products).max() < stats.chi2.isf(tail, count)
    assert np.abs(np.triu(products, 1)).max() / count**0.5 < critical_z(cells**2)
    assert abs(np.mean(white**2) - 1) < critical_z(1) * (2 / white.size) ** 0.5
    # Consecutive draws share one complex FFT, and must be independent all the same.
    lagged = np.mean(white[:, 1:] * white[:, :-1], axis=1)
    assert np.abs(lagged).max() * (count - 1) ** 0.5 < critical_z(cells)
