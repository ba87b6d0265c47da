"""The lattice on which a field is observed."""

import math
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_count
from dwjax._runtime.types import Shape, Spacing

NUM_VARIABLES = range(2, 5)
_SAME_SPACING = 1e-4  # a relative tolerance, since coordinates are often stored as float32


class Grid(eqx.Module):
    """A regular lattice with any number of axes, of which some cells are observed.

    Args:
        shape: Cells along each axis.
        spacing: The distance between neighbouring cells: one number, or one per axis.
        mask: True where a cell is observed. All cells are by default.
    """

    shape: Shape = eqx.field(static=True)
    spacing: Spacing
    mask: np.ndarray  # or a JAX array, under a transformation

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        mask: ArrayLike | None = None,
    ) -> None:
        sizes = np.atleast_1d(shape).tolist()
        if not sizes:
            raise ValueError("A grid needs at least one axis, and this shape has none.")
        self.shape = tuple(require_count("Each size in a grid's shape", size) for size in sizes)
        self.spacing = _as_spacing(spacing, len(sizes))
        self.mask = as_mask(mask, self.shape)
        if is_concrete(self.mask) and not self.mask.any():
            raise ValueError(
                "There are no observed cells. A mask is True where a cell is observed, and NaN "
                "marks a missing value: check that neither is the wrong way round."
            )

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return math.prod(self.shape)

    @property
    def num_observed(self) -> int:
        """The number of observed values."""
        return int(np.count_nonzero(self.mask))

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis, in the units of the spacing."""
        return tuple(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    @property
    def each(self) -> tuple["Grid", ...]:
        """The grid of each variable."""
        return (self,)

    def with_mask(self, mask: np.ndarray) -> "Grid":
        """The same lattice with another mask, which may be flat. Nothing is checked."""
        return eqx.tree_at(lambda grid: grid.mask, self, mask.reshape(self.mask.shape))

    def __repr__(self) -> str:
        if not is_concrete(self):
            return f"Grid({self.shape})"
        shape = " × ".join(map(str, self.shape))
        spacing = " × ".join(f"{step:.4g}" for step in self.spacing)
        counts = " and ".join(f"{grid.num_observed:,}" for grid in self.each)
        return f"Grid({shape}, spacing {spacing}, {counts} of {self.size:,} observed)"


class JointGrid(Grid):
    """One lattice under several variables. Like their values, `mask` has a first axis over them."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        if len(grids) not in NUM_VARIABLES:
            raise ValueError(f"There must be two to four variables, and there are {len(grids)}.")
        first = require_grid(grids[0])
        for index, grid in enumerate(map(require_grid, grids)):
            require_same_lattice(grid, first, f"Grid {index}", "grid 0")
        if first.ndim > 3:
            raise ValueError(f"Several variables take one to three axes, not {first.ndim}.")
        masks = [grid.mask for grid in grids]
        self.shape, self.spacing = first.shape, first.spacing
        self.mask = as_mask(
            (np if is_concrete(masks) else jnp).stack(masks), (len(grids), *first.shape)
        )

    @property
    def each(self) -> tuple[Grid, ...]:
        return tuple(Grid(self.shape, self.spacing, mask) for mask in self.mask)


def require_same_lattice(grid: Grid, other: Grid, name: str, other_name: str) -> None:
    """Raise unless two grids differ in their masks alone."""
    for what, ours, theirs in [
        ("shape", grid.shape, other.shape),
        ("spacing", grid.spacing, other.spacing),
    ]:
        tolerance = _SAME_SPACING * (what == "spacing")
        if len(ours) != len(theirs) or (
            is_concrete((ours, theirs)) and not np.allclose(ours, theirs, tolerance, 0)
        ):
            raise ValueError(
                f"{name} has {what} {ours} and {other_name} has {theirs}. All the variables must "
                "be on one grid: resample them, or give them the same spacing."
            )


def require_grid(grid: object) -> Grid:
    """Return the argument, or raise if it is not a `Grid`."""
    if not isinstance(grid, Grid):
        raise TypeError(
            f"Expected a grid, as in dwjax.Grid((64, 64)) or field.grid, not {type(grid).__name__}."
        )
    return grid


def as_mask(mask: Any, shape: Shape, name: str = "mask") -> np.ndarray:
    """A read-only boolean array of this shape; `None` is True everywhere."""
    if mask is None:
        return np.broadcast_to(True, shape)
    if np.shape(mask) != shape:
        hint = " It may need transposing." if np.shape(mask) == shape[::-1] else ""
        raise ValueError(
            f"The {name} has shape {np.shape(mask)} and the grid has shape {shape}: give one "
            f"value for each cell.{hint}"
        )
    if not is_concrete(mask):
        return cast(np.ndarray, jnp.asarray(mask, bool))
    array = np.asarray(mask)
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"The {name} must hold only True and False, or 1 and 0. Weights belong in `taper`."
        )
    array = array.astype(bool)
    array.flags.writeable = False
    return array


def _as_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    if not is_concrete(spacing):
        return tuple(spacing) if np.iterable(spacing) else (spacing,) * ndim
    steps = np.asarray(spacing, dtype=float)
    if steps.shape not in ((), (ndim,)):
        raise ValueError(f"spacing must be one number or {ndim}, one per axis, not {spacing!r}.")
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"spacing must be positive and finite, not {spacing!r}.")
    return tuple(np.broadcast_to(steps, ndim).tolist())
