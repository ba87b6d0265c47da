"""Regional averages with their intervals, and as a map."""

from typing import TYPE_CHECKING

import numpy as np

from dwjax.maps.averages import Averages
from dwjax.plot.panels import GivenAxes, literal, panels, with_units
from dwjax.plot.view import add_colour_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Every region is labelled up to this many. A taller figure could not be saved as an image.
_MOST_NAMED = 500
_MOST_NAMED_ON_MAP = 60  # beyond which the names would hide the colours
_ROW_HEIGHT = 0.2  # inches


def averages(averages: Averages, *, axes: GivenAxes = None) -> np.ndarray:
    """Each region's mean as a dot, on a line for its interval. Polygons get a map before that.

    Args:
        averages: The result of `Prediction.average`.
        axes: One, or for polygons two. By default a new figure is made.
    """
    if not isinstance(averages, Averages):
        raise TypeError(f"Expected the result of `average`, not {type(averages).__name__}.")
    labels, has_map = list(map(literal, averages.labels or ["mask"])), averages.polygons is not None
    rows, quantity = np.arange(len(labels)), with_units("average", averages.units)
    height = max(1.4 + _ROW_HEIGHT * min(len(rows), _MOST_NAMED), 4.2 * has_map)
    *_, ax = axes = panels(axes, 1 + has_map, (5.5, height))
    ax.hlines(rows, np.ravel(averages.lower), np.ravel(averages.upper))
    ax.plot(np.ravel(averages.mean), rows, "o", ms=4)
    named = rows[:: -(-len(rows) // _MOST_NAMED)]
    ax.set_yticks(named, [labels[row] for row in named])
    ax.set(xlabel=quantity, ylim=(len(rows) - 0.5, -0.5))
    ax.set_title(f"Means and {100 * averages.level:g}% intervals")
    if has_map:
        _draw_polygons(axes[0], averages, labels, quantity)
    return axes


def _draw_polygons(ax: "Axes", averages: Averages, labels: list[str], quantity: str) -> None:
    from matplotlib import cm, colors, patheffects

    assert averages.polygons is not None
    scale = cm.ScalarMappable(colors.Normalize(np.nanmin(averages.mean), np.nanmax(averages.mean)))
    geometry = averages.polygons.geometry
    geometry.plot(ax=ax, color=scale.to_rgba(averages.mean), edgecolor="0.3", linewidth=0.5)
    add_colour_bar(ax, scale, quantity)
    ax.set_title("Means")
    ax.locator_params(nbins=4)
    if len(labels) <= _MOST_NAMED_ON_MAP:
        outline = [patheffects.withStroke(linewidth=2, foreground="white")]
        for label, point in zip(labels, geometry.representative_point(), strict=True):
            ax.text(point.x, point.y, label, size=7, ha="center", va="center", path_effects=outline)
