"""Fourier transforms on a lattice. A real spectrum is kept on the half that `rfftn` gives."""

import math
from typing import Annotated, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from dwjax._runtime.types import AnyArray, Shape

HalfSpectrum: TypeAlias = Annotated[Array, "*half"]


def rfftn(values: AnyArray, shape: Shape | None = None) -> Array:
    """`jnp.fft.rfftn` over all axes, however many: XLA transforms at most three at once."""
    shape = shape or values.shape
    spectrum = jnp.fft.rfftn(values, shape[-3:], range(len(shape))[-3:])
    for axis in range(len(shape) - 3):
        spectrum = jnp.fft.fft(spectrum, shape[axis], axis)
    return spectrum


def irfftn(spectrum: Array, shape: Shape) -> Array:
    """The inverse of `rfftn`."""
    for axis in range(len(shape) - 3):
        spectrum = jnp.fft.ifft(spectrum, axis=axis)
    return jnp.fft.irfftn(spectrum, shape[-3:], range(len(shape))[-3:])


def fftn(values: Array) -> Array:
    """`jnp.fft.fftn` over all axes, however many."""
    for axis in range(values.ndim - 3):
        values = jnp.fft.fft(values, axis=axis)
    return jnp.fft.fftn(values, axes=range(values.ndim)[-3:])


def crop(values: Array, shape: Shape) -> Array:
    """The leading corner of an array's last axes."""
    return values[(..., *(slice(size) for size in shape))]


def half_shape(shape: Shape) -> Shape:
    """The shape of a grid's half spectrum."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def half_cycles(shape: Shape) -> list[np.ndarray]:
    """The frequencies along each axis of a half spectrum, in cycles per cell."""
    return [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]


def full_spectrum(half: AnyArray, shape: Shape) -> Array:
    """All frequencies of the spectrum of something real, from its half along the last axes."""
    mirrored = negated(half, range(half.ndim - len(shape), half.ndim - 1)).conj()
    missing = mirrored[..., (shape[-1] - 1) // 2 : 0 : -1]
    return half.__array_namespace__().concatenate([half, missing], axis=-1)


def negated(spectrum: AnyArray, axes: range) -> AnyArray:
    """The spectrum at -ω along these axes."""
    xp = spectrum.__array_namespace__()
    for axis in axes:
        spectrum = xp.roll(xp.flip(spectrum, axis), 1, axis)
    return spectrum


def multiplicity(shape: Shape) -> np.ndarray:
    """How many frequencies each one in the half spectrum stands for; broadcasts against it."""
    self_paired = 2 * np.arange(shape[-1] // 2 + 1) % shape[-1] == 0
    return np.where(self_paired, 1.0, 2.0).reshape((1,) * (len(shape) - 1) + (-1,))


def power(transform: Array) -> Array:
    """The squared modulus."""
    return transform.real**2 + transform.imag**2


def fast_size(cells: float) -> int:
    """The smallest even length of at least this many cells that transforms quickly."""
    return 2 * next_fast_len(math.ceil(cells / 2 - 1e-9), real=True)


def mesh(axes: list[Array]) -> Array:
    """All combinations of per-axis coordinates, with the components along the last axis."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
