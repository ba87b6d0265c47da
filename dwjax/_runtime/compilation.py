"""Compiled stages: `jax.jit`, with control over where, when and how hard a program is compiled.

A stage's program is chosen by the form and the shapes of its arguments, and comes from `programs`.
One that is needed later can compile while an earlier one runs.
"""

import functools
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.devices import hardware, home_device, outside_mesh, under_mesh, unpinned
from dwjax._runtime.programs import Options, Program, better_effort, cpu_efforts, keep, kept
from dwjax._runtime.progress import setting
from dwjax._runtime.threads import TRACING_LOCK

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, jax.ShapeDtypeStruct)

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
        self._jitted = jax.jit(self._on_arrays(), static_argnums=0)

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
            return program(arrays, self.calls)
        return self._jitted(form, *arrays)

    def trace(self, *arguments: object) -> jax.stages.Traced:
        """The stage as JAX sees it for these arguments, to inspect or to lower for any platform."""
        form, arrays = Form.of(arguments, self.static)
        return self._jitted.trace(form, *arrays)

    def _on_arrays(self) -> Callable[..., Result]:
        """The function of a form and its arrays.

        Flattening the arguments can take longer than a small program runs. `run` has done it
        already to find the program, so the program takes the flat arrays.
        """

        def on_arrays(form: Form, *arrays: jax.Array) -> Result:
            return self.function(*form.arguments(arrays))  # type: ignore[call-arg]

        on_arrays.__name__ = self.function.__name__
        return on_arrays

    def _program(self, form: Form, arrays: list, work: float | None, unrolled: bool) -> Program:
        types = tuple((array.shape, array.dtype) for array in arrays)
        if work is None:
            work = self.calls * max((math.prod(shape) for shape, _ in types), default=1)
        device, jobs = home_device(), _jobs.get()
        efforts: list[Options] = [hardware().reproducible_options if jobs > 1 else ()]
        if device.platform == "cpu":
            efforts = cpu_efforts(work * jobs, unrolled)
        # If the program has been compiled with more optimisation than it needs now, use that.
        keys = [(self, form, types, device, hardware(), options) for options in efforts]
        for key in reversed(keys):
            if program := kept(key):
                return program
        with TRACING_LOCK, setting(_ahead, False):
            if program := kept(keys[0]):  # another thread may have added it meanwhile
                return program
            # JAX keeps every trace of a function for as long as the function lives. So each program
            # has a function of its own, and its trace goes when the program is dropped.
            jitted = jax.jit(self._on_arrays(), static_argnums=0)
            traced = jitted.trace(form, *(jax.ShapeDtypeStruct(*each) for each in types))
            if len(traced.jaxpr.in_avals) > len(types):
                raise _ClosesOverTracers
            better = better_effort(efforts, work)
            return keep(keys[0], Program(traced.lower(), efforts[0], better))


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
    with setting(_ahead, True), suppress(_Submitted):
        call()


def repeated(jobs: int) -> AbstractContextManager[None]:
    """Say that programs compiled inside the block will serve about this many jobs.

    Such jobs make up a study, which can be resumed, so an accelerator must round alike in each run.
    """
    return setting(_jobs, jobs)


def _is_numeric(leaf: object) -> bool:
    return hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)


def _as_array(leaf: Any) -> Any:
    """Convert Python numbers to NumPy, so that both use one program, and unpin JAX arrays."""
    if not isinstance(leaf, _ARRAYS):
        return np.asarray(leaf)
    return unpinned(leaf) if getattr(leaf, "committed", False) else leaf
