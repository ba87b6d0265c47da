"""Known errors on a day of the AIRS retrievals of CO₂, beside GPBoost.

    python -m benchmarks.maps.errors [airs]

It needs AIRS_05_2003.rda, from cran/FRK, in DWJAX_DATA_DIR/real.
"""

import os
from pathlib import Path

import numpy as np
import rdata

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.peers import gpboost
from dwjax.response.marginals import Marginals
from dwjax.response.scores import each_score


def first_day() -> dw.Points:
    path = Path(os.environ["DWJAX_DATA_DIR"], "real/AIRS_05_2003.rda")
    [table] = rdata.read_rda(path).values()
    day = table[table["day"] == 1]
    return dw.read_points(day, "co2avgret", coordinates=["lon", "lat"], errors="co2std")


def forecasts(points: dw.Points, hidden: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each method's mean and sd for the hidden retrievals, with their own errors if it uses any."""
    known, at = (
        points.with_values(np.where(hidden, np.nan, points.values)),
        points.coordinates[hidden],
    )
    assert points.errors is not None
    own, found = points.errors[hidden], {}
    for label, data, added in (("without", known.with_errors(None), 0), ("with", known, own)):
        posterior = dw.infer(data, dw.Exponential() + dw.Nugget())
        print(posterior.summary())
        predicted = dw.predict(data, posterior, at=at, num_draws=0)
        filled = dw.fill(data, at=at, num_draws=0, transform=None)
        for name, each in (("`infer`", predicted), ("`fill`", filled)):
            found[f"{name}, {label} errors"] = each.mean, np.hypot(each.sd, added)

    places = np.asarray(points.sites().positions)
    job = {"coordinates": places[~hidden], "values": points.values[~hidden], "nu": 0.5, "trend": 0}
    plain = gpboost(**job, targets=places[hidden])
    found["GPBoost, without errors"] = plain["mean"], plain["sd"]
    # GPBoost divides its nugget by a weight, so it takes the errors as known up to a factor.
    weighted = gpboost(**job, targets=places[hidden], weights=points.errors[~hidden] ** -2)
    variance = weighted["sd"] ** 2 + weighted["estimates"][0, 0] * (own**2 - 1)
    found["GPBoost, weights 1 / error²"] = weighted["mean"], np.sqrt(variance)
    return found


def airs() -> None:
    points = first_day()
    hidden = np.random.default_rng(0).random(points.shape) < 0.1
    scores = {
        name: each_score(points.values[hidden], Marginals(*forecast))
        for name, forecast in forecasts(points, hidden).items()
    }
    rows = []
    for name, own in scores.items():
        change = own["crps"] - scores["`infer`, without errors"]["crps"]
        row = {score: float(terms.mean()) for score, terms in own.items()}
        row |= {"method": name, "rmse": row["rmse"] ** 0.5, "hidden": len(change)}
        rows.append(row | {"change": change.mean(), "error": change.std() / len(change) ** 0.5})
    report(rows, "errors_airs")


if __name__ == "__main__":
    run_parts(__doc__, airs)
