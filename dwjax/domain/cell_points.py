"""The cells of a grid as points, and points as places on a grid.

Columns follow one order everywhere: on a map x and then y, and then the other axes as they come.
"""

import numpy as np

from dwjax.domain.grid import Grid
from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.base import Labels
from dwjax.domain.labels.coordinates import SECONDS_PER_DAY, as_numbers, unit_of
from dwjax.domain.points import Points, point_labels


def cells_as_points(values: np.ndarray, grid: Grid, labels: Labels | None) -> Points:
    """Every cell, in flat order. Latitude and longitude make them geographic."""
    order, geographic = _column_order(grid, labels), _is_geographic(labels)
    axes = np.meshgrid(*_axis_positions(grid, labels), indexing="ij")
    coordinates = np.column_stack([axes[axis].ravel() for axis in order])
    units = [_axis_unit(labels, axis) for axis in order]
    units[: 2 * geographic] = ["km"] * geographic
    own = point_labels(
        labels.name if labels else None, labels.units if labels else None, tuple(units)
    )
    return Points(coordinates, values.ravel(), geographic=geographic, labels=own)


def cells_at_their_lags(values: np.ndarray, grid: Grid) -> Points:
    """Every cell at its index times the spacing, where the grid's own kernel applies."""
    indices = np.indices(grid.shape).reshape(grid.ndim, -1).T
    return Points(
        indices * np.array(grid.spacing),
        values.ravel(),
        labels=point_labels(None, None, (None,) * grid.ndim),
    )


def onto_lags(coordinates: np.ndarray, grid: Grid, labels: Labels | None) -> np.ndarray:
    """Coordinates like those of `cells_as_points`, moved to the frame of `cells_at_their_lags`."""
    columns, axes = np.empty_like(coordinates), _axis_positions(grid, labels)
    for column, axis in enumerate(_column_order(grid, labels)):
        given, known = coordinates[:, column], axes[axis]
        if column == 0 and _is_geographic(labels):
            known = np.unwrap(known, period=360)
            given = known.mean() + (given - known.mean() + 180) % 360 - 180
        step = (known[-1] - known[0]) / (len(known) - 1) if len(known) > 1 else grid.spacing[axis]
        columns[:, axis] = (given - known[0]) / step * grid.spacing[axis]
    return columns


def _column_order(grid: Grid, labels: Labels | None) -> list[int]:
    plane = labels and labels.plane
    first = [labels.dims.index(dim) for dim in plane.dims[::-1]] if labels and plane else []
    return first + [axis for axis in range(grid.ndim) if axis not in first]


def _is_geographic(labels: Labels | None) -> bool:
    if labels is None or (plane := labels.plane) is None:
        return False
    return all(geographic_role(dim, labels.coord_attrs.get(dim, {})) for dim in plane.dims)


def _axis_positions(grid: Grid, labels: Labels | None) -> list[np.ndarray]:
    positions = []
    for axis, (size, step) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        given = labels.coords.get(labels.dims[axis]) if labels else None
        if given is None or given.dtype.kind in "US":
            positions.append(step * np.arange(size))
        elif given.dtype.kind in "fiu":
            positions.append(given.astype(float))
        else:
            positions.append(in_days(given))
    return positions


def in_days(times: np.ndarray) -> np.ndarray:
    """Dates as days since 1970. In a model's own calendar, days since the first."""
    if times.dtype.kind == "M":
        return (times - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return as_numbers(times) / SECONDS_PER_DAY


def _axis_unit(labels: Labels | None, axis: int) -> str | None:
    if labels is None:
        return None
    if (given := labels.coords.get(dim := labels.dims[axis])) is None:
        return labels.axis_units[axis]
    return "days" if given.dtype.kind in "MmO" else unit_of(labels.coord_attrs.get(dim, {}))
