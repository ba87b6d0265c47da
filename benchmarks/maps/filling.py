"""How well `fill` fills real data, beside a plain Matérn, GDAL and DINEOF.

    python -m benchmarks.maps.filling [PART ...]

The parts are rasters, halves, heaton, dineof, stations and real_stations. `fill` runs in a new
process with no cache for each job of `rasters`, `heaton` and `dineof`. `halves` needs
`pip install basemap-data`.
"""

import time
import warnings
from typing import Any

import numpy as np
from rasterio.fill import fillnodata

import dwjax as dw
from benchmarks import rasters as files
from benchmarks.harness import CHECKOUT, report, run_parts
from benchmarks.masks import clouds, stripes
from benchmarks.peers import SCRIPTS, in_cold_process, peer_python
from benchmarks.speed.maps import in_checkout
from dwjax.response.scores import gaussian_scores

RASTERS = {
    "Landsat 7, near infrared": lambda: files.landsat(4),
    "Landsat 7, blue": lambda: files.landsat(1),
    "MODIS scene": lambda: files.from_file("real/MODIS_ARRAY.nc"),
    "heights of Olinda": lambda: files.from_file("real/olinda_dem_utm25s.tif"),
    "gridMET temperature": lambda: files.from_file("formats/tmmx_20190121.nc"),
    "sea surface temperature": lambda: np.asarray(dw.datasets.sst().values),
}
# The method is settled on the first half, and the second only scores it.
HALVES = {
    "development": {
        "Landsat 7, near infrared": lambda: files.landsat(4)[:256, :256],
        "MODIS scene": RASTERS["MODIS scene"],
        "gridMET temperature": lambda: RASTERS["gridMET temperature"]()[100:356, 150:406],
        "sea surface temperature": RASTERS["sea surface temperature"],
        "heights of Luxembourg": lambda: files.from_file("formats/elev.tif"),
        "Blue Marble, Sahara": lambda: files.world_image("bmng.jpg", 31, 0),
        "Blue Marble, Andes": lambda: files.world_image("bmng.jpg", -14, -72),
        "ETOPO1 image, Tibet": lambda: files.world_image("etopo1.jpg", 42, 75),
        "heights of Jacksboro": lambda: files.terrain()[:256, :256],
        "land surface temperature": lambda: np.asarray(dw.datasets.heaton().truth)[:256, :256],
        "heights of Olinda": RASTERS["heights of Olinda"],
        "Alboran Sea": lambda: max(files.alboran()[0], key=lambda day: np.isfinite(day).sum()),
        "radiation off Baja California": lambda: np.asarray(dw.datasets.par().values),
        "Blue Marble, Australia": lambda: files.world_image("bmng.jpg", -15, 122),
        "Blue Marble, central Asia": lambda: files.world_image("bmng.jpg", 44, 52),
        "shaded relief, Rockies": lambda: files.world_image("shadedrelief.jpg", 46, -116),
    },
    "test": {
        "gridMET temperature, east": lambda: RASTERS["gridMET temperature"]()[200:456, 700:956],
        "land surface temperature, east": lambda: np.asarray(dw.datasets.heaton().truth)[44:, 256:],
        "heights around Vancouver Island": lambda: np.asarray(dw.datasets.topography().values),
        "global sea surface temperature": lambda: files.from_file("formats/reduced.nc", "sst"),
        "Blue Marble, southern Africa": lambda: files.world_image("bmng.jpg", -12, 15),
        "Blue Marble, south-western US": lambda: files.world_image("bmng.jpg", 42, -118),
        "Blue Marble, Arabia": lambda: files.world_image("bmng.jpg", 32, 38),
        "Blue Marble, Gobi": lambda: files.world_image("bmng.jpg", 50, 95),
        "Blue Marble, Brazil": lambda: files.world_image("bmng.jpg", -5, -58),
        "Blue Marble, Canada": lambda: files.world_image("bmng.jpg", 62, -115),
        "Blue Marble, India": lambda: files.world_image("bmng.jpg", 30, 72),
        "ETOPO1 image, East Africa": lambda: files.world_image("etopo1.jpg", 12, 26),
        "ETOPO1 image, Bolivia": lambda: files.world_image("etopo1.jpg", -8, -68),
        "ETOPO1 image, Siberia": lambda: files.world_image("etopo1.jpg", 66, 95),
        "shaded relief, China": lambda: files.world_image("shadedrelief.jpg", 38, 98),
        "shaded relief, Iran": lambda: files.world_image("shadedrelief.jpg", 42, 42),
    },
}
STATION_KERNELS = {
    "rough": (dw.Exponential(30.0, 2.0) + dw.Nugget(0.1), dw.Exponential() + dw.Nugget()),
    "smooth": (dw.Matern(30.0, 2.0, 2.5) + dw.Nugget(0.1), dw.Matern(nu=2.5) + dw.Nugget()),
}
FIELDS, TARGETS = 40, 200


def by_gdal(values: np.ndarray) -> dict[str, Any]:
    """GDAL's inverse-distance fill, which has no sd."""
    started, known = time.perf_counter(), ~np.isnan(values)
    mean = fillnodata(np.nan_to_num(values), known, max_search_distance=max(values.shape))
    return {"mean": mean, "sd": 0 * mean, "call": time.perf_counter() - started}


def by_a_plain_matern(values: np.ndarray, region: np.ndarray) -> dict[str, Any]:
    fit = dw.fit(dw.DebiasedWhittle(values, prewhiten=True), dw.Matern() + dw.Nugget())
    found = dw.predict(values, fit, region=region, num_draws=0)
    return {"mean": found.mean, "sd": found.sd, "call": np.nan}


def on_raster(name: str, seed: int) -> dict[str, Any]:
    truth, each = RASTERS[name](), []
    region = ~np.isnan(truth)
    for mask in (clouds(truth.shape, 0.25, seed), stripes(truth.shape)):
        values = np.where(mask, truth, np.nan)
        methods = {"fill": in_checkout(CHECKOUT, values=values, region=region)}
        methods |= {"plain": by_a_plain_matern(values, region), "GDAL": by_gdal(values)}
        each.append((methods, region & ~mask))
    row: dict[str, Any] = {"raster": name, "shape": " × ".join(map(str, truth.shape))}
    for method in ("fill", "plain", "GDAL"):
        pairs = [((truth - own[method]["mean"])[at], own[method]["sd"][at]) for own, at in each]
        row[method] = gaussian_scores(*np.concatenate(pairs, axis=1), 0.95)
        row[method]["by_mask"] = [gaussian_scores(*pair, 0.95) for pair in pairs]
        row[method]["seconds"] = np.mean([own[method]["call"] for own, _ in each])
    del row["plain"]["seconds"]
    return row | {"over_plain": row["fill"]["crps"] / row["plain"]["crps"]}


def rasters() -> None:
    """Whole rasters, with a quarter hidden once under clouds and once in stripes, pooled."""
    rows = []
    for seed, name in enumerate(RASTERS, 100):
        rows.append(on_raster(name, seed))
        report(rows, "filling")


def under_three_masks(name: str, truth: np.ndarray) -> list[dict[str, Any]]:
    """The scores with a quarter hidden, twice under clouds and once in stripes."""
    seed, rows = [each for half in HALVES.values() for each in half].index(name), []
    cloudy = [clouds(truth.shape, 0.25, seed + offset) for offset in (0, 50)]
    for mask in (cloudy[0], stripes(truth.shape), cloudy[1]):
        values, region = np.where(mask, truth, np.nan), ~np.isnan(truth)
        scores = dw.fill(values, region=region, num_draws=0).score(truth)
        gdal = np.sqrt(np.mean((truth - by_gdal(values)["mean"])[region & ~mask] ** 2))
        rows.append({"raster": name, "over_gdal": scores["rmse"] / gdal} | scores)
    return rows


def halves() -> None:
    """The rasters on which the method was settled, and the others."""
    rows = []
    for half, loaders in HALVES.items():
        each = [row for name, load in loaders.items() for row in under_three_masks(name, load())]
        row = {"half": half, "rasters": len(loaders), "each": each}
        for score in ("coverage", "over_gdal"):
            values = [one[score] for one in each]
            row[score] = [np.mean(values), min(values), max(values)]
        rows.append(row)
    report(rows, "filling_halves")


def heaton() -> None:
    """The satellite data of Heaton and others (2019), on the cells that they held out."""
    data = dw.datasets.heaton("satellite")
    filled = in_checkout(CHECKOUT, values=np.asarray(data.train.values))
    errors = (np.asarray(data.truth) - filled["mean"])[data.test]
    scores = gaussian_scores(errors, filled["sd"][data.test], 0.95)
    report([scores | {"seconds": filled["seconds"]}], "filling_heaton")


def dineof() -> None:
    """The three clearest days of the Alboran Sea lose what the clouds of three other days cover."""
    truth, sea = files.alboran()
    counts = np.isfinite(truth).sum(axis=(1, 2))
    days, values = np.argsort(-counts)[: np.count_nonzero(counts)], truth.copy()
    values[days[:3]] = np.where(np.isnan(truth[days[4:7]]), np.nan, truth[days[:3]])
    hidden = np.isnan(values) & ~np.isnan(truth)
    command = [peer_python("dineof"), SCRIPTS / "dineof_peer.py"]
    methods = {
        "`fill`": in_checkout(CHECKOUT, values=values, region=np.broadcast_to(sea, values.shape)),
        "DINEOF": in_cold_process(command, values=values, sea=sea),
    }
    # DINEOF leaves out the cells that are hardly ever seen.
    scored = hidden & np.isfinite(methods["DINEOF"]["mean"])
    rows = [
        gaussian_scores((truth - own["mean"])[scored], own["sd"][scored], 0.95)
        | {"method": name, "seconds": float(own["call"]), "cells": int(scored.sum())}
        for name, own in methods.items()
    ]
    report(rows, "filling_dineof")


def on_stations(count: int, name: str) -> dict[str, Any]:
    kernel, family = STATION_KERNELS[name]
    generator, ours, theirs, warned = np.random.default_rng(count), [], [], []
    for key in range(FIELDS):
        places = generator.uniform(0, 100, (count + TARGETS, 2))
        values = np.asarray(dw.simulate(kernel, dw.Points(places, 0 * places[:, 0]), key=key))
        points, options = dw.Points(places[:count], values[:count]), {"at": places[count:]}
        filled = dw.fill(points, num_draws=0, **options)
        ours.append(filled.score(values[count:]))
        warned.append(any("intervals covered" in message for message in filled.warnings))
        # `infer` needs five values for each parameter, so with fewer it is told the nugget.
        known = family if count > 15 else family.parts[0] + kernel.parts[1]
        posterior = dw.infer(points, known, num_chains=1, num_samples=200, num_warmup=150)
        theirs.append(dw.predict(points, posterior, num_draws=0, **options).score(values[count:]))
    covered = np.array([[own["coverage"] for own in each] for each in (ours, theirs)])
    scores = [np.mean([own["interval_score"] for own in each]) for each in (ours, theirs)]
    return {
        "stations": count,
        "field": name,
        "coverage": covered[0].mean(),
        "error": covered[0].std(ddof=1) / np.sqrt(FIELDS),
        "worst": covered[0].min(),
        "right_coverage": covered[1].mean(),
        "ratio": scores[0] / scores[1],
        "coverage_when_warned": covered[0][warned].tolist(),
    }


def stations() -> None:
    """Simulated stations in a square, beside `infer` and `predict` with the right family."""
    rows = []
    for count in (15, 30, 60, 200):
        for name in STATION_KERNELS:
            rows.append(on_stations(count, name))
            report(rows, "filling_stations")


def station_data() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Rows of x, y and the value, for training and for testing."""
    rain, jura = files.r_objects("real/sic97.rda"), files.r_objects("real/jura.rda")
    train, whole = (
        np.column_stack([own.coords, own.data["rainfall"]])
        for own in (rain["sic_obs"], rain["sic_full"])
    )
    cobalt = (jura[part][["Xloc", "Yloc", "Co"]].to_numpy() for part in ("jura.pred", "jura.val"))
    return {
        "Swiss rainfall": (train, whole[~np.isin(whole[:, 0], train[:, 0])]),
        "cobalt in the Jura": tuple(cobalt),
    }


def real_stations() -> None:
    """The two published splits."""
    rows = [
        dw.fill(dw.Points(train[:, :2], train[:, 2]), at=test[:, :2]).score(test[:, 2])
        | {"data": name, "train": len(train), "test": len(test)}
        for name, (train, test) in station_data().items()
    ]
    report(rows, "filling_real_stations")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, rasters, halves, heaton, dineof, stations, real_stations)
