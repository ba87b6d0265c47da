"""QQ plots of the ranks from a coverage study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwjax.plot.panels import chosen_names, legend, literal, panels


def qq(
    calibration: Any,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    axes: Any = None,
) -> np.ndarray:
    """The ranks of the truths against uniform quantiles: a panel per parameter, a line per method.

    A calibrated posterior keeps its whole line inside the band with probability `level`. One that
    is too narrow gives an S: below the diagonal on the left, and above it on the right.

    Args:
        calibration: The result of `calibrate`, or ranks laid out as its `ranks[method][name]`.
            The legend counts the NaN ranks of failed replicates.
        names: The parameters to show. By default all.
        level: The probability of the Kolmogorov-Smirnov band.
        axes: One for each parameter. By default a new figure is made.
    """
    ranks = getattr(calibration, "ranks", calibration)
    if not (isinstance(ranks, Mapping) and all(isinstance(r, Mapping) for r in ranks.values())):
        raise TypeError("qq takes the result of calibrate, or a dict of ranks[method][name].")
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    names = chosen_names(ranks.values(), names)
    # A replicate that was skipped has NaN ranks too, but did not fail.
    attempted = ~calibration.skipped if hasattr(calibration, "skipped") else slice(None)
    axes = panels(axes, len(names), (3.4, 3.5))
    for ax, name in zip(axes, names, strict=True):
        entries, most_ranks = {}, 0
        for colour, (method, by_name) in enumerate(ranks.items()):
            if name not in by_name:
                continue
            values = np.asarray(by_name[name], float)[attempted]
            ordered = np.sort(values[~np.isnan(values)])
            if np.any((ordered < 0) | (ordered > 1)):
                raise ValueError(f"Ranks lie between 0 and 1, and those of {method} do not.")
            failed, most_ranks = len(values) - len(ordered), max(most_ranks, len(ordered))
            label = f"{method} ({failed} of {len(values)} failed)" if failed else str(method)
            quantiles = (np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)
            marker = "." if len(ordered) < 30 else None
            [entries[label]] = ax.plot(quantiles, ordered, color=f"C{colour}", marker=marker)
        if most_ranks:
            entries[f"{100 * level:g}% band, n = {most_ranks}"] = _band(ax, most_ranks, level)
        ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal", title=literal(name))
        ax.set(xlabel="uniform quantile", ylabel="rank of the truth")
        legend(ax, entries, loc="best", handlelength=1.2)
    return axes


def _band(ax: Any, count: int, level: float) -> Any:
    """Draw the diagonal, and the Kolmogorov-Smirnov band for this many ranks around it."""
    from scipy.stats import kstwo

    # The points are drawn at (i - ½) / n, half a step inside the corners of the empirical
    # distribution function, which the statistic measures. So the band is half a step narrower.
    reach, ends = kstwo.ppf(level, count) - 0.5 / count, np.array([0.0, 1.0])
    ax.axline((0, 0), (1, 1), color="0.5", linewidth=0.8, zorder=1)
    return ax.fill_between(ends, ends - reach, ends + reach, color="0.88", linewidth=0, zorder=0)
