"""The tables and QQ plots of docs/calibration.md, from the results that `benchmarks.studies` saved.

python -m benchmarks.calibration_report
"""

import fnmatch

import matplotlib.pyplot as plt
import numpy as np

import dwjax as dw
from benchmarks.harness import FIGURES, markdown_table
from benchmarks.studies import RESULTS, STUDIES
from dwjax.inference.calibration import covered_share, ks_distance

Ranks = dict[str, dict[str, np.ndarray]]
SYMBOLS = {"rho": "ρ", "sigma": "σ", "nu": "ν"}
LABELS = {"none": "unadjusted", "auto": "defaults"}


def saved(pattern: str) -> dict[str, dw.Calibration]:
    paths = {name: RESULTS / f"{name}.jsonl" for name in fnmatch.filter(STUDIES, pattern)}
    return {
        STUDIES[name].title: dw.Calibration.load(path)
        for name, path in paths.items()
        if path.exists()
    }


def with_extremes(study: dw.Calibration, limits: dict[str, tuple[float, float]]) -> Ranks:
    """As in the paper, a range that is too long ranks 1, and an amplitude that is too small 0.

    The paper does not say what the other parameter of such a draw gets, so it gets none.
    """
    faint = study.truths["sigma"] < limits["sigma"][0]
    long = study.truths["rho"] > limits["rho"][1]
    return {
        method: {
            "rho": np.where(long, 1.0, ranks["rho"]),
            "sigma": np.where(faint, 0.0, ranks["sigma"]),
        }
        for method, ranks in study.ranks.items()
    }


def table(studies: dict[str, Ranks]) -> str:
    """Each cell has the KS distance and the 95% coverage."""
    methods = list(next(iter(studies.values())))
    rows = [["setting", "", "replicates", *(LABELS.get(method, method) for method in methods)]]
    for title, ranks in studies.items():
        for index, name in enumerate(ranks[methods[0]]):
            columns = [ranks[method][name] for method in methods]
            counts = sorted({int(np.isfinite(column).sum()) for column in columns})
            cells = [f"{ks_distance(r):.3f}, {covered_share(r, 0.95).value:.3f}" for r in columns]
            symbol = SYMBOLS.get(name, name)
            rows.append([title * (index == 0), symbol, " to ".join(map(str, counts)), *cells])
    return markdown_table(rows)


def figure(studies: dict[str, Ranks], name: str) -> None:
    """A column of panels for each study."""
    page = plt.figure(figsize=(3.4 * len(studies), 6.8), layout="constrained")
    for (title, ranks), panel in zip(
        studies.items(), np.ravel(page.subfigures(1, len(studies))), strict=True
    ):
        labelled = {LABELS.get(method, method): named for method, named in ranks.items()}
        for axes in dw.plot.qq(labelled, axes=panel.subplots(2, 1)):
            (key := axes.get_legend()).remove()
        labels = [text.get_text() for text in key.get_texts()]
        panel.legend(key.legend_handles, labels, loc="outside lower center", ncols=2, frameon=False)
        panel.suptitle(title)
    page.savefig(FIGURES / f"{name}.png", dpi=80)


def main() -> None:
    for pattern in (
        "default-*",
        "vague-*",
        "vecchia-*",
        "joint-*",
        "replicates-*",
        "errors-*",
        "family-*",
        "simulation1-*",
        "simulation2-*",
        "simulation3-*",
        "no-nugget-*",
        "student-*",
    ):
        if not (studies := saved(pattern)):
            continue
        ranks = {title: study.ranks for title, study in studies.items()}
        print(f"\n## {pattern}\n\n{table(ranks)}\n")
        every = np.concatenate(
            [r for found in ranks.values() for r in [*found.values()][-1].values()]
        )
        print(f"Pooled over the last column: {covered_share(every, 0.95).value:.4f}")
        for title, study in studies.items():
            failed = {method: len(failures) for method, failures in study.failures.items()}
            warned = {method: int(flags.sum()) for method, flags in study.warned.items()}
            print(f"{title}: skipped {study.skipped.sum()}, {failed=}, {warned=}, {study.tapers}")
    limits = {
        STUDIES[n].title: STUDIES[n].arguments()["limits"]
        for n in fnmatch.filter(STUDIES, "simulation3-*")
    }
    extremes = {
        title: with_extremes(s, limits[title]) for title, s in saved("simulation3-*").items()
    }
    print(f"\n## simulation3-*, with the extreme draws\n\n{table(extremes)}")
    figure({title: s.ranks for title, s in saved("simulation[12]-*").items()}, "simulations_1_2")
    figure({title: s.ranks for title, s in saved("simulation3-*").items()}, "simulation_3")


if __name__ == "__main__":
    main()
