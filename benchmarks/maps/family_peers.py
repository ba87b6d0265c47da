"""Held-out scores on real counts and presence, beside GPBoost's, and the growth of our time.

    python -m benchmarks.maps.family_peers [surveys] [overdispersed] [clouds] [growth]

Both packages get the same points, an exponential kernel and the same covariates, each in a cold
process, and one function scores them. In DWJAX_DATA_DIR/real, `surveys` needs pcod.rda from
cran/sdmTMB. `clouds` needs MODIS_cloud_df.rda from cran/FRK, and MODIS_cloud_training.csv, whose
columns `random` and `block` mark the rows of the two training sets of the FRK v2 paper.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.peers import SCRIPTS, in_cold_process, peer_python

Job = dict[str, Any]
FOLDS = 5


def real_file(name: str) -> Path:
    return Path(os.environ["DWJAX_DATA_DIR"], "real", name)


def job_of(coordinates: Any, values: Any, link: str, **given: np.ndarray) -> Job:
    """A job for either package. By default its training sets are those of five random folds."""
    count = len(values)
    folds = np.random.default_rng(0).permutation(count) % FOLDS
    return {
        "coordinates": np.asarray(coordinates, float),
        "values": np.asarray(values, float),
        "link": link,
        "exposure": np.ones(count),
        "covariates": np.empty((count, 0)),
        "training": folds != np.arange(FOLDS)[:, None],
    } | given


def pcod() -> Job:
    """Presence in the trawls of all years, with the standardised log of depth and its square."""
    trawls = rdata.read_rda(real_file("pcod.rda"))["pcod"]
    depth = trawls[["depth_scaled", "depth_scaled2"]].to_numpy()
    return job_of(trawls[["X", "Y"]], trawls["present"], "logit", covariates=depth)


def rongelap() -> Job:
    counts, seconds, _ = dw.datasets.rongelap()
    return job_of(counts.coordinates, counts.values, "log", exposure=seconds)


def modis(split: str) -> Job:
    cells = rdata.read_rda(real_file("MODIS_cloud_df.rda"))["MODIS_cloud_df"]
    training = pd.read_csv(real_file("MODIS_cloud_training.csv"))[split].to_numpy(bool)
    return job_of(cells[["x", "y"]], cells["z"], "probit", training=training[None])


def run(package: str, job: Job) -> dict[str, Any]:
    """The latent field's `centre` and `spread` at held-out points, and the `seconds` it took."""
    if package == "dwjax":
        return in_cold_process([sys.executable, "-m", "benchmarks.peers.family_job"], **job)
    script = SCRIPTS / "family_gpboost.py"
    return in_cold_process([peer_python("gpboost"), script], **job)


def scored(job: Job, found: dict[str, Any]) -> tuple[dict[str, float], np.ndarray]:
    """The mean scores, and each held-out value's log score: minus the log of its probability."""
    held_out = ~job["training"].all(axis=0)
    values, centre, spread = (
        x[held_out] for x in (job["values"], found["centre"], found["spread"])
    )
    # A count in the thousands has a very narrow likelihood, which needs closely spaced nodes.
    nodes = np.linspace(-10, 10, 20_001 if job["link"] == "log" else 201)
    weights = stats.norm.pdf(nodes) * (nodes[1] - nodes[0])
    latent, scores = centre + spread * nodes[:, None], {"seconds": found["seconds"]}
    if job["link"] == "log":
        means, sizes = job["exposure"][held_out] * np.exp(latent), found["sizes"][held_out]
        if "overdispersed" in job:
            given_latent = stats.nbinom.logpmf(values, sizes, sizes / (sizes + means))
        else:
            given_latent = stats.poisson.logpmf(values, means)
        each = -logsumexp(given_latent, axis=0, b=weights[:, None])
    else:
        chance = weights @ (expit if job["link"] == "logit" else ndtr)(latent)
        each = -np.log(np.where(values == 1, chance, 1 - chance))
        present, absent = chance[values == 1], chance[values == 0]
        scores["brier"] = np.mean((chance - values) ** 2)
        scores["auc"] = stats.mannwhitneyu(present, absent).statistic / present.size / absent.size
    return scores | {"log_score": each.mean()}, each


def surveys() -> None:
    compare({"pcod": pcod(), "rongelap": rongelap()}, "family_surveys")


def overdispersed() -> None:
    """Both packages fit a negative binomial. The simulated counts have a mean near 10."""
    jobs = {"rongelap": rongelap()}
    for seed, size in enumerate((0.5, 2.0)):
        generator = np.random.default_rng(seed)
        places = dw.Points(generator.uniform(0, 20, (250, 2)), np.zeros(250))
        means = 8 * np.exp(dw.simulate(dw.Exponential(4.0, 0.8), places, key=seed))
        counts = generator.negative_binomial(size, size / (size + means))
        jobs[f"250 simulated counts of size {size:g}"] = job_of(places.coordinates, counts, "log")
    jobs = {name: job | {"overdispersed": True} for name, job in jobs.items()}
    compare(jobs, "family_overdispersed")


def compare(jobs: dict[str, Job], save_as: str) -> None:
    rows = []
    for name, job in jobs.items():
        ours, theirs = (scored(job, run(package, job))[1] for package in ("dwjax", "GPBoost"))
        row = {"data": name, "ours": ours.mean(), "peer": theirs.mean()}
        rows.append(row | {"difference": np.mean(ours - theirs), "se": stats.sem(ours - theirs)})
    report(rows, save_as, like="family_surveys")


def clouds() -> None:
    """GPBoost is not run for the block, whose training set is five times as large."""
    rows = []
    for split, package in [("random", "dwjax"), ("random", "GPBoost"), ("block", "dwjax")]:
        job = modis(split)
        rows.append({"split": split, "package": package} | scored(job, run(package, job))[0])
    report(rows, "family_clouds")


def simulated_counts(count: int) -> Job:
    """Counts with a mean near 2 at a quarter of a grid's cells, and a tenth as many to predict."""
    total, generator = count + count // 10, np.random.default_rng(0)
    side = round(2 * total**0.5)
    field = np.asarray(dw.simulate(dw.Exponential(12.0, 0.8), dw.Grid((side, side)), key=0))
    cells = generator.choice(field.size, total, replace=False)
    counts = generator.poisson(np.exp(0.4 + field.ravel()[cells]))
    places = np.column_stack(np.unravel_index(cells, field.shape))
    return job_of(places, counts, "log", training=np.arange(total)[None] < count)


def growth() -> None:
    rows = [
        {"values": count, "seconds": run("dwjax", simulated_counts(count))["seconds"]}
        for count in (10_000, 30_000, 100_000)
    ]
    rows = [row | {"each": 1000 * row["seconds"] / row["values"]} for row in rows]
    report(rows, "family_growth")


if __name__ == "__main__":
    run_parts(__doc__, surveys, overdispersed, clouds, growth)
