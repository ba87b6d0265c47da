"""Other packages, each in an environment of its own, and whole processes timed from outside."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import CHECKOUT

SCRIPTS = Path(__file__).parent

PEERS = {
    "dswl": "debiased-spatial-whittle==2.2.0",
    "gpboost": "gpboost==1.8.0",
    "dineof": "pydineof==0.1.1",
}


def peer_python(name: str) -> Path:
    """The interpreter of .venv-NAME, which is made on first use."""
    folder = CHECKOUT / f".venv-{name}"
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PEERS[name]], check=True)
    return python


def in_cold_process(command: list[Any], **job: Any) -> dict[str, Any]:
    """Run `command JOB.npz RESULT.npz`. The result gains the `seconds` of the whole process."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "job.npz"), Path(folder, "result.npz")
        np.savez(paths[0], **job)
        started = time.perf_counter()
        subprocess.run([*command, *paths], check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        with np.load(paths[1]) as result:
            return dict(result) | {"seconds": seconds}


def gpboost(**job: Any) -> dict[str, Any]:
    """What `gpboost_peer.py` makes of this job."""
    script = SCRIPTS / "gpboost_peer.py"
    return in_cold_process([peer_python("gpboost"), script], **job)


def gpboost_on_grid(
    values: np.ndarray, targets: np.ndarray, nu: float, trend: int
) -> dict[str, Any]:
    """GPBoost's fit to the cells that are not NaN, with its `mean` and `sd` at the targets."""
    observed = ~np.isnan(values)
    return gpboost(
        coordinates=np.argwhere(observed).astype(float),
        values=values[observed],
        targets=np.argwhere(targets).astype(float),
        nu=nu,
        trend=trend,
    )
