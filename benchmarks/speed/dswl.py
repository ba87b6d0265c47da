"""The whole job in dwjax and in DSWL, on the same fields and on whatever device JAX finds.

    python -m benchmarks.speed.dswl              # 512² and 1024², whole and masked
    python -m benchmarks.speed.dswl --sizes 256  # a quick look

It checks that the answers agree. DSWL needs NumPy 1, so the first run installs
it in .venv-dswl.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import in_fresh_process, report
from benchmarks.peers import SCRIPTS, peer_python
from benchmarks.speed import steps


def run_case(size: int, masked: bool, python: Path) -> dict[str, Any]:
    before = psutil.cpu_times()
    values = in_fresh_process(steps.make_values, (size, size), masked)
    whole, answers = in_fresh_process(steps.warm_job, values)
    started = time.perf_counter()
    cold = in_fresh_process(steps.cold_job, values)
    cold["seconds"] = time.perf_counter() - started
    with tempfile.TemporaryDirectory() as folder:
        needed = {
            name: answers.pop(name)
            for name in ("start", "matrix", "proposal_root", "steps_for_ess_1000")
        }
        np.savez(Path(folder, "case.npz"), values=values, point=steps.POINT, **needed)
        command = [python, SCRIPTS / "speed_peer.py", Path(folder, "case.npz")]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    peer = json.loads(output.splitlines()[-1])
    check_agreement(values, answers, peer)
    return {
        "name": f"{size}²{', masked' * masked}",
        "whole": whole,
        "cold": cold,
        "answers": answers,
        "peer": peer,
        "stolen": stolen_share(before),
    }


def stolen_share(before: Any) -> float:
    """How much of the processors' time since then a virtual machine's host has kept."""
    spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
    return float(spent.get("steal", 0) / sum(spent.values()))


def check_agreement(values: np.ndarray, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    """DSWL minimises a mean, and its spectra are ours times (2π)^d mean(g²)."""
    offset = np.log((2 * np.pi) ** 2 * np.mean(~np.isnan(values)))
    factor = -values.size / 2
    np.testing.assert_allclose(ours["value"], factor * (theirs["value"] - offset), rtol=1e-9)
    np.testing.assert_allclose(ours["gradient"], factor * np.array(theirs["gradient"]), rtol=1e-7)
    # DSWL stops on a tolerance in its mean, a fraction of a standard deviation short.
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=ours["sd_of_log_rho"] / 2)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 1024])
    python, cases = peer_python("dswl"), []
    for size in parser.parse_args().sizes:
        for masked in (False, True):
            cases.append(run_case(size, masked, python))
            report(cases, "speed")


if __name__ == "__main__":
    main()
