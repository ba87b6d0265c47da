"""From a spectral density on the whole space to that of the field sampled on a lattice."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from dwjax.linalg.fourier import half_cycles, mesh
from dwjax.runtime.types import Shape, Spacing

Density = Callable[[Array], Array]

_ALIASES_PER_AXIS = {1: 256, 2: 16, 3: 4}
_SMOOTH_NODES = 8
_TAIL_LOG_REACH = 30.0


def aliased(density: Density, shape: Shape, spacing: Spacing) -> Array:
    """Σ_k f(ω + 2πk/δ) over all integer vectors k, on a grid's half spectrum.

    A rough field's sum converges slowly, so it has three parts. The nearest aliases are added at
    every frequency. Farther ones vary smoothly with ω and are interpolated. The sum of the rest
    hardly varies with ω, so it is replaced by one integral.
    """
    ndim = len(shape)
    reach = _ALIASES_PER_AXIS.get(ndim, 2)
    period = 2 * math.pi / jnp.array(spacing)

    def at(cycles: Array) -> Array:
        return density(cycles * period.reshape((1,) * (cycles.ndim - 1) + (ndim,)))

    shifts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=ndim)), float)
    shifts = shifts.reshape(-1, *(1,) * ndim, ndim)
    is_near = np.abs(shifts).reshape(len(shifts), -1).max(1) <= 1
    axes = half_cycles(shape)
    cycles = mesh(list(map(jnp.asarray, axes)))

    @jax.checkpoint
    def add_alias(total: Array, shift: Array) -> tuple[Array, None]:
        return total + at(cycles + shift), None

    near, _ = jax.lax.scan(add_alias, jnp.zeros(cycles.shape[:-1]), shifts[is_near])

    nodes = chebyshev.chebpts1(_SMOOTH_NODES)
    far = at(mesh([jnp.asarray(nodes / 2)] * ndim)[None] + shifts[~is_near]).sum(0)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _SMOOTH_NODES - 1))
    for axis in axes:
        interpolation = chebyshev.chebvander(2 * axis, _SMOOTH_NODES - 1) @ to_coefficients
        far = jnp.tensordot(far, interpolation, (0, 1))

    points, weights = _outside_cube(ndim, reach + 0.5)
    return near + far + weights @ at(jnp.asarray(points))


def _outside_cube(ndim: int, half_width: float) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule for an even function outside a cube, along rays through its faces."""
    across, across_weights = legendre.leggauss(10)
    along, along_weights = legendre.leggauss(48)
    # The radius is exp(reach · s²), which puts nodes where a fast decay needs them.
    s = (along + 1) / 2
    radii = half_width * np.exp(_TAIL_LOG_REACH * s**2)
    radial_weights = along_weights * _TAIL_LOG_REACH * s * radii**ndim
    face = np.array(list(itertools.product(across, repeat=ndim - 1)))
    face_weights = np.array(list(itertools.product(across_weights, repeat=ndim - 1))).prod(1)
    rays = np.concatenate([np.insert(face, axis, 1.0, axis=1) for axis in range(ndim)])
    weights = 2 * np.outer(radial_weights, np.tile(face_weights, ndim))
    return (radii[:, None, None] * rays).reshape(-1, ndim), weights.ravel()
