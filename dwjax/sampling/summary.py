"""A posterior as text, for a terminal or a notebook."""

import html
import textwrap

import numpy as np

from dwjax.fitting.fit import Fit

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


def summarise(
    sites: dict[str, np.ndarray],
    r_hat: dict[str, float],
    ess: dict[str, float],
    widening: dict[str, float],
    units: dict[str, str | None],
    details: list[tuple[str, str]],
    level: float,
) -> Summary:
    """A row for each scalar, and beneath the table the labelled `details`."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    tails = ((1 - level) / 2, (1 + level) / 2)
    table = {}
    rows = [["", "mean", "sd", *(f"{100 * tail:.4g}%" for tail in tails), "R-hat", "ESS"]]
    rows[0] += ["widened"] * bool(widening)
    for name, draws in scalar_draws(sites).items():
        lower, upper = np.quantile(draws, tails).tolist()
        row = {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
        row |= {"lower": lower, "upper": upper}
        cells = [f"{name} ({units[name]})" if units.get(name) else name]
        cells += [f"{value:#.4g}".rstrip(".") for value in row.values()]
        row |= {"r_hat": r_hat[name], "ess": ess[name]}
        cells += [f"{row['r_hat']:.3f}", f"{row['ess']:.0f}"]
        if widening:
            row["widening"] = widening[name]
            cells.append(f"×{widening[name]:.1f}")
        table[name] = row
        rows.append(cells)

    lines = (
        textwrap.fill(f"{label:<12}{text}", _WIDTH, subsequent_indent=" " * 12)
        for label, text in details
    )
    summary = Summary("\n".join([aligned(rows), "", *lines]))
    summary.table = table
    return summary


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def parameter_units(fit: Fit) -> dict[str, str | None]:
    """The unit of each free parameter, where the field's labels give one."""
    labels = fit.likelihood.field.labels
    units: dict[str, str | None] = {"angle": "radians"}
    if labels is not None:
        squared = labels.units and f"{labels.units}, squared"
        units |= {"length": labels.distance_units, "amplitude": labels.units, "variance": squared}
    found = {parameter.name: units.get(parameter.role) for parameter in fit.space.parameters}
    for parameter in fit.space.parameters:
        if labels is not None and isinstance(axis := parameter.path[-1], int):
            found[parameter.name] = labels.axis_units[axis]
    return found
