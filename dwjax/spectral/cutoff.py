"""Cut-off embeddings, for ranges too long for the plain one (after Gneiting and others, 2006).

The covariance is kept on the grid's own lags and brought to a constant beyond them. What is left
without the constant has bounded support, so it can be made periodic, and the constant goes back in
as the eigenvalue at frequency zero. Nothing promises that the eigenvalues come out positive: the
caller checks them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

from dwjax.kernels import lattice

_BISECTIONS = 30


def cutoff_eigenvalues(
    table: np.ndarray, shape: tuple[int, ...], size: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """The eigenvalues for each way of cutting off that applies, the cheaper one first.

    Args:
        table: The lag table for `size - shape`, beyond which a lag would wrap onto the grid's own.
        shape: The shape of the grid.
        size: The shape of the embedding.
    """
    reach = np.subtract(size, shape)
    lags = np.meshgrid(*lattice.table_lags(tuple(reach)), indexing="ij", sparse=True)
    used, outermost = np.ones(table.shape, bool), np.zeros(table.shape, bool)
    for lag, cells, longest in zip(lags, shape, reach, strict=True):
        used &= np.abs(lag) < cells
        if cells > 1:
            outermost |= np.abs(lag) >= longest - 1
    lowest_used, floor = table[used].min(), table[outermost].max()
    if floor < lowest_used:
        yield _flattened(table, lowest_used, floor, size)

    radius = np.sqrt(sum((lag / longest) ** 2 for lag, longest in zip(lags, reach, strict=True)))
    if (inner := radius[used].max()) < 1:
        yield _faded(table, np.clip((radius - inner) / (1 - inner), 0, 1), size)


def enclosing_lags(table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """About how many cells, along each axis, the contour through the grid's longest lag spans.

    The kernel's anisotropy is rounded to half octaves, so that similar kernels get the same sizes.
    """
    profiles = {}
    for axis in np.flatnonzero(np.greater(shape, 1)):
        line: list[Any] = [0, *shape[1:]]  # from lag zero, outwards along this axis
        line[axis] = slice(line[axis], None)
        profiles[axis] = np.minimum.accumulate(table[tuple(line)])
    level = max(profile[-1] for profile in profiles.values())
    ranges = np.array([np.interp(-level, -p, np.arange(len(p))) for p in profiles.values()])
    ranges = np.maximum(ranges, 0.5)
    stretch = 2 ** (np.round(2 * np.log2(ranges / ranges.max())) / 2)
    lags = np.zeros(len(shape))
    lags[list(profiles)] = stretch * np.linalg.norm(np.take(shape, list(profiles)) / stretch)
    return lags


def _flattened(table: np.ndarray, top: float, floor: float, size: tuple[int, ...]) -> np.ndarray:
    """Bend the values below `top` along a parabola that levels off at `floor`.

    As a function of the covariance itself, this follows the kernel's contours, whatever their
    shape. It suits rough kernels, at any range.
    """
    constant = (top + floor) / 2
    bent = np.maximum(table - floor, 0) ** 2 / (2 * (top - floor))
    eigenvalues = _periodic_spectrum(np.where(table >= top, table - constant, bent), size)
    eigenvalues.flat[0] += constant * eigenvalues.size
    return eigenvalues


def _faded(table: np.ndarray, progress: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Blend into the best constant, with three continuous derivatives, as smooth kernels need."""
    window = 1 - progress**4 * (35 - progress * (84 - progress * (70 - 20 * progress)))
    windowed = _periodic_spectrum(table * window, size)
    per_constant = -_periodic_spectrum(window, size)
    per_constant.flat[0] += per_constant.size
    # The negative mass is convex in the constant, so bisect on its slope.
    low, high = -table.max(), table.max()
    for _ in range(_BISECTIONS):
        constant = (low + high) / 2
        eigenvalues = windowed + constant * per_constant
        negative = eigenvalues < 0
        if not negative.any():
            break
        low, high = (constant, high) if per_constant[negative].sum() > 0 else (low, constant)
    return eigenvalues


def _periodic_spectrum(table: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The transform of a lag table that is repeated with this period, overlaps adding up."""
    table = lattice.halve_first_row(table)  # type: ignore[arg-type,assignment]
    for axis in range(1, table.ndim):
        negative, positive = np.split(np.moveaxis(table, axis, -1), 2, axis=-1)
        wrapped = np.zeros((*positive.shape[:-1], size[axis]))
        wrapped[..., : positive.shape[-1]] = positive
        wrapped[..., -negative.shape[-1] :] += negative
        table = np.moveaxis(wrapped, -1, axis)
    return 2 * scipy.fft.fftn(table, size).real
