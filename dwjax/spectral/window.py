"""How a field is seen: through a mask and a taper, with a trend projected out."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax.domain.grid import Grid
from dwjax.domain.taper import Taper, taper_weights
from dwjax.domain.trend import Trend, remove_trend, trend_basis
from dwjax.kernels.base import Kernel
from dwjax.linalg.circulant import Circulant, full_size
from dwjax.linalg.fourier import HalfSpectrum, power, rfftn
from dwjax.linalg.lag_table import LagTable, join_blocks, lag_blocks
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import Cells, Columns
from dwjax.spectral.weighting import Weighting

# Below this share of white noise's power, a frequency has been wiped out by the projection.
_WIPED_OUT = 1e-6
_LARGE_GRID = 2**19


class Window(eqx.Module):
    """The linear map x ↦ FFT(g (1 - QQᵀ) x), and its second moments.

    Attributes:
        grid: The lattice.
        weighting: The map x ↦ FFT(g x).
        basis: Q, an orthonormal basis of the trend.
        basis_transforms: FFT(g q) for each column q.
        padded_basis_transforms: FFT(q) at a size where a product with Σ does not wrap.
    """

    grid: Grid
    weighting: Weighting
    basis: Array
    basis_transforms: Array
    padded_basis_transforms: Array

    @property
    def scale(self) -> Array:
        """What turns a squared transform into a periodogram."""
        return self.weighting.scale

    def transform(self, values: Cells) -> HalfSpectrum:
        """The Fourier transform of the tapered residuals. Unobserved cells are never read."""
        return self.weighting.transform(self._residuals(values))

    def adjoint(self, spectrum: HalfSpectrum) -> Cells:
        """The transpose of `transform`, as a map from the full spectrum."""
        return self._residuals(self.weighting.adjoint(spectrum))

    def periodogram(self, values: Cells) -> HalfSpectrum:
        """I, of the residuals."""
        return self.scale * power(self.transform(values))

    def expected_periodogram(self, kernel: Kernel) -> HalfSpectrum:
        """Ī, of the residuals: the expectation of `periodogram` under this kernel."""
        return self.expected_and_rounding(kernel)[0]

    def expected_and_rounding(
        self, kernel: Kernel, *, lean: bool = False
    ) -> tuple[HalfSpectrum, Array]:
        """Ī, and the level below which it is lost in rounding.

        `lean` asks for the way that suits reverse-mode differentiation, where there is one.
        """
        if lean and self.grid.size >= _LARGE_GRID and kernel.is_even() and not len(self.basis):
            return self.weighting.expected_in_strips(kernel, self.grid)
        blocks = lag_blocks(kernel, self.grid.shape, self.grid.spacing)
        expected, rounding = self.weighting.expected(blocks)
        lost = self._lost_to_trend(join_blocks(blocks)) if len(self.basis) else 0
        return expected - lost, rounding

    def surviving_frequencies(self) -> Array:
        """False where the projection leaves nothing, as at frequency zero once a mean is gone."""
        total = jnp.sum(self.weighting.weights**2)
        return power(self.basis_transforms).sum(0) < (1 - _WIPED_OUT) * total

    def _residuals(self, values: Cells) -> Cells:
        return remove_trend(values, self.grid.mask, self.basis)

    def _lost_to_trend(self, table: LagTable) -> HalfSpectrum:
        """The periodogram of Σ - (1 - QQᵀ) Σ (1 - QQᵀ) = QRᵀ + RQᵀ, with R = (1 - QQᵀ/2) Σ Q."""
        covariance = Circulant.holding(table)

        def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            transform, padded_transform = column
            product = covariance.times_transformed(padded_transform)
            remainder = (product + self._residuals(product)) / 2
            return total + (self.weighting.transform(remainder) * transform.conj()).real, None

        columns = (self.basis_transforms, self.padded_basis_transforms)
        total, _ = jax.lax.scan(add_column, jnp.zeros(self.basis_transforms.shape[1:]), columns)
        return 2 * self.scale * total


def make_window(
    grid: Grid, taper: Taper = None, trend: Trend = None, basis: Columns | None = None
) -> Window:
    """The window for a grid, a taper, and a trend or the basis already made from it."""
    basis = trend_basis(grid, trend) if basis is None else basis
    return _build(grid, taper_weights(grid, taper), basis)


@stage()
def _build(grid: Grid, weights: Cells, basis: Columns) -> Window:
    weighting = Weighting.of(grid, jnp.asarray(weights))
    return Window(
        grid=grid,
        weighting=weighting,
        basis=jnp.asarray(basis),
        basis_transforms=jax.lax.map(weighting.transform, basis),
        padded_basis_transforms=jax.lax.map(lambda q: rfftn(q, full_size(grid.shape)), basis),
    )
