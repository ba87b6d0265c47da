"""A grid's covariance matrix Σ as the leading block of a circulant, which an FFT diagonalises."""

import equinox as eqx
from jax import Array

from dwjax.linalg.fourier import HalfSpectrum, crop, fast_size, irfftn, rfftn
from dwjax.linalg.lag_table import LagTable, grid_shape, half_periodic
from dwjax.runtime.types import Cells, Shape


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


def periodic_spectrum(table: LagTable, size: Shape) -> HalfSpectrum:
    """Σ_u t(u) exp(-iω·u) over all of a table's lags, at the frequencies of this period."""
    return 2 * rfftn(half_periodic(table, size)).real


def full_size(shape: Shape) -> Shape:
    """A period at which no lag of the grid wraps around."""
    return tuple(fast_size(2 * size) for size in shape)
