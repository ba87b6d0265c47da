"""The default job beside GPBoost: fit and fill the gaps, each in a cold process with no cache.

    python -m benchmarks.speed.first_answer [JOB ...]

We give a whole posterior and average over it, and GPBoost a point estimate with standard errors.
The kernel is a Matérn of fixed ν with a nugget, and the trend is linear.
"""

import argparse
import sys
from typing import Any

import numpy as np

import dwjax as dw
from benchmarks import rasters
from benchmarks.harness import report
from benchmarks.masks import clouds
from benchmarks.peers import gpboost_on_grid, in_cold_process
from dwjax.response.scores import gaussian_scores

# Between the two predictions, as root mean squares: of the gap in sds, and of the log ratio of sds.
MOST_APART = 0.5


def under_clouds(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    return np.where(clouds(truth.shape, 0.25), truth, np.nan), truth, 1.5


def heaton() -> tuple[np.ndarray, np.ndarray, float]:
    data = dw.datasets.heaton("satellite")
    return np.asarray(data.train.values), np.asarray(data.truth), 0.5


JOBS = {
    "Landsat, 128²": lambda: under_clouds(rasters.landsat(4)[:128, :128]),
    "terrain, 128²": lambda: under_clouds(rasters.terrain()[:128, :128]),
    "terrain, 344 × 403": lambda: under_clouds(rasters.terrain()),
    "Heaton satellite": heaton,
}


def compare(name: str) -> dict[str, Any]:
    values, truth, nu = JOBS[name]()
    gaps, command = np.isnan(values), [sys.executable, "-m", "benchmarks.peers.default_job"]
    ours, warm = (
        in_cold_process(command + flag, values=values, nu=nu, trend=1) for flag in ([], ["--warm"])
    )
    theirs = gpboost_on_grid(values, gaps, nu, trend=1)
    mean, sd, known = ours["mean"][gaps], ours["sd"][gaps], ~np.isnan(truth[gaps])
    apart = np.sqrt(
        np.mean([((mean - theirs["mean"]) / sd) ** 2, np.log(sd / theirs["sd"]) ** 2], 1)
    )
    if apart.max() > MOST_APART:
        raise RuntimeError(f"{name}: the predictions differ, by {apart} in the means and the sds.")
    return {
        "job": name,
        "cold": ours["seconds"],
        "warm": float(warm["last"]),
        "peer": theirs["seconds"],
        "peer_fit": float(theirs["fit_seconds"]),
        "ratio": theirs["seconds"] / ours["seconds"],
        "apart": apart[0],
        "sds_apart": apart[1],
        "scores": gaussian_scores((truth[gaps] - mean)[known], sd[known], 0.95),
        "peer_scores": gaussian_scores(
            (truth[gaps] - theirs["mean"])[known], theirs["sd"][known], 0.95
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of: {'; '.join(JOBS)}")
    chosen, rows = parser.parse_args().jobs, []
    for name in chosen or JOBS:
        rows.append(compare(name))
        report(rows, "first_answer", save=not chosen)
