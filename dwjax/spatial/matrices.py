"""Small symmetric matrices that may be nearly singular, as information matrices can be."""

from typing import NamedTuple

import numpy as np

_SINGULAR = 1e-10


class MatrixEstimate(NamedTuple):
    """A Monte Carlo estimate, its largest relative standard error, and the draws behind it."""

    matrix: np.ndarray
    error: float
    draws: int


def mean_matrix(samples: np.ndarray) -> MatrixEstimate:
    """The mean of independent estimates of a covariance matrix.

    The standard errors are found after whitening by the mean, so that they are relative errors in
    every direction.
    """
    matrix = samples.mean(0)
    if not np.isfinite(matrix).all():
        return MatrixEstimate(matrix, np.nan, len(samples))
    correlation, scales = _standardised(matrix)
    whitener = power(correlation, -0.5, _SINGULAR)
    spread = (whitener @ (samples / scales) @ whitener).std(0, ddof=1)
    return MatrixEstimate(matrix, float(spread.max() / np.sqrt(len(samples))), len(samples))


def sample_covariance(rows: np.ndarray) -> MatrixEstimate:
    """The covariance of the rows that are finite, which the result counts. NaN if too few are."""
    rows = rows[np.isfinite(rows).all(1)]
    count, size = rows.shape
    if count <= size + 1:
        return MatrixEstimate(np.full((size, size), np.nan), np.nan, count)
    rows = (rows - rows.mean(0)) * np.sqrt(count / (count - 1))
    return mean_matrix(rows[:, :, None] * rows[:, None, :])


def is_positive_definite(matrix: np.ndarray) -> bool:
    """Whether its correlation matrix has eigenvalues that are all clear of rounding error."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    return bool(np.linalg.eigvalsh(_standardised(matrix)[0])[0] > _SINGULAR)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse, which is very large but finite along directions with no information."""
    correlation, scales = _standardised(matrix)
    return power(correlation, -1, _SINGULAR / 10) / scales


def sandwich(information: np.ndarray, score_covariance: np.ndarray) -> np.ndarray:
    """G⁻¹ = H⁻¹ J H⁻¹, or NaN if either is not finite."""
    if not np.isfinite(information + score_covariance).all():
        return np.full_like(information, np.nan)
    # Adding the same small ridge to H and J gives a direction with no information a huge variance,
    # as H⁻¹ alone would, and not the ratio of two rounding errors.
    ridge = np.diag(_SINGULAR * np.diag(information) + 1e-100)
    bread = inverse(information + ridge)
    product = bread @ (score_covariance + ridge) @ bread
    return (product + product.T) / 2


def power(matrix: np.ndarray, exponent: float, floor: float = 1e-16) -> np.ndarray:
    """The symmetric power, with eigenvalues raised to at least `floor` times the largest."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor * max(values[-1], 1e-200)) ** exponent) @ vectors.T


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower triangular root, of a matrix that noise or rounding may have left indefinite."""
    correlation, scales = _standardised(matrix)
    values, vectors = np.linalg.eigh(correlation)
    definite = (vectors * np.maximum(np.abs(values), _SINGULAR)) @ vectors.T
    return np.sqrt(np.diag(scales))[:, None] * np.linalg.cholesky(definite)


def principal_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues and their vectors, with signs that rounding error does not decide."""
    values, axes = np.linalg.eigh(matrix)
    generic = np.sqrt(np.arange(2, len(matrix) + 2))
    return values, axes * np.where(generic @ axes < 0, -1, 1)


def _standardised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roots = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-100))
    return matrix / np.outer(roots, roots), np.outer(roots, roots)
