"""Vecchia's likelihood beside GPBoost's, both with 20 neighbours, and its growth with the data.

    python -m benchmarks.maps.points [kaust] [likelihood] [scale]

`kaust` needs the competition's two files from ecrc/exageostatR in DWJAX_DATA_DIR/real.
"""

import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import rdata

import dwjax as dw
from benchmarks.harness import in_fresh_process, peak_gib, report, run_parts
from benchmarks.peers import gpboost, in_cold_process
from dwjax.response.scores import gaussian_scores

KAUST_TRUTH = 1.5 / 0.1095**3  # σ²/ρ³, which is all that a fixed domain identifies


def kaust_set(size: str) -> tuple[np.ndarray, np.ndarray]:
    name = f"real/XYZ_nuggets_{size}_15_0063240_15_1.rda"
    [table] = rdata.read_rda(Path(os.environ["DWJAX_DATA_DIR"], name)).values()
    return table[["x", "y"]].to_numpy(), table["Measure"].to_numpy()


def kaust() -> None:
    (coordinates, values), (targets, truth) = kaust_set("90K"), kaust_set("10K")
    job = {"coordinates": coordinates, "values": values, "targets": targets, "nu": 1.5, "trend": 0}
    ours = in_cold_process([sys.executable, "-m", "benchmarks.peers.default_job"], **job)
    rows = [
        {"package": name, "seconds": found["seconds"]}
        | gaussian_scores(truth - found["mean"], found["sd"], 0.95)
        for name, found in {"dwjax": ours, "GPBoost": gpboost(**job)}.items()
    ]
    rows[0]["interval"] = np.quantile(
        ours["sigma"] ** 2 / ours["rho"] ** 3, [0.025, 0.975]
    ).tolist()
    print(f"σ²/ρ³: {rows[0]['interval']}, and the truth is {KAUST_TRUTH:.0f}")
    report(rows, "points_kaust")


def seconds_per_value(data: dw.Field | dw.Points, kernel: dw.Kernel) -> float:
    likelihood, times = dw.Vecchia(data, trend=None), []
    for _ in range(8):
        started = time.perf_counter()
        float(likelihood.log_prob(kernel))
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def likelihood() -> None:
    heaton = dw.datasets.heaton("satellite").train.detrend(0)
    grid, mask = dw.Field(heaton.values, 1.0), heaton.grid.mask
    coordinates, values = kaust_set("90K")
    cases = {
        "KAUST": (dw.Points(coordinates, values), coordinates, values, (0.11, 1.2, 1.5)),
        "Heaton grid": (grid, 1.0 * np.argwhere(mask), grid.values[mask], (12.0, 2.5, 0.5)),
    }
    rows = []
    for name, (data, places, observed, (rho, sigma, nu)) in cases.items():
        ours = seconds_per_value(data, dw.Matern(rho, sigma, nu) + dw.Nugget(0.27))
        found = gpboost(coordinates=places, values=observed, nu=nu, at=[0.27, sigma**2, rho])
        peer = float(found["value_seconds"])
        rows.append({"data": name, "ours": ours, "peer": peer, "ratio": peer / ours})
    report(rows, "points_likelihood")


def whole_job(count: int) -> dict[str, Any]:
    """`infer` on points drawn from a simulated 2048² grid, and a prediction at 10,000 more."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    field = np.asarray(dw.simulate(dw.Exponential(30.0, 1.0), dw.Grid((2048, 2048)), key=0))
    generator = np.random.default_rng(0)
    cells = generator.choice(field.size, count + 10_000, replace=False)
    places = np.column_stack(np.unravel_index(cells, field.shape))
    values = field.ravel()[cells] + 0.3 * generator.normal(size=len(cells))
    started, points = time.perf_counter(), dw.Points(places[:count], values[:count])
    posterior = dw.infer(points, dw.Exponential() + dw.Nugget())
    scores = dw.predict(points, posterior, at=places[count:]).score(values[count:])
    return {"points": count, "seconds": time.perf_counter() - started, "peak": peak_gib()} | scores


def scale() -> None:
    rows = [in_fresh_process(whole_job, count) for count in (100_000, 1_000_000)]
    costs = [row["seconds"] / (row["points"] * math.log(row["points"])) for row in rows]
    rows = [row | {"growth": cost / costs[0]} for row, cost in zip(rows, costs, strict=True)]
    report(rows, "points_scale")


if __name__ == "__main__":
    run_parts(__doc__, kaust, likelihood, scale)
