"""A map of values, on a grid or at scattered points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax.domain.points import Points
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
    """Dots over the first two coordinates, coloured by value; or along one, against it."""
    size = float(np.clip(3e4 / len(values), 0.3, 25))
    names = ("longitude", "latitude") if points.geographic else ("coordinate 0", "coordinate 1")
    if points.coordinates.shape[1] == 1:
        ax.scatter(points.coordinates[:, 0], values, s=size, linewidths=0)
        ax.set(xlabel=names[0], ylabel=label)
        return
    x, y = points.coordinates.T[:2]
    dots = ax.scatter(x, y, s=size, c=values, linewidths=0, rasterized=True, **style)  # type: ignore[arg-type]
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.figure.colorbar(dots, ax=ax, label=label)
