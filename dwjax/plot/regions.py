"""Regional averages with their intervals."""

import numpy as np

from dwjax.plot.panels import GivenAxes, literal, panels, with_units
from dwjax.prediction.averages import Averages

_MOST_NAMED = 40


def averages(averages: Averages, *, axes: GivenAxes = None) -> np.ndarray:
    """Each region's mean as a dot, on a line for its interval.

    Args:
        averages: The result of `Prediction.average`.
        axes: One. By default a new figure is made.
    """
    if not isinstance(averages, Averages):
        raise TypeError(f"Expected the result of `average`, not {type(averages).__name__}.")
    labels = averages.labels or ["mask"]
    rows = np.arange(len(labels))
    [ax] = axes = panels(axes, 1, (5.5, 1.4 + 0.25 * min(len(rows), _MOST_NAMED)))
    ax.hlines(rows, np.ravel(averages.lower), np.ravel(averages.upper))
    ax.plot(np.ravel(averages.mean), rows, "o", ms=4)
    named = rows[:: -(-len(rows) // _MOST_NAMED)]
    ax.set_yticks(named, [literal(labels[row]) for row in named])
    ax.set(xlabel=with_units("average", averages.units), ylim=(len(rows) - 0.5, -0.5))
    ax.set_title(f"Means and {100 * averages.level:g}% intervals")
    return axes
