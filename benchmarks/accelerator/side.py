"""One side of a job, on the device or on the CPU: run each step, and measure it."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import describe_machine
from benchmarks.speed.steps import configure, device_peak_gib
from dwjax._runtime.compilation import Stage
from dwjax._runtime.devices import hardware, posing_as
from dwjax._runtime.hardware import ACCELERATOR


class Answer(NamedTuple):
    """Numbers on which the two sides must agree, and by how much each may be off."""

    values: np.ndarray
    allowed: np.ndarray | float


class Step(NamedTuple):
    """One call to check and to time.

    Attributes:
        name: Its name in the table.
        call: Makes it, given a number of Monte Carlo items if it has `counts`.
        answer: What to compare, from its result.
        counts: The number of items for the first calls and for the CPU, and then the whole number.
        scaled_stage: The stage whose time is in proportion to that number.
        extras: Further figures for the device, given the whole number.
    """

    name: str
    call: Callable[..., Any]
    answer: Callable[[Any], Answer]
    counts: tuple[int, ...] = ()
    scaled_stage: str = ""
    extras: Callable[..., dict[str, Any]] | None = None


class Call(NamedTuple):
    """One run of a compiled stage."""

    stage: str
    on_device: bool
    start: float
    end: float


def serve(job: Callable[[Callable[[Step], Any]], None], on_device: bool, pipe: Connection) -> None:
    """Run the job. Each step is reported after its first call, and is timed when `pipe` says so."""

    def run(step: Step) -> Any:
        before = len(programs)
        result, seconds = timed(step.call, *step.counts[:1])
        first = {"step": step.name, "machine": machine, "answer": step.answer(result)}
        pipe.send(first | {"first_seconds": seconds, "programs": len(programs) - before})
        pipe.recv()
        pipe.send((_time_on_the_device if on_device else _time_on_the_cpu)(step))
        pipe.recv()
        return result

    def count(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            programs.append(duration)

    programs: list[float] = []
    try:
        if not on_device:
            jax.config.update("jax_platforms", "cpu")
        configure()
        warnings.simplefilter("ignore", dw.DwjaxWarning)
        jax.monitoring.register_event_duration_secs_listener(count)
        poses = on_device and jax.default_backend() == "cpu"
        machine = describe_machine() + poses * " It only has an accelerator's settings."
        with posing_as(ACCELERATOR if poses else None):
            job(run)
        pipe.send({"problem": ""})
    except Exception as error:
        traceback.print_exc()
        pipe.send({"problem": f"{type(error).__name__}: {error}"})


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def _time_on_the_device(step: Step) -> dict[str, Any]:
    whole = step.counts[-1:]
    # Watching waits for each stage, which keeps the host from working ahead. So the time is taken
    # in a second call.
    with watching() as calls:
        watched = timed(step.call, *whole)[1]
    host = watched - covered_seconds([call for call in calls if call.on_device])
    record = {"host_seconds": host, "host_share": host / watched}
    record |= {"seconds": timed(step.call, *whole)[1], "peak_gib": device_peak_gib()}
    return record | (step.extras(*whole) if step.extras else {})


def _time_on_the_cpu(step: Step) -> dict[str, Any]:
    if len(set(step.counts)) < 2:
        return {"seconds": timed(step.call, *step.counts[:1])[1], "peak_gib": device_peak_gib()}
    part, whole = step.counts
    with watching() as calls:
        seconds = timed(step.call, part)[1]
    if not (scaled := [call for call in calls if call.stage == step.scaled_stage]):
        raise RuntimeError(f"{step.scaled_stage} did not run, so its time cannot be scaled.")
    seconds += covered_seconds(scaled) * (whole / part - 1)
    return {"seconds": seconds, "peak_gib": device_peak_gib(), "scaled_from": [part, whole]}


@contextmanager
def watching() -> Iterator[list[Call]]:
    """Collect the runs of compiled stages, in any thread. A batch takes its function's name."""
    calls: list[Call] = []
    run = Stage.run

    def watched(stage: Stage, arguments: tuple, *work: float) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(run(stage, arguments, *work))
        name = getattr(arguments[0], "__name__", stage.function.__name__)
        calls.append(Call(name, hardware() is ACCELERATOR, start, time.perf_counter()))
        return result

    Stage.run = watched
    try:
        yield calls
    finally:
        Stage.run = run


def covered_seconds(calls: list[Call]) -> float:
    """For how long at least one of these was running."""
    total, reached = 0.0, -np.inf
    for call in sorted(calls, key=lambda call: call.start):
        total += max(call.end - max(call.start, reached), 0)
        reached = max(reached, call.end)
    return total
