"""Where the moving windows lie on a grid, and the coarser grid that their centres form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dwjax._runtime.checks import require_count
from dwjax._runtime.flags import option
from dwjax._runtime.types import Shape
from dwjax.data.field import Field
from dwjax.data.geo.axes import geographic_role
from dwjax.data.geo.crs import Transform
from dwjax.data.geo.dates import is_time
from dwjax.data.geo.labels import Labels, to_xarray
from dwjax.data.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

Cells = int | Sequence[int]

# An angle is measured between the field's axes, in their order and in the units of its spacing. So
# each coordinate records which axis it was, and how much it changes over one unit of distance. A
# direction can then be drawn correctly after the maps have been cut, flipped or transposed.
AXIS_NUMBER, CHANGE_PER_DISTANCE = "dwjax_axis", "dwjax_change_per_distance"


class WindowLayout(NamedTuple):
    """Windows of `size` cells that start every `step` cells, with `shape` of them in all."""

    size: Shape
    step: Shape
    shape: Shape

    @classmethod
    def of(cls, grid: Grid, size: Cells, step: Cells | None) -> "WindowLayout":
        """As many whole windows as fit, starting from the grid's first cell."""
        sizes = _per_axis("size", size, grid.ndim, minimum=2)
        if np.greater(sizes, grid.shape).any():
            raise ValueError(
                f"Windows of {sizes} cells do not fit in a grid of shape {grid.shape}. Give a "
                f"smaller {option('size')}, as one number or one for each axis."
            )
        steps = _per_axis("step", [n // 2 for n in sizes] if step is None else step, grid.ndim)
        return cls(sizes, steps, tuple((np.subtract(grid.shape, sizes) // steps + 1).tolist()))

    def cells(self, index: int) -> tuple[slice, ...]:
        """The cells of one window. Windows are numbered in the order of a flattened map."""
        starts = np.multiply(np.unravel_index(index, self.shape), self.step).tolist()
        return tuple(slice(start, start + n) for start, n in zip(starts, self.size, strict=True))

    def blank_map(self, field: Field) -> "xr.DataArray":
        """Zeros at the windows' centres, in the field's coordinates and CRS, without units."""
        labels = field.labels or Labels.of_a_bare_array(field.num_axes)
        centres, attrs = {}, {}
        for axis, (dim, spacing) in enumerate(zip(labels.dims, field.grid.spacing, strict=True)):
            cells = labels.coords.get(dim, spacing * np.arange(field.shape[axis]))
            attrs[dim] = labels.coord_attrs.get(dim, {}) | {AXIS_NUMBER: axis}
            starts, size = self.step[axis] * np.arange(self.shape[axis]), self.size[axis]
            before, after = starts + (size - 1) // 2, starts + size // 2  # the middle two cells
            centres[dim] = cells[before]
            if cells.dtype.kind in "fiu":
                cells = cells.astype(float)
                if geographic_role(dim, attrs[dim]) == "longitude":
                    cells = np.unwrap(cells, period=360)
                attrs[dim][CHANGE_PER_DISTANCE] = np.diff(cells).mean() / spacing
            if cells.dtype.kind == "f" or is_time(cells):
                centres[dim] = centres[dim] + (cells[after] - cells[before]) / 2
        grid = Grid(self.shape, np.multiply(field.grid.spacing, self.step).tolist())
        coarse = replace(
            labels,
            name=None,
            units=None,
            coords=centres,
            coord_attrs=attrs,
            spacing=grid.spacing,
            transform=self._transform(labels),
        )
        return to_xarray(np.zeros(self.shape), grid, coarse)

    def _transform(self, labels: Labels) -> Transform | None:
        """The affine transform of pixels that are one step wide, and centred on the windows."""
        if labels.transform is None or labels.plane is None:
            return None
        y, x = map(labels.dims.index, labels.plane.dims)
        left, width, _, top, _, height = labels.transform
        left += width * (self.size[x] - self.step[x]) / 2
        top += height * (self.size[y] - self.step[y]) / 2
        return left, width * self.step[x], 0.0, top, 0.0, height * self.step[y]


def _per_axis(name: str, cells: Cells, ndim: int, minimum: int = 1) -> Shape:
    each = list(cells) if np.ndim(cells) else [cells] * ndim  # type: ignore[arg-type]
    if len(each) != ndim:
        raise ValueError(f"{name} must be one number or {ndim}, one per axis, not {cells!r}.")
    return tuple(require_count(name, number, minimum) for number in each)
