"""A posterior as text, with the coefficients of its trend, for a terminal or a notebook."""

import html
import textwrap
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dwjax.data.factors import is_unobserved
from dwjax.data.geo.coordinates import TIME_UNITS
from dwjax.data.kinds import Data
from dwjax.inference.fit import Fit
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import Parameter, entry_name
from dwjax.spatial.likelihood import Likelihood


class Coefficient(NamedTuple):
    """A normal posterior, under a flat prior. Without a family, the kernel is taken as known."""

    mean: float
    sd: float


def trend_coefficients(
    likelihood: Likelihood, kernel: Kernel
) -> tuple[dict[str, Coefficient], list[str]]:
    """The coefficients of the constant and the covariates, if there are any, and warnings."""
    if not likelihood.detrended.covariate_names:
        return {}, []
    try:
        means, covariance = likelihood.detrended.trend_estimate(kernel)
    except RuntimeError as error:
        return {}, [f"The covariates' coefficients could not be named. {error}"]
    return named_coefficients(
        likelihood.detrended.column_names(), means, np.diag(covariance) ** 0.5
    )


def named_coefficients(
    names: list[str | None], means: np.ndarray, sds: np.ndarray
) -> tuple[dict[str, Coefficient], list[str]]:
    """The coefficients that have a name, and a warning if some are NaN."""
    each = zip(names, map(Coefficient, means.tolist(), sds.tolist()), strict=True)
    named = {name: coefficient for name, coefficient in each if name and not is_unobserved(name)}
    if collinear := [name for name in named if np.isnan(named[name].mean)]:
        return named, [
            f"The data cannot tell {', '.join(collinear)} apart, so they have no coefficients. The "
            "kernel's parameters are not affected. Leave one out."
        ]
    return named, []


# A posterior as text, for a terminal or a notebook.

_WIDTH = 100  # characters, at which the lines of detail wrap
_COLUMNS = {
    "r_hat": ("R-hat", "{:.3f}"),
    "ess": ("ESS", "{:.0f}"),
    "widening": ("widened", "×{:.1f}"),
}


class Summary(str):
    """Text that prints as a table. `table[name][column]` holds its numbers.

    A posterior's summary also has `coefficients[name][column]`, for any covariates.
    """

    table: dict[str, dict[str, float]]
    coefficients: dict[str, dict[str, float]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def scalar_draws(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One `(chain, draw)` array for each scalar, with names such as `beta[0]` for array sites."""
    return {
        entry_name(name, index): values[(..., *index)]
        for name, values in draws.items()
        for index in np.ndindex(values.shape[2:])
    }


def summarise(
    sites: dict[str, np.ndarray],
    columns: dict[str, dict[str, float]],
    units: dict[str, str | None],
    coefficients: dict[str, Coefficient],
    details: list[tuple[str, str]],
    level: float,
) -> Summary:
    """The table of parameters with these extra `columns`, then any coefficients, then details."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    tails = ((1 - level) / 2, (1 + level) / 2)
    headings = ["mean", "sd", *(f"{100 * tail:.4g}%" for tail in tails)]
    table, rows = {}, [["", *headings, *(_COLUMNS[column][0] for column in columns)]]
    for name, draws in scalar_draws(sites).items():
        row = _row(draws.mean(), draws.std(ddof=1), np.quantile(draws, tails))
        further = {column: values[name] for column, values in columns.items()}
        label = f"{name} ({units[name]})" if units.get(name) else name
        rows.append([label, *_cells(row), *(_COLUMNS[c][1].format(x) for c, x in further.items())])
        table[name] = row | further
    blocks = [aligned(rows)]

    trend = {
        name: _row(mean, sd, mean + sd * ndtri(tails)) for name, (mean, sd) in coefficients.items()
    }
    if trend:
        blocks.append(
            aligned([["coefficient", *headings], *([n, *_cells(r)] for n, r in trend.items())])
        )
    lines = (
        textwrap.fill(f"{label:<12}{text}", _WIDTH, subsequent_indent=" " * 12)
        for label, text in details
    )
    summary = Summary("\n\n".join([*blocks, "\n".join(lines)]))
    summary.table, summary.coefficients = table, trend
    return summary


def _row(mean: float, sd: float, interval: np.ndarray) -> dict[str, float]:
    return dict(
        zip(("mean", "sd", "lower", "upper"), map(float, (mean, sd, *interval)), strict=True)
    )


def _cells(row: dict[str, float]) -> list[str]:
    return [f"{value:#.4g}".rstrip(".") for value in row.values()]


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def parameter_units(fit: Fit) -> dict[str, str | None]:
    """The unit of each free parameter, where the field's labels give one."""
    return {p.name: parameter_unit(p, fit.likelihood.field) for p in fit.space.parameters}


def parameter_unit(parameter: Parameter, data: Data) -> str | None:
    """The unit of one parameter, where the labels of the data give one."""
    if parameter.role == "angle":
        return "radians"
    if len(parameter.variables) == 1:
        data = data.variables[parameter.variables[0]]
    if (labels := data.labels) is None:
        return None
    index, axis_units = parameter.path[-1], labels.axis_units
    match parameter.role:
        case "length":
            units = (
                {axis_units[index]} if isinstance(index, int) else set(axis_units[parameter.axes])
            )
            return units.pop() if len(units) == 1 else None
        case "velocity" if (distance := axis_units[int(index) + 1]) and (time := axis_units[0]):
            return f"{distance} / {time.removesuffix('s') if time in TIME_UNITS else time}"
        case "amplitude":
            return labels.units
        case "variance":
            return labels.units and f"{labels.units}, squared"
    return None
