"""Functions of lag, tabulated on a lattice.

A stationary covariance has c(-u) = c(u), so half of the lags are enough. For a grid of shape
(n₀, n₁, ...), a lag table has shape (n₀, 2n₁, ...): lags 0 to n₀ - 1 along the first axis, and
-n to n - 1 along each other. Cut at lag zero along those other axes, it falls into blocks of the
grid's shape. Spectra are kept on the half of the frequencies that `rfftn` gives.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def table_lags(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The lags, in cells, along each axis of a lag table."""
    return [np.arange(shape[0]), *(np.arange(-size, size) for size in shape[1:])]


def tabulate(
    function: Callable[[Array], Array], shape: tuple[int, ...], spacing: tuple[float, ...]
) -> Array:
    """The lag table of a function."""
    return _evaluate(function, table_lags(shape), spacing)


def tabulate_even(
    function: Callable[[Array], Array],
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    rows: Array | None = None,
) -> list[Array]:
    """The blocks of the lag table of a function that is even in each axis: mirror images of one.

    With `rows`, only those lags along the first axis.
    """
    first = np.arange(shape[0]) if rows is None else rows
    orthant = [first, *(np.arange(size + 1) for size in shape[1:])]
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
    for axis in range(blocks[0].ndim - 1, 0, -1):
        blocks = [
            jnp.concatenate(pair, axis) for pair in zip(blocks[::2], blocks[1::2], strict=True)
        ]
    return blocks[0]


def _evaluate(
    function: Callable[[Array], Array],
    cells: Sequence[Array | np.ndarray],
    spacing: tuple[float, ...],
) -> Array:
    lags = mesh([jnp.asarray(lag, float) * step for lag, step in zip(cells, spacing, strict=True)])
    values = function(lags)
    if jnp.shape(values) != lags.shape[:-1]:
        raise ValueError(
            f"A covariance must give one value per lag: for lags of shape {lags.shape} it gave "
            f"shape {jnp.shape(values)}. The last axis of the lags holds their components."
        )
    return values


def mesh(axes: list[Array]) -> Array:
    """All combinations of per-axis coordinates, with the components along the last axis."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def at_lags(periodic: Array, shape: tuple[int, ...]) -> Array:
    """The lag table of a periodic function that is stored with lag zero first."""
    for axis, lags in enumerate(table_lags(shape)):
        periodic = jnp.take(periodic, lags % periodic.shape[axis], axis=axis, mode="clip")
    return periodic


def at_lag_zero(table: Array) -> Array:
    """The entry of a lag table at lag zero: for a covariance, the variance."""
    return table[(0, *(size // 2 for size in table.shape[1:]))]


def halve_first_row(table: Array) -> Array:
    """Halve the lags that are their own half space's mirror image, so that none counts twice."""
    halves = np.where(np.arange(len(table)) == 0, 0.5, 1.0)
    return table * halves.reshape((-1,) + (1,) * (table.ndim - 1))


def lag_transform(table: Array, shape: tuple[int, ...]) -> Array:
    """Σ_u t(u) exp(-iω·u) over all lags, on the half spectrum of a grid of this shape.

    The table's first row must be halved already. Lags a whole grid apart have the same phase, so
    they are added first, and one real FFT of the grid's size does the rest.
    """
    for axis, size in enumerate(shape):
        blocks = jnp.split(table, table.shape[axis] // size, axis)
        table = sum(blocks[1:], blocks[0])
    return 2 * rfftn(table).real


def rfftn(values: Array, shape: tuple[int, ...] | None = None) -> Array:
    """`jnp.fft.rfftn` over all axes, however many: XLA transforms at most three at once."""
    shape = shape or values.shape
    spectrum = jnp.fft.rfftn(values, shape[-3:], range(len(shape))[-3:])
    for axis in range(len(shape) - 3):
        spectrum = jnp.fft.fft(spectrum, shape[axis], axis)
    return spectrum


def irfftn(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `rfftn`."""
    for axis in range(len(shape) - 3):
        spectrum = jnp.fft.ifft(spectrum, axis=axis)
    return jnp.fft.irfftn(spectrum, shape[-3:], range(len(shape))[-3:])


def fftn(values: Array) -> Array:
    """`jnp.fft.fftn` over all axes, however many."""
    for axis in range(values.ndim - 3):
        values = jnp.fft.fft(values, axis=axis)
    return jnp.fft.fftn(values, axes=range(values.ndim)[-3:])


def crop(values: Array, shape: tuple[int, ...]) -> Array:
    """The leading corner of an array's last axes."""
    return values[(..., *(slice(size) for size in shape))]


def half_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a grid's half spectrum."""
    return (*shape[:-1], shape[-1] // 2 + 1)
