"""Several variables, and a cube in space and time.

    python -m benchmarks.maps.several [speed] [memory] [landsat] [cube]

`landsat` and `cube` need L7_ETMs.tif (cran/stars) and ostia_monthly.nc (SciTools/iris-sample-data)
in DWJAX_DATA_DIR/real.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import dwjax as dw
from benchmarks import rasters
from benchmarks.harness import in_fresh_process, peak_gib, report, run_parts
from benchmarks.masks import clouds
from benchmarks.peers import SCRIPTS, in_cold_process, peer_python
from benchmarks.speed import steps
from dwjax.response.scores import gaussian_scores

TRUTH, KERNEL = (
    dw.Coregional(dw.Exponential(10.0), (1.0, 2.0), 0.7),
    dw.Coregional(dw.Exponential()),
)


def simulated(size: int) -> dw.Fields:
    """Each variable lacks a quarter of its cells, under clouds of its own."""
    grids = [dw.Grid((size, size), mask=clouds((size, size), 0.25, seed)) for seed in (0, 1)]
    return dw.Fields(dict(zip("ab", dw.simulate(TRUTH, grids, key=0), strict=True)))


def speed() -> None:
    """The fit on 512² by the paper's method, which is the one that DSWL can follow."""
    fields = simulated(512)
    likelihood = dw.DebiasedWhittle(fields, trend=None)
    fit, ours = steps.measure(lambda: dw.fit(likelihood, KERNEL), 5)
    start = list(fit.space.constrain(fit.search.start).values())
    command = [peer_python("dswl"), SCRIPTS / "several_peer.py"]
    peer = in_cold_process(command, values=fields.values, start=start)
    # DSWL stops on a tolerance in its mean, a fraction of a standard deviation short.
    gap = fit.space.unconstrain(dict(zip(fit.params, peer["estimate"], strict=True))) - fit.vector
    np.testing.assert_array_less(np.abs(gap), np.sqrt(np.diag(dw.adjust(fit, "C1").covariance)))
    row = {"ours": ours["seconds"], "peer": float(peer["fit_seconds"])}
    report([row | {"ratio": row["peer"] / row["ours"]}], "several_speed")


def whole_job(size: int) -> list[dict[str, Any]]:
    steps.configure()
    fields, started = simulated(size), time.perf_counter()
    dw.infer(fields, KERNEL)
    return [{"step": "`infer`", "seconds": time.perf_counter() - started, "peak": peak_gib()}]


def memory() -> None:
    report(in_fresh_process(whole_job, 1024), "several_memory")


def scored(methods: dict[str, Callable[[], Any]], truth: np.ndarray, hidden: np.ndarray) -> list:
    """Each method gives predictions whose means and sds stack into the truth's shape."""
    rows = []
    for name, method in methods.items():
        started, found = time.perf_counter(), method()
        mean, sd = (
            np.reshape([getattr(x, key) for x in found], truth.shape) for key in ("mean", "sd")
        )
        scores = gaussian_scores((truth - mean)[hidden], sd[hidden], 0.95)
        rows.append({"method": name, "seconds": time.perf_counter() - started} | scores)
        print(rows[-1], file=sys.stderr, flush=True)
    return rows


def kriged(data: dw.Field | dw.Fields, kernel: dw.Kernel) -> Any:
    return dw.predict(data, dw.fit(dw.DebiasedWhittle(data, prewhiten=True), kernel))


def landsat() -> None:
    green, red = rasters.landsat(2), rasters.landsat(3)
    cloudy = dw.Field(green, mask=clouds(green.shape, 0.25))
    both, scales = dw.Fields({"green": cloudy, "red": red}), (dw.Matern(nu=1.5), dw.Exponential())
    alone = scales[0] + scales[1] + dw.Nugget()
    joint = dw.Coregional(scales[0]) + dw.Coregional(scales[1]) + dw.Nugget()
    methods = {
        "kriging, two scales": lambda: [kriged(cloudy, alone)],
        "cokriging, one scale": lambda: [kriged(both, dw.Coregional(dw.Matern()))["green"]],
        "cokriging, two scales": lambda: [kriged(both, joint)["green"]],
        "`fill`, green alone": lambda: [dw.fill(cloudy)],
        "`fill`, both": lambda: [dw.fill(both)["green"]],
    }
    report(scored(methods, green, ~cloudy.grid.mask), "several_landsat")


def cube() -> None:
    """The Pacific from 180° to 100°W, with a quarter of each month under clouds of its own."""
    truth = rasters.from_file("real/ostia_monthly.nc", "surface_temperature")[:, :, 216:312]
    masks = np.array([clouds((96, 96), 0.25, month)[:18] for month in range(len(truth))])
    field = dw.Field(truth, (1.0, 0.5556, 0.8333), masks)
    months = [dw.Field(values, field.grid.spacing[1:]) for values in field.values]
    stretched = dw.Anisotropic(dw.Gneiting(rho=1.0, timescale=1.0), (None,) * 3)
    methods = {
        "`fill`, month by month": lambda: list(map(dw.fill, months)),
        "`fill`, the cube": lambda: [dw.fill(field)],
        "the cube, with `Gneiting`": lambda: [kriged(field, stretched + dw.Nugget())],
    }
    report(scored(methods, truth, ~masks), "several_cube", like="several_landsat")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, speed, memory, landsat, cube)
