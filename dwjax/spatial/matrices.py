"""Small symmetric matrices that may be nearly singular, as information matrices can be.

Those that a fit and its sandwich need also take traced matrices, and give NaN for NaN.
"""

from typing import Any, NamedTuple

import numpy as np

from dwjax._runtime.tracing import array_module, plain
from dwjax._runtime.types import AnyArray, Scalar

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is this small may be rounding error


class MatrixEstimate(NamedTuple):
    """A Monte Carlo estimate, its largest relative standard error, and the draws behind it."""

    matrix: np.ndarray
    error: float
    draws: int


def mean_matrix(samples: AnyArray, count: Scalar | None = None) -> MatrixEstimate:
    """The mean of independent estimates of a covariance matrix.

    The standard errors are found after whitening by the mean, so that they are relative errors in
    every direction. If a `count` is given, the samples beyond it are zeros that pad the array.
    """
    xp, count = array_module(samples, count), len(samples) if count is None else count
    matrix = xp.sum(samples, axis=0) / count
    correlation, scales = _standardised(matrix)
    whitener = power(correlation, -0.5, _SINGULAR)
    deviations = whitener[None] @ ((samples - matrix[None]) / scales[None]) @ whitener[None]
    used = xp.arange(len(samples))[:, None, None] < count
    variance = xp.sum(used * deviations**2, axis=0).max() / (count - 1)
    return MatrixEstimate(matrix, plain(xp.sqrt(variance / count)), plain(count))


def sample_covariance(rows: np.ndarray) -> MatrixEstimate:
    """The covariance of the rows that are finite, which the result counts. NaN if too few are."""
    rows = rows[np.isfinite(rows).all(1)]
    count, size = rows.shape
    if count <= size + 1:
        return MatrixEstimate(np.full((size, size), np.nan), np.nan, count)
    rows = (rows - rows.mean(0)) * np.sqrt(count / (count - 1))
    return mean_matrix(rows[:, :, None] * rows[:, None, :])


def is_positive_definite(matrix: AnyArray) -> bool:
    """Whether its correlation matrix has eigenvalues that are all clear of rounding error."""
    return plain(_eigh(_standardised(matrix)[0])[0][0] > _SINGULAR)


def inverse(matrix: AnyArray) -> np.ndarray:
    """The inverse, which is very large but finite along directions with no information."""
    correlation, scales = _standardised(matrix)
    return power(correlation, -1, _SINGULAR / 10) / scales


def sandwich(information: AnyArray, score_covariance: AnyArray) -> np.ndarray:
    """G⁻¹ = H⁻¹ J H⁻¹, or NaN if either is not finite."""
    xp = array_module(information, score_covariance)
    finite = xp.isfinite(information + score_covariance).all()
    information, score_covariance = xp.where(
        finite, xp.stack([information, score_covariance]), np.nan
    )
    # Adding the same small ridge to H and J gives a direction with no information a huge variance,
    # as H⁻¹ alone would, and not the ratio of two rounding errors.
    ridge = xp.diag(_SINGULAR * xp.diag(information) + 1e-100)
    bread = inverse(information + ridge)
    product = bread @ (score_covariance + ridge) @ bread
    return (product + product.T) / 2


def power(matrix: AnyArray, exponent: float, floor: float = 1e-16) -> np.ndarray:
    """The symmetric power, with eigenvalues raised to at least `floor` times the largest."""
    xp, (values, vectors) = array_module(matrix), _eigh(matrix)
    values = xp.maximum(values, floor * xp.maximum(values[..., -1:], 1e-200))
    return (vectors * values[..., None, :] ** exponent) @ vectors.mT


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


def _eigh(matrix: AnyArray) -> tuple[Any, Any]:
    """Eigenvalues and vectors. For a matrix that is not finite the values are NaN."""
    xp = array_module(matrix)
    finite = xp.isfinite(matrix).all(axis=(-2, -1))[..., None]
    values, vectors = xp.linalg.eigh(xp.where(finite[..., None], matrix, 0))
    return xp.where(finite, values, np.nan), vectors


def _standardised(matrix: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, and the products of standard deviations that divide it."""
    xp = array_module(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, np.nan)
    roots = xp.sqrt(xp.maximum(xp.abs(xp.diagonal(matrix, 0, -2, -1)), 1e-100))
    scales = roots[..., :, None] * roots[..., None, :]
    return matrix / scales, scales
