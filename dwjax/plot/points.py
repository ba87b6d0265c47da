"""Values at scattered points."""

from typing import TYPE_CHECKING

import numpy as np

from dwjax.domain.points import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
