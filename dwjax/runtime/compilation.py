"""Compiled stages: `jax.jit`, with a say in where, when and how hard each program is compiled.

On a small grid, compiling takes longer than running. So each program is optimised in proportion to
its work, by options of its own, and a later one can compile while an earlier one runs.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dwjax.runtime.checks import is_concrete
from dwjax.runtime.devices import home_device, outside_mesh, under_mesh, unpinned
from dwjax.runtime.progress import waiting_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = tuple[tuple[str, bool | int], ...]

_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)  # where the processor has them
# XLA's CPU options for work of up to so many array elements. Beyond the last, its full effort.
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
_UNROLLED_STEPS = 10
_PROGRAMS_KEPT = 256  # for each stage

_compilers = ThreadPoolExecutor(thread_name_prefix="dwjax-compile")
_jobs: ContextVar[int] = ContextVar("jobs", default=1)
_ahead: ContextVar[bool] = ContextVar("ahead", default=False)


class Unrolled:
    """Marks an argument whose entries each take many small steps, as in an elimination.

    XLA's older emitters run such a program twice as fast, at any size.
    """


class _Submitted(Exception):
    """Ends `compile_ahead`'s call, once its program is on the way."""


class Stage(Generic[Arguments, Result]):
    """A pure function of positional arguments, of which the first `static` select the program.

    Called with concrete arrays it runs at once, on the job's device, wherever they were placed.
    Called with traced ones it becomes part of the caller's program. Its work is taken to be its
    largest array, times the `calls` that a job makes.
    """

    def __init__(self, function: Callable[Arguments, Result], static: int, calls: float) -> None:
        functools.update_wrapper(self, function)
        self.static, self.calls = static, calls
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._programs: dict[Hashable, Future[jax.stages.Compiled]] = {}

        # Taking modules apart can cost more than a small program does, so it is done just once.
        def on_leaves(static: tuple, structure: PyTreeDef, *leaves: jax.Array) -> Result:
            return self.jitted(*static, *jax.tree.unflatten(structure, leaves))

        on_leaves.__name__ = function.__name__
        self._on_leaves = jax.jit(on_leaves, static_argnums=(0, 1))

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self.run(arguments)

    def run(self, arguments: tuple, work: float | None = None) -> Result:
        """A call, by one who may know the work better."""
        static, dynamic = arguments[: self.static], arguments[self.static :]
        leaves, structure = jax.tree.flatten(dynamic)
        if not is_concrete(leaves) or (under_mesh() and not is_concrete(jax.numpy.zeros(()))):
            return self.jitted(*arguments)
        with outside_mesh():
            leaves, ahead = list(map(_as_array, leaves)), _ahead.get()
            unrolled = any(isinstance(argument, Unrolled) for argument in dynamic)
            program = self._program(static, structure, leaves, work, unrolled)
            if ahead:
                raise _Submitted
            return waiting_for(program, "compiling")(*leaves)

    def _program(
        self, static: tuple, structure: PyTreeDef, leaves: list, work: float | None, unrolled: bool
    ) -> Future[jax.stages.Compiled]:
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if work is None:
            work = self.calls * max((math.prod(shape) for shape, _ in types), default=1)
        device, last = home_device(), cast(Options, (_WIDE_VECTORS,))
        if unrolled:
            work, last = work * _UNROLLED_STEPS, (_OLD_EMITTERS, _WIDE_VECTORS)
        efforts = [options for most, options in _EFFORTS if work * _jobs.get() < most]
        efforts = [*efforts, last] if device.platform == "cpu" else [()]
        # A program that was optimised more serves as well.
        keys = [(static, structure, types, device, options) for options in efforts]
        for key in reversed(keys):
            if program := self._programs.get(key):
                return program
        abstract = [jax.ShapeDtypeStruct(*pair) for pair in types]
        with _setting(_ahead, False):
            lowered = self._on_leaves.lower(static, structure, *abstract)
        if len(self._programs) >= _PROGRAMS_KEPT:
            self._programs.pop(next(iter(self._programs)), None)
        program = self._programs[keys[0]] = _compilers.submit(_compile, lowered, efforts[0])
        return program


def stage(
    *, static: int = 0, calls: float = 1
) -> Callable[[Callable[Arguments, Result]], Stage[Arguments, Result]]:
    """Make a module-level function a `Stage`."""
    return lambda function: Stage(function, static, calls)


def compile_ahead(call: Callable[[], object]) -> None:
    """Start compiling the first stage that `call` reaches, and go no further.

    Only shapes matter, so its arrays may be zeros or `jax.ShapeDtypeStruct`s.
    """
    with _setting(_ahead, True), suppress(_Submitted):
        call()


@contextmanager
def repeated(jobs: int) -> Iterator[None]:
    """Say that programs compiled inside the block will serve about this many jobs."""
    with _setting(_jobs, jobs):
        yield


@contextmanager
def _setting(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    known: dict[str, Any] = dict(options)
    while True:
        try:
            return lowered.compile(known or None)
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases.
            if not (unknown := [name for name in known if name in str(error)]):
                raise
            del known[unknown[0]]


def _as_array(leaf: Any) -> Any:
    """Python's numbers and NumPy's then share one program."""
    if not isinstance(leaf, _ARRAYS):
        return np.asarray(leaf)
    return unpinned(leaf) if getattr(leaf, "committed", False) else leaf
