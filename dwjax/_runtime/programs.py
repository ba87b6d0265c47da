"""Compiled programs: how hard XLA optimises each one, and for how long it is kept.

On a small grid, compiling takes longer than running. So on a CPU a program is optimised in
proportion to the work that one job asks of it. If job after job then uses it, as in a notebook or a
loop, it is compiled again with more care, in the background. The quick version serves to the end of
that job and no longer, so which version a job gets, and how it rounds, never depends on timing.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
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
_JOBS_BEFORE_BETTER = 3  # a script that makes one or two calls would never repay the compilation
_LEAST_WORK_FOR_BETTER = 1e4  # elements in a job; below this, calls take the time and not loops
# A program holds about 2 MB and 25 memory mappings, of which Linux allows a process 65,530. This
# many serve a dozen shapes of `infer` without compiling again.
_PROGRAMS_KEPT = 256

_compilers = ThreadPoolExecutor(thread_name_prefix="dwjax-compile")
_kept: OrderedDict[Hashable, "Program"] = OrderedDict()
_kept_lock = threading.Lock()


class Program:
    """A lowered function, which starts to compile at once in another thread.

    Args:
        lowered: The function.
        options: XLA's, for now.
        better: XLA's options for when it is in constant use, or `None` if these will do.
    """

    def __init__(
        self, lowered: jax.stages.Lowered, options: Options, better: Options | None
    ) -> None:
        self._compiled = _start_compiling(lowered, options)
        self._pending = None if better is None else (lowered, better)
        self._better: Future[Executable] | None = None
        self._jobs = 0.0
        self._latest_job: object = None
        self._lock = threading.Lock()

    def __call__(self, arrays: list, calls_per_job: float) -> Any:
        with self._lock:
            job = current_job()
            self._jobs += 1 / calls_per_job if job is None else job is not self._latest_job
            self._latest_job = job
            if self._pending is not None and self._jobs >= _JOBS_BEFORE_BETTER:
                self._better, self._pending = _start_compiling(*self._pending), None
            if self._better is not None and self._jobs >= _JOBS_BEFORE_BETTER + 1:
                self._compiled = self._better
        return waiting_for(self._compiled, "compiling")(*arrays)


def cpu_efforts(work: float, unrolled: bool) -> list[Options]:
    """The sets of CPU options that optimise enough for this work, from the quickest to compile."""
    work *= _UNROLLED_STEPS if unrolled else 1
    full: Options = (_OLD_EMITTERS, _WIDE_VECTORS) if unrolled else (_WIDE_VECTORS,)
    return [*(options for most, options in _EFFORTS if work < most), full]


def better_effort(efforts: list[Options], work: float) -> Options | None:
    """The options for a program in constant use, if it has the lowest effort and does real work.

    On arrays so small the next effort runs as fast as the full one, and compiles sooner.
    """
    is_lowest = len(efforts) > len(_EFFORTS)
    return efforts[1] if is_lowest and work >= _LEAST_WORK_FOR_BETTER else None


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


def _start_compiling(lowered: jax.stages.Lowered, options: Options) -> Future[Executable]:
    try:
        return _compilers.submit(_compile, lowered, options)
    except RuntimeError:  # Python's thread pools take no more work once the main thread ends
        compiled: Future[Executable] = Future()
        compiled.set_result(_compile(lowered, options))
        return compiled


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
