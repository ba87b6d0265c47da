"""A few vectors to stand for all of a posterior's draws, in an average that is dear to take."""

import numpy as np

from dwjax.kernels.space import ParameterSpace
from dwjax.linalg.matrices import power


def sigma_points(space: ParameterSpace, vectors: np.ndarray) -> np.ndarray:
    """Two rows for each parameter, which together have the mean and the covariance of these."""
    # The posterior of a variance is far less skewed on the scale of its square root.
    draws = np.where(linear := space.variances, np.exp(vectors * linear / 2), vectors)
    mean, root = draws.mean(axis=0), power(np.atleast_2d(np.cov(draws.T)), 0.5)
    points = mean + np.sqrt(len(root)) * np.vstack([root, -root])
    return np.where(linear, np.log(points**2 + 1e-4 * mean**2 + ~linear), points)


def stratified(space: ParameterSpace, vectors: np.ndarray, count: int) -> np.ndarray:
    """So many of the rows, at evenly spaced quantiles of the field's overall size."""
    order = np.argsort(vectors @ space.scale_powers, kind="stable")
    return vectors[order[((np.arange(count) + 0.5) / count * len(order)).astype(int)]]
