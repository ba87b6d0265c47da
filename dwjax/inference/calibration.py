"""The results of a coverage study, and its file: a JSON header, then a line per replicate."""

import json
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dwjax.inference.summary import Summary, aligned

_FORMAT = "dwjax calibration"
_VERSION = 2  # format 1 had neither prewhitening nor a choice of likelihood

Record = dict[str, Any]


def read_journal(path: str | os.PathLike[str]) -> tuple[Record, list[Record]]:
    """The header and the complete records. A last line that a kill cut short is ignored."""
    *lines, _ = Path(path).read_bytes().split(b"\n")
    try:
        header, *records = map(json.loads, lines)
        recognised = header["format"] == _FORMAT
    except (ValueError, KeyError, TypeError):
        recognised = False
    if not recognised:
        raise ValueError(
            f"{path} is not a study saved by calibrate, or is damaged. Use another path."
        )
    if header["version"] > _VERSION:
        raise ValueError(
            f"{path} has format {header['version']}, from a newer dwjax. Upgrade to read it."
        )
    return header, records


def resume_journal(path: Path, study: Record, *, writing: bool) -> list[Record]:
    """The records so far, with the file left ready for more. It must belong to this study."""
    if not path.exists() or path.stat().st_size == 0:
        if writing:
            append_record(path, {"format": _FORMAT, "version": _VERSION} | study)
        return []
    header, records = read_journal(path)
    header = {"prewhiten": "False", "likelihood": "whittle"} | header  # as in all of format 1
    names = [name for name in study | header if name not in ("format", "version")]
    if changed := [name for name in names if header.get(name) != study.get(name)]:
        raise ValueError(
            f"{path} holds a different study: these differ: {', '.join(changed)}. Give another "
            "path, or delete the file to start again."
        )
    if writing:
        os.truncate(path, path.read_bytes().rindex(b"\n") + 1)
    return records


def begun_before_prewhitening(path: Path) -> bool:
    """Whether the file holds a study of format 1, whose defaults chose a taper instead."""
    return path.exists() and path.stat().st_size > 0 and read_journal(path)[0]["version"] == 1


def append_record(path: Path, record: Record) -> None:
    """Add one line."""
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")


# The results of a coverage study.

LEVELS = (0.5, 0.8, 0.95)


class Estimate(NamedTuple):
    """A figure from a study, with its standard error."""

    value: float
    error: float


@dataclass(frozen=True, repr=False)
class Calibration:
    """A coverage study. Results are indexed by adjustment ("none" if unadjusted), then parameter.

    Attributes:
        truths: The value drawn from the prior in each replicate.
        ranks: The share of draws below the truth: uniform if the posterior is calibrated, and NaN
            where a replicate failed or was skipped.
        widths: The widths of central intervals, in the data's units: one column for each of 50%,
            80% and 95%.
        failures: For each adjustment, the error of each replicate that failed, by its index.
        warned: For each adjustment, which replicates gave a warning. They are in the results.
        skipped: Which replicates had a truth outside `limits`.
        tapers: How often each taper was used.
    """

    truths: dict[str, np.ndarray]
    ranks: dict[str, dict[str, np.ndarray]]
    widths: dict[str, dict[str, np.ndarray]]
    failures: dict[str, dict[int, str]]
    warned: dict[str, np.ndarray]
    skipped: np.ndarray
    tapers: dict[str, int]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """The replicates that `calibrate` has saved to this file so far."""
        header, records = read_journal(path)
        return from_records(header["names"], header["adjustments"], records)

    @property
    def ks(self) -> dict[str, dict[str, float]]:
        """The Kolmogorov-Smirnov distance of the ranks from uniform."""
        return _each(self.ranks, ks_distance)

    def coverage(self, level: float = 0.95) -> dict[str, dict[str, Estimate]]:
        """How often the central interval at this level held the truth."""
        if not 0 < level < 1:
            raise ValueError(
                f"level is a probability between 0 and 1, such as 0.95, not {level!r}."
            )
        return _each(self.ranks, lambda ranks: covered_share(ranks, level))

    def width(self, level: float = 0.95) -> dict[str, dict[str, Estimate]]:
        """The median width of the central interval at level 0.5, 0.8 or 0.95."""
        if level not in LEVELS:
            raise ValueError(f"Widths are recorded at the levels {LEVELS}, not at {level!r}.")
        return _each(self.widths, lambda widths: median_with_error(widths[:, LEVELS.index(level)]))

    def summary(self) -> Summary:
        """A table of the distances, coverages and widths, with what failed."""
        rows = [["", "KS"]]
        rows[0] += [f"{what} {level:.0%}" for what in ("cover", "width") for level in LEVELS]
        coverages, widths = (
            [part(level) for level in LEVELS] for part in (self.coverage, self.width)
        )
        table = {}
        for method, distances in self.ks.items():
            for name, distance in distances.items():
                figures = [part[method][name] for part in coverages + widths]
                cells = [f"{value:.3f} ± {error:.3f}" for value, error in figures[: len(LEVELS)]]
                cells += [f"{value:#.3g} ± {error:.2g}" for value, error in figures[len(LEVELS) :]]
                rows.append([f"{method}: {name}", f"{distance:.3f}", *cells])
                table[rows[-1][0]] = dict(
                    zip(rows[0][1:], [distance, *(e.value for e in figures)], strict=True)
                )

        run = int(np.sum(~self.skipped))
        lines = [
            aligned(rows),
            "",
            f"{run} replicates; {self.skipped.sum()} more were outside the limits.",
        ]
        lines.append(
            f"A calibrated posterior has KS under {1.358 / max(run, 1) ** 0.5:.3f}, 19 times in 20."
        )
        lines.append("Tapers: " + ", ".join(f"{name} ({n})" for name, n in self.tapers.items()))
        for method, failures in self.failures.items():
            lines.append(
                f"{method}: {len(failures)} failed, {self.warned[method].sum()} gave warnings"
            )
            lines += [
                f"  replicate {index}: {error}" for index, error in list(failures.items())[:3]
            ]
        summary = Summary("\n".join(lines))
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self.summary())


def from_records(
    names: list[str], methods: list[str], records: list[dict[str, Any]]
) -> Calibration:
    """Collect one record per replicate, as `calibrate` writes them."""

    def gathered(entry: str, shape: tuple[int, ...]) -> dict[str, dict[str, np.ndarray]]:
        missing = np.full((len(names), *shape), np.nan)
        result = {}
        for method in methods:
            rows = [
                record.get("posteriors", {}).get(method, {}).get(entry, missing)
                for record in records
            ]
            result[method] = dict(
                zip(names, np.reshape(rows, (-1, *missing.shape)).swapaxes(0, 1), strict=True)
            )
        return result

    outcomes = {m: [record.get("posteriors", {}).get(m, {}) for record in records] for m in methods}
    truths = np.reshape([record["truth"] for record in records], (-1, len(names)))
    return Calibration(
        truths=dict(zip(names, truths.T, strict=True)),
        ranks=gathered("ranks", ()),
        widths=gathered("widths", (len(LEVELS),)),
        failures={
            m: {i: o["error"] for i, o in enumerate(outcomes[m]) if "error" in o} for m in methods
        },
        warned={m: np.array([o.get("warned", False) for o in outcomes[m]], bool) for m in methods},
        skipped=np.array(["posteriors" not in record for record in records], bool),
        tapers=dict(Counter(r["taper"] for r in records if "taper" in r).most_common()),
    )


def ks_distance(ranks: np.ndarray) -> float:
    """The largest gap between the uniform distribution and that of the ranks that are not NaN."""
    ranks = np.sort(ranks[~np.isnan(ranks)])
    if not len(ranks):
        return np.nan
    steps = np.arange(len(ranks) + 1) / len(ranks)
    return float(max((steps[1:] - ranks).max(), (ranks - steps[:-1]).max()))


def covered_share(ranks: np.ndarray, level: float) -> Estimate:
    """The share of the ranks, NaN aside, that lie in the central interval."""
    inside = np.abs(ranks[~np.isnan(ranks)] - 0.5) <= level / 2
    if not len(inside):
        return Estimate(np.nan, np.nan)
    # Shrunk towards a half, as Agresti and Coull do, so that a share of 1 has an error too.
    shrunk = (inside.sum() + 0.5) / (len(inside) + 1)
    return Estimate(float(inside.mean()), float(np.sqrt(shrunk * (1 - shrunk) / len(inside))))


def median_with_error(values: np.ndarray) -> Estimate:
    """The median of the values that are not NaN, and its standard error."""
    values = values[~np.isnan(values)]
    if not len(values):
        return Estimate(np.nan, np.nan)
    # The share of a sample below the true median has standard error 1 / (2√n).
    low, middle, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return Estimate(float(middle), float(high - low) / 2)


def _each(results: dict[str, dict[str, np.ndarray]], function: Callable[[np.ndarray], Any]) -> Any:
    return {m: {name: function(x) for name, x in named.items()} for m, named in results.items()}
