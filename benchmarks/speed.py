"""dwjax against DSWL, step by step, on the same fields and on whatever device JAX finds.

    python -m benchmarks.speed              # 512² and 1024², whole and masked
    python -m benchmarks.speed --sizes 256  # a quick look

It checks that the answers agree, and writes speed.json, speed.md and speed.png. DSWL needs NumPy 1,
so the first run installs it in .venv-dswl.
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

from benchmarks import speed_steps
from benchmarks.harness import RESULTS, describe_machine, in_fresh_process, markdown_table
from benchmarks.peers import peer_python
from benchmarks.speed_turns import in_turns

STEPS = {
    "value": "ℓ",
    "gradient": "ℓ and its gradient",
    "fit": "fit",
    "scores": "J from 1000 simulated scores",
    "probes": "J to that accuracy, by probes",
    "refits": "C2 with 500 refits",
    "whole": "fit, C1 and ESS 1000",
    "cold": "the same, in a cold process",
}


def run_case(size: int, masked: bool, python: Path) -> dict[str, Any]:
    before = psutil.cpu_times()
    values = in_fresh_process(speed_steps.make_values, (size, size), masked)
    steps, answers = in_fresh_process(speed_steps.all_steps, values)
    started = time.perf_counter()
    cold = in_fresh_process(speed_steps.cold_job, values)
    steps["cold"] = cold | {"seconds": time.perf_counter() - started}
    with tempfile.TemporaryDirectory() as folder:
        needed = {
            name: answers.pop(name)
            for name in ("start", "matrix", "proposal_root", "steps_for_ess_1000")
        }
        np.savez(Path(folder, "case.npz"), values=values, point=speed_steps.POINT, **needed)
        command = [python, Path(__file__).with_name("speed_peer.py"), Path(folder, "case.npz")]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        ours, theirs = in_fresh_process(in_turns, values, command)
    peer = json.loads(output.splitlines()[-1])
    peer["seconds"] |= theirs
    steps |= {name: steps.get(name, {}) | {"seconds": seconds} for name, seconds in ours.items()}
    check_agreement(values, answers, peer)
    return {
        "name": f"{size}²{', masked' * masked}",
        "steps": steps,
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
    sds, errors = ours["sd_of_log_rho"], ours["standard_error"]
    # DSWL stops on a tolerance in its mean, a fraction of a standard deviation short.
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=sds["probes"] / 2)
    # C2 is left out: refits have a variance of their own, of which J gives only the first order.
    error = np.hypot(errors["scores"], errors["probes"]) / 2
    np.testing.assert_allclose(sds["scores"], sds["probes"], rtol=4 * error)


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1e3:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 100
        else f"{seconds:,.0f} s"
    )


def ratio(case: dict[str, Any], step: str) -> float:
    return case["peer"]["seconds"][step] / case["steps"][step]["seconds"]


def tables(cases: list[dict[str, Any]], machine: str) -> str:
    names = [case["name"] for case in cases]
    speed = [["step", *names]]
    cost = [["step: programs, seconds compiling, peak GiB so far", *names]]
    for step, label in STEPS.items():
        times = [(c["steps"][step], c["peer"]["seconds"][step], ratio(c, step)) for c in cases]
        speed.append(
            [label]
            + [
                f"**{r:,.0f}×** ({duration(ours['seconds'])} / {duration(peer)})"
                for ours, peer, r in times
            ]
        )
        cost.append(
            [label]
            + ["{programs}, {compile_seconds:.1f}, {peak_gib:.2f}".format(**t[0]) for t in times]
        )
    for label, step, unit in [
        ("ℓ, in units of one `rfft2`", "value", "rfft2"),
        ("whole job with free ν, over exponential", "free_nu", "whole"),
    ]:
        found = [case["steps"][step]["seconds"] / case["steps"][unit]["seconds"] for case in cases]
        speed.append([label, *(f"{value:.1f}" for value in found)])
    speed.append(["processor time kept by the host", *(f"{c['stolen']:.0%}" for c in cases)])
    peer = ", ".join(f"{name} {version}" for name, version in cases[0]["peer"]["versions"].items())
    return f"{machine} Peer: {peer}.\n\n{markdown_table(speed)}\n\n{markdown_table(cost)}\n"


def draw(cases: list[dict[str, Any]], machine: str, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    rows = np.arange(len(STEPS))
    for case, offset in zip(cases, np.linspace(-0.24, 0.24, len(cases)), strict=True):
        axes.plot([ratio(case, step) for step in STEPS], rows + offset, "o", label=case["name"])
    axes.set_yticks(rows, list(STEPS.values()))
    axes.set(xscale="log", xlabel="DSWL's time over dwjax's", ylim=(len(STEPS) - 0.5, -0.5))
    axes.grid(axis="x", which="both", alpha=0.25)
    axes.legend(loc="upper right")
    figure.suptitle(machine, fontsize=8)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 1024])
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder to write to")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    # JAX stays out of this process, or it would hold an accelerator's memory from the others.
    python, machine, cases = peer_python("dswl"), in_fresh_process(describe_machine), []
    for size in arguments.sizes:
        for masked in (False, True):
            cases.append(run_case(size, masked, python))
            saved = json.dumps({"machine": machine, "cases": cases}, indent=1, ensure_ascii=False)
            (arguments.results / "speed.json").write_text(saved + "\n", encoding="utf-8")
            (arguments.results / "speed.md").write_text(tables(cases, machine), encoding="utf-8")
    draw(cases, machine, arguments.results / "speed.png")
    print(tables(cases, machine))


if __name__ == "__main__":
    main()
