"""A field beside its periodogram, and residual spectra beside the ideal one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwjax.data.field import Field
from dwjax.data.kinds import as_data, points_if_a_table
from dwjax.data.points import Points
from dwjax.data.trend import Trend, for_each_variable
from dwjax.inference.checks.residuals import residual_spectrum
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.plot.panels import labelled, legend, panels
from dwjax.plot.view import (
    View,
    draw_line,
    draw_plane,
    draw_points,
    frequency_view,
    spatial_view,
    value_label,
)
from dwjax.spatial.fourier import negated
from dwjax.whittle.periodogram import periodogram
from dwjax.whittle.taper import Taper

_HISTOGRAM_BINS = 40
# A series' residuals are averaged in at most this many bins. More would follow the noise.
_MOST_LOCAL_MEANS = 20


def field(
    field: Any,
    *,
    trend: Trend = 0,
    taper: Taper = None,
    index: int | Sequence[int] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Two panels: the field as it is, and the log-periodogram of its residuals from the trend.

    Args:
        field: A `Field`, or an array to make one from. `Points` get a map and a histogram, and
            `Fields` two panels for each variable.
        trend: The trend to remove for the periodogram, as in `infer`.
        taper: The periodogram's taper.
        index: For more than two axes, the slice to show along the first ones; by default the
            middle one. The periodogram is of the whole field, at frequency zero along them.
        axes: Two axes. By default a new figure is made.
    """
    data = points_if_a_table(field)
    data = data if isinstance(data, Points) else as_data(data)  # Limits are drawn as values.
    variables: tuple[Any, ...] = data.variables
    axes = panels(axes, 2 * len(variables), (5.0, 3.8), most_columns=2)
    if not data.gridded:
        draw_points(axes[0], variables[0], data.values, value_label(data.labels))
        axes[1].hist(data.values[data.mask], bins=_bins(data.values[data.mask]))
        axes[1].set(xlabel=value_label(data.labels), ylabel="points")
        return axes
    trends = for_each_variable(data.resolve_trend(trend).trend, len(variables))
    for variable, its_trend, pair in zip(variables, trends, axes.reshape(-1, 2), strict=True):
        _draw_field(variable, its_trend, taper, index, pair)
    return axes


def _bins(values: np.ndarray) -> int | np.ndarray:
    """Whole numbers get bins that each hold equally many of them, or the bars would alternate."""
    if np.any(values % 1) or not len(values):
        return _HISTOGRAM_BINS
    width = np.ceil((np.ptp(values) + 1) / _HISTOGRAM_BINS)
    return np.arange(values.min() - 0.5, values.max() + width, width)


def _draw_field(
    field: Field, trend: Trend, taper: Taper, index: int | Sequence[int] | None, axes: np.ndarray
) -> None:
    space = spatial_view(field.grid, field.labels, index)
    frequencies = frequency_view(field.grid, field.labels)
    power = np.array(periodogram(field, taper, trend=trend))
    if trend is not None:
        power.flat[0] = np.nan  # removing the mean leaves only rounding error here
    power = np.fft.fftshift(np.where(power > 0, power, np.nan))

    # A few ordinates are close to zero, by chance or because a seasonal mean was removed. On a log
    # scale they would take up most of the colours, so the scale starts at the 1% quantile.
    shown = frequencies.cut(power)
    lowest = np.nanquantile(shown, 0.01) if np.isfinite(shown).any() else 1.0

    left, right = axes
    left.set_title(space.title("Field"))
    right.set_title(frequencies.title("Periodogram"))
    if space.is_line:
        draw_line(left, space, field.values, value_label(field.labels), lw=0.7, marker=".", ms=1)
        right.set(xscale="log", yscale="log")
        draw_line(right, *_positive_half(frequencies, power), "periodogram", lw=0.7)
        right.set_ylim(bottom=lowest / 10)
    else:
        draw_plane(left, space, field.values, value_label(field.labels))
        style = {"cmap": "magma", "vmin": np.log10(lowest)}
        draw_plane(right, frequencies, np.log10(power), "log₁₀ periodogram", **style)


def residuals(
    fits: Fit | Posterior | Mapping[str, Fit | Posterior], *, axes: Any = None
) -> np.ndarray:
    """Independent uniform noise, and beside it the residual spectrum of each model.

    A good model leaves no pattern. Red marks frequencies with more power than the model expects,
    and blue those with less.

    Args:
        fits: A fit or posterior, or a mapping from labels to several.
        axes: One more than there are models, or variables in them. By default a new figure is made.
    """
    spectra = []
    for label, result in labelled(fits, "Residual spectrum").items():
        spectrum = residual_spectrum(result)
        data = getattr(result, "fit", result).likelihood.field
        view = frequency_view(data.grid, data.labels)
        if len(data.variables) > 1:
            spectra += [
                (f"{label}\n{name}", view, part) for name, part in zip(data, spectrum, strict=True)
            ]
        else:
            spectra.append((label, view, spectrum))
    _, view, spectrum = spectra[0]
    spectra.insert(0, ("Ideal", view, _uniform_like(spectrum)))

    axes = panels(axes, len(spectra), (4.2, 3.8))
    for ax, (label, view, spectrum) in zip(axes, spectra, strict=True):
        ax.set_title(view.title(label))
        spectrum = np.fft.fftshift(spectrum)
        if view.is_line:
            _draw_series(ax, *_positive_half(view, spectrum))
        else:
            bar = "residual" if ax is axes[-1] else None
            draw_plane(ax, view, spectrum, bar, cmap="RdBu_r", vmin=0, vmax=1)
    return axes


def _uniform_like(spectrum: np.ndarray) -> np.ndarray:
    """Uniform noise with a spectrum's gaps, and equal at ω and -ω as the spectrum is.

    The eye takes that symmetry for a pattern, so a fair comparison must have it too.
    """
    noise = np.random.default_rng(0).uniform(size=spectrum.shape)
    order = np.arange(spectrum.size).reshape(spectrum.shape)
    noise = noise.flat[np.minimum(order, negated(order, range(spectrum.ndim)))]
    return np.where(np.isnan(spectrum), np.nan, noise)


def _positive_half(view: View, spectrum: np.ndarray) -> tuple[View, np.ndarray]:
    """A series' spectrum from the lowest frequency up. The Nyquist one is stored as negative."""
    [axis], half = view.axes, slice(len(spectrum) // 2 - 1, None, -1)
    return view._replace(axes=(axis._replace(positions=-axis.positions[half]),)), spectrum[half]


def _draw_series(ax: Any, view: View, spectrum: np.ndarray) -> None:
    """Draw a series' residual spectrum, with its local means."""
    draw_line(ax, view, spectrum, "residual", linestyle="", marker=".", ms=2, color="0.6")
    ax.axhline(0.5, color="black", linewidth=0.8)
    ax.set_ylim(-0.02, 1.15)
    points = np.stack([view.axes[0].positions, spectrum], axis=1)[~np.isnan(spectrum)]
    if bins := min(_MOST_LOCAL_MEANS, len(points) // 8):
        means = np.array([part.mean(0) for part in np.array_split(points, bins)])
        legend(ax, {"local mean": ax.plot(*means.T, color="C3")[0]}, loc="upper right")
