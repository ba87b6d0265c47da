"""The coordinates of a grid's cells as rows, and the way back from rows to places on the grid.

The columns have one order everywhere: on a map x and then y, and then the other axes as they come.
"""

from dataclasses import replace

import numpy as np

from dwjax.data.geo.conversion import is_longitude, near_longitudes, pair_axes
from dwjax.data.geo.dates import is_time
from dwjax.data.geo.frame import Axis, Frame, read_axis
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid


def grid_frame(grid: Grid, labels: Labels | None) -> Frame:
    """What the columns of `cell_coordinates` mean."""
    axes = grid_axes(grid, labels)
    crs = labels.crs if labels else None
    return Frame(tuple(axes[i][0] for i in _column_order(grid, labels)), crs)


def cell_coordinates(grid: Grid, labels: Labels | None) -> np.ndarray:
    """The coordinates of a grid's cells, with a row for each in flat order."""
    mesh = np.meshgrid(*(positions for _, positions in grid_axes(grid, labels)), indexing="ij")
    return np.column_stack([mesh[axis].ravel() for axis in _column_order(grid, labels)])


def with_scalar_coordinates(
    rows: np.ndarray, frame: Frame, labels: Labels | None, target: Frame
) -> tuple[np.ndarray, Frame]:
    """Add the columns that the target has and these cells all share, such as a map's one date."""
    scalars = [
        read_axis(name, *scalar) for name, scalar in (labels.scalars if labels else {}).items()
    ]
    paired = pair_axes([*frame.axes, *(axis for axis, _ in scalars)], target.axes).values()
    wanted = [i - len(frame.axes) for i in paired if i >= len(frame.axes)]
    # A bare column of the target's has no name to pair by. The manual says that it is time.
    if any(axis.is_anonymous for axis in target.axes):
        wanted += [i for i, (a, _) in enumerate(scalars) if a.role == "time" and i not in wanted]
    added = [scalars[i] for i in wanted[: max(len(target.axes) - len(frame.axes), 0)]]
    rows = np.column_stack([rows, *(np.full(len(rows), value) for _, value in added)])
    return rows, replace(frame, axes=(*frame.axes, *(axis for axis, _ in added)))


def cell_indices(rows: np.ndarray, grid: Grid, labels: Labels | None) -> np.ndarray:
    """Where coordinates in the grid's frame lie along each of its axes, as fractional indices.

    They are interpolated between the grid's own coordinates, so that the first of a month falls on
    its cell however long the months are. Beyond the grid they go on at the average step.
    """
    indices, axes = np.empty_like(rows), grid_axes(grid, labels)
    for column, axis in enumerate(_column_order(grid, labels)):
        given, (meaning, of_cells) = rows[:, column], axes[axis]
        if is_longitude(meaning):
            given = near_longitudes(given, np.unwrap(of_cells, period=360))
        indices[:, axis] = position_indices(given, meaning, of_cells, grid.spacing[axis])
    return indices


def position_indices(
    given: np.ndarray, axis: Axis, of_cells: np.ndarray, step: float
) -> np.ndarray:
    """`cell_indices` along one axis, with longitudes as they are. `step` serves for a lone cell."""
    if is_longitude(axis):
        of_cells = np.unwrap(of_cells, period=360)
    if len(of_cells) > 1:
        step = (of_cells[-1] - of_cells[0]) / (len(of_cells) - 1)
    order, clipped = np.argsort(of_cells), np.clip(given, of_cells.min(), of_cells.max())
    return np.interp(clipped, of_cells[order], order) + (given - clipped) / step


def _column_order(grid: Grid, labels: Labels | None) -> list[int]:
    """The grid's axis for each column: a map's x and y, and then the others."""
    plane = labels and labels.plane
    first = [labels.dims.index(dim) for dim in plane.dims[::-1]] if labels and plane else []
    return first + [axis for axis in range(grid.ndim) if axis not in first]


def grid_axes(grid: Grid, labels: Labels | None) -> list[tuple[Axis, np.ndarray]]:
    """Each axis with its positions. One with no numbers or dates counts in steps from zero."""
    labels, axes = labels or Labels.of_a_bare_array(grid.ndim), []
    for dim, size, step, unit in zip(
        labels.dims, grid.shape, grid.spacing, labels.axis_units, strict=True
    ):
        given = labels.coords.get(dim)
        if given is None or not (given.dtype.kind in "fiu" or is_time(given)):
            axis, counted = read_axis(dim, step * np.arange(size), {})
            axes.append((axis._replace(unit=unit), counted))
        else:
            axes.append(read_axis(dim, given, labels.coord_attrs.get(dim, {})))
    return axes
