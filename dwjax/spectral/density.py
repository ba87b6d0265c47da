"""The spectral density of a field that is sampled on a lattice."""

import math

import jax.numpy as jnp

from dwjax.kernels.base import Kernel, Sum
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.spectral import WithDensity
from dwjax.linalg.aliasing import aliased
from dwjax.linalg.circulant import periodic_spectrum
from dwjax.linalg.fourier import HalfSpectrum, half_shape
from dwjax.linalg.lag_table import lag_table
from dwjax.runtime.types import Shape, Spacing

_PERIODS = 4


def aliased_density(kernel: Kernel, shape: Shape, spacing: Spacing) -> HalfSpectrum:
    """Σ_k f(ω + 2πk/δ). With no formula for f, sum the covariance over 4 grid lengths."""
    scale = math.prod(step / (2 * math.pi) for step in spacing)
    if isinstance(kernel, Sum):
        first, *others = (aliased_density(part, shape, spacing) for part in kernel.parts)
        return sum(others, first)
    if isinstance(kernel, Nugget):
        return jnp.full(half_shape(shape), scale * kernel.variance)
    if isinstance(kernel, WithDensity):
        return aliased(kernel.spectral_density, shape, spacing)
    table = lag_table(kernel, tuple(_PERIODS * size for size in shape), spacing)
    return scale * periodic_spectrum(table, shape)
