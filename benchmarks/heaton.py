"""The competition of Heaton and others (2019): fit, predict and score both data sets.

    python -m benchmarks.heaton              # both, each in a process of its own
    python -m benchmarks.heaton satellite

The model was fixed beforehand: an exponential kernel plus a nugget, with a linear trend for the
satellite data and a constant for their twin. Everything else is a default. The test cells are
used for the scores and for nothing else. The job is prediction from the posterior. For comparison,
a second row takes the same fit's point estimate as known; its whole job still includes `infer`.
"""

import argparse
import time
from typing import Any

from benchmarks.harness import in_fresh_process, peak_gib, report

TRENDS = {"satellite": 1, "simulated": 0}
COLUMNS = {
    "data": "{data}",
    "from": "{source}",
    "MAE": "{mae:.3f}",
    "RMSE": "{rmse:.3f}",
    "CRPS": "{crps:.3f}",
    "INT": "{interval_score:.2f}",
    "CVG": "{coverage:.3f}",
    "iterations": "{iterations}",
    "infer (s)": "{infer_seconds:.0f}",
    "predict (s)": "{predict_seconds:.0f}",
    "whole job (s)": "{seconds:.0f}",
    "peak (GiB)": "{peak_gib:.1f}",
}


def run(kind: str) -> list[dict[str, Any]]:
    """The whole job, with its imports, the reading of the data and every compilation."""
    start = time.perf_counter()
    import jax

    import dwjax as dw

    jax.config.update("jax_enable_x64", True)
    data = dw.datasets.heaton(kind)
    loaded = time.perf_counter()
    posterior = dw.infer(data.train, dw.Exponential() + dw.Nugget(), trend=TRENDS[kind])
    inferred = time.perf_counter()
    print(posterior, end="\n\n", flush=True)
    rows = []
    for name, source in {"posterior": posterior, "estimate": posterior.fit}.items():
        before = time.perf_counter()
        prediction = dw.predict(data.train, source)
        seconds = time.perf_counter() - before
        rows.append(
            {
                "data": kind,
                "source": name,
                **prediction.score(data.truth),
                "kernel": repr(source.kernel),
                "taper": posterior.taper,
                "iterations": prediction.iterations,
                "sd_error": prediction.sd_error,
                "warnings": prediction.warnings,
                "infer_seconds": inferred - loaded,
                "predict_seconds": seconds,
                "seconds": inferred - start + seconds,
                "peak_gib": peak_gib(),
            }
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", nargs="?", choices=list(TRENDS))
    chosen = parser.parse_args().kind
    kinds = [chosen] if chosen else list(TRENDS)
    rows = [row for kind in kinds for row in in_fresh_process(run, kind)]
    report(rows, COLUMNS, save_as=None if chosen else "heaton")
