"""Small symmetric matrices that may be nearly singular, as information matrices can be."""

import numpy as np

_SINGULAR = 1e-10


def is_positive_definite(matrix: np.ndarray) -> bool:
    """Whether it is so beyond rounding error, whatever the scale of each coordinate."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    return bool(np.linalg.eigvalsh(_standardised(matrix)[0])[0] > _SINGULAR)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse, which is very large but finite along directions with no information."""
    correlation, scales = _standardised(matrix)
    return power(correlation, -1, _SINGULAR / 10) / scales


def power(matrix: np.ndarray, exponent: float, floor: float = 1e-16) -> np.ndarray:
    """The symmetric power, with eigenvalues raised to at least `floor` times the largest."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor * max(values[-1], 1e-200)) ** exponent) @ vectors.T


def _standardised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roots = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    return matrix / np.outer(roots, roots), np.outer(roots, roots)
