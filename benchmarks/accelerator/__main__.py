"""Check and time every job on an accelerator, beside the same machine's CPU.

    python -m benchmarks.accelerator             # ends within eight minutes
    python -m benchmarks.accelerator fill infer  # some of the jobs
    python -m benchmarks.accelerator --quick     # small sizes, for any machine

It needs no data and no network. After every step it saves accelerator.json and accelerator.md.
Where JAX finds no accelerator, the "device" is the CPU with an accelerator's settings. That checks
the answers and shows what the host does, but its times say nothing about any accelerator.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accelerator import report
from benchmarks.accelerator.jobs import FULL, QUICK
from benchmarks.accelerator.side import Answer, serve
from benchmarks.harness import RESULTS, write_result

Record = dict[str, Any]


class Side:
    """One job in a process of its own, so that it starts cold, has its own peak, and can be killed.

    Attributes:
        problem: Why it stopped early, if it did.
    """

    def __init__(self, job: Any, on_device: bool, deadline: float) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=serve, args=(job, on_device, far_end), daemon=True)
        self._process.start()
        far_end.close()
        self._deadline, self._running, self.problem = deadline, True, ""

    def receive(self) -> Record:
        """Its next message, which is empty once it has stopped."""
        if not self._running:
            return {}
        try:
            in_time = self._pipe.poll(max(self._deadline - time.monotonic(), 0))
            message = self._pipe.recv() if in_time else {"problem": "it ran out of time"}
        except (EOFError, ConnectionError):
            message = {"problem": "its process died"}
        if "problem" in message:
            self.problem = message["problem"]
            self.stop()
            return {}
        return message

    def timed(self) -> Record:
        """Let it repeat its latest step, now that nothing else is running."""
        if self._running and self._process.is_alive():
            self._pipe.send("time it")
        return self.receive()

    def carry_on(self) -> None:
        if self._running and self._process.is_alive():
            self._pipe.send("carry on")

    def stop(self) -> None:
        self._running = False
        self._process.kill()
        self._process.join()


def disagreement(ours: Answer, theirs: Answer) -> float:
    """The largest difference over what is allowed, so that up to 1 the answers agree."""
    if ours.values.shape != theirs.values.shape:
        return np.inf
    shares = np.abs(ours.values - theirs.values) / np.hypot(ours.allowed, theirs.allowed)
    return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max())


def run_job(name: str, job: Any, seconds: float) -> Iterator[Record]:
    """A record for each step, and one for each side that stopped early.

    The two sides make their first calls at the same time, because those are mostly compilation.
    """
    deadline = time.monotonic() + seconds
    sides = {"device": Side(job, True, deadline), "cpu": Side(job, False, deadline)}
    try:
        while True:
            firsts = {label: side.receive() for label, side in sides.items()}
            if not firsts["device"]:
                break
            answers = [first.pop("answer") for first in firsts.values() if first]
            record: Record = {"job": name, "step": firsts["device"]["step"]}
            if len(answers) == 2:
                record["disagreement"] = disagreement(*answers)
            for label, side in sides.items():
                record[label] = firsts[label] | side.timed()
            yield record
            for side in sides.values():
                side.carry_on()
    finally:
        for side in sides.values():
            side.stop()
    for label, side in sides.items():
        if side.problem:
            yield {"job": name, "problem": f"on the {label}, {side.problem}"}


def run_jobs(jobs: Record, folder: Path, seconds: float, seconds_each: float) -> bool:
    """Save as they go, and say whether every step ran and agreed."""
    folder.mkdir(parents=True, exist_ok=True)
    deadline, records = time.monotonic() + seconds, []
    for name, job in jobs.items():
        left = min(deadline - time.monotonic(), seconds_each)
        skipped = [{"job": name, "problem": "no time was left, so run it by name"}]
        for record in run_job(name, job, left) if left > 0 else skipped:
            records.append(record)
            write_result(folder / "accelerator.json", records)
            (folder / "accelerator.md").write_text(report.page(records), encoding="utf-8")
            print(f"{name}: {record.get('step') or record['problem']}", file=sys.stderr)
    print(report.page(records))
    return all(record.get("disagreement", np.inf) <= 1 for record in records)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(FULL))
    parser.add_argument("--quick", action="store_true", help="use small sizes")
    parser.add_argument("--out", type=Path, default=RESULTS, metavar="FOLDER")
    parser.add_argument("--minutes", type=float, help="the limit: 7.75, or with --quick 30")
    arguments = parser.parse_args()
    jobs = QUICK if arguments.quick else FULL
    if unknown := [name for name in arguments.jobs if name not in jobs]:
        parser.error(f"{unknown[0]} is not one of {', '.join(jobs)}")
    jobs = {name: jobs[name] for name in arguments.jobs or jobs}
    seconds = 60 * (arguments.minutes or (30 if arguments.quick else 7.75))
    # One job may take three times its share, so that a slow one cannot starve all the rest.
    sys.exit(not run_jobs(jobs, arguments.out, seconds, 3 * seconds / len(jobs)))


if __name__ == "__main__":
    main()
