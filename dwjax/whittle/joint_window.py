"""Several variables, each through a window of its own, and the second moments between them."""

from dataclasses import replace
from operator import itemgetter
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Cells, Columns, PyTree, Scalar
from dwjax.data.grid import Grid, JointGrid
from dwjax.data.trend import Trend, for_each_variable, trend_basis
from dwjax.kernels.base import Kernel
from dwjax.spatial import hermitian
from dwjax.spatial.circulant import Circulant, cross_spectra, full_size
from dwjax.spatial.fourier import HalfSpectrum
from dwjax.spatial.lag_table import lag_table
from dwjax.whittle.algebra import Matrices, Numbers
from dwjax.whittle.prewhitening import FilterArrays, Prewhitening
from dwjax.whittle.stencils import Filters
from dwjax.whittle.taper import Taper, taper_weights
from dwjax.whittle.weighting import Weighting
from dwjax.whittle.window import Window, build_window, make_window


class JointWindow(eqx.Module):
    """A `Window` whose values and transforms have a first axis over the variables.

    I = J Jᴴ and Ī are packed matrices. Entry (i, j) of Ī weighs each lag by the overlap of the
    weights of variables i and j, which is not even, so it is complex whatever the kernel.

    Attributes:
        grid: The lattice and the masks.
        windows: Each variable's own, stacked.
        pairs: The weighting of each entry, stacked row by row.
        error_variances: As in `Window`, stacked.
        from_errors: What they add to Ī, which is diagonal.
    """

    grid: JointGrid
    windows: Window
    pairs: Weighting | Prewhitening
    error_variances: Array | None = None
    from_errors: Array | None = None
    algebra: ClassVar[type[Numbers]] = Matrices

    @property
    def scale(self) -> Array:
        """Each variable's `Window.scale`, as a row."""
        weighting = self.windows.weighting
        scales = getattr(weighting, "weightings", weighting).scale
        return scales.reshape(1, *scales.shape, *(1,) * self.grid.ndim)

    @property
    def surviving(self) -> Array:
        """False at frequencies that detrending removes from any of the variables."""
        return self.windows.surviving.all(axis=0)[None, None]

    @property
    def is_prewhitened(self) -> bool:
        return self.windows.is_prewhitened

    @property
    def working_bytes(self) -> int:
        spectra = self.scale.size + 3 * self._count * self._has_trend
        return 8 * 2**self.grid.ndim * spectra * self.grid.mask.size

    def with_errors(self, errors: Cells) -> "JointWindow":
        def of_one(operands: tuple[Window, Array]) -> tuple[Array | None, Array | None]:
            window = Window.with_errors(*operands)
            return window.error_variances, window.from_errors

        variances, added = jax.lax.map(of_one, (self.windows, errors))
        identity = np.eye(self._count).reshape(self._count, -1, *added[0].ndim * (1,))
        return replace(self, error_variances=variances, from_errors=added[None] * identity)

    def cancellation_error(self, variances: Scalar) -> Array:
        errors = jax.lax.map(
            lambda operands: Window.cancellation_error(*operands), (self.windows, variances)
        )
        return errors[None] * np.eye(self._count).reshape(self._count, -1, *errors[0].ndim * (1,))

    def transform(self, values: Cells) -> HalfSpectrum:
        return jax.lax.map(lambda operands: Window.transform(*operands), (self.windows, values))

    def adjoint(self, spectra: HalfSpectrum) -> Cells:
        return jax.lax.map(lambda operands: Window.adjoint(*operands), (self.windows, spectra))

    def periodogram(self, values: Cells) -> HalfSpectrum:
        scaled = jnp.sqrt(self.scale[0]) * self.transform(values)
        return hermitian.packed(scaled[:, None] * scaled[None].conj())

    def expected_periodogram(self, kernel: Kernel) -> HalfSpectrum:
        return self.expected_and_rounding(kernel)[0]

    def expected_and_rounding(self, kernel: Kernel) -> tuple[HalfSpectrum, Array]:
        table = lag_table(kernel, self.grid.shape, self.grid.spacing)
        expected, rounding = self._expected(table, skip=False)
        return expected if self.from_errors is None else expected + self.from_errors, rounding

    def expected_from(self, table: Array) -> tuple[HalfSpectrum, Array]:
        """Ī from a cross table. Do not differentiate this: it skips entries that are all zero.

        Most entries of a table's derivative in one parameter are zero, so that saves much work.
        """
        return self._expected(table, skip=True)

    @property
    def _count(self) -> int:
        return len(self.grid.mask)

    @property
    def _has_trend(self) -> bool:
        return bool(self.windows.basis.shape[1])

    def _expected(self, table: Array, *, skip: bool) -> tuple[HalfSpectrum, Array]:
        size, count = full_size(self.grid.shape), self._count
        eigenvalues = cross_spectra(table, size) if self._has_trend else None

        def entry(i: Array, j: Array, pair: PyTree) -> tuple[HalfSpectrum, Array]:
            half, rounding = pair.one_sided_entry(table[i, j], table[j, i])
            if eigenvalues is not None:
                ours, theirs = (jax.tree.map(itemgetter(k), self.windows) for k in (i, j))
                block = Circulant(eigenvalues[i, j], size, self.grid.shape)
                half -= pair.scale * ours.lost_to_trend(block, theirs)
            return half, rounding.reshape(self.scale.shape[2:])

        def blank(*_: PyTree) -> tuple[HalfSpectrum, Array]:
            shape = self.windows.basis_transforms.shape[2:]
            return jnp.zeros(shape, complex), jnp.zeros(self.scale.shape[2:])

        def unless_zero(i: Array, j: Array, pair: PyTree) -> tuple[HalfSpectrum, Array]:
            matters = jnp.any((table[i, j] != 0) | (table[j, i] != 0))
            return jax.lax.cond(matters, entry, blank, i, j, pair)

        entries = (*np.divmod(np.arange(count**2), count), self.pairs)
        stacked = jax.lax.map(lambda operands: (unless_zero if skip else entry)(*operands), entries)
        halves, rounding = (x.reshape(count, count, *x.shape[1:]) for x in stacked)
        expected = hermitian.packed(halves + hermitian.adjoint(halves))
        return expected, hermitian.diagonal(rounding)[None]


def window_for(
    grid: Grid,
    taper: Taper = None,
    trend: Trend = None,
    basis: Columns | None = None,
    filters: Filters | None = None,
    errors: Cells | None = None,
) -> Window | JointWindow:
    """`make_window`, for any number of variables, and with the sds of any known errors.

    A `basis` is used only for one variable.
    """
    if errors is not None:
        return _with_errors(window_for(grid, taper, trend, basis, filters), errors)
    if not isinstance(grid, JointGrid):
        return make_window(grid, taper, trend, basis, filters)
    bases = list(map(trend_basis, grid.each, for_each_variable(trend, len(grid.mask))))
    xp, most = np if is_concrete(bases) else jnp, max(map(len, bases))
    padded = [
        xp.concatenate([columns, np.zeros((most - len(columns), *grid.shape))]) for columns in bases
    ]
    arrays = FilterArrays.of(filters, grid) if filters else None
    return _build(grid, taper_weights(grid, taper), xp.stack(padded), arrays)


@stage()
def _with_errors(window: Window | JointWindow, errors: Cells) -> Window | JointWindow:
    return window.with_errors(jnp.broadcast_to(errors, window.grid.mask.shape))


@stage()
def _build(
    grid: JointGrid, weights: Cells, bases: AnyArray, filters: FilterArrays | None
) -> JointWindow:
    def window_of_one(operands: PyTree) -> Window:
        mask, *others = operands
        return build_window(Grid(grid.shape, grid.spacing, mask), *others)

    def pair(indices: Array) -> Weighting | Prewhitening:
        ours, theirs = (jax.tree.map(itemgetter(k), windows.weighting) for k in indices)
        return ours.paired_with(theirs)

    windows = jax.lax.map(window_of_one, (grid.mask, weights, bases, filters))
    count = len(grid.mask)
    return JointWindow(
        grid, windows, jax.lax.map(pair, np.indices((count, count)).reshape(2, -1).T)
    )
