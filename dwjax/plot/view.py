"""How values on a grid, on its frequencies or at points are laid on the page as a map."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dwjax.data.geo.axes import geographic_role, map_direction
from dwjax.data.geo.coordinates import TIME_UNITS, as_numbers
from dwjax.data.geo.frame import DEGREES, Frame
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid
from dwjax.data.points import Points
from dwjax.plot.panels import literal, with_units

if TYPE_CHECKING:
    import matplotlib.axis
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import QuadMesh
    from matplotlib.lines import Line2D

# Which slice of a grid to show, along the axes before its last two.
Index = int | Sequence[int] | None

# A wider map is thinned, which saves time and loses little, since a panel has fewer pixels.
_MOST_CELLS_ACROSS = 1500
# A map keeps its true shape unless one side is this many times the other, which would be a sliver.
_MOST_ELONGATED = 5.0
_GAP_COLOUR = "0.85"
_DOWNWARD = ("row", "dim_0", "dim_1")  # a bare matrix is shown as it is printed


class DrawnAxis(NamedTuple):
    """A grid's axis as it is drawn. `scale` is the ground length of one unit of `positions`."""

    name: str
    positions: np.ndarray
    label: str
    scale: float
    scale_units: str | None


class View(NamedTuple):
    """The slice that is drawn: the last one or two axes, at `place` along the others."""

    axes: tuple[DrawnAxis, ...]
    place: tuple[int, ...]
    caption: str
    transposed: bool
    downward: bool

    @property
    def is_line(self) -> bool:
        """Whether the grid has one axis."""
        return len(self.axes) == 1

    def cut(self, values: ArrayLike) -> np.ndarray:
        """The part of an array of the grid's shape that is shown."""
        return np.asarray(values)[self.place]

    def title(self, text: str) -> str:
        """A panel's title, which also says what slice it shows."""
        return f"{literal(text)}\n{self.caption}" if self.caption else literal(text)


def spatial_view(grid: Grid, labels: Labels | None, index: Index) -> View:
    """The grid in its own coordinates. By default a slice is the middle one."""
    axes = [spatial_axis(grid, labels, axis) for axis in range(grid.ndim)]
    leading = grid.shape[:-2]
    chosen = [size // 2 for size in leading] if index is None else np.atleast_1d(index).tolist()
    if len(chosen) != len(leading) or not all(
        isinstance(i, int) and -size <= i < size for i, size in zip(chosen, leading, strict=True)
    ):
        raise ValueError(
            f"index picks a slice along the axes before the last two, whose sizes are {leading}; "
            f"got {index!r}."
        )
    places = (f"{a.label} = {_text(a.positions[i])}" for a, i in zip(axes, chosen, strict=False))
    shown = tuple(axes[-2:])
    attrs = [labels.coord_attrs.get(axis.name, {}) if labels else {} for axis in shown]
    transposed = len(shown) == 2 and map_direction(shown[0].name, attrs[0]) == "X"
    downward = shown[transposed].name in _DOWNWARD or attrs[transposed].get("positive") == "down"
    return View(shown, tuple(chosen), ", ".join(places), transposed, downward)


def frequency_view(grid: Grid, labels: Labels | None) -> View:
    """The frequencies in `fftshift` order, each axis pointing as it does in `spatial_view`."""
    space = spatial_view(grid, labels, None)
    axes = []
    for axis, step in zip(space.axes, grid.spacing[-2:], strict=True):
        cycles = np.fft.fftshift(np.fft.fftfreq(len(axis.positions), step))
        if not space.is_line and axis.positions[-1] < axis.positions[0]:
            cycles = -cycles
        unit = axis.scale_units or ("cell" if step == 1 else "unit")
        if unit in ("degrees", *TIME_UNITS):
            unit = unit[:-1]
        label = literal(f"{axis.name} frequency (cycles / {unit})")
        axes.append(DrawnAxis(axis.name, cycles, label, 1.0, axis.scale_units))
    leading = [spatial_axis(grid, labels, axis).name for axis in range(grid.ndim - 2)]
    caption = literal(f"{', '.join(leading)} frequency = 0") if leading else ""
    return space._replace(axes=tuple(axes), caption=caption)


def draw_line(ax: "Axes", view: View, values: ArrayLike, label: str, **style: object) -> "Line2D":
    """Draw values along a grid's one axis."""
    draw: Callable[..., list[Line2D]] = ax.plot  # the style is matplotlib's to check
    [line] = draw(view.axes[0].positions, values, **style)
    _label_axis(ax.xaxis, view.axes[0])
    ax.set_ylabel(label)
    return line


def draw_plane(
    ax: "Axes", view: View, values: ArrayLike, label: str | None, **style: object
) -> "QuadMesh":
    """Draw a map, with gaps in grey, and with a colour bar if it has a label."""
    plane, (vertical, horizontal) = view.cut(values), view.axes
    if view.transposed:
        plane, vertical, horizontal = plane.T, horizontal, vertical
    rows, columns = (slice(None, None, -(-size // _MOST_CELLS_ACROSS)) for size in plane.shape)
    x, y = horizontal.positions[columns], vertical.positions[rows]
    draw: Callable[..., QuadMesh] = ax.pcolormesh  # the style is matplotlib's to check
    mesh = draw(x, y, plane[rows, columns], shading="nearest", rasterized=True, **style)
    ax.set_facecolor(_GAP_COLOUR)
    ax.yaxis.set_inverted(view.downward)
    _label_axis(ax.xaxis, horizontal)
    _label_axis(ax.yaxis, vertical)
    if vertical.scale_units == horizontal.scale_units and "M" not in (x.dtype.kind, y.dtype.kind):
        height, width = np.ptp(y) * vertical.scale, np.ptp(x) * horizontal.scale
        if width / _MOST_ELONGATED < height < width * _MOST_ELONGATED:
            ax.set_aspect(vertical.scale / horizontal.scale)
    if label is not None:
        add_colour_bar(ax, mesh, label)
    return mesh


def value_label(labels: Labels | None, name: str | None = None) -> str:
    """The label for a field's values, or for another quantity in their units."""
    return with_units(name or (labels and labels.name) or "value", labels.units if labels else None)


def spatial_axis(grid: Grid, labels: Labels | None, axis: int) -> DrawnAxis:
    """One axis in its own coordinates, or in steps from the first cell if they cannot be drawn."""
    step, size = grid.spacing[axis], grid.shape[axis]
    name, unit = (labels.dims[axis], labels.axis_units[axis]) if labels else (f"dim_{axis}", None)
    counted = DrawnAxis(name, step * np.arange(size), with_units(name, unit), 1.0, unit)
    if labels is None or name not in labels.coords or size == 1:
        return counted
    positions, attrs = np.asarray(labels.coords[name]), labels.coord_attrs.get(name, {})
    if positions.dtype.kind == "M":
        return DrawnAxis(name, positions, literal(name), 1.0, unit)
    if positions.dtype.kind not in "fiu":  # durations, and calendars that matplotlib lacks
        return counted._replace(label=with_units(name, f"{unit or 'distance'} from {positions[0]}"))
    role, positions = geographic_role(name, attrs), as_numbers(positions)
    if role == "longitude":
        positions = np.unwrap(positions, period=360)
    if not (np.all(np.diff(positions) > 0) or np.all(np.diff(positions) < 0)):
        return counted
    scale = step * (size - 1) / np.ptp(positions)
    if role == "latitude" and unit == "degrees":
        scale /= np.cos(np.radians(positions.mean()))
    shown_unit = {"latitude": "°N", "longitude": "°E"}.get(role or "", str(attrs.get("units", "")))
    return DrawnAxis(name, positions, with_units(name, shown_unit), scale, unit)


def _label_axis(drawn: "matplotlib.axis.Axis", axis: DrawnAxis) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    drawn.set_label_text(axis.label)
    if axis.positions.dtype.kind == "M":
        drawn.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))
        drawn.set_major_formatter(ConciseDateFormatter(drawn.get_major_locator()))
    elif drawn.get_scale() == "linear":
        drawn.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _text(position: float | np.datetime64) -> str:
    if isinstance(position, np.datetime64):
        return str(np.datetime_as_string(position, "auto"))
    return f"{position:g}"


def shown_part(places: Any, values: np.ndarray, index: Index) -> np.ndarray:
    """The values that `draw_map` shows: all the points, or one slice of a grid."""
    return spatial_view(places.grid, places.labels, index).cut(values) if places.gridded else values


def draw_map(
    ax: "Axes", title: str, places: Any, values: np.ndarray, index: Index, label: str, **style: Any
) -> None:
    """Draw values at the places of a `Field` or of `Points`. `index` picks a cube's slice."""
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
    """Draw dots on the map, coloured by value. With one coordinate, plot the values against it."""
    from matplotlib.ticker import MaxNLocator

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
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if frame.in_degrees or frame.axes[columns[0]].unit == frame.axes[columns[1]].unit:
        aspect = 1 / np.cos(np.radians(np.mean(y))) if frame.in_degrees else 1.0
        if np.ptp(x) / _MOST_ELONGATED < aspect * np.ptp(y) < np.ptp(x) * _MOST_ELONGATED:
            ax.set_aspect(aspect)
    add_colour_bar(ax, dots, label)


def add_colour_bar(ax: "Axes", coloured: "ScalarMappable", label: str) -> None:
    """An inset keeps the bar as tall as the map, whatever the map's shape."""
    ax.figure.colorbar(coloured, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _column_label(frame: Frame, column: int) -> str:
    name, axis = frame.names[column].replace("coordinate_", "coordinate "), frame.axes[column]
    unit = "days since 1970" if axis.calendar else axis.unit
    return with_units(name, None if unit in DEGREES.values() else unit)
