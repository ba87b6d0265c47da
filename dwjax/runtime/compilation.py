"""Compiled stages: `jax.jit`, with a say in where and when each program is compiled."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from dwjax.runtime.checks import is_concrete
from dwjax.runtime.devices import home_device, outside_mesh, under_mesh, unpinned
from dwjax.runtime.progress import waiting_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PROGRAMS_KEPT = 256  # for each stage
_compilers = ThreadPoolExecutor(thread_name_prefix="dwjax-compile")


class Stage(Generic[Arguments, Result]):
    """A pure function of positional arguments, of which the first `static` select the program.

    Called with concrete arrays it runs at once, on the job's device, wherever they were placed.
    Called with traced ones it becomes part of the caller's program.
    """

    def __init__(self, function: Callable[Arguments, Result], static: int = 0) -> None:
        functools.update_wrapper(self, function)
        self.static = static
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._programs: dict[Hashable, Future[jax.stages.Compiled]] = {}

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        static, dynamic = arguments[: self.static], arguments[self.static :]
        if not is_concrete(dynamic) or (under_mesh() and not is_concrete(jax.numpy.zeros(()))):
            return self.jitted(*arguments)
        with outside_mesh():
            dynamic = jax.tree.map(_as_array, unpinned(dynamic))
            return waiting_for(self._program(static, dynamic), "compiling")(*dynamic)

    def _program(self, static: tuple, dynamic: tuple) -> Future[jax.stages.Compiled]:
        leaves, structure = jax.tree.flatten(dynamic)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (static, structure, types, home_device())
        if key not in self._programs:
            abstract = jax.tree.unflatten(
                structure, [jax.ShapeDtypeStruct(*pair) for pair in types]
            )
            lowered = self.jitted.lower(*static, *abstract)
            if len(self._programs) >= _PROGRAMS_KEPT:
                self._programs.pop(next(iter(self._programs)), None)
            self._programs[key] = _compilers.submit(lowered.compile)
        return self._programs[key]


def stage(*, static: int = 0) -> Callable[[Callable[Arguments, Result]], Stage[Arguments, Result]]:
    """Make a module-level function a `Stage`."""
    return lambda function: Stage(function, static)


def _as_array(leaf: Any) -> Any:
    """Python's numbers and NumPy's then share one program."""
    return leaf if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) else np.asarray(leaf)
