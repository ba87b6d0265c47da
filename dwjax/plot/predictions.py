"""Maps of a prediction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.checks import require_count
from dwjax.data.field import Field
from dwjax.data.geo.labels import Labels
from dwjax.data.points import Points
from dwjax.maps.joint_result import Predictions, each_prediction
from dwjax.maps.questions import Numbers, Questions
from dwjax.maps.result import Prediction
from dwjax.plot.panels import GivenAxes, legend, literal, panels
from dwjax.plot.view import Index, View, draw_line, draw_map, shown_part, spatial_view, value_label
from dwjax.response.family import Family
from dwjax.response.transforms import Transform

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def prediction(
    prediction: Prediction | Predictions,
    *,
    num_draws: int = 1,
    quantiles: Numbers = (),
    thresholds: Numbers = (),
    index: int | Sequence[int] | None = None,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Maps of the data, the predictive mean, its sd and some draws. A series takes one panel.

    Outside the region that was predicted, the mean and the draws show the data.

    Args:
        prediction: The result of `predict` or `fill`. Several variables get a row each.
        num_draws: The most draws to show.
        quantiles: Probabilities, each of which adds a map of that quantile.
        thresholds: Values, each of which adds a map of the chance of exceeding it.
        index: For more than two axes, the slice to show along the first ones; by default the
            middle one.
        axes: Three, and one for each draw, quantile and threshold. A series takes one, and one for
            each threshold. By default a new figure is made.
    """
    if not isinstance(prediction, Prediction | Predictions):
        raise TypeError(f"Expected the result of dwjax.predict, not {type(prediction).__name__}.")
    variables = each_prediction(prediction)
    num_draws = require_count("num_draws", num_draws, minimum=0)
    first, questions = variables[0], Questions.of(quantiles, thresholds)
    if first.at is None and first.field.gridded and first.field.num_axes == 1:
        num_panels = 1 + len(questions.thresholds)
        axes = panels(axes, len(variables) * num_panels, (9.0, 3.2), most_columns=1)
        for (ax, *others), variable in zip(axes.reshape(-1, num_panels), variables, strict=True):
            view = spatial_view(first.field.index_grid, first.field.labels, index)
            _draw_series(ax, view, variable, variable.draws[:num_draws], questions.quantiles)
            _draw_chances(others, variable, questions.thresholds, index)
        return axes
    num_maps = 3 + len(first.draws[:num_draws]) + len(questions.quantiles)
    num_panels = num_maps + len(questions.thresholds)
    columns = num_panels if len(variables) > 1 else 3
    axes = panels(axes, len(variables) * num_panels, (4.6, 3.6), most_columns=columns)
    for row, variable in zip(axes.reshape(-1, num_panels), variables, strict=True):
        _draw_maps(row[:num_maps], variable, variable.draws[:num_draws], questions.quantiles, index)
        _draw_chances(list(row[num_maps:]), variable, questions.thresholds, index)
    return axes


def _draw_maps(
    axes: np.ndarray,
    prediction: Prediction,
    draws: np.ndarray,
    quantiles: Sequence[float],
    index: Index,
) -> None:
    """Draw the data, the mean, the sd, the draws and the quantiles, in that order."""
    data, places = prediction.field, prediction.places
    predicted = {"Mean": prediction.mean} | {f"Draw {n}": draw for n, draw in enumerate(draws, 1)}
    predicted |= {f"{100 * q:g}% quantile": prediction.quantile(q) for q in quantiles}
    linked = _linked_quantity(prediction)
    background = data.values if prediction.at is None and not linked else np.nan
    maps = {} if linked else {"Data": (data, data.values)}
    maps |= {
        title: (places, np.where(np.isnan(x), background, x)) for title, x in predicted.items()
    }
    cuts = [shown_part(where, values, index) for where, values in maps.values()]
    shown = np.ma.masked_invalid(np.concatenate([np.ravel(cut) for cut in cuts]))
    scale = _colour_scale(shown.compressed(), prediction.marginals.transform)

    if linked:
        shown_data = as_shown(data, prediction.family)
        draw_map(axes[0], "Data", data, shown_data.values, index, value_label(shown_data.labels))
    sharing = np.delete(axes, [0, 2] if linked else 2)
    for ax, (title, (where, values)) in zip(sharing, maps.items(), strict=True):
        draw_map(ax, title, where, values, index, linked or value_label(data.labels), **scale)
    draw_map(
        axes[2],
        "Standard deviation",
        places,
        prediction.sd,
        index,
        "sd" if linked else value_label(data.labels, "sd"),
        cmap="magma",
        **({} if np.any(prediction.sd > 0) else {"vmin": 0, "vmax": 1}),
    )


def as_shown(data: Any, family: Family | None) -> Any:
    """The data as a map should show them. Successes mean little without their trials."""
    values, name = family.shown(data.values) if family else (data.values, None)
    if name is None:
        return data
    labels = replace(data.labels or Labels.of_a_bare_array(data.num_axes), name=name, units=None)
    if data.gridded:
        return Field(values, data.grid.spacing, labels=labels)
    return Points(data.coordinates, values, labels=labels, frame=data.frame)


def _linked_quantity(prediction: Prediction) -> str | None:
    """What is predicted, if that is not on the scale of the data, as a count's rate is not."""
    link = prediction.family.link if prediction.family else None
    return None if not link else "rate" if link == "log" else "probability"


def _colour_scale(values: np.ndarray, transform: Transform) -> dict[str, Any]:
    """The options that give several maps one colour scale, which spans these values.

    After a power transform the scale is not linear, or a few peaks would take up all its colours.
    """
    from matplotlib.colors import LogNorm, PowerNorm

    if not len(values):
        return {}
    least, most = values.min(), values.max()
    if transform.kind != "power" or transform.power >= 1 or least == most:
        return {"vmin": least, "vmax": most}
    is_log = transform.is_log and not transform.origin and most > 10 * least > 0
    return {"norm": LogNorm(least, most) if is_log else PowerNorm(0.5, least, most)}


def _draw_chances(
    axes: Sequence["Axes"], prediction: Prediction, thresholds: Sequence[float], index: Index
) -> None:
    """Draw the chance of exceeding each threshold."""
    style = {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
    for ax, threshold in zip(axes, thresholds, strict=True):
        title = literal(f"Chance of more than {threshold:g} {prediction.units or ''}")
        chances = prediction.exceedance(threshold)
        draw_map(ax, title.strip(), prediction.places, chances, index, "probability", **style)


def _draw_series(
    ax: "Axes", view: View, prediction: Prediction, draws: np.ndarray, quantiles: Sequence[float]
) -> None:
    """Draw a series' data, mean, 95% interval, draws and quantiles in one panel."""
    field, mean, ends = prediction.field, prediction.mean, prediction.quantile([0.025, 0.975])
    linked, data_label = _linked_quantity(prediction), value_label(field.labels)
    label, data_axis = linked or data_label, ax.twinx() if linked else ax
    band = ax.fill_between(view.axes[0].positions, *ends, alpha=0.25, lw=0)
    line = draw_line(ax, view, mean, label, color="C0", lw=1)
    entries: dict[str, Artist | tuple[Artist, ...]] = {"mean and 95% interval": (band, line)}
    for draw in draws:
        entries["draw"] = draw_line(ax, view, draw, label, color="C1", lw=0.6, zorder=1.5)
    for number, q in enumerate(quantiles, 2):
        style: dict[str, Any] = {"color": f"C{number}", "lw": 0.8, "ls": "--"}
        line = draw_line(ax, view, prediction.quantile(q), label, **style)
        entries[f"{100 * q:g}% quantile"] = line
    entries["data"] = draw_line(
        data_axis, view, field.values, data_label, color="k", ls="", marker=".", ms=2
    )
    legend(ax, entries, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
