"""`fit_windows` on a cloudy 1024² field, against loops over a sample of the same windows.

    python -m benchmarks.windows_speed [--step CELLS] [--peer-python PATH]

Everything is timed after compilation. The first run installs DSWL in .venv-dswl.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import dwjax as dw
from benchmarks.harness import describe_machine, peak_gib, report
from benchmarks.peers import in_cold_process, peer_python
from benchmarks.windows import cloudy
from dwjax.runtime.checks import withholding_warnings

SIZE, SAMPLE, KERNEL = 64, 16, dw.Exponential()


def timed(job: Callable[[], object]) -> np.ndarray:
    """Its seconds by the clock, and those of the processors."""
    wall, processor = time.perf_counter(), time.process_time()
    job()
    return np.array([time.perf_counter() - wall, time.process_time() - processor])


def loop(crops: np.ndarray, method: str) -> None:
    with withholding_warnings():
        for crop in crops:
            dw.adjust(dw.fit(dw.DebiasedWhittle(crop, prewhiten=True), KERNEL), method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--step", type=int, default=SIZE, help="32 gives four times the windows")
    parser.add_argument("--peer-python", type=Path, help="an interpreter that has DSWL already")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    step, truth = arguments.step, dw.Exponential(4.0, 1.0)
    values = cloudy(np.asarray(dw.simulate(truth, dw.Grid((1024, 1024)), key=0)))
    views = sliding_window_view(values, (SIZE, SIZE))[::step, ::step]
    count = len(views) ** 2
    chosen = np.random.default_rng(0).choice(count, SAMPLE, replace=False)
    crops = views[np.unravel_index(chosen, views.shape[:2])]

    dw.fit_windows(values[:512], KERNEL, size=SIZE, step=SIZE)
    peaks = [peak_gib()]
    ours = timed(lambda: dw.fit_windows(values, KERNEL, size=SIZE, step=step))
    peaks.append(peak_gib())
    times = {"`fit_windows`": ours}
    for method in ("auto", "C1"):
        loop(crops[:3], method)
        sampled = timed(lambda method=method: loop(crops, method))
        times[f'`fit` and `adjust(fit, "{method}")`'] = sampled * count / SAMPLE
    script = Path(__file__).with_name("windows_peer.py")
    peer = in_cold_process([arguments.peer_python or peer_python("dswl"), script], crops=crops)
    # Its method is another, without prewhitening, so this only shows that it fitted the same model.
    np.testing.assert_allclose(np.median(peer["estimates"], 0), [truth.rho, truth.sigma], rtol=0.3)
    times["DSWL's fit, with no sd"] = peer["times"] * count / SAMPLE

    print(f"{describe_machine()} {count} windows of {SIZE}².")
    print(f"Peak memory: {peaks[0]:.2f} GiB after 128 windows, {peaks[1]:.2f} after {count} more.")
    rows = [
        {"job": job, "windows": count, "seconds": own[0], "processor_seconds": own[1]}
        | {"ratio": own[0] / ours[0]}
        for job, own in times.items()
    ]
    columns = {
        "job": "{job}",
        "seconds": "{seconds:.1f}",
        "processor seconds": "{processor_seconds:.1f}",
        "over `fit_windows`": "{ratio:.1f}",
    }
    report(rows, columns, "windows_speed")


if __name__ == "__main__":
    main()
