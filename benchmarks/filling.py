"""`fill` on real rasters with a quarter hidden, beside a plain Matérn, GPBoost and interpolation.

    python -m benchmarks.filling

Each raster is hidden once under clouds and once in stripes, and the two sets of cells are pooled.
The plain model is `Matern() + Nugget()` through `infer` and `predict`. GPBoost fits a Matérn 3/2
with a nugget. Linear interpolation has no sd, so its CRPS is its mean absolute error.
"""

import warnings
from typing import Any

import jax
import numpy as np
from scipy.interpolate import griddata

import dwjax as dw
from benchmarks import rasters
from benchmarks.harness import report
from benchmarks.masks import clouds, stripes
from benchmarks.peers import gpboost_on_grid
from dwjax.prediction.scores import gaussian_scores

SIZE = 96
RASTERS = {
    "Landsat 7, near infrared": lambda: rasters.landsat(4)[:SIZE, :SIZE],
    "Landsat 7, blue": lambda: rasters.landsat(1)[128 : 128 + SIZE, 128 : 128 + SIZE],
    "MODIS scene": lambda: rasters.from_file("real/MODIS_ARRAY.nc")[:SIZE, :SIZE],
    "heights of Olinda": lambda: rasters.from_file("real/olinda_dem_utm25s.tif")[:SIZE, :SIZE],
    "gridMET temperature": lambda: rasters.from_file("formats/tmmx_20190121.nc")[
        240 : 240 + SIZE, 350 : 350 + SIZE
    ],
    "sea surface temperature": lambda: np.asarray(dw.datasets.sst().values),
}
METHODS = ("fill", "plain", "GPBoost", "linear")


def interpolated(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    linear, nearest = (
        griddata(np.argwhere(known), values[known], np.argwhere(targets), method)
        for method in ("linear", "nearest")
    )
    return np.where(np.isnan(linear), nearest, linear)


def errors_and_sds(truth: np.ndarray, mask: np.ndarray) -> np.ndarray:
    values, targets = np.where(mask, truth, np.nan), ~mask & ~np.isnan(truth)
    plain = dw.predict(values, dw.infer(values, dw.Matern() + dw.Nugget()))
    peer = gpboost_on_grid(values, targets, 1.5, trend=0)
    found = [(each.mean[targets], each.sd[targets]) for each in (dw.fill(values), plain)]
    found += [(peer["mean"], peer["sd"]), (interpolated(values, targets), np.zeros(targets.sum()))]
    return np.array([(truth[targets] - mean, sd) for mean, sd in found])


def compare(name: str, seed: int) -> dict[str, Any]:
    truth = RASTERS[name]()
    masks = clouds(truth.shape, 0.25, seed), stripes(truth.shape)
    found = [errors_and_sds(truth, mask) for mask in masks]
    pooled = dict(zip(METHODS, np.concatenate(found, axis=-1), strict=True))
    scores = {method: gaussian_scores(*pair, 0.95) for method, pair in pooled.items()}
    by_mask = [
        {m: gaussian_scores(*pair, 0.95) for m, pair in zip(METHODS, each, strict=True)}
        for each in found
    ]
    ratios = {method: scores["fill"]["crps"] / scores[method]["crps"] for method in METHODS[1:]}
    return {
        "raster": name,
        "scores": scores,
        "ratios": ratios,
        "clouds": by_mask[0],
        "stripes": by_mask[1],
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    columns = {"raster": "{raster}", "`fill`'s CRPS": "{scores[fill][crps]:.3g}"}
    columns |= {f"over {method}": f"{{ratios[{method}]:.3f}}" for method in METHODS[1:]}
    columns |= {
        "`fill`'s coverage": "{scores[fill][coverage]:.3f}",
        "plain's": "{scores[plain][coverage]:.3f}",
    }
    rows = []
    for seed, name in enumerate(RASTERS, 100):
        rows.append(compare(name, seed))
        report(rows, columns, "filling")
