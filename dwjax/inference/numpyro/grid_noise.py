"""White noise turned into a field on a grid, by one FFT on a circulant embedding.

A sampler needs the noise to have one shape, and the field to change smoothly with the kernel's
parameters. So, unlike `simulate`, this cannot try embeddings until one is valid. It uses a single
one that is valid for long ranges. Beyond the grid's own lags, the lag at which the kernel is read
slows down, and comes to a halt at half the period. The periodic covariance then has no kink where
it meets its mirror image, and it is that kink which makes a plain embedding's eigenvalues negative.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import Shape
from dwjax.data.grid import Grid
from dwjax.kernels.base import Kernel, has_part
from dwjax.kernels.spectral import SpectralKernel
from dwjax.spatial.embedding import Embedding, embed
from dwjax.spatial.fourier import crop, full_spectrum, mesh, negated, rfftn

# This share of the variance is added to every eigenvalue. Those of a smooth kernel are otherwise
# zero to rounding error, where their square root has no derivative.
_JITTER = 1e-8


@stage()
def field_on_grid(kernel: Kernel, grid: Grid, noise: Array) -> tuple[Array, Array]:
    """The field, and the most that any of its covariances is off, as a share of the variance.

    The noise has the shape of the embedding, and holds the coefficients of a Hartley transform.
    Data inform the low frequencies and leave the high ones alone, so in this basis a sampler's
    diagonal mass matrix can adapt to them.
    """
    embedding = _embedding(kernel, grid, noise.shape)
    eigenvalues = full_spectrum(embedding.eigenvalues, noise.shape)
    powers = (jnp.maximum(eigenvalues, 0) + _JITTER * eigenvalues.mean()) / math.prod(noise.shape)
    transform = crop(rfftn(jnp.sqrt(powers) * noise), grid.shape)
    return transform.real - transform.imag, embedding.negative_share()


def _embedding(kernel: Kernel, grid: Grid, size: Shape) -> Embedding:
    if has_part(kernel, SpectralKernel):  # It is known only at whole numbers of cells.
        return embed(kernel, grid, size)
    cells, progress = zip(*map(_slowed_lags, grid.shape, size), strict=True)
    lags = [jnp.asarray(each) * step for each, step in zip(cells, grid.spacing, strict=True)]
    periodic = kernel.covariance(mesh(lags))
    if not kernel.is_even():
        # A turned or advected kernel differs between a lag and its mirror image along one axis.
        # The two are blended on the way to half the period, where they must meet.
        for axis, along in enumerate(np.meshgrid(*progress, indexing="ij", sparse=True)):
            share = along**2 * (2 - along) / 2
            periodic = (1 - share) * periodic + share * negated(periodic, range(axis, axis + 1))
    return Embedding(rfftn(periodic).real, size, grid.shape)


def _slowed_lags(cells: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one period of an axis, the lag in cells at which the kernel is read.

    The second array is the progress from the grid's longest lag, at 0, to half the period, at 1.
    """
    lags = np.round(np.fft.fftfreq(period) * period)
    room = period / 2 - (cells - 1)
    progress = np.maximum(np.abs(lags) - (cells - 1), 0) / room
    return lags - np.sign(lags) * room * progress**3 / 3, progress
