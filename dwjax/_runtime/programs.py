"""Compiled programs: how hard XLA optimises each one, and for how long it is kept.

On a small grid, compiling takes longer than running. So on a CPU a program is optimised in
proportion to the work that one job asks of it. If job after job then uses it, as in a notebook or a
loop, it is compiled again in full in the background, and the quick version serves meanwhile.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax

from dwjax._runtime.progress import current_job, waiting_for
from dwjax._runtime.threads import without_deadlock

Options = tuple[tuple[str, bool | int], ...]
Executable = Callable[..., Any]

_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)  # where the processor has them
# XLA's CPU options for programs that process up to this many array elements in a whole job.
# Larger programs are optimised in full.
_EFFORTS: tuple[tuple[float, Options], ...] = (
    (
        2e6,
        (
            _OLD_EMITTERS,
            ("xla_backend_optimization_level", 0),
            ("xla_cpu_parallel_codegen_split_count", 1),
        ),
    ),
    (6e7, (_OLD_EMITTERS, _WIDE_VECTORS, ("xla_backend_optimization_level", 1))),
)
_UNROLLED_STEPS = 10  # how many times more work an element takes in an unrolled program
_JOBS_BEFORE_FULL = 3  # a script that makes one or two calls would never repay the compilation
_LEAST_WORK_FOR_FULL = 1e4  # elements in a job; below this, calls take the time and not loops
# A program holds about 2 MB and 25 memory mappings, of which Linux allows a process 65,530. This
# many serve a dozen shapes of `infer` without compiling again.
_PROGRAMS_KEPT = 256

_compilers = ThreadPoolExecutor(thread_name_prefix="dwjax-compile")
_optimiser = ThreadPoolExecutor(1, "dwjax-optimise")  # one thread, to leave the job its cores
_kept: OrderedDict[Hashable, "Program"] = OrderedDict()
_kept_lock = threading.Lock()


class Program:
    """A lowered function, which starts to compile at once in another thread.

    Args:
        lowered: The function.
        options: XLA's, for now.
        full: XLA's options for when it is in constant use, or `None` if these will do.
    """

    def __init__(self, lowered: jax.stages.Lowered, options: Options, full: Options | None) -> None:
        self._pending = None if full is None or full == options else (lowered, full)
        self._jobs = 0.0
        self._latest_job: object = None
        self._compiled: Future[Executable]
        try:
            self._compiled = _compilers.submit(_compile, lowered, options)
        except RuntimeError:  # Python's thread pools take no more work once the main thread ends
            self._compiled = Future()
            self._compiled.set_result(_compile(lowered, options))

    def __call__(self, arrays: list, calls_per_job: float) -> Any:
        executable = waiting_for(self._compiled, "compiling")
        if (pending := self._pending) is not None:
            job = current_job()
            self._jobs += 1 / calls_per_job if job is None else job is not self._latest_job
            self._latest_job = job
            if self._jobs >= _JOBS_BEFORE_FULL:
                self._pending = None
                with suppress(RuntimeError):  # as above
                    _optimiser.submit(self._optimise, *pending)
        return executable(*arrays)

    def _optimise(self, lowered: jax.stages.Lowered, options: Options) -> None:
        # Python works through this queue before it exits, when the result would have no use.
        if threading.main_thread().is_alive():
            compiled: Future[Executable] = Future()
            compiled.set_result(_compile(lowered, options))
            self._compiled = compiled


def cpu_efforts(work: float, unrolled: bool) -> list[Options]:
    """The sets of CPU options that optimise enough for this work, from the quickest to compile."""
    work *= _UNROLLED_STEPS if unrolled else 1
    full: Options = (_OLD_EMITTERS, _WIDE_VECTORS) if unrolled else (_WIDE_VECTORS,)
    return [*(options for most, options in _EFFORTS if work < most), full]


def repays_full_effort(work: float) -> bool:
    """Whether a program that does this much work in each job is worth optimising later."""
    return work >= _LEAST_WORK_FOR_FULL


def kept(key: Hashable) -> Program | None:
    """The program with this key, if it is still kept. It becomes the last to be dropped."""
    with _kept_lock:
        if (program := _kept.get(key)) is not None:
            _kept.move_to_end(key)
        return program


def keep(key: Hashable, program: Program) -> Program:
    """Keep this program, in place of the one that has gone unused for longest if need be."""
    with _kept_lock:
        _kept[key] = program
        if len(_kept) > _PROGRAMS_KEPT:
            _kept.popitem(last=False)
    return program


@jax.disable_jit(False)  # a compiling thread sees the process's setting, not its caller's
def _compile(lowered: jax.stages.Lowered, options: Options) -> Executable:
    known: dict[str, Any] = dict(options)
    while True:
        try:
            return without_deadlock(lowered.compile(known or None), lowered.as_text())
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases, so drop any that it rejects.
            if not (unknown := [name for name in known if name in str(error)]):
                raise
            del known[unknown[0]]
