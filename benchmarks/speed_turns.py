"""The short steps of `benchmarks.speed`, with dwjax and DSWL taking turns.

A shared machine's speed drifts from minute to minute, and this way both meet the same drift.
"""

import statistics
import subprocess
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

from benchmarks.speed_steps import short_steps

TURNS = [  # how many rounds, and in each the calls of our steps and then of DSWL's
    (20, {"value": 25, "rfft2": 25}, {"value": 3}),
    (15, {"gradient": 12}, {"gradient": 1}),
    (3, {"fit": 5}, {"fit": 1}),
]


def in_turns(values: np.ndarray, command: list[Path]) -> tuple[dict[str, float], ...]:
    """The median seconds of each step: ours, and DSWL's."""
    steps, ours, theirs = short_steps(values), defaultdict(list), defaultdict(list)
    jax.block_until_ready([step() for step in steps.values()])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, "--on-request"], text=True, **pipes) as peer:
        peer.stdout.readline()  # once it is ready
        for rounds, our_calls, their_calls in TURNS:
            for _ in range(rounds):
                for name in each_call(our_calls):
                    started = time.perf_counter()
                    jax.block_until_ready(steps[name]())
                    ours[name].append(time.perf_counter() - started)
                for name in each_call(their_calls):
                    print(name, file=peer.stdin, flush=True)
                    theirs[name].append(float(peer.stdout.readline()))
    return tuple(
        {name: statistics.median(x) for name, x in side.items()} for side in (ours, theirs)
    )


def each_call(counts: dict[str, int]) -> list[str]:
    return [name for name, count in counts.items() for _ in range(count)]
