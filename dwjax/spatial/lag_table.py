"""Functions of lag, tabulated on a lattice. Only this module knows the layout.

A stationary covariance has c(-u) = c(u), so half of the lags are enough. For a grid of shape
(n₀, n₁, ...), a lag table has shape (n₀, 2n₁, ...): lags 0 to n₀ - 1 along the first axis, and
-n to n - 1 along each other. Cut at lag zero along those other axes, it falls into blocks of the
grid's shape.

With several variables, C(-u) is the transpose of C(u). Their cross table has two axes in front, and
holds a lag table for each entry.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Annotated, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, SameArray, Shape, Spacing
from dwjax.data.observations import Observations
from dwjax.kernels.base import Combination, Kernel
from dwjax.kernels.spectral import SpectralKernel
from dwjax.kernels.variables import matrix_size
from dwjax.spatial.fourier import half_cycles, irfftn, mesh, negated

LagTable: TypeAlias = Annotated[AnyArray, "*lags"]
CrossTable: TypeAlias = Annotated[AnyArray, "variable variable *lags"]

_SPECTRAL_PERIODS = 4  # grid lengths after which a covariance from a density wraps around


def lag_table(kernel: Kernel, shape: Shape, spacing: Spacing) -> Array:
    """The kernel's covariance at the lags of a grid. For several variables it is a cross table."""
    return _lag_table(shape, kernel, spacing)


def as_cross_table(table: SameArray, ndim: int) -> SameArray:
    """A result of `lag_table` with the two axes in front, even for one variable."""
    return table[None, None] if table.ndim == ndim else table


def cross_table(kernel: Kernel, shape: Shape, spacing: Spacing) -> np.ndarray:
    """`lag_table` as a cross table, on the host."""
    return as_cross_table(np.asarray(lag_table(kernel, shape, spacing)), len(shape))


def at_lag_zero(table: SameArray) -> SameArray:
    """The covariance matrix of the variables at one cell, from their cross table."""
    return table[(..., 0, *(size // 2 for size in table.shape[3:]))]


def with_mean_error(table: np.ndarray, data: Observations) -> np.ndarray:
    """One variable's lag table, with the mean variance of any known errors added as a nugget."""
    if (errors := data.observed_errors) is None:
        return table
    table = np.array(table)
    at_lag_zero(table[None, None])[...] += np.mean(errors**2)
    return table


def correlations(table: SameArray) -> SameArray:
    """The cross table of the variables once each has variance 1."""
    sds = at_lag_zero(table).diagonal() ** 0.5
    return table / (sds[:, None] * sds[None]).reshape(table.shape[:2] + (1,) * (table.ndim - 2))


def lag_blocks(kernel: Kernel, shape: Shape, spacing: Spacing) -> list[Array]:
    """The blocks of `lag_table`, which for an even kernel are never stored side by side."""
    if kernel.is_even():
        return tabulate_even(kernel.covariance, shape, spacing)
    return split_blocks(lag_table(kernel, shape, spacing))


@stage(static=1)
def _lag_table(shape: Shape, kernel: Kernel, spacing: Spacing) -> Array:
    table = _tabulate(kernel, shape, spacing)
    return table if table.ndim == len(shape) else jnp.moveaxis(table, (-2, -1), (0, 1))


def _tabulate(kernel: Kernel, shape: Shape, spacing: Spacing) -> Array:
    """The lag table, with the matrices of several variables still along its last two axes."""
    if kernel.is_even():
        return join_blocks(lag_blocks(kernel, shape, spacing))
    if isinstance(kernel, Combination):
        return kernel.merge([_tabulate(part, shape, spacing) for part in kernel.parts])
    if isinstance(kernel, SpectralKernel):
        period = tuple(_SPECTRAL_PERIODS * size for size in shape)
        volume = math.prod(2 * math.pi / step for step in spacing)
        density = aliased(kernel.spectral_density, period, spacing)
        return from_periodic(volume * irfftn(density, period), shape)
    return _evaluate(kernel.covariance, table_lags(shape), spacing)


def table_lags(shape: Shape) -> list[np.ndarray]:
    """The lags, in cells, along each axis of a grid's lag table."""
    return [np.arange(shape[0]), *(np.arange(-size, size) for size in shape[1:])]


def grid_shape(table: LagTable) -> Shape:
    """The shape of the grid that has this table."""
    return (len(table), *(size // 2 for size in table.shape[1:]))


def lag_zero(table: LagTable) -> Shape:
    """The index of lag zero, where a covariance has its variance."""
    return (0, *grid_shape(table)[1:])


def along_axis(table: LagTable, axis: int) -> np.ndarray:
    """The entries from lag zero outwards along one axis."""
    origin = lag_zero(table)
    index: list[int | slice] = [*origin[:axis], slice(origin[axis], None), *origin[axis + 1 :]]
    return np.asarray(table)[tuple(index)]


def restricted(table: LagTable, shape: Shape) -> LagTable:
    """The table of a smaller grid."""
    middles = zip(lag_zero(table)[1:], shape[1:], strict=True)
    return table[(slice(shape[0]), *(slice(zero - n, zero + n) for zero, n in middles))]


def with_earlier_rows(table: Array, count: int, transposed: Array) -> Array:
    """Extend entry (i, j)'s table back to lag `-count` along axis 0, using that of entry (j, i)."""
    mirrored = negated(transposed[1 : count + 1][::-1], range(1, table.ndim))
    return jnp.concatenate([mirrored, table])


def all_lags(table: np.ndarray) -> np.ndarray:
    """Lags 1 - n to n - 1 along every axis."""
    ahead = table[(slice(None), *[slice(1, None)] * (table.ndim - 1))]
    return np.concatenate([np.flip(ahead[1:]), ahead])


def two_sided(table: np.ndarray) -> np.ndarray:
    """A cross table with lags 1 - n to n - 1 along every axis."""
    ahead = table[(slice(None),) * 3 + (slice(1, None),) * (table.ndim - 3)]
    behind = np.flip(ahead[:, :, 1:].swapaxes(0, 1), tuple(range(2, table.ndim)))
    return np.concatenate([behind, ahead], axis=2)


def cell_numbers(shape: Shape, num_variables: int = 1) -> np.ndarray:
    """A number for each cell of each variable, flat. The difference of two locates their lag."""
    table_shape = (num_variables, *map(len, table_lags(shape)))
    cells = np.indices((num_variables, *shape)).reshape(len(table_shape), -1)
    return np.asarray(np.ravel_multi_index(tuple(cells), table_shape), np.int32)


def between(table: CrossTable, first: AnyArray, second: AnyArray) -> Array:
    """The covariances of the values with these `cell_numbers`, which broadcast."""
    count, lags = len(table), table.shape[2:]
    origin: int | Array = int(np.ravel_multi_index((0, *(n // 2 for n in lags[1:])), lags))
    size = math.prod(lags)
    if count > 1:
        (i, first), (j, second) = jnp.divmod(first, size), jnp.divmod(second, size)
        origin += size * jnp.where(first >= second, i * count + j, j * count + i)
    return jnp.ravel(table).at[origin + jnp.abs(first - second)].get(mode="clip")


def from_periodic(periodic: Array, shape: Shape) -> Array:
    """The lag table of a periodic function that is stored with lag zero first."""
    for axis, lags in enumerate(table_lags(shape)):
        periodic = jnp.take(periodic, lags % periodic.shape[axis], axis=axis, mode="clip")
    return periodic


def half_periodic(table: LagTable, period: Shape) -> Array:
    """The table wrapped onto one period, lag zero first, with lags that coincide added up.

    This and its mirror image together count every lag once.
    """
    wrapped = halve_first_row(table)
    for axis, (zero, cells) in enumerate(zip(lag_zero(table), period, strict=True)):
        before = -zero % cells
        after = -(before + table.shape[axis]) % cells
        padding = [(before, after) if other == axis else (0, 0) for other in range(table.ndim)]
        padded = jnp.pad(wrapped, padding)
        wrapped = reduce(jnp.add, jnp.split(padded, padded.shape[axis] // cells, axis))
    return wrapped


def halve_first_row(table: LagTable) -> Array:
    """Halve the first row. It holds both u and -u, so its mirror image would count them twice."""
    halves = jnp.where(jnp.arange(len(table)) == 0, 0.5, 1.0)
    return halves.reshape((-1,) + (1,) * (table.ndim - 1)) * table


def tabulate_even(
    function: Callable[[Array], Array], shape: Shape, spacing: Spacing
) -> list[Array]:
    """The blocks of the lag table of a function that is even in each axis: mirror images of one."""
    orthant = [np.arange(shape[0]), *(np.arange(size + 1) for size in shape[1:])]
    blocks = [_evaluate(function, orthant, spacing)]
    for axis, size in list(enumerate(shape))[1:]:
        halves = [[jax.lax.slice_in_dim(b, i, size + i, axis=axis) for i in (1, 0)] for b in blocks]
        blocks = [half for far, near in halves for half in (jnp.flip(far, axis), near)]
    return blocks


def split_blocks(table: Array) -> list[Array]:
    """The blocks of a lag table."""
    blocks = [table]
    for axis in range(1, table.ndim):
        blocks = [half for block in blocks for half in jnp.split(block, 2, axis)]
    return blocks


def join_blocks(blocks: list[Array]) -> Array:
    """The inverse of `split_blocks`."""
    for axis in range(len(blocks).bit_length() - 1, 0, -1):
        blocks = [
            jnp.concatenate(pair, axis) for pair in zip(blocks[::2], blocks[1::2], strict=True)
        ]
    return blocks[0]


def _evaluate(
    function: Callable[[Array], Array],
    cells: Sequence[AnyArray],
    spacing: Spacing,
) -> Array:
    lags = mesh([jnp.asarray(lag, float) * step for lag, step in zip(cells, spacing, strict=True)])
    values = function(lags)
    matrix_size(jnp.shape(values), lags.shape)
    return values


# From a spectral density on the whole space to that of the field sampled on a lattice.

Density = Callable[[Array], Array]

_ALIASES_PER_AXIS = {1: 256, 2: 16, 3: 4}  # summed one by one, by the number of axes
_SMOOTH_NODES = 8  # along each axis, at which the farther aliases are evaluated
_TAIL_LOG_REACH = 30.0  # the tail's integral ends at e to this power times its inner radius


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
