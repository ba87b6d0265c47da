"""The empirical variogram by direction, with a model's over it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwjax._runtime.checks import require_float64
from dwjax.data.geo.coordinates import TIME_UNITS
from dwjax.data.kinds import as_data
from dwjax.data.trend import TrendLike
from dwjax.inference.checks import variogram as estimates
from dwjax.inference.checks.checks import Variable, axis_names, each_variable
from dwjax.inference.checks.variogram import DIRECTIONS, Curve
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel
from dwjax.plot.panels import GivenAxes, legend, literal, panels, with_units
from dwjax.plot.view import spatial_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The band comes from this many kernels. Each costs a variogram, and more would steady its edges.
_BAND_DRAWS = 200
_COMPASS = ("east", "north-east", "north", "north-west")
_MARKERS = "os^D"


class _LagAxis(NamedTuple):
    """An axis of a kernel's lags. `sign` is -1 if its coordinate falls as the index rises."""

    name: str
    unit: str | None
    role: str | None = None
    sign: int = 1


def variogram(
    source: Any, *, trend: TrendLike = "auto", cutoff: float = 0.5, axes: GivenAxes = None
) -> np.ndarray:
    """The empirical semivariogram by direction, and over it the model's, if there is one.

    A map gets one panel with four directions, and any other axis, such as time, a panel of its own.
    Each variable gets a row. A marker's area grows with its number of pairs. Removing a trend also
    removes part of the field, so at long distances the data then lie below a right model.

    Args:
        source: A `Field`, `Fields` or `Points`, or a fit or posterior from them. A posterior adds
            its median and central 95% band. A fit adds its estimate, with a band from H⁻¹ if that
            is close to the estimate's covariance, as it is not for an unfiltered Whittle fit.
        trend: What to remove by least squares first. "auto" is the model's, or else a constant.
        cutoff: The longest distance shown, as a share of the data's extent.
        axes: One for each panel. By default a new figure is made.
    """
    if not 0 < cutoff <= 1:
        raise ValueError(f"cutoff is a share of the extent, above 0 and up to 1, not {cutoff!r}.")
    fit = source.fit if isinstance(source, Posterior) else source
    if fit is None:
        raise ValueError("A posterior from sample_model holds no data. Pass the data themselves.")
    has_model = isinstance(fit, Fit)
    if has_model:
        fit.likelihood.require_gaussian("A variogram with its model")
    data = as_data(fit.likelihood.field if has_model else source)
    if isinstance(trend, str) and trend == "auto":
        trend = fit.likelihood.detrended.named_trend if has_model else 0
    kernels = _kernels(source, fit) if has_model else []
    lag_axes = _lag_axes(data)
    groups = _panel_axes(data, lag_axes)
    variables = list(each_variable(data, trend))
    names = getattr(data, "names", [data.labels and data.labels.name])
    curves = [[_curves(variable, group, cutoff) for group in groups] for variable in variables]
    if not any(map(any, curves)):
        raise ValueError("Too few pairs of values lie within the cutoff. Raise it, up to 1.")
    columns = len(groups) if len(groups) > 1 else 2
    axes = panels(axes, len(variables) * len(groups), (5.2, 3.8), most_columns=columns)
    rows = axes.reshape(len(variables), -1)
    for index, (variable, row) in enumerate(zip(variables, rows, strict=True)):
        labels = variable.data.labels
        for ax, group, panel_curves in zip(row, groups, curves[index], strict=True):
            along = [lag_axes[axis] for axis in group]
            models = [
                estimates.of_kernel(kernel, panel_curves, data.index_grid, index)
                for kernel in (kernels if panel_curves else [])
            ]
            _draw(
                ax,
                panel_curves,
                models,
                [_direction_name(c.direction, along) for c in panel_curves],
            )
            name = "distance" if len(along) == 2 or along[0].name == "distance" else None
            units = labels and labels.units and f"{labels.units}, squared"
            ax.set_xlabel(with_units(name or f"lag in {along[0].name}", along[0].unit))
            ax.set_ylabel(with_units("semivariance", units))
            removed = ["the trend"] * (len(variable.basis) > 1)
            removed += ["the known errors"] * (variable.data.errors is not None)
            detrending = f"less {' and '.join(removed)}" if removed else None
            ax.set_title(literal(", ".join(filter(None, (names[index], detrending)))))
    return axes


def count_panels(data: Any) -> int:
    """How many panels `variogram` draws for each variable of these data."""
    return len(_panel_axes(data, _lag_axes(data)))


def _kernels(source: Fit | Posterior, fit: Fit) -> list[Kernel]:
    """The kernel for the line, and then any for the band."""
    require_float64()
    if isinstance(source, Posterior):
        draws = {name: np.ravel(x) for name, x in fit.space.entries(source.draws).items()}
    elif fit.likelihood.nearly_efficient and np.all(np.linalg.eigvalsh(fit.information) > 0):
        # A parameter on a boundary stays there, and the others are kept within the search's bounds.
        free = ~np.isin(fit.space.names, fit.at_boundary)
        root = np.linalg.cholesky(fit.information[np.ix_(free, free)])
        noise = np.random.default_rng(0).normal(size=(free.sum(), _BAND_DRAWS))
        vectors = np.tile(fit.vector, (_BAND_DRAWS, 1))
        vectors[:, free] += np.linalg.solve(root.T, noise).T
        vectors = np.clip(vectors, fit.search.lower, fit.search.upper)
        draws = {name: np.asarray(x) for name, x in fit.space.constrain(vectors).items()}
    else:
        return [fit.kernel]
    rows = np.unique(np.linspace(0, len(draws[fit.space.names[0]]) - 1, _BAND_DRAWS).astype(int))
    band = [fit.space.with_params({n: float(x[row]) for n, x in draws.items()}) for row in rows]
    return [source.kernel, *band]


def _lag_axes(data: Any) -> list[_LagAxis]:
    if not data.gridded:
        names = zip(axis_names(data), data.frame.lag_axes, strict=True)
        return [_LagAxis(name, axis.unit, axis.role) for name, axis in names]
    roles = {axis.name: axis.role for axis in data.frame.axes}
    drawn = [spatial_axis(data.grid, data.labels, axis) for axis in range(data.num_axes)]
    falling = [axis.positions[-1] < axis.positions[0] for axis in drawn]
    return [
        _LagAxis(axis.name, axis.scale_units, roles.get(axis.name), -1 if falls else 1)
        for axis, falls in zip(drawn, falling, strict=True)
    ]


def _panel_axes(data: Any, lag_axes: list[_LagAxis]) -> list[tuple[int, ...]]:
    """The two axes of the map, if there are two in one unit of length, and then each other axis.

    Where names do not say which they are, they are a grid's last two, or the first two of points.
    """
    every = [axis for axis in range(data.num_axes) if not data.gridded or data.shape[axis] > 1]
    named = [axis for role in "xy" for axis in every if lag_axes[axis].role == role]
    flat = [
        axis
        for axis in (every[::-1] if data.gridded else every)
        if lag_axes[axis].role in (None, "x", "y") and lag_axes[axis].unit not in TIME_UNITS
    ]
    plane = tuple(named if len(named) == 2 else flat[:2])
    if data.geographic or len(plane) < 2 or lag_axes[plane[0]].unit != lag_axes[plane[1]].unit:
        return [(axis,) for axis in every]
    return [plane, *((axis,) for axis in every if axis not in plane)]


def _curves(variable: Variable, group: tuple[int, ...], cutoff: float) -> list[Curve]:
    """One variable's empirical semivariograms within a group of one or two axes."""
    data, spread = variable.data, variable.spread
    if data.gridded:
        return list(
            estimates.on_grid(variable.residuals, data.grid, group, cutoff, variable.errors, spread)
        )
    return list(estimates.at_points(variable.as_points(), group, cutoff, spread))


def _direction_name(direction: tuple[int, ...], along: list[_LagAxis]) -> str:
    """What the legend calls a direction."""
    if len(direction) == 1:
        return "data"
    if len(along) == 1:
        return _COMPASS[DIRECTIONS.index(direction)]
    if 0 in direction:
        return f"along {along[direction.index(1)].name}"
    together = direction[0] * direction[1] * along[0].sign * along[1].sign > 0
    return f"{along[0].name} rising, {along[1].name} {'rising' if together else 'falling'}"


def _draw(
    ax: "Axes", curves: list[Curve], models: list[list[np.ndarray]], names: list[str]
) -> None:
    """Draw one panel: the data's curves as markers, and the model's as lines with bands.

    `models` has a semivariogram for each kernel and each curve, with the line's kernel first.
    """
    entries: dict[str, Any] = {}
    most = max((curve.counts.max() for curve in curves), default=1)
    for index, (curve, name) in enumerate(zip(curves, names, strict=True)):
        style: dict[str, Any] = {"color": f"C{index}", "marker": _MARKERS[index], "linewidths": 0}
        sizes = 6 + 24 * curve.counts / most
        entries[name] = ax.scatter(curve.distances, curve.semivariances, sizes, zorder=3, **style)
    if models:
        by_curve = [np.array(of_curve) for of_curve in zip(*models, strict=True)]
        isotropic = _coincide(curves, by_curve)
        order = np.argsort([-curve.model_distances[-1] for curve in curves])
        for index in order[:1] if isotropic else order:
            distances, (line, *band) = curves[index].model_distances, by_curve[index]
            colour = "0.2" if isotropic else f"C{index}"
            entries["model"] = ax.plot(distances, line, color=colour, linewidth=1.2)[0]
            if band:
                low, high = np.quantile(band, (0.025, 0.975), axis=0)
                shade = ax.fill_between(distances, low, high, color=colour, alpha=0.15, linewidth=0)
                entries["95% band"] = shade
    # A vague band must not squeeze the data into the bottom of the panel.
    highest = max((curve.semivariances.max() for curve in curves), default=0) or 1
    ax.set(xlim=(0, None), ylim=(0, min(ax.get_ylim()[1], 1.6 * highest)))
    ax.locator_params(axis="x", nbins=5)
    if entries:
        legend(ax, entries, loc="best")


def _coincide(curves: list[Curve], by_curve: list[np.ndarray]) -> bool:
    """Whether the model is the same in every direction, to within the width of its line."""
    longest = int(np.argmax([curve.model_distances[-1] for curve in curves]))
    distances, line = curves[longest].model_distances, by_curve[longest][0]
    return all(
        np.allclose(
            np.interp(curve.model_distances, distances, line), gamma[0], atol=0.02 * line.max()
        )
        for curve, gamma in zip(curves, by_curve, strict=True)
    )
