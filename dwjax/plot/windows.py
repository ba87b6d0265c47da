"""Maps of the parameters that `fit_windows` estimates, with ellipses for anisotropy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dwjax.data.geo.labels import is_xarray
from dwjax.data.kinds import as_template
from dwjax.maps.windows.estimates import Status
from dwjax.maps.windows.layout import AXIS_NUMBER, CHANGE_PER_DISTANCE
from dwjax.plot.panels import GivenAxes, chosen_names, panels, with_units
from dwjax.plot.view import Index, View, draw_line, draw_plane, spatial_view

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_ELLIPSES_ACROSS = 24  # more would be too small to read
_ELLIPSE_LENGTH = 0.9  # as a share of the distance between neighbouring ellipses
_COLOURED_PERCENTILES = (2, 98)  # so that a few wild windows do not flatten the colours
_WIDEST_LINEAR = 10  # a colour scale that spans a larger factor than this is logarithmic
_STYLES: dict[str, dict[str, object]] = {
    # Angles that differ by π are the same direction, so their colours go round in a circle.
    "angle": {"cmap": "hsv", "vmin": -np.pi / 2, "vmax": np.pi / 2},
    "status": {"vmin": int(min(Status)), "vmax": int(max(Status))},
}


def windows(
    maps: "xr.Dataset",
    names: str | Sequence[str] | None = None,
    *,
    index: Index = None,
    axes: GivenAxes = None,
) -> np.ndarray:
    """A map of each parameter. A cross marks a window in which a parameter is at a bound.

    For an `Anisotropic` kernel in two dimensions there is also the panel "anisotropy". Its ellipses
    are contours of the correlation, all drawn at one length, over the ratio of the two ranges.

    Args:
        maps: The result of `fit_windows`, or a part of it.
        names: The panels to draw, which may include any variable, such as "nu_sd". By default
            they are the parameters, with "anisotropy" in place of the angle.
        index: For more than two axes, the slice to show along the first ones; by default the
            middle one.
        axes: One for each panel. By default a new figure is made.
    """
    if not is_xarray(maps) or "status" not in getattr(maps, "data_vars", ()):
        raise TypeError("plot.windows takes the Dataset of fit_windows, with its `status`.")
    maps = maps.squeeze()
    if not maps.sizes:
        raise ValueError("There is only one window, which makes no map. Give a smaller `size`.")
    centres = as_template(maps["status"])
    assert centres.labels is not None
    # The template has longitudes in one piece, which need not be the order of the maps.
    maps = maps.sel(centres.labels.coords).transpose(*centres.labels.dims)
    view, shape = spatial_view(centres.grid, centres.labels, index), _anisotropy(maps)

    variables = list(map(str, maps.data_vars))
    usual = [name for name in variables if f"{name}_sd" in variables]
    if shape is not None:
        usual = [*(name for name in usual if name != "angle"), "anisotropy"]
    chosen = chosen_names([usual, variables], usual if names is None else names)
    axes = panels(axes, len(chosen), (4.6, 3.6), most_columns=3)
    bounded = maps["status"].values == Status.AT_BOUND
    for ax, name in zip(axes, chosen, strict=True):
        if name == "anisotropy" and shape is not None:
            ratios = np.maximum(shape[0], shape[1]) / np.minimum(shape[0], shape[1])
            _draw_values(ax, view, ratios, bounded, "longer range / shorter", cmap="YlOrBr", vmin=1)
            _draw_ellipses(ax, view, maps, shape)
        else:
            label = with_units(name, maps[name].attrs.get("units"))
            _draw_values(ax, view, maps[name].values, bounded, label, **_STYLES.get(name, {}))
        ax.set_title(view.title(name))
    return axes


def _draw_values(
    ax: "Axes", view: View, values: np.ndarray, bounded: np.ndarray, label: str, **style: object
) -> None:
    """The scale leaves out estimates at a bound, and the most extreme of the others."""
    if view.is_line:
        draw_line(ax, view, np.where(bounded, np.nan, values), label, marker=".")
        return
    ordinary = view.cut(values)[view.cut(~bounded & np.isfinite(values))]
    if len(ordinary):
        low, high = np.percentile(ordinary, _COLOURED_PERCENTILES)
        is_wide = not style and high > _WIDEST_LINEAR * low > 0
        style = {"vmin": low, "vmax": high, "norm": "log" if is_wide else None} | style
    draw_plane(ax, view, values, label, **style)
    marked = zip(view.axes, np.nonzero(view.cut(bounded)), strict=True)
    ax.plot(*_on_the_page(view, [axis.positions[at] for axis, at in marked]), "rx", markersize=4)


def _anisotropy(maps: "xr.Dataset") -> np.ndarray | None:
    """The two ranges and the angle, stacked, if the maps are of one `Anisotropic` on a plane."""
    maps_of_shape = [
        maps[name].values if name in maps else maps.attrs.get(f"fixed_{name}")
        for name in ("range_0", "range_1", "angle")
    ]
    axes = {
        maps[dim].attrs.get(AXIS_NUMBER)
        for dim in maps.dims
        if CHANGE_PER_DISTANCE in maps[dim].attrs
    }
    has_third_range = "range_2" in maps or "fixed_range_2" in maps.attrs
    if axes != {0, 1} or has_third_range or any(each is None for each in maps_of_shape):
        return None
    return np.stack([np.broadcast_to(each, maps["status"].shape) for each in maps_of_shape])  # type: ignore[arg-type]


def _draw_ellipses(ax: "Axes", view: View, maps: "xr.Dataset", shape: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection

    stride = -(-max(shape.shape[1:]) // _MOST_ELLIPSES_ACROSS)
    drawn = np.zeros(shape.shape[1:], bool)
    drawn[::stride, ::stride] = True
    drawn &= np.isfinite(shape).all(0)
    first, second, angle = shape[:, drawn, None]
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    along, across = np.array([first * np.cos(turn), second * np.sin(turn)]) / np.maximum(
        first, second
    )
    cos, sin = np.cos(angle), np.sin(angle)
    lags = [cos * along - sin * across, sin * along + cos * across]  # along the field's own axes

    attrs = [maps[axis.name].attrs for axis in view.axes]
    changes = np.array([axis[CHANGE_PER_DISTANCE] for axis in attrs])
    steps = np.array([np.diff(axis.positions).mean() for axis in view.axes])
    radius = _ELLIPSE_LENGTH * stride * np.abs(steps / changes).min() / 2
    offsets = (
        radius * changes[:, None, None] * np.array([lags[axis[AXIS_NUMBER]] for axis in attrs])
    )
    centres = [axis.positions[at] for axis, at in zip(view.axes, np.nonzero(drawn), strict=True)]
    outlines = np.stack(_on_the_page(view, list(np.array(centres)[..., None] + offsets)), axis=-1)
    ellipses = PolyCollection(list(outlines), facecolors="none", edgecolors="k", linewidths=0.7)
    ax.add_collection(ellipses, autolim=False)


def _on_the_page(view: View, positions: list[np.ndarray]) -> list[np.ndarray]:
    """Positions along the view's two axes, with the horizontal ones first."""
    return positions if view.transposed else positions[::-1]
