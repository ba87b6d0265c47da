"""Periodograms of filtered fields, and their exact expectations.

The edge of a gap leaks power from the strong low frequencies into the weak high ones. A field that
has been filtered to be nearly white has no strong frequencies to leak. So the field is filtered
first, and then masked to the cells where the filter's whole stencil was observed.
"""

import operator
import sys
from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.types import AnyArray, Cells, Columns, PyTree
from dwjax.data.grid import Grid
from dwjax.spatial.fourier import HalfSpectrum, rfftn
from dwjax.spatial.lag_table import join_blocks, split_blocks, with_earlier_rows
from dwjax.whittle.stencils import Filters, Offsets, footprint, shifted
from dwjax.whittle.weighting import Weighting


class FilterArrays(NamedTuple):
    """Filters as a window needs them, with a first axis over the parts.

    Attributes:
        coefficients: a, over the grid's whole `footprint`.
        supports: Where each filtered field exists.
        precisions: Each part's weight over its variance, which weights it in fitting the trend.
    """

    coefficients: AnyArray
    supports: AnyArray
    precisions: AnyArray

    @classmethod
    def of(cls, filters: Filters, grid: Grid) -> "FilterArrays":
        """The arrays for these filters on this grid. Several variables add an axis in front."""
        supports = filters.supports(grid.mask.reshape(-1, *grid.shape))
        arrays = filters.coefficients, supports, filters.weights[None] / filters.variances
        return cls(*(arrays if grid.mask.ndim > grid.ndim else (array[0] for array in arrays)))


class Prewhitening(eqx.Module):
    """The linear maps x ↦ FFT(g_k (a_k ⋆ x)), with the interface of a `Weighting`.

    Spectra gain a first axis, over the parts k. A filtered field is stationary, with the covariance
    (a ⋆ a) * c, so its Ī is the usual one for its own weights g_k.
    """

    weightings: Weighting  # one for each part, stacked
    coefficients: Array
    partners: Array  # for a cross-periodogram, the other variable's coefficients; otherwise a copy

    @classmethod
    def of(cls, grid: Grid, weights: Array, filters: FilterArrays) -> "Prewhitening":
        """The maps for these filters. Each g_k is `weights`, set to zero outside its support."""
        weightings = jax.lax.map(lambda kept: Weighting.of(grid, weights * kept), filters.supports)
        return cls(weightings, *[jnp.asarray(filters.coefficients)] * 2)

    def paired_with(self, other: "Prewhitening") -> "Prewhitening":
        """The maps for the cross-periodogram of this variable with another, part by part."""
        weightings = self._each(lambda ours, _, theirs: ours.paired_with(theirs), other.weightings)
        return Prewhitening(weightings, self.coefficients, other.coefficients)

    @property
    def scale(self) -> Array:
        """What turns each part's squared transform into a periodogram."""
        return self._per_part(self.weightings.scale)

    def transform(self, values: Cells) -> HalfSpectrum:
        """FFT(g_k (a_k ⋆ x)) for each part."""
        return self._each(lambda weighting, a: weighting.transform(self._filtered(values, a)))

    def adjoint(self, spectra: HalfSpectrum) -> Array:
        """The transpose of `transform`, as a map from the full spectra."""
        return self._each(
            lambda weighting, a, spectrum: self._spread(weighting.adjoint(spectrum), a), spectra
        ).sum(0)

    def expected(self, blocks: list[Array]) -> tuple[HalfSpectrum, Array]:
        """Each part's Ī for a covariance with these blocks, and the size of its rounding error."""
        table = join_blocks(blocks)
        return self._summed(Weighting.expected, table, table)

    def of_errors(self, variances: Array) -> HalfSpectrum:
        """Each part's Ī of independent errors with these variances d.

        The error at cell r enters the transform once for each offset t, with weight a_t g_(r-t).
        So Ī is in proportion to the sum of a_t a_t' cos(ω·(t - t')) Σ_r d_r g_(r-t) g_(r-t').
        """
        offsets, shape = np.array(self._offsets), variances.shape
        lags = tuple(np.moveaxis((offsets[:, None] - offsets) % shape, -1, 0))

        def part(weighting: Weighting, a: Array) -> HalfSpectrum:
            copies = shifted(weighting.weights, tuple(map(tuple, (-offsets).tolist())))
            rows = jnp.stack([(copy * jnp.sqrt(variances)).ravel() for copy in copies])
            table = jnp.zeros(shape).at[lags].add(jnp.outer(a, a) * (rows @ rows.T))
            return weighting.scale * rfftn(table).real

        return self._each(part)

    def one_sided_entry(self, table: Array, transposed: Array) -> tuple[HalfSpectrum, Array]:
        """`Weighting.one_sided` for each part, from the lag table of one cross-covariance C_ij.

        A table holds no negative lags along the first axis, but filtering needs a few. They are
        read from `transposed`, the table of C_ji, since C_ij(-u) = C_ji(u).
        """
        return self._summed(Weighting.one_sided, table, transposed)

    def cancellation_error(self) -> Array:
        """The rough size of the rounding error in each part's Ī, for a field of variance 1.

        Filtering a smooth covariance subtracts nearly equal numbers, which loses digits.
        """

        def part(weighting: Weighting, a: Array) -> Array:
            overlaps = jnp.sqrt(sum(jnp.sum(block**2) for block in weighting.lag_weights))
            return sys.float_info.epsilon * (a @ a) * overlaps

        return self._per_part(self._each(part))

    def trend_estimators(self, basis: Columns, precisions: AnyArray) -> Array:
        """B, for which Bᵀx is the trend's least-squares fit to all the parts at once.

        A fit to the raw field alone is imprecise. The error that it leaves in the coefficient of a
        rough covariate would swamp the filtered fields, whose own variance is small.
        """

        def weighted(column: Array) -> Array:
            def part(weighting: Weighting, a: Array, precision: Array) -> Array:
                return self._spread(precision * weighting.weights * self._filtered(column, a), a)

            return self._each(part, precisions).sum(0)

        products = jax.lax.map(weighted, basis).reshape(len(basis), -1)
        gram = products @ basis.reshape(products.shape).T
        gram += jnp.diag(jnp.diag(gram) == 0)  # columns of zeros pad the basis; keep it invertible
        return (jnp.linalg.inv(gram) @ products).reshape(basis.shape)

    def _summed(
        self, method: Callable[..., tuple[Array, Array]], table: Array, transposed: Array
    ) -> tuple[HalfSpectrum, Array]:
        """Apply a method of `Weighting` to the covariance of each filtered field."""
        lags, pairing = _lags_within(self._offsets)
        rows = max(lag[0] for lag in lags)
        table = with_earlier_rows(table, rows, transposed)

        def part(weighting: Weighting, a: Array, b: Array) -> tuple[HalfSpectrum, Array]:
            filtered = _weighted_sum(table, lags, pairing @ b @ a)[rows:]
            return method(weighting, split_blocks(filtered))

        spectra, rounding = self._each(part, self.partners)
        return spectra, self._per_part(rounding)

    @property
    def _offsets(self) -> Offsets:
        return footprint(self.weightings.weights.shape[1:])

    def _each(self, function: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        """Call `function(weighting, coefficients, *stacked)` for each part, and stack them."""
        parts = (self.weightings, self.coefficients, *stacked)
        return jax.lax.map(lambda part: function(*part), parts)

    def _per_part(self, numbers: Array) -> Array:
        return numbers.reshape(-1, *(1,) * (self.weightings.weights.ndim - 1))

    def _filtered(self, values: Cells, coefficients: Array) -> Array:
        return _weighted_sum(values, self._offsets, coefficients)

    def _spread(self, values: Cells, coefficients: Array) -> Array:
        """The transpose of `_filtered`."""
        reverse = tuple(tuple(-step for step in offset) for offset in self._offsets)
        return _weighted_sum(values, reverse, coefficients)


def _weighted_sum(array: AnyArray, offsets: Offsets, weights: Array) -> Array:
    copies = shifted(jnp.asarray(array), offsets)
    return reduce(operator.add, (weights[index] * copy for index, copy in enumerate(copies)))


@cache
def _lags_within(offsets: Offsets) -> tuple[Offsets, np.ndarray]:
    """The differences of two offsets, and for each a matrix that marks the pairs that have it."""
    differences = np.array(offsets)[:, None] - np.array(offsets)[None]
    lags = np.unique(differences.reshape(-1, differences.shape[-1]), axis=0)
    pairing = np.all(differences[None] == lags[:, None, None], axis=-1)
    return tuple(map(tuple, lags.tolist())), pairing.astype(float)
