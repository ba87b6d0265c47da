"""Tables and QQ plots of the saved coverage studies."""

import fnmatch
import json

import matplotlib.pyplot as plt
import numpy as np

import dwjax as dw
from benchmarks.calibration.studies import FOLDER, PROVENANCE, STUDIES
from benchmarks.harness import FIGURES, markdown_table
from dwjax.inference.calibration import covered_share, ks_distance

Ranks = dict[str, dict[str, np.ndarray]]  # by the adjustment, and then by the parameter
Block = tuple[str, list[dict[str, str]]]
SYMBOLS = {"rho": "ρ", "sigma": "σ", "nu": "ν"}
LABELS = {"none": "unadjusted", "auto": "KS distance, coverage"}


def saved(patterns: list[str]) -> dict[str, dw.Calibration]:
    names = [name for pattern in patterns for name in fnmatch.filter(STUDIES, pattern)]
    return {name: dw.Calibration.load(FOLDER / f"{name}.jsonl") for name in names}


def by_parameter(patterns: list[str]) -> Block:
    """Each cell has the KS distance and the 95% coverage."""
    return _table({name: study.ranks for name, study in saved(patterns).items()}, patterns)


def with_extremes(patterns: list[str]) -> Block:
    """As in the paper, a range that is too long ranks 1, and an amplitude that is too small 0.

    The paper does not say what the other parameter of such a draw gets, so it gets none.
    """
    ranks = {}
    for name, study in saved(patterns).items():
        limits = STUDIES[name].arguments()["limits"]
        faint = study.truths["sigma"] < limits["sigma"][0]
        long = study.truths["rho"] > limits["rho"][1]
        ranks[name] = {
            method: {
                "rho": np.where(long, 1.0, x["rho"]),
                "sigma": np.where(faint, 0.0, x["sigma"]),
            }
            for method, x in study.ranks.items()
        }
    return _table(ranks, patterns)


def pooled(patterns: list[str]) -> Block:
    """The coverage of the default over all these studies, and its range over their parameters."""
    studies = saved(patterns)
    columns = [ranks for study in studies.values() for ranks in study.ranks["auto"].values()]
    shares = [covered_share(ranks, 0.95).value for ranks in columns]
    overall = covered_share(np.concatenate(columns), 0.95).value
    fields = sum(len(next(iter(study.truths.values()))) for study in studies.values())
    headings = ["simulated settings", "fields", "coverage of 95% intervals (range over parameters)"]
    cells = [
        f"{len(studies)}",
        f"{fields:,}",
        f"{overall:.3f} ({min(shares):.2f} to {max(shares):.2f})",
    ]
    return markdown_table([headings, cells]), []


def _table(studies: dict[str, Ranks], patterns: list[str]) -> Block:
    methods, begun = list(next(iter(studies.values()))), json.loads(PROVENANCE.read_text())
    labels = (LABELS.get(method, method) for method in methods)
    rows = [["setting", "parameter", "fields", *labels, "commit"]]
    for study, ranks in studies.items():
        for index, name in enumerate(ranks[methods[0]]):
            columns = [ranks[method][name] for method in methods]
            counts = sorted({int(np.isfinite(column).sum()) for column in columns})
            cells = [f"{ks_distance(r):.3f}, {covered_share(r, 0.95).value:.3f}" for r in columns]
            title, commit = (
                x * (index == 0) for x in (STUDIES[study].title, begun[study]["commit"])
            )
            rows.append(
                [title, SYMBOLS.get(name, name), " to ".join(map(str, counts)), *cells, commit]
            )
    command = " ".join(["python -m benchmarks.calibration.studies", *map(repr, patterns)])
    shared = {"command": command, "commit": "each row's commit"}
    return markdown_table(rows), [begun[study] | shared for study in studies]


def draw(pattern: str, name: str) -> None:
    """A figure with a column of panels for each study."""
    studies = saved([pattern])
    page = plt.figure(figsize=(3.4 * len(studies), 6.8), layout="constrained")
    panels = np.ravel(page.subfigures(1, len(studies)))
    for (study, result), panel in zip(studies.items(), panels, strict=True):
        labelled = {LABELS.get(method, method): named for method, named in result.ranks.items()}
        for axes in dw.plot.qq(labelled, axes=panel.subplots(2, 1)):
            (key := axes.get_legend()).remove()
        labels = [text.get_text() for text in key.get_texts()]
        panel.legend(key.legend_handles, labels, loc="outside lower center", ncols=2, frameon=False)
        panel.suptitle(STUDIES[study].title)
    page.savefig(FIGURES / f"{name}.png", dpi=80)
