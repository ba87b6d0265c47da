"""Cut-off embeddings, for ranges too long for the plain one (after Gneiting and others, 2006).

The covariance is kept on the grid's own lags and brought to a constant beyond them. What is left
without the constant has bounded support, so it can be made periodic, and the constant goes back in
as the eigenvalue at frequency zero. Nothing promises that the eigenvalues come out positive: the
caller checks them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.linalg.circulant import periodic_spectrum
from dwjax.linalg.fourier import HalfSpectrum, multiplicity
from dwjax.linalg.lag_table import LagTable, along_axis, grid_shape, table_lags
from dwjax.runtime.types import Shape

_BISECTIONS = 30


def flattened(table: LagTable, shape: Shape, size: Shape) -> HalfSpectrum:
    """The eigenvalues after the covariance is levelled off beyond the grid's own lags.

    Covariances smaller than any on the grid are mapped along a parabola to a constant. The map acts
    on the covariance and not on the lag, so it follows the kernel's contours, whatever their shape.
    It suits rough kernels, at any range. If the embedding leaves no room, the table is unchanged.

    Args:
        table: The lag table for `size - shape`, beyond which a lag would wrap onto the grid's own.
        shape: The shape of the grid.
        size: The shape of the embedding.
    """
    used, outermost = jnp.ones(table.shape, bool), jnp.zeros(table.shape, bool)
    for lag, cells, longest in zip(_lags(table), shape, grid_shape(table), strict=True):
        used &= lag < cells
        outermost |= (lag >= longest - 1) & (cells > 1)
    top, floor = jnp.where(used, table, jnp.inf).min(), jnp.where(outermost, table, -jnp.inf).max()
    constant = jnp.where(floor < top, (top + floor) / 2, 0)
    bent = jnp.maximum(table - floor, 0) ** 2 / (2 * (top - floor))
    eigenvalues = periodic_spectrum(
        jnp.where((table >= top) | (floor >= top), table - constant, bent), size
    )
    return _plus_constant(eigenvalues, constant, size)


def faded(table: LagTable, shape: Shape, size: Shape) -> HalfSpectrum:
    """The eigenvalues after the covariance is blended into a constant beyond the grid's lags.

    The blend has three continuous derivatives, which smooth kernels need, and the constant is the
    one that minimises the negative eigenvalues. The arguments are those of `flattened`. The result
    is NaN if the embedding leaves no room for the blend.
    """
    reach = grid_shape(table)
    radius = jnp.sqrt(sum((lag / n) ** 2 for lag, n in zip(_lags(table), reach, strict=True)))
    inner = np.linalg.norm((np.array(shape) - 1) / reach)
    progress = jnp.clip((radius - inner) / (1 - inner if inner < 1 else np.nan), 0, 1)
    window = 1 - progress**4 * (35 - progress * (84 - progress * (70 - 20 * progress)))
    windowed = periodic_spectrum(table * window, size)
    per_constant = _plus_constant(-periodic_spectrum(window, size), jnp.ones(()), size)

    # The size of the negative eigenvalues' sum is convex in the constant, so bisect on its slope.
    def bisect(_: Array, bounds: Array) -> Array:
        constant = bounds.mean()
        slope = jnp.sum(
            multiplicity(size) * per_constant * (windowed + constant * per_constant < 0)
        )
        return jnp.where(jnp.stack([slope >= 0, slope <= 0]), constant, bounds)

    bounds = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.array([-1, 1]) * table.max())
    return windowed + bounds.mean() * per_constant


def enclosing_lags(table: np.ndarray, shape: Shape) -> np.ndarray:
    """About how many cells, along each axis, the contour through the grid's longest lag spans.

    The kernel's anisotropy is rounded to half octaves, so that similar kernels get the same sizes.
    """
    axes = np.flatnonzero(np.greater(shape, 1))
    profiles = [np.minimum.accumulate(along_axis(table, int(axis))) for axis in axes]
    level = max(profile[-1] for profile in profiles)
    ranges = np.maximum([np.interp(-level, -p, np.arange(len(p))) for p in profiles], 0.5)
    stretch = 2 ** (np.round(2 * np.log2(ranges / ranges.max())) / 2)
    lags = np.zeros(len(shape))
    lags[axes] = stretch * np.linalg.norm(np.take(shape, axes) / stretch)
    return lags


def _lags(table: LagTable) -> list[Array]:
    sizes = (jnp.abs(lags) for lags in table_lags(grid_shape(table)))
    return jnp.meshgrid(*sizes, indexing="ij", sparse=True)


def _plus_constant(eigenvalues: HalfSpectrum, constant: Array, size: Shape) -> HalfSpectrum:
    return eigenvalues.at[(0,) * len(size)].add(constant * np.prod(size))
