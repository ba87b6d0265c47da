"""A rough spectrum of the data, by which filters are judged before any kernel is known.

It is the spectral density of a Matérn with geometric anisotropy L, plus white noise, on a small
torus: f(ω) ∝ (1 + |Lω|²)^-(ν + d/2) + τ, with ω in radians per cell. It is fitted by the method of
moments, to the mean squares of a few filtered versions of the data.
"""

import itertools
import math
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
    cycles = np.meshgrid(*half_cycles(torus), indexing="ij", sparse=True)
    total = np.zeros(half_shape(torus), complex)
    for offset, coefficient in zip(each.offsets, each.coefficients, strict=True):
        phases = (np.exp(2j * np.pi * t * axis) for t, axis in zip(offset, cycles, strict=True))
        total += coefficient * math.prod(phases)
    return total


def fit_pilot(
    residuals: np.ndarray, mask: np.ndarray, filters: list[Filter], torus: Shape
) -> Pilot:
    """Fit the spectrum to the variances that these filters leave, and to the variogram."""
    from scipy.optimize import least_squares

    ndim, filters = len(torus), filters + _differences(residuals, mask, torus)
    gains = np.stack(
        [(multiplicity(torus) * abs(transfer(f, torus)) ** 2).ravel() for f in filters]
    )
    observed = np.log([each.variance for each in filters])
    # Long lags get less weight, because they have fewer independent pairs.
    precisions = np.array([np.abs(each.offsets).max() ** -0.5 for each in filters])
    omega = 2 * np.pi * np.stack(np.meshgrid(*half_cycles(torus), indexing="ij")).reshape(ndim, -1)

    def parts(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        (nu, noise), lengths = np.exp(vector[:2]), np.exp(vector[2 : 2 + ndim])
        shear = np.eye(ndim)
        shear[np.triu_indices(ndim, 1)] = vector[2 + ndim :]
        base = 1 + np.sum((shear * lengths @ omega) ** 2, axis=0)
        signal = base ** -(nu + ndim / 2)
        signal[0] = 0  # the residuals have mean zero, and so no power at frequency zero
        return base, signal / signal.mean(), noise

    def misfit(vector: np.ndarray) -> np.ndarray:
        _, signal, noise = parts(vector)
        gaps = np.log(gains @ (signal + noise)) - observed
        gaps -= np.average(gaps, weights=precisions**2)  # profile out the overall scale
        return np.append(precisions * gaps, _SHRINKAGE * (vector - start))

    shears = np.ones(ndim * (ndim - 1) // 2)
    longest = np.log(np.array(torus) / 2)
    lower = np.concatenate([_LOWEST, np.full(ndim, np.log(_SHORTEST_LENGTH)), -10 * shears])
    upper = np.concatenate([_HIGHEST, longest, 10 * shears])
    noise = np.clip(observed.min() - 3, _LOWEST[1], _HIGHEST[1])
    start = np.concatenate([[0, noise], np.minimum(longest, 1), 0 * shears])
    base, signal, noise = parts(least_squares(misfit, start, bounds=(lower, upper), ftol=1e-3).x)
    shape = half_shape(torus)
    derivatives = signal * np.stack([np.ones_like(base), 1 - 1 / base, np.log(base)])
    return Pilot((signal + noise).reshape(shape), derivatives.reshape(3, *shape))


def _differences(residuals: np.ndarray, mask: np.ndarray, torus: Shape) -> list[Filter]:
    """The variogram, as differencing filters along each axis and diagonal at lags 1, 2, 4, ..."""
    axes = np.eye(mask.ndim, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    cells = np.flatnonzero(mask)
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _CELLS_SAMPLED)).astype(int)]
    starts, found = np.array(np.unravel_index(cells, mask.shape)).T, []
    for direction, doublings in itertools.product([*axes, *diagonals], range(10)):
        if np.any(8 * np.abs(lag := direction * 2**doublings) > np.maximum(torus, 8)):
            continue
        inside = np.all((starts + lag >= 0) & (starts + lag < mask.shape), axis=1)
        first, second = tuple(starts[inside].T), tuple((starts[inside] + lag).T)
        steps = (residuals[second] - residuals[first])[mask[second]]
        if len(steps) and (variance := float(np.mean(steps**2))) > 0:
            found.append(Filter(((0,) * mask.ndim, tuple(lag.tolist())), (1.0, -1.0), variance))
    return found
