"""Compiled stages: `jax.jit`, with control over where, when and how hard a program is compiled.

On a small grid, compiling takes longer than running. So XLA optimises each program in proportion to
the work that it will do, and a program that is needed later can compile while an earlier one runs.
"""

import functools
import math
import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.devices import hardware, home_device, outside_mesh, under_mesh, unpinned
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


class _ClosesOverTracers(Exception):
    """A user's function among the arguments holds values that an enclosing `jit` or `grad` traces.

    The stage must then become part of the caller's program, although its own arrays are concrete.
    """


class Form(NamedTuple):
    """All of a call's arguments but their arrays, and so all that selects a program but shapes.

    Attributes:
        static: The leading arguments, which are constants.
        structure: That of the other arguments.
        others: Each of their leaves that is not an array or a number, with its place among the
            leaves. A neural network's activation function is such a leaf.
    """

    static: tuple
    structure: PyTreeDef
    others: tuple[tuple[int, Hashable], ...]

    @classmethod
    def of(cls, arguments: tuple, num_static: int) -> tuple["Form", list]:
        """The form, and the arrays."""
        leaves, structure = jax.tree.flatten(arguments[num_static:])
        arrays = [leaf for leaf in leaves if _is_numeric(leaf)]
        others = (pair for pair in enumerate(leaves) if not _is_numeric(pair[1]))
        return cls(arguments[:num_static], structure, tuple(others)), arrays

    def arguments(self, arrays: Sequence) -> tuple:
        """The inverse of `of`."""
        leaves = list(arrays)
        for place, leaf in self.others:
            leaves.insert(place, leaf)
        return (*self.static, *jax.tree.unflatten(self.structure, leaves))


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
        self.function = function
        self._programs: dict[Hashable, Future[Callable[..., Result]]] = {}

        # Flattening the arguments can take longer than a small program runs. `run` has done it
        # already to find the program, so the program takes the flat arrays.
        def on_arrays(form: Form, *arrays: jax.Array) -> Result:
            return function(*form.arguments(arrays))  # type: ignore[call-arg]

        on_arrays.__name__ = function.__name__
        self._jitted = jax.jit(on_arrays, static_argnums=0)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self.run(arguments)

    def run(self, arguments: tuple, work: float | None = None) -> Result:
        """Call the stage. `work` overrides the estimate of how many elements a job processes."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            if self.debuggable and not _ahead.get():
                return self.function(*arguments)  # type: ignore[call-arg]
            with jax.disable_jit(False):
                return self.run(arguments, work)
        form, arrays = Form.of(arguments, self.static)
        if not is_concrete(arrays) or (under_mesh() and not is_concrete(jax.numpy.zeros(()))):
            return self._jitted(form, *arrays)
        with outside_mesh(), suppress(_ClosesOverTracers):
            arrays = list(map(_as_array, arrays))
            unrolled = self.unrolled or any(isinstance(each, Unrolled) for each in arguments)
            program = self._program(form, arrays, work, unrolled)
            if _ahead.get():
                raise _Submitted
            return waiting_for(program, "compiling")(*arrays)
        return self._jitted(form, *arrays)

    def trace(self, *arguments: object) -> jax.stages.Traced:
        """The stage as JAX sees it for these arguments, to inspect or to lower for any platform."""
        form, arrays = Form.of(arguments, self.static)
        return self._jitted.trace(form, *arrays)

    def _program(
        self, form: Form, arrays: list, work: float | None, unrolled: bool
    ) -> Future[Callable[..., Result]]:
        types = tuple((array.shape, array.dtype) for array in arrays)
        if work is None:
            work = self.calls * max((math.prod(shape) for shape, _ in types), default=1)
        device = home_device()
        efforts = _efforts(work * _jobs.get(), unrolled) if device.platform == "cpu" else [()]
        # If the program has been compiled with more optimisation than it needs now, use that.
        keys = [(form, types, device, hardware(), options) for options in efforts]
        for key in reversed(keys):
            if program := self._programs.get(key):
                return program
        with TRACING_LOCK, _setting(_ahead, False):
            if keys[0] not in self._programs:  # another thread may have added it meanwhile
                traced = self._jitted.trace(form, *(jax.ShapeDtypeStruct(*each) for each in types))
                if len(traced.jaxpr.in_avals) > len(types):
                    raise _ClosesOverTracers
                if len(self._programs) >= _PROGRAMS_KEPT:
                    del self._programs[next(iter(self._programs))]
                self._programs[keys[0]] = _start_compiling(traced.lower(), efforts[0])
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


def _is_numeric(leaf: object) -> bool:
    return hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)


def _as_array(leaf: Any) -> Any:
    """Convert Python numbers to NumPy, so that both use one program, and unpin JAX arrays."""
    if not isinstance(leaf, _ARRAYS):
        return np.asarray(leaf)
    return unpinned(leaf) if getattr(leaf, "committed", False) else leaf
