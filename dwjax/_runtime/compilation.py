"""Compiled stages: `jax.jit`, with control over where, when and how hard a program is compiled.

On a small grid, compiling takes longer than running. So XLA optimises each program in proportion to
the work that it will do, and a program that is needed later can compile while an earlier one runs.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.devices import home_device, outside_mesh, under_mesh, unpinned
from dwjax._runtime.progress import waiting_for
from dwjax._runtime.threads import TRACING_LOCK, without_deadlock

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = tuple[tuple[str, bool | int], ...]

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
_ARRAYS = (jax.Array, jax.ShapeDtypeStruct)
_UNROLLED_STEPS = 10  # how many times more work an element takes in an unrolled program
_PROGRAMS_KEPT = 256  # for each stage

_compilers = ThreadPoolExecutor(thread_name_prefix="dwjax-compile")
_jobs: ContextVar[int] = ContextVar("jobs", default=1)
_ahead: ContextVar[bool] = ContextVar("ahead", default=False)


class Unrolled:
    """A base class for likelihood terms that make any stage an `unrolled` one, as Vecchia's do."""


class _Submitted(Exception):
    """Ends `compile_ahead`'s call, once its program has started to compile."""


class Stage(Generic[Arguments, Result]):
    """A pure function of positional arguments that is compiled on first use. See `stage`.

    Called with concrete arrays it runs at once, on the job's device, wherever they were placed.
    Called with traced ones it becomes part of the caller's program. Any thread may call it.
    """

    def __init__(
        self,
        function: Callable[Arguments, Result],
        static: int,
        calls: float,
        unrolled: bool,
        debuggable: bool,
    ) -> None:
        functools.update_wrapper(self, function)
        self.static, self.calls, self.unrolled = static, calls, unrolled
        self.debuggable = debuggable
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._programs: dict[Hashable, Future[Callable[..., Result]]] = {}

        # Flattening the arguments can take longer than a small program runs. `run` has done it
        # already to find the program, so the program takes the flat leaves.
        def on_leaves(static: tuple, structure: PyTreeDef, *leaves: jax.Array) -> Result:
            return self.jitted(*static, *jax.tree.unflatten(structure, leaves))

        on_leaves.__name__ = function.__name__
        self._on_leaves = jax.jit(on_leaves, static_argnums=(0, 1))

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self.run(arguments)

    def run(self, arguments: tuple, work: float | None = None) -> Result:
        """Call the stage. `work` overrides the estimate of how many elements a job processes."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            if self.debuggable and not _ahead.get():
                return self.jitted(*arguments)
            with jax.disable_jit(False):
                return self.run(arguments, work)
        static, dynamic = arguments[: self.static], arguments[self.static :]
        leaves, structure = jax.tree.flatten(dynamic)
        if not is_concrete(leaves) or (under_mesh() and not is_concrete(jax.numpy.zeros(()))):
            return self.jitted(*arguments)
        with outside_mesh():
            leaves = list(map(_as_array, leaves))
            unrolled = self.unrolled or any(isinstance(each, Unrolled) for each in dynamic)
            program = self._program(static, structure, leaves, work, unrolled)
            if _ahead.get():
                raise _Submitted
            return waiting_for(program, "compiling")(*leaves)

    def _program(
        self, static: tuple, structure: PyTreeDef, leaves: list, work: float | None, unrolled: bool
    ) -> Future[Callable[..., Result]]:
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if work is None:
            work = self.calls * max((math.prod(shape) for shape, _ in types), default=1)
        device = home_device()
        efforts = _efforts(work * _jobs.get(), unrolled) if device.platform == "cpu" else [()]
        # If the program has been compiled with more optimisation than it needs now, use that.
        keys = [(static, structure, types, device, options) for options in efforts]
        for key in reversed(keys):
            if program := self._programs.get(key):
                return program
        abstract = [jax.ShapeDtypeStruct(*pair) for pair in types]
        with TRACING_LOCK, _setting(_ahead, False):
            if keys[0] not in self._programs:  # another thread may have added it meanwhile
                lowered = self._on_leaves.lower(static, structure, *abstract)
                if len(self._programs) >= _PROGRAMS_KEPT:
                    del self._programs[next(iter(self._programs))]
                self._programs[keys[0]] = _start_compiling(lowered, efforts[0])
            return self._programs[keys[0]]


def stage(
    *, static: int = 0, calls: float = 1, unrolled: bool = False, debuggable: bool = False
) -> Callable[[Callable[Arguments, Result]], Stage[Arguments, Result]]:
    """Make a module-level function a `Stage`.

    Args:
        static: How many leading arguments are constants, with a program for each of their values.
        calls: About how often a job calls it. Its work is this times the size of its largest array.
        unrolled: Whether each element takes many small steps, as in a Cholesky factorisation of
            many small matrices. XLA's older code generator runs such programs twice as fast.
        debuggable: Whether `jax.disable_jit` makes it run in Python, so that users can step through
            their own kernels. Other stages stay compiled, or a posterior would take hours.
    """
    return lambda function: Stage(function, static, calls, unrolled, debuggable)


def compile_ahead(call: Callable[[], object]) -> None:
    """Start compiling the first stage that `call` reaches, and abandon the call there.

    Only shapes matter, so its arrays may be zeros or `jax.ShapeDtypeStruct`s.
    """
    with _setting(_ahead, True), suppress(_Submitted):
        call()


def repeated(jobs: int) -> AbstractContextManager[None]:
    """Say that programs compiled inside the block will serve about this many jobs."""
    return _setting(_jobs, jobs)


@contextmanager
def _setting(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _efforts(work: float, unrolled: bool) -> list[Options]:
    """The sets of CPU options that optimise enough for this work, from the quickest to compile."""
    work *= _UNROLLED_STEPS if unrolled else 1
    full: Options = (_OLD_EMITTERS, _WIDE_VECTORS) if unrolled else (_WIDE_VECTORS,)
    return [*(options for most, options in _EFFORTS if work < most), full]


def _start_compiling(lowered: jax.stages.Lowered, options: Options) -> Future[Callable[..., Any]]:
    try:
        return _compilers.submit(_compile, lowered, options)
    except RuntimeError:  # Python's thread pools take no more work once the main thread has ended
        compiled: Future[Callable[..., Any]] = Future()
        compiled.set_result(_compile(lowered, options))
        return compiled


@jax.disable_jit(False)  # a compiling thread sees the process's setting, not its caller's
def _compile(lowered: jax.stages.Lowered, options: Options) -> Callable[..., Any]:
    known: dict[str, Any] = dict(options)
    while True:
        try:
            return without_deadlock(lowered.compile(known or None), lowered.as_text())
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases, so drop any that it rejects.
            if not (unknown := [name for name in known if name in str(error)]):
                raise
            del known[unknown[0]]


def _as_array(leaf: Any) -> Any:
    """Convert Python numbers to NumPy, so that both use one program, and unpin JAX arrays."""
    if not isinstance(leaf, _ARRAYS):
        return np.asarray(leaf)
    return unpinned(leaf) if getattr(leaf, "committed", False) else leaf
