"""Arithmetic at each frequency: on numbers for one variable, and on matrices for several.

The Whittle terms and their probes are written once, in these operations. W is a square root of Ī⁻¹.
Hermitian matrices are packed into real ones, as `linalg.hermitian` describes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from dwjax.spatial import hermitian


class Numbers:
    """For one variable."""

    @staticmethod
    def guarded(mean: Array, rounding: Array, used: Array) -> Array:
        """The mean, with 1 where it is not used and NaN where it is lost in rounding."""
        return jnp.where(used, jnp.where(mean > rounding, mean, jnp.nan), 1.0)

    @staticmethod
    def log_determinant(mean: Array) -> Array:
        """log det Ī."""
        return jnp.log(mean)

    @staticmethod
    def inverse(mean: Array) -> Array:
        """Ī⁻¹."""
        return 1 / mean

    @staticmethod
    def relative(spectrum: Array, mean: Array) -> Array:
        """W A Wᴴ."""
        return spectrum / mean

    @staticmethod
    def each_relative(spectra: Array, mean: Array) -> Array:
        """`relative`, along a first axis."""
        return spectra / mean[None]

    @staticmethod
    def less_identity(spectrum: Array) -> Array:
        """A - 1."""
        return spectrum - 1

    @staticmethod
    def diagonal(spectrum: Array) -> Array:
        """The A_ii, with a first axis over the variables."""
        return spectrum[None]

    @staticmethod
    def total(spectrum: Array) -> Array:
        """The sum of the entries, in a shape that broadcasts against a transform."""
        return spectrum

    @staticmethod
    def whitener(mean: Array, scale: Array) -> Array:
        """W √scale."""
        return jnp.sqrt(scale / mean)

    @staticmethod
    def whiten(whitener: Array, transform: Array) -> Array:
        """W z."""
        return whitener * transform

    @staticmethod
    def whiten_adjoint(whitener: Array, transform: Array) -> Array:
        """Wᴴ z."""
        return whitener * transform

    @staticmethod
    def times(spectrum: Array, transform: Array) -> Array:
        """A z."""
        return spectrum * transform


class Matrices(Numbers):
    """For several. A `scale` or a `rounding` has an entry for each variable."""

    @staticmethod
    def guarded(mean: Array, rounding: Array, used: Array) -> Array:
        resolved = jnp.all(_factor(mean)[1][None] > rounding, axis=1, keepdims=True)
        return jnp.where(used, jnp.where(resolved, mean, jnp.nan), hermitian.identity_like(mean))

    @staticmethod
    def log_determinant(mean: Array) -> Array:
        return jnp.log(_factor(mean)[1]).sum(0)[None, None]

    @staticmethod
    def inverse(mean: Array) -> Array:
        root = _factor(mean)[0]
        return hermitian.packed(hermitian.product(hermitian.adjoint(root), root))

    @staticmethod
    def relative(spectrum: Array, mean: Array) -> Array:
        return _sandwiched(spectrum, _factor(mean)[0])

    @staticmethod
    def each_relative(spectra: Array, mean: Array) -> Array:
        root = _factor(mean)[0]
        return jax.lax.map(lambda spectrum: _sandwiched(spectrum, root), spectra)

    @staticmethod
    def less_identity(spectrum: Array) -> Array:
        return spectrum - hermitian.identity_like(spectrum)

    @staticmethod
    def diagonal(spectrum: Array) -> Array:
        return hermitian.diagonal(spectrum)

    @staticmethod
    def total(spectrum: Array) -> Array:
        return spectrum.sum((0, 1))[None]

    @staticmethod
    def whitener(mean: Array, scale: Array) -> Array:
        return _factor(mean)[0] * jnp.sqrt(scale)

    @staticmethod
    def whiten(whitener: Array, transform: Array) -> Array:
        return hermitian.times(whitener, transform)

    @staticmethod
    def whiten_adjoint(whitener: Array, transform: Array) -> Array:
        return hermitian.times(hermitian.adjoint(whitener), transform)

    @staticmethod
    def times(spectrum: Array, transform: Array) -> Array:
        return hermitian.times(hermitian.unpacked(spectrum), transform)


def _factor(mean: Array) -> tuple[Array, Array]:
    return hermitian.inverse_root(hermitian.unpacked(mean))


def _sandwiched(spectrum: Array, root: Array) -> Array:
    left = hermitian.product(root, hermitian.unpacked(spectrum))
    return hermitian.packed(hermitian.product(left, hermitian.adjoint(root)))
