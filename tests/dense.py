"""The definitions, by dense linear algebra and with none of the package's fast paths."""

import itertools

import jax
import numpy as np


def positions(grid):
    return np.indices(grid.shape).reshape(grid.ndim, -1).T * np.array(grid.spacing)


def covariance(kernel, grid):
    """Σ over all cells, observed or not."""
    cells = positions(grid)
    return np.asarray(kernel(cells[:, None] - cells[None]))


def residual_maker(grid, degree):
    """1 - QQᵀ over the observed cells, and zero elsewhere."""
    observed = np.ravel(grid.mask) * 1.0
    if degree is None:
        return np.diag(observed)
    exponents = itertools.product(range(degree + 1), repeat=grid.ndim)
    columns = [np.prod(positions(grid) ** e, axis=1) for e in exponents if sum(e) <= degree]
    design = observed[:, None] * np.stack(columns, axis=1)
    return np.diag(observed) - design @ np.linalg.pinv(design)


def transform(grid, taper=None, degree=None):
    """The matrix F for which the periodogram is |F x|²."""
    weights = np.ravel(grid.mask * (1.0 if taper is None else taper))
    cells = np.indices(grid.shape).reshape(grid.ndim, -1).T
    fourier = np.exp(-2j * np.pi * (cells / grid.shape) @ cells.T)
    scale = np.prod(grid.spacing) / (2 * np.pi) ** grid.ndim / np.sum(weights**2)
    return np.sqrt(scale) * (fourier * weights) @ residual_maker(grid, degree)


def expected_periodogram(kernel, grid, taper=None, degree=None):
    matrix = transform(grid, taper, degree)
    return np.sum((matrix @ covariance(kernel, grid)) * matrix.conj(), axis=1).real


def information_and_score_covariance(make_kernel, vector, grid, taper=None, degree=None):
    """H, and J_jk = 2 tr(A_j Σ A_k Σ), for log parameters; derivatives by central differences."""

    def mean(vector):
        return expected_periodogram(make_kernel(*np.exp(vector)), grid, taper, degree)

    used = mean(vector) > 1e-12 * mean(vector).max()
    steps = 1e-3 * np.eye(len(vector))
    slopes = np.array([(mean(vector + h) - mean(vector - h))[used] / 2e-3 for h in steps])
    slopes /= mean(vector)[used]
    matrix, sigma = (
        transform(grid, taper, degree)[used],
        covariance(make_kernel(*np.exp(vector)), grid),
    )
    forms = [((matrix.conj().T * w) @ matrix).real @ sigma / 2 for w in slopes / mean(vector)[used]]
    return slopes @ slopes.T / 2, np.array([[2 * np.sum(a * b.T) for a in forms] for b in forms])


def relative_error(estimate, exact):
    """The largest error of a covariance matrix, where the exact one is the identity."""
    whitener = np.linalg.inv(np.linalg.cholesky(exact))
    return np.abs(whitener @ (estimate - exact) @ whitener.T).max()


def posterior_moments(log_density, centre, covariance, half_width=7.0, points=61):
    """The mean and sd of each coordinate of a two-dimensional density, by quadrature."""
    axis = np.linspace(-half_width, half_width, points)
    offsets = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    vectors = centre + offsets @ np.linalg.cholesky(covariance).T
    values = np.asarray(jax.lax.map(log_density, vectors))
    weights = np.exp(values - values.max())
    mean = np.average(vectors, 0, weights)
    return mean, np.sqrt(np.average((vectors - mean) ** 2, 0, weights))
