"""A posterior as text, for a terminal or a notebook."""

import html
import numbers
import textwrap
from typing import Any

import numpy as np

_WIDTH = 100


class Summary(str):
    """Text that prints as a table. `table[name][column]` holds its numbers."""

    table: dict[str, dict[str, float]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def scalar_draws(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One `(chain, draw)` array for each scalar, with names such as `beta[0]` for array sites."""
    return {
        name + (f"[{', '.join(map(str, index))}]" if index else ""): values[(..., *index)]
        for name, values in draws.items()
        for index in np.ndindex(values.shape[2:])
    }


def summarise(posterior: Any, level: float) -> Summary:
    """The summary of a `Posterior`."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    widening = posterior.adjustment.widening if posterior.adjustment else {}
    tails = ((1 - level) / 2, (1 + level) / 2)
    units = parameter_units(posterior.fit) if posterior.fit else {}
    table = {}
    rows = [["", "mean", "sd", *(f"{100 * tail:.4g}%" for tail in tails), "R-hat", "ESS"]]
    rows[0] += ["widened"] * bool(widening)
    for name, draws in scalar_draws(posterior.draws).items():
        lower, upper = np.quantile(draws, tails).tolist()
        row = {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
        row |= {"lower": lower, "upper": upper}
        cells = [f"{name} ({units[name]})" if units.get(name) else name]
        cells += [f"{value:#.4g}".rstrip(".") for value in row.values()]
        row |= {"r_hat": posterior.r_hat[name], "ess": posterior.ess[name]}
        cells += [f"{row['r_hat']:.3f}", f"{row['ess']:.0f}"]
        if widening:
            row["widening"] = widening[name]
            cells.append(f"×{widening[name]:.1f}")
        table[name] = row
        rows.append(cells)

    details = (
        textwrap.fill(f"{label:<12}{text}", _WIDTH, subsequent_indent=" " * 12)
        for label, text in _details(posterior)
    )
    summary = Summary("\n".join([aligned(rows), "", *details]))
    summary.table = table
    return summary


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def parameter_units(fit: Any) -> dict[str, str | None]:
    """The unit of each free parameter, where the field's labels give one."""
    labels = fit.likelihood.field.labels
    units = {"angle": "radians"}
    if labels is not None:
        squared = labels.units and f"{labels.units}, squared"
        units |= {"length": labels.distance_units, "amplitude": labels.units, "variance": squared}
    found = {parameter.name: units.get(parameter.role) for parameter in fit.space.parameters}
    for parameter in fit.space.parameters:
        if labels is not None and isinstance(axis := parameter.path[-1], int):
            found[parameter.name] = labels.axis_units[axis]
    return found


def _details(posterior: Any) -> list[tuple[str, str]]:
    fit, details = posterior.fit, []
    notes: tuple[str, ...] = ()
    if fit is not None:
        likelihood, labels = fit.likelihood, fit.likelihood.field.labels
        data = repr(likelihood.field.grid).removeprefix("Grid(").removesuffix(")")
        notes = labels.notes if labels else ()
        model = f"{type(likelihood).__name__}, {_trend(likelihood.trend)}, taper {posterior.taper}"
        if (frequencies := getattr(likelihood, "frequencies", None)) is not None:
            model += f", {frequencies.sum():,} frequencies"
        if posterior.interpolated:
            model += f"; interpolated to within {posterior.interpolation_error:.1g}"
        elif not (posterior.adjustment and posterior.adjustment.method == "auto"):
            model += "; not interpolated"
        details = [
            ("data", f"{labels.name}: {data}" if labels and labels.name else data),
            ("kernel", repr(fit.space.template)),
            ("likelihood", model),
            ("adjustment", posterior.adjustment.describe() if posterior.adjustment else "none"),
        ]
    details += [("prior", f"{name} ~ {text}") for name, text in posterior.priors.items()]
    chains, draws = posterior.diverging.shape
    run = f"{chains} chains of {draws} draws, {posterior.num_divergences} divergences"
    details.append(("sampler", f"{posterior.sampler}, {run}"))
    return details + [("note", n) for n in notes] + [("warning", w) for w in posterior.warnings]


def _trend(trend: Any) -> str:
    if trend is None:
        return "zero mean"
    if not isinstance(trend, numbers.Integral):
        return "trend from covariates"
    return "unknown mean" if trend == 0 else f"trend of degree {trend}"
