"""A map of values, on a grid or at scattered points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax.domain.labels.frame import DEGREES, Frame
from dwjax.domain.points import Points
from dwjax.plot.panels import with_units
from dwjax.plot.view import draw_line, draw_plane, spatial_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Index = int | Sequence[int] | None


def shown_part(places: Any, values: np.ndarray, index: Index) -> np.ndarray:
    """The values that `draw_map` shows: all the points, or one slice of a grid."""
    return spatial_view(places.grid, places.labels, index).cut(values) if places.gridded else values


def draw_map(
    ax: "Axes", title: str, places: Any, values: np.ndarray, index: Index, label: str, **style: Any
) -> None:
    """Values at the places of a `Field` or of `Points`. `index` picks the slice of a cube."""
    if not places.gridded:
        draw_points(ax, places, values, label, **style)
        ax.set_title(title)
        return
    view = spatial_view(places.grid, places.labels, index)
    if view.is_line:
        draw_line(ax, view, values, label)
    else:
        draw_plane(ax, view, values, label, **style)
    ax.set_title(view.title(title))


def draw_points(
    ax: "Axes", points: Points, values: np.ndarray, label: str, **style: object
) -> None:
    """Dots on the map, coloured by value. With one coordinate, the values are drawn against it."""
    size, frame = float(np.clip(3e4 / len(values), 0.3, 25)), points.frame
    columns = frame.map_columns or list(range(len(frame.axes)))[:2]
    names = [_column_label(frame, column) for column in columns]
    if len(columns) == 1:
        ax.scatter(points.coordinates[:, 0], values, s=size, linewidths=0)
        ax.set(xlabel=names[0], ylabel=label)
        return
    x, y = points.coordinates.T[columns]
    dots = ax.scatter(x, y, s=size, c=values, linewidths=0, rasterized=True, **style)  # type: ignore[arg-type]
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.figure.colorbar(dots, ax=ax, label=label)


def _column_label(frame: Frame, column: int) -> str:
    name, axis = frame.names[column].replace("coordinate_", "coordinate "), frame.axes[column]
    unit = "days since 1970" if axis.calendar else axis.unit
    return with_units(name, None if unit in DEGREES.values() else unit)
