"""`fit_windows` on stationary fields, on one whose direction turns, and against loops of fits.

    python -m benchmarks.calibration.windows [stationary] [turning] [speed]

The first run of `speed` installs DSWL in .venv-dswl.
"""

import time
from collections.abc import Callable

import numpy as np

import dwjax as dw
from benchmarks.harness import peak_gib, report, run_parts
from benchmarks.masks import clouds
from benchmarks.peers import SCRIPTS, in_cold_process, peer_python
from dwjax._runtime.checks import withholding_warnings

CASES = {
    "exponential, ρ 4": (dw.Exponential(4.0, 1.0), dw.Exponential()),
    "Matérn, ρ 5, ν 1": (dw.Matern(5.0, 1.0, 1.0), dw.Matern()),
}
SIDE, COMPARED = 1024, 12


def cloudy(values: np.ndarray) -> np.ndarray:
    """A quarter hidden, by clouds about 16 cells across."""
    rows, columns = (range(-(-size // 128)) for size in values.shape)
    tiles = [[clouds((128, 128), 0.25, i * len(columns) + j) for j in columns] for i in rows]
    return np.where(np.block(tiles)[tuple(map(slice, values.shape))], values, np.nan)


def cloudy_field(kernel: dw.Kernel, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A stationary field, and its crops of this size by row and column."""
    grid = dw.Grid((SIDE, SIDE))
    values = cloudy(np.asarray(dw.simulate(kernel, grid, key=size)))
    return values, values.reshape(2 * (SIDE // size, size)).swapaxes(1, 2)


def fit_crop(crop: np.ndarray, kernel: dw.Kernel) -> dw.Fit:
    return dw.fit(dw.DebiasedWhittle(crop, prewhiten=True), kernel)


def turning_field(angles: np.ndarray, rows: int, seed: int = 0) -> np.ndarray:
    """Each column is that of a stationary field with its own angle, all from one white noise.

    The fields have the spectral density of an exponential kernel with ranges of 6 and 2 cells.
    """
    shape = (rows + 32, len(angles) + 32)  # the margin keeps opposite edges apart
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=shape))
    down, across = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    field = np.empty((rows, len(angles)))
    for column, (cos, sin) in enumerate(zip(np.cos(angles), np.sin(angles), strict=True)):
        squared = (6 * (cos * down + sin * across)) ** 2 + (2 * (cos * across - sin * down)) ** 2
        field[:, column] = np.fft.ifft2(noise * (1 + squared) ** -0.75).real[:rows, column]
    return field


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The signed angle between two directions, which are the same if they differ by π."""
    return (first - second + np.pi / 2) % np.pi - np.pi / 2


def stationary() -> None:
    """Standardised errors in windows that do not overlap, and the distance from `fit` on a crop."""
    rows = []
    for label, (truth, kernel) in CASES.items():
        for size in (32, 64):
            values, crops = cloudy_field(truth, size)
            with withholding_warnings():
                maps = dw.fit_windows(values, kernel, size=size, step=size)
                fitted = np.argwhere(maps["status"].values == 0)
                fits = {
                    (i, j): fit_crop(crops[i, j], kernel).params
                    for i, j in fitted[:: len(fitted) // COMPARED][:COMPARED]
                }
            for name in (name for name in maps if f"{name}_sd" in maps):
                estimate, sd = maps[name].values, maps[f"{name}_sd"].values
                true, kept = getattr(truth, name), tuple(fitted.T)
                logs = (np.log(estimate / true) * estimate / sd)[kept]
                plain = ((estimate - true) / sd)[kept]
                apart = [abs(estimate[at] - own[name]) / sd[at] for at, own in fits.items()]
                rows.append(
                    {"case": label, "size": size, "name": name, "fitted": len(fitted)}
                    | {"log_mean": logs.mean(), "log_sd": logs.std(ddof=1)}
                    | {"mean": plain.mean(), "sd": plain.std(ddof=1)}
                    | {"coverage": np.mean(np.abs(logs) < 1.96), "apart": max(apart)}
                )
    report(rows, "windows_stationary")


def turning() -> None:
    """The direction turns through 180° over 512 columns."""
    rows, angles = [], np.linspace(0, np.pi, 512)
    values = cloudy(turning_field(angles, 256))
    for size in (32, 64):
        maps = dw.fit_windows(values, dw.Anisotropic(dw.Exponential()), size=size, step=size)
        truth = np.interp(maps["dim_1"], np.arange(len(angles)), angles)
        kept = maps["status"].values == 0
        errors = np.degrees(angle_between(maps["angle"].values, truth))[kept]
        rows.append(
            {"size": size, "fitted": len(errors), "rms": np.sqrt(np.mean(errors**2))}
            | {"worst": np.abs(errors).max()}
            | {"sd": np.degrees(np.sqrt(np.mean(maps["angle_sd"].values[kept] ** 2)))}
        )
    report(rows, "windows_turning")


def timed(job: Callable[[], object]) -> np.ndarray:
    """Its seconds by the clock, and those of the processors."""
    wall, processor = time.perf_counter(), time.process_time()
    job()
    return np.array([time.perf_counter() - wall, time.process_time() - processor])


def by_dswl(crops: np.ndarray, kernel: dw.Kernel) -> np.ndarray:
    """The times of DSWL's fits, which must reach the maximum of the same likelihood as ours."""
    script = SCRIPTS / "windows_peer.py"
    peer, apart = in_cold_process([peer_python("dswl"), script], crops=crops), []
    for crop, estimate in zip(crops, peer["estimates"], strict=True):
        fit = dw.fit(dw.DebiasedWhittle(crop - np.nanmean(crop), trend=None), kernel)
        apart.append(np.abs(estimate / np.array(list(fit.params.values())) - 1).max())
    print(f"DSWL's estimates are within {max(apart):.2%} of ours without prewhitening.")
    return peer["times"]


def speed() -> None:
    """Windows of 64 on 1024², after compilation. The loops are timed on a sample of them."""
    (truth, kernel), size, count = CASES["exponential, ρ 4"], 64, (SIDE // 64) ** 2
    values, crops = cloudy_field(truth, size)
    sample = np.random.default_rng(0).permutation(crops.reshape(count, size, size))[:COMPARED]

    def loop(crops: np.ndarray, method: str) -> None:
        for crop in crops:
            dw.adjust(fit_crop(crop, kernel), method)

    dw.fit_windows(values[:256], kernel, size=size, step=size)
    peaks = [peak_gib()]
    ours = timed(lambda: dw.fit_windows(values, kernel, size=size, step=size))
    peaks.append(peak_gib())
    times = {"`fit_windows`": ours}
    with withholding_warnings():
        for method in ("auto", "C1"):
            loop(sample[:3], method)
            sampled = timed(lambda method=method: loop(sample, method))
            times[f'`fit` and `adjust(fit, "{method}")`'] = sampled * count / COMPARED
        times["DSWL's fit, with no sd"] = by_dswl(sample, kernel) * count / COMPARED

    print(f"Peak memory: {peaks[0]:.2f} GiB after 64 windows, {peaks[1]:.2f} after {count} more.")
    rows = [
        {"job": job, "windows": count, "seconds": own[0], "processor_seconds": own[1]}
        | {"ratio": own[0] / ours[0]}
        for job, own in times.items()
    ]
    report(rows, "windows_speed")


if __name__ == "__main__":
    run_parts(__doc__, stationary, turning, speed)
