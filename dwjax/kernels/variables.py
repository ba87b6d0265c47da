"""How many variables a kernel is for, and the checks that it suits the data."""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import numpy as np

from dwjax._runtime.types import Shape
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid, JointGrid, require_grid
from dwjax.data.observations import Observations
from dwjax.kernels.base import Combination, Kernel, Sum, has_part, parts_of, refuse_batch
from dwjax.kernels.batches import batch_axes, shape_at
from dwjax.kernels.isotropic import Nugget
from dwjax.kernels.parameters import all_parameters
from dwjax.kernels.spectral import SpectralKernel

GridLike = Grid | Field | Fields | Sequence[Grid] | Mapping[str, Grid]

_SOME_LAGS = 5  # more than there can be variables, so that the two axes cannot be confused


def num_variables(kernel: Kernel, ndim: int) -> int:
    """How many variables the kernel is for.

    This is read from the shape of its covariance, so that a user's own kernel need not declare it.
    """
    for part in parts_of(kernel):
        part.check_axes(ndim)
    for parameter in batch_axes(kernel, ndim):
        refuse_batch(kernel, parameter)
    return _count(kernel, ndim)


def require_variables(kernel: Kernel, count: int, ndim: int) -> None:
    """Raise unless the kernel is for this many variables."""
    described = num_variables(kernel, ndim)
    if described == count:
        return
    free = f", sigmas={(None,) * count}" * (count != 2)
    remedy = f"Give it {free[2:] or 'two sigmas'}."
    if described == 1:
        remedy = f"Wrap it, as in Coregional(Matern(){free}), or use MultivariateMatern."
    elif count == 1:
        remedy = "Put the variables together with dwjax.Fields."
    raise ValueError(
        f"{kernel!r} is for {described} variable(s), and the data have {count}. {remedy}"
    )


def for_variables(kernel: Kernel, count: int, ndim: int) -> Kernel:
    """Check the kernel against the data, and give each variable its own free `Nugget()`."""
    require_variables(kernel, count, ndim)
    return kernel if count == 1 else _with_own_nuggets(kernel, count, ndim)


def lattice_of(grid: GridLike) -> Grid:
    """The grid of these data, or one grid made from those of several variables."""
    if isinstance(grid, Field | Fields):
        grid = grid.grid
    elif isinstance(grid, Mapping | list | tuple):
        grids = list(grid.values() if isinstance(grid, Mapping) else grid)
        grid = JointGrid(grids) if all(isinstance(each, Grid) for each in grids) else grid
    return require_grid(grid)


def grid_for(kernel: Kernel, grid: GridLike) -> Grid:
    """A grid with a mask for each of the kernel's variables. They all share a single grid's."""
    grid = lattice_of(grid)
    if not isinstance(grid, JointGrid) and (count := num_variables(kernel, grid.ndim)) > 1:
        return JointGrid([grid] * count)
    require_variables(kernel, len(grid.mask) if isinstance(grid, JointGrid) else 1, grid.ndim)
    return grid


def errors_of(grid: object) -> np.ndarray | None:
    """The known errors of data that were given for their places. A bare grid has none."""
    return grid.errors if isinstance(grid, Observations) else None


def matrix_size(shape: Shape, lags: Shape) -> int:
    """p, if lags of this shape gave p × p matrices, or 1 if they gave numbers."""
    size = shape[-1] if len(shape) > len(lags) else 1
    if shape != lags[:-1] + (size, size) * (size > 1):
        raise ValueError(
            f"A covariance must give one value per lag, or one square matrix: for lags of shape "
            f"{lags} it gave shape {shape}. The last axis of the lags holds their components."
        )
    return size


def _with_own_nuggets(kernel: Kernel, count: int, ndim: int) -> Kernel:
    def is_part(node: object) -> bool:
        return node is not kernel and isinstance(node, Kernel)

    def widened(node: object) -> object:
        if isinstance(kernel, Sum) and isinstance(node, Nugget) and node.variance is None:
            return Nugget((None,) * count)
        is_joint = isinstance(node, Kernel) and num_variables(node, ndim) > 1
        return _with_own_nuggets(cast(Kernel, node), count, ndim) if is_joint else node

    return jax.tree.map(widened, kernel, is_leaf=is_part)


def _count(kernel: Kernel, ndim: int) -> int:
    if isinstance(kernel, SpectralKernel):
        return 1
    if isinstance(kernel, Combination) and has_part(kernel, SpectralKernel):
        if any(_count(part, ndim) > 1 for part in kernel.parts):
            raise ValueError("A SpectralKernel cannot be part of a kernel for several variables.")
        return 1
    lags = (_SOME_LAGS, ndim)
    count = matrix_size(shape_at(kernel, lags), lags)
    if count > 1 and any(max(p.variables, default=0) >= count for p in all_parameters(kernel)):
        raise ValueError(f"{type(kernel).__name__} has {count} variables, counted from 0.")
    return count
