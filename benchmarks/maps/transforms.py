"""What transforms gain in `fill`, and whether averages and exceedances are calibrated.

python -m benchmarks.maps.transforms [simulated] [real] [questions]
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import dwjax as dw
from benchmarks.harness import FIGURES, report, run_parts
from benchmarks.maps.filling import station_data
from benchmarks.masks import clouds
from benchmarks.rasters import data_file
from dwjax.maps.fill.transform_choice import transforms_to_try

# For each kind of field: its transform, the inverse of that, and the sd on the Gaussian scale.
KINDS: dict[str, tuple[str | None, Callable[[np.ndarray], np.ndarray], float]] = {
    "Gaussian": (None, lambda z: z, 1.0),
    "lognormal, σ 0.5": ("log", np.exp, 0.5),
    "lognormal, σ 1.5": ("log", np.exp, 1.5),
    "logit-normal, σ 1.5": ("logit", expit, 1.5),
}
_BINS = np.array([0, 0.05, *np.arange(0.15, 0.9, 0.1), 0.95, 1])


def simulated_field(kind: str, side: int, seed: int) -> tuple[dw.Field, np.ndarray, dw.Kernel]:
    """A field with a quarter under clouds, its truth, and its kernel."""
    _, inverse, sd = KINDS[kind]
    kernel = dw.Exponential(8.0, sd) + dw.Nugget(0.02 * sd**2)
    truth = inverse(np.asarray(dw.simulate(kernel, dw.Grid((side, side)), key=seed)))
    return dw.Field(truth, mask=clouds(truth.shape, 0.25, seed)), truth, kernel


def with_error(values: Any) -> list[float]:
    """The mean over independent fields, and its standard error."""
    return [float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))]


def simulated() -> None:
    """`fill` beside the true model, and beside itself with no transform, on 8 fields of 80²."""
    rows = []
    for kind, (transform, inverse, _) in KINDS.items():
        each, (lower, upper) = [], inverse(np.array([-np.inf, np.inf]))
        for seed in range(8):
            field, truth, kernel = simulated_field(kind, 80, seed)
            best = dw.predict(field, kernel, transform=transform, num_draws=0).score(truth)["crps"]
            auto, plain = dw.fill(field), dw.fill(field, transform=None)
            row = {"true": str(auto.transform) == str(transform)}
            for name, found in {"auto": auto, "plain": plain}.items():
                scores, draws = found.score(truth), found.draws[:, found.filled]
                row |= {name: scores["crps"] / best, f"{name}_coverage": scores["coverage"]}
                row[f"{name}_outside"] = np.mean((draws < lower) | (draws > upper))
            each.append(row)
        rows.append({"field": kind} | {n: with_error([own[n] for own in each]) for n in each[0]})
    report(rows, "transforms_simulated")


def real() -> None:
    """The published splits of the Jura and Swiss rain, and two tenths of the KAUST points."""
    jobs = {f"{metal} in the Jura": dw.datasets.jura(metal)[:2] for metal in ("Cd", "Cu", "Pb")}
    table = pd.read_csv(data_file("real/dataset1_training.csv")).to_numpy()
    clear = clouds((200, 200), 0.1)[*np.minimum(200 * table[:, :2], 199).astype(int).T]
    splits = {
        "KAUST, at random": np.split(np.random.default_rng(0).permutation(table), [81_000]),
        "KAUST, in patches": [table[clear], table[~clear]],
    }
    for name, split in (station_data() | splits).items():
        jobs[name] = tuple(dw.Points(own[:, :2], own[:, 2]) for own in split)
    rows = []
    for name, (train, test) in jobs.items():
        chosen = dw.fill(train, at=test, num_draws=0)
        # Where it tried transforms and took none, the comparison is with the most promising.
        declined = chosen.choice.transforms and chosen.marginals.transform.kind == "none"
        other = transforms_to_try("auto", train)[0][0] if declined else None
        for found in (chosen, dw.fill(train, at=test, transform=other, num_draws=0)):
            row = {"data": name, "transform": str(found.transform or "none")}
            rows.append(row | {"chosen": found is chosen} | found.score(test.values))
    report(rows, "transforms_real")


def questions() -> None:
    """On fields of 64², the coverage of 16 squares' averages, and the chance of a high value."""
    import matplotlib.pyplot as plt

    squares = np.add.outer(4 * (np.arange(64) // 16), np.arange(64) // 16)
    figure, ax = plt.subplots(figsize=(4.6, 4.4), layout="constrained")
    ax.plot([0, 1], [0, 1], "k", lw=0.6)
    rows = []
    for method, count in {"predict": 60, "fill": 24}.items():
        for kind in ("Gaussian", "lognormal, σ 1.5", "logit-normal, σ 1.5"):
            transform, inverse, sd = KINDS[kind]
            covered, totals, threshold = [], [], inverse(np.array(sd / 2))
            for seed in range(100 * len(rows), 100 * len(rows) + count):
                field, truth, kernel = simulated_field(kind, 64, seed)
                if method == "fill":
                    found = dw.fill(field, num_draws=0)
                else:
                    found = dw.predict(field, kernel, transform=transform, num_draws=0)
                averages = found.average(squares, accuracy=0.04, key=seed)
                true = np.bincount(squares.ravel(), truth.ravel()) / 16**2
                inside = (averages.lower <= true) & (true <= averages.upper)
                covered.append(inside[averages.sd > 0].mean())
                chances = found.exceedance(threshold)[found.filled]
                weights = None, chances, 1.0 * (truth[found.filled] > threshold)
                totals.append([np.histogram(chances, _BINS, weights=w)[0] for w in weights])
            counts, stated, happened = np.moveaxis(totals, 1, 0)
            chance, frequency = stated.sum(0) / counts.sum(0), happened.sum(0) / counts.sum(0)
            errors = (happened - stated).std(0, ddof=1) * np.sqrt(count) / counts.sum(0)
            worst = np.argmax(np.abs(frequency - chance))
            ax.plot(
                chance, frequency, "o" if method == "fill" else "x", ms=4, label=f"{method}: {kind}"
            )
            rows.append(
                {"method": method, "field": kind, "count": count, "coverage": with_error(covered)}
                | {"worst": [abs(frequency - chance)[worst], errors[worst]]}
                | {"chance": chance.round(4).tolist(), "frequency": frequency.round(4).tolist()}
            )
    ax.set(xlabel="stated chance of exceedance", ylabel="share of cells that exceeded")
    ax.legend(fontsize="small", frameon=False)
    figure.savefig(FIGURES / "reliability.png", dpi=100)
    report(rows, "transforms_questions")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, simulated, real, questions)
