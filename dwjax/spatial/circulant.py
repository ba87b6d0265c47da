"""A grid's covariance matrix Σ as the leading block of a circulant, which an FFT diagonalises."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax._runtime.types import Cells, Shape
from dwjax.spatial import hermitian
from dwjax.spatial.fourier import HalfSpectrum, crop, fast_size, irfftn, rfftn
from dwjax.spatial.lag_table import CrossTable, LagTable, grid_shape, half_periodic


class Circulant(eqx.Module):
    """A symmetric circulant. Products with Σ are exact whatever the signs of its eigenvalues.

    Attributes:
        eigenvalues: Λ.
        size: Its period along each axis.
        shape: The shape of the grid.
    """

    eigenvalues: HalfSpectrum
    size: Shape = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    @classmethod
    def holding(cls, table: LagTable) -> "Circulant":
        """The smallest one that is exact for any covariance with this lag table."""
        shape = grid_shape(table)
        return cls(periodic_spectrum(table, full_size(shape)), full_size(shape), shape)

    def transform(self, values: Cells) -> HalfSpectrum:
        """The transform of a field that is padded with zeros."""
        return rfftn(values, self.size)

    def times_transformed(self, transform: HalfSpectrum) -> Array:
        """Σ x, from `transform(x)`."""
        return crop(irfftn(self.eigenvalues * transform, self.size), self.shape)

    def __matmul__(self, values: Cells) -> Array:
        return self.times_transformed(self.transform(values))


class BlockCirculant(Circulant):
    """The same for several variables, stacked along a first axis. Λ is a Hermitian matrix."""

    @classmethod
    def holding(cls, table: CrossTable) -> "BlockCirculant":
        shape = grid_shape(table[0, 0])
        return cls(cross_spectra(table, full_size(shape)), full_size(shape), shape)

    def transform(self, values: Cells) -> HalfSpectrum:
        return jax.lax.map(lambda variable: rfftn(variable, self.size), values)

    def times_transformed(self, transform: HalfSpectrum) -> Array:
        spectra = hermitian.times(self.eigenvalues, transform)
        return jax.lax.map(lambda spectrum: crop(irfftn(spectrum, self.size), self.shape), spectra)


def each_entry(function: Callable[[LagTable], Array], table: CrossTable) -> Array:
    """A function of one lag table, for all those of a cross table."""
    results = jax.lax.map(function, jnp.reshape(table, (-1, *table.shape[2:])))
    return results.reshape(*table.shape[:2], *results.shape[1:])


def cross_spectra(table: CrossTable, size: Shape) -> HalfSpectrum:
    """`periodic_spectrum` for several variables."""
    one_sided = each_entry(lambda entry: rfftn(half_periodic(entry, size)), table)
    return one_sided + hermitian.adjoint(one_sided)


def periodic_spectrum(table: LagTable, size: Shape) -> HalfSpectrum:
    """Σ_u t(u) exp(-iω·u) over all of a table's lags, at the frequencies of this period."""
    return 2 * rfftn(half_periodic(table, size)).real


def full_size(shape: Shape) -> Shape:
    """A period at which no lag of the grid wraps around."""
    return tuple(fast_size(2 * size) for size in shape)
