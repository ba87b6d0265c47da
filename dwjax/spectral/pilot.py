"""A rough spectrum of the data, by which filters are judged before any kernel is known.

It is the spectral density of a Matérn with geometric anisotropy L, plus white noise, on a small
torus: f(ω) ∝ (1 + |Lω|²)^-(ν + d/2) + τ, with ω in radians per cell. It is fitted by the method of
moments, to the mean squares of a few filtered versions of the data.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dwjax.linalg.fourier import half_cycles, half_shape, multiplicity
from dwjax.runtime.types import Shape
from dwjax.spectral.stencils import Filter

_CELLS_SAMPLED = 2**15
_SHRINKAGE = 0.01  # a ridge penalty towards the start, for parameters that the moments leave free
_LOWEST, _HIGHEST = np.log([0.1, 1e-12]), np.log([20.0, 10.0])  # bounds on log ν and log τ
_SHORTEST_LENGTH = 0.1  # cells


class Pilot(NamedTuple):
    """f on the half spectrum, and its derivatives in the amplitude, the range and ν, stacked."""

    density: np.ndarray
    derivatives: np.ndarray


def transfer(each: Filter, torus: Shape) -> np.ndarray:
    """The filter's transfer function, Σ_t a_t exp(iω·t), on the half spectrum."""
    *leading, last = (
        np.exp(2j * np.pi * np.outer(axis, steps))
        for axis, steps in zip(half_cycles(torus), np.transpose(each.offsets), strict=True)
    )
    # Each term is a product over the axes, so the sum over the terms is a matrix product.
    terms = np.array(each.coefficients)
    for phases in leading:
        terms = terms[..., None, :] * phases
    return terms @ last.T


def fit_pilot(
    residuals: np.ndarray, mask: np.ndarray, filters: list[Filter], torus: Shape
) -> Pilot:
    """Fit the spectrum to the variances that these filters leave, and to the variogram."""
    from scipy.optimize import least_squares

    ndim, filters = len(torus), filters + _differences(residuals, mask, torus)
    responses = (transfer(each, torus).ravel() for each in filters)
    gains = np.array([own.real**2 + own.imag**2 for own in responses])
    gains *= np.broadcast_to(multiplicity(torus), half_shape(torus)).ravel()
    observed = np.log([each.variance for each in filters])
    # Long lags get less weight, because they have fewer independent pairs.
    precisions = np.array([np.abs(each.offsets).max() ** -0.5 for each in filters])
    omega = 2 * np.pi * np.stack(np.meshgrid(*half_cycles(torus), indexing="ij")).reshape(ndim, -1)
    rows, columns = np.triu_indices(ndim, 1)

    @lru_cache(1)  # the search asks for the slopes where it has just asked for the misfit
    def parts(*vector: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """L, then 1 + |Lω|², the signal's spectrum, and the mean square of each filtered field."""
        (nu, noise), lengths = np.exp(vector[:2]), np.exp(vector[2 : 2 + ndim])
        shear = np.eye(ndim)
        shear[rows, columns] = vector[2 + ndim :]
        base = 1 + np.sum((shear * lengths @ omega) ** 2, axis=0)
        signal = np.exp(-(nu + ndim / 2) * np.log(base))
        signal[0] = 0  # the residuals have mean zero, and so no power at frequency zero
        signal /= signal.mean()
        return shear * lengths, base, signal, gains @ (signal + noise)

    def weighted(gaps: np.ndarray) -> np.ndarray:
        """With the overall scale profiled out, along the last axis."""
        return precisions * (gaps - gaps @ precisions[:, None] ** 2 / np.sum(precisions**2))

    def misfit(vector: np.ndarray) -> np.ndarray:
        gaps = np.log(parts(*vector)[-1]) - observed
        return np.append(weighted(gaps), _SHRINKAGE * (vector - start))

    def slopes(vector: np.ndarray) -> np.ndarray:
        """The Jacobian of `misfit`."""
        (nu, noise), (matrix, base, signal, squares) = np.exp(vector[:2]), parts(*vector)
        mapped = matrix @ omega * (-(2 * nu + ndim) / base)
        by_shears = mapped[rows] * omega[columns] * matrix.diagonal()[columns, None]
        of_log = np.vstack([-nu * np.log(base), matrix.T @ mapped * omega, by_shears])
        changes = signal * (of_log - (of_log @ signal)[:, None] / len(signal))
        found = np.insert(changes @ gains.T, 1, noise * gains.sum(axis=1), axis=0)
        return np.vstack([weighted(found / squares).T, _SHRINKAGE * np.eye(len(vector))])

    shears = np.ones(ndim * (ndim - 1) // 2)
    longest = np.log(np.array(torus) / 2)
    lower = np.concatenate([_LOWEST, np.full(ndim, np.log(_SHORTEST_LENGTH)), -10 * shears])
    upper = np.concatenate([_HIGHEST, longest, 10 * shears])
    noise = np.clip(observed.min() - 3, _LOWEST[1], _HIGHEST[1])
    start = np.concatenate([[0, noise], np.minimum(longest, 1), 0 * shears])
    best = least_squares(misfit, start, slopes, bounds=(lower, upper), ftol=1e-3).x
    (_, base, signal, _), noise, shape = parts(*best), np.exp(best[1]), half_shape(torus)
    derivatives = signal * np.stack([np.ones_like(base), 1 - 1 / base, np.log(base)])
    return Pilot((signal + noise).reshape(shape), derivatives.reshape(3, *shape))


def _differences(residuals: np.ndarray, mask: np.ndarray, torus: Shape) -> list[Filter]:
    """The variogram, as differencing filters along each axis and diagonal at lags 1, 2, 4, ..."""
    axes = np.eye(mask.ndim, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    cells = np.flatnonzero(mask)
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _CELLS_SAMPLED)).astype(int)]
    starts, found = np.array(np.unravel_index(cells, mask.shape)), []
    sizes, strides = np.array(mask.shape)[:, None], np.cumprod((1, *mask.shape[:0:-1]))[::-1]
    values, present = residuals.ravel(), mask.ravel()
    for direction, doublings in itertools.product([*axes, *diagonals], range(10)):
        if np.any(8 * np.abs(lag := direction * 2**doublings) > np.maximum(torus, 8)):
            continue
        ends = starts + lag[:, None]
        first = cells[np.all((ends >= 0) & (ends < sizes), axis=0)]
        second = first + lag @ strides
        steps = (values[second] - values[first])[present[second]]
        if len(steps) and (variance := float(np.mean(steps**2))) > 0:
            found.append(Filter(((0,) * mask.ndim, tuple(lag.tolist())), (1.0, -1.0), variance))
    return found
