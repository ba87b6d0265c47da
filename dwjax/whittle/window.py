"""From a field to its transform: remove the trend, perhaps filter, then mask and taper."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import Cells, Columns, Scalar
from dwjax.data.grid import Grid
from dwjax.data.trend import Trend, remove_trend, trend_basis
from dwjax.kernels.base import Kernel
from dwjax.spatial.circulant import Circulant, full_size
from dwjax.spatial.fourier import HalfSpectrum, power, rfftn
from dwjax.spatial.lag_table import join_blocks, lag_blocks, split_blocks
from dwjax.whittle.algebra import Numbers
from dwjax.whittle.prewhitening import FilterArrays, Prewhitening
from dwjax.whittle.stencils import Filters
from dwjax.whittle.taper import Taper, taper_weights
from dwjax.whittle.weighting import Weighting

# A frequency is dropped if detrending leaves less than this share of white noise's power there.
_WIPED_OUT = 1e-6


class Window(eqx.Module):
    """The linear map x ↦ F (1 - QBᵀ) x, and its second moments.

    Attributes:
        grid: The lattice.
        weighting: F, which is x ↦ FFT(g x), or that for several filtered versions of x.
        basis: Q, an orthonormal basis of the trend.
        estimators: B, with BᵀQ = 1. Without filters it is Q, and the fit is least squares.
        basis_transforms: F q for each column q.
        padded_estimators: FFT(b) for each column b, at a size where a product with Σ does not wrap.
        surviving: False at frequencies that detrending removes, as removing a mean does zero.
        error_variances: Those of the cells' known errors, if they have any, with zero in the gaps.
        from_errors: What those errors add to Ī.
    """

    grid: Grid
    weighting: Weighting | Prewhitening
    basis: Array
    estimators: Array
    basis_transforms: Array
    padded_estimators: Array
    surviving: Array
    error_variances: Array | None = None
    from_errors: Array | None = None
    algebra: ClassVar[type[Numbers]] = Numbers

    @property
    def scale(self) -> Array:
        """What turns a squared transform into a periodogram."""
        return self.weighting.scale

    @property
    def is_prewhitened(self) -> bool:
        """Whether spectra have a first axis over the parts: the raw field and its filtered ones."""
        return isinstance(self.weighting, Prewhitening)

    @property
    def working_bytes(self) -> int:
        """About the memory that Ī takes."""
        return (
            8 * 2**self.grid.ndim * (self.scale.size + 3 * bool(len(self.basis))) * self.grid.size
        )

    def with_errors(self, errors: Cells) -> "Window":
        """The window of cells with errors of these sds.

        Their covariance is a diagonal D, and detrending acts on it as `lost_to_trend` describes.
        """
        variances = jnp.where(self.grid.mask, errors, 0.0) ** 2

        def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            return total + self._lost(variances * column[0], column[1]).real, None

        added = jnp.zeros(self.basis_transforms.shape[1:])
        lost = jax.lax.scan(add_column, added, (self.estimators, self.basis_transforms))[0]
        added += self.weighting.of_errors(variances) - 2 * self.scale * lost
        return replace(self, error_variances=variances, from_errors=added)

    def cancellation_error(self, variance: Scalar) -> Array:
        """About the rounding error that filtering leaves in Ī, for data of this variance."""
        assert isinstance(self.weighting, Prewhitening)
        return self.weighting.cancellation_error() * variance

    def transform(self, values: Cells) -> HalfSpectrum:
        """The Fourier transform of the tapered residuals. Unobserved cells are never read."""
        return self.weighting.transform(self._residuals(values))

    def adjoint(self, spectrum: HalfSpectrum) -> Cells:
        """The transpose of `transform`, as a map from the full spectrum."""
        values = self.weighting.adjoint(spectrum)
        return remove_trend(values, self.grid.mask, self.estimators, self.basis)

    def periodogram(self, values: Cells) -> HalfSpectrum:
        """I, of the residuals."""
        return self.scale * power(self.transform(values))

    def expected_periodogram(self, kernel: Kernel) -> HalfSpectrum:
        """Ī, of the residuals: the expectation of `periodogram` under this kernel."""
        return self.expected_and_rounding(kernel)[0]

    def expected_and_rounding(self, kernel: Kernel) -> tuple[HalfSpectrum, Array]:
        """Ī, and the level below which it is lost in rounding."""
        expected, rounding = self._expected(lag_blocks(kernel, self.grid.shape, self.grid.spacing))
        return expected if self.from_errors is None else expected + self.from_errors, rounding

    def expected_from(self, table: Array) -> tuple[HalfSpectrum, Array]:
        """The same from a lag table, in which Ī is linear, and so without `from_errors`."""
        return self._expected(split_blocks(table))

    def lost_to_trend(self, covariance: Circulant, other: "Window") -> HalfSpectrum:
        """Half of the power that detrending removes at each frequency, before scaling.

        Detrending lowers the covariance Σ by RQᵀ plus its transpose, with R = (1 - QBᵀ/2) Σ B. This
        is the diagonal of F RQᵀ Fᴴ, for the block of Σ between this variable and `other`'s.
        """

        def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            transform, padded_transform = column
            product = covariance.times_transformed(padded_transform)
            return total + self._lost(product, transform), None

        columns = (other.basis_transforms, other.padded_estimators)
        return jax.lax.scan(add_column, jnp.zeros_like(columns[0][0]), columns)[0]

    def _lost(self, product: Cells, transform: HalfSpectrum) -> HalfSpectrum:
        """One column's term in `lost_to_trend`, from Σ b and F q."""
        remainder = (product + self._residuals(product)) / 2
        return self.weighting.transform(remainder) * transform.conj()

    def _expected(self, blocks: list[Array]) -> tuple[HalfSpectrum, Array]:
        expected, rounding = self.weighting.expected(blocks)
        if len(self.basis):
            lost = self.lost_to_trend(Circulant.holding(join_blocks(blocks)), self)
            expected -= 2 * self.scale * lost.real
        return expected, rounding

    def _residuals(self, values: Cells) -> Cells:
        return remove_trend(values, self.grid.mask, self.basis, self.estimators)


def make_window(
    grid: Grid,
    taper: Taper = None,
    trend: Trend = None,
    basis: Columns | None = None,
    filters: Filters | None = None,
) -> Window:
    """The window for a grid, a taper, a trend or the basis made from it, and any filters."""
    basis = trend_basis(grid, trend) if basis is None else basis
    arrays = FilterArrays.of(filters, grid) if filters else None
    return build_window(grid, taper_weights(grid, taper), basis, arrays)


@stage()
def build_window(
    grid: Grid, weights: Cells, basis: Columns, filters: FilterArrays | None
) -> Window:
    """The compiled stage of `make_window`."""
    weights, basis = jnp.asarray(weights), jnp.asarray(basis)
    weighting: Weighting | Prewhitening
    if filters is None:
        weighting, estimators = Weighting.of(grid, weights), basis
    else:
        weighting = Prewhitening.of(grid, weights, filters)
        estimators = weighting.trend_estimators(basis, filters.precisions) if len(basis) else basis
    transforms = jax.lax.map(weighting.transform, basis)
    # The first part is always the raw field.
    removed = power(transforms if filters is None else transforms[:, :1]).sum(0)
    return Window(
        grid=grid,
        weighting=weighting,
        basis=basis,
        estimators=estimators,
        basis_transforms=transforms,
        padded_estimators=jax.lax.map(lambda b: rfftn(b, full_size(grid.shape)), estimators),
        surviving=removed < (1 - _WIPED_OUT) * jnp.sum(weights**2),
    )
