"""Axes to draw on, and the text that goes around them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# With more parameters than this, a figure of them all is too large to read, and the user must
# choose.
_MOST_PANELS = 24


def panels(
    axes: GivenAxes, count: int, size: tuple[float, float], most_columns: int = 4
) -> np.ndarray:
    """A flat array of `count` axes: those given, or new ones of this size in inches."""
    if axes is None:
        import matplotlib.pyplot as plt

        rows, columns = arrangement(count, most_columns)
        figure = plt.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
        return add_panels(figure, count, most_columns)
    given = np.asarray(axes, dtype=object).ravel()
    if len(given) != count:
        raise ValueError(f"This plot has {count} panel(s), and `axes` holds {len(given)}.")
    return given


def add_panels(figure: "FigureBase", count: int, most_columns: int = 4) -> np.ndarray:
    """Add this many axes to a figure, row by row, and give them as a flat array."""
    cells = figure.add_gridspec(*arrangement(count, most_columns))
    return np.array([figure.add_subplot(cells[index]) for index in range(count)])


def arrangement(count: int, most_columns: int = 4) -> tuple[int, int]:
    """Rows and columns for this many panels."""
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)


def literal(text: object) -> str:
    """Text that matplotlib prints as it stands, and does not take for mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: str | None) -> str:
    """An axis label such as "depth (m)"."""
    return literal(f"{name} ({units})" if units else name)


def labelled(results: object, label: str) -> dict:
    """A mapping from labels to results. A single result is put in one, under this label."""
    if not isinstance(results, Mapping):
        return {label: results}
    if not results:
        raise ValueError("There is nothing to plot: the mapping is empty.")
    return {str(label): result for label, result in results.items()}


def chosen_names(groups: Iterable[Iterable[str]], names: str | Sequence[str] | None) -> list[str]:
    """The parameters to draw: those asked for, or all that occur in any group."""
    known = list(dict.fromkeys(name for group in groups for name in group))
    if names is None and len(known) > _MOST_PANELS:
        raise ValueError(f"There are {len(known)} parameters. Choose some with `names`.")
    chosen = known if names is None else [names] if isinstance(names, str) else list(names)
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"names must be among {', '.join(known[:_MOST_PANELS])}; got {chosen}.")
    return chosen


def legend(
    ax: "Axes", entries: Mapping[str, "Artist | tuple[Artist, ...]"], **options: object
) -> None:
    """Draw a legend from a mapping of labels to artists."""
    # Older matplotlib leaves out a label that starts with an underscore.
    labels = [" " * label.startswith("_") + literal(label) for label in entries]
    draw: Callable[..., object] = ax.legend  # the options are matplotlib's to check
    draw(list(entries.values()), labels, fontsize="small", frameon=False, **options)
