"""Maps of a prediction."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dwjax.plot.maps import draw_map, shown_part
from dwjax.plot.panels import GivenAxes, legend, panels
from dwjax.plot.view import View, draw_line, spatial_view, value_label
from dwjax.prediction.joint_result import Predictions, each_prediction
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import require_count

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def prediction(
    prediction: Prediction | Predictions,
    *,
    num_draws: int = 1,
    index: int | Sequence[int] | None = None,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Maps of the data, the predictive mean, its sd and some draws. A series takes one panel.

    Outside the region that was predicted, the mean and the draws show the data.

    Args:
        prediction: The result of `predict` or `fill`. Several variables get a row each.
        num_draws: The most draws to show.
        index: For more than two axes, the slice to show along the first ones; by default the
            middle one.
        axes: Three, and one for each draw; for a series, one. By default a new figure is made.
    """
    if not isinstance(prediction, Prediction | Predictions):
        raise TypeError(f"Expected the result of dwjax.predict, not {type(prediction).__name__}.")
    each, num_draws = each_prediction(prediction), require_count("num_draws", num_draws, minimum=0)
    first = each[0]
    if first.at is None and first.field.gridded and first.field.num_axes == 1:
        axes = panels(axes, len(each), (9.0, 3.2), most_columns=1)
        for ax, own in zip(axes, each, strict=True):
            view = spatial_view(first.field.index_grid, first.field.labels, index)
            _draw_series(ax, view, own, own.draws[:num_draws])
        return axes
    count = 3 + len(first.draws[:num_draws])
    axes = panels(axes, len(each) * count, (4.6, 3.6), most_columns=count if len(each) > 1 else 3)
    for row, own in zip(axes.reshape(-1, count), each, strict=True):
        _draw_maps(row, own, own.draws[:num_draws], index)
    return axes


def _draw_maps(
    axes: np.ndarray, prediction: Prediction, draws: np.ndarray, index: int | Sequence[int] | None
) -> None:
    data, places = prediction.field, prediction.places
    predicted = {"Mean": prediction.mean} | {f"Draw {n}": each for n, each in enumerate(draws, 1)}
    background = data.values if prediction.at is None else np.nan
    maps = {"Data": (data, data.values)}
    maps |= {
        title: (places, np.where(np.isnan(x), background, x)) for title, x in predicted.items()
    }
    cuts = [shown_part(where, values, index) for where, values in maps.values()]
    shown = np.ma.masked_invalid(np.concatenate([np.ravel(cut) for cut in cuts]))
    scale = {"vmin": shown.min(), "vmax": shown.max()} if shown.count() else {}

    for ax, (title, (where, values)) in zip(np.delete(axes, 2), maps.items(), strict=True):
        draw_map(ax, title, where, values, index, value_label(data.labels), **scale)
    draw_map(
        axes[2],
        "Standard deviation",
        places,
        prediction.sd,
        index,
        value_label(data.labels, "sd"),
        cmap="magma",
        vmin=0,
        vmax=None if np.any(prediction.sd > 0) else 1,
    )


def _draw_series(ax: "Axes", view: View, prediction: Prediction, draws: np.ndarray) -> None:
    field, mean, reach = prediction.field, prediction.mean, 1.96 * prediction.sd
    label = value_label(field.labels)
    band = ax.fill_between(view.axes[0].positions, mean - reach, mean + reach, alpha=0.25, lw=0)
    line = draw_line(ax, view, mean, label, color="C0", lw=1)
    entries: dict[str, Artist | tuple[Artist, ...]] = {"mean ± 1.96 sd": (band, line)}
    for draw in draws:
        entries["draw"] = draw_line(ax, view, draw, label, color="C1", lw=0.6, zorder=1.5)
    entries["data"] = draw_line(ax, view, field.values, label, color="k", ls="", marker=".", ms=2)
    legend(ax, entries, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
