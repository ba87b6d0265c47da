"""Scattered points for tests, and their likelihood and kriging by dense algebra in NumPy."""

import numpy as np
from scipy.spatial.distance import cdist

RADIUS = 6371.0


def clustered(count, seed=0, ndim=2):
    """In the unit cube: half spread evenly, and half in ten tight clusters."""
    generator = np.random.default_rng(seed)
    places, centres = generator.random((count, ndim)), generator.random((10, ndim))
    half = count // 2
    places[:half] = centres[np.arange(half) % 10] + 0.02 * generator.normal(size=(half, ndim))
    return generator.permutation(places)


def chords(first, second):
    """Between rows of longitude and latitude, by the haversine formula."""
    (lon1, lat1), (lon2, lat2) = np.radians(first).T[:, :, None], np.radians(second).T[:, None]
    across = np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
    return 2 * RADIUS * np.sqrt(np.sin((lat1 - lat2) / 2) ** 2 + across)


def matern_3_2(distances, rho, sigma):
    scaled = np.sqrt(3) * distances / rho
    return sigma**2 * (1 + scaled) * np.exp(-scaled)


def covariance(places, rho, sigma, nugget, distance=cdist):
    return matern_3_2(distance(places, places), rho, sigma) + nugget * np.eye(len(places))


def draw(matrix, seed=1):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def restricted_log_likelihood(matrix, values, design):
    """The density of orthonormal contrasts, which the design's columns do not affect."""
    contrasts = np.linalg.qr(design, mode="complete").Q[:, design.shape[1] :]
    matrix, values = contrasts.T @ matrix @ contrasts, contrasts.T @ values
    quadratic = values @ np.linalg.solve(matrix, values)
    return -(np.linalg.slogdet(2 * np.pi * matrix)[1] + quadratic) / 2


def kriging(matrix, values, design):
    """The mean and covariance at the later rows, given values at the first ones."""
    count, extra = len(values), design.shape[1]
    known, wanted = design[:count], design[count:]
    system = np.block([[matrix[:count, :count], known], [known.T, np.zeros((extra, extra))]])
    right = np.vstack([matrix[:count, count:], wanted.T])
    weights = np.linalg.solve(system, right)
    return values @ weights[:count], matrix[count:, count:] - weights.T @ right
