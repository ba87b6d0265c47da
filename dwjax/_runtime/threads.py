"""Threads: locks around what two must not do at once, background work, and BLAS's own pools.

On a CPU, jaxlib hands a large batch of LAPACK calls to its thread pool, and blocks one of the
pool's own threads until they are done. If as many programs do this at once as the pool has threads,
none is left to do the work, and the process hangs. So such programs take turns.
"""

import functools
import math
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

from dwjax._runtime.devices import home_device, posing_as

# The netCDF and HDF5 libraries are not thread-safe, even for different files.
NETCDF_LOCK = threading.RLock()

# NumPyro keeps its effect handlers, and its switch for validation, in globals that all threads
# share. So one thread at a time traces a stage or runs a model. Tracing holds the GIL in any case.
TRACING_LOCK = threading.RLock()

_POOL_LOCK = threading.Lock()
# In a program's StableHLO: a LAPACK call, and the shape of its first operand if that is a batch.
_BATCHED_LAPACK = re.compile(r"@lapack_\w+\(.* : \(tensor<((?:\d+x){3,})")
# jaxlib works through a batch in the calling thread unless it takes about 200,000 operations. No
# routine takes more than 20 n³ for a matrix of side n.
_SMALL_BATCH = 10_000


class WouldDeadlock(RuntimeError):
    """The program would run a large batch of LAPACK calls on several CPU devices at once."""


def without_deadlock(program: Callable[..., Any], text: str) -> Callable[..., Any]:
    """Wrap a compiled program so that it waits its turn, if its StableHLO `text` shows the need.

    Programs that are spread over several devices take turns too, because each device waits for all
    the others to reach the same program.
    """
    shapes = [list(map(int, shape.split("x")[:-1])) for shape in _BATCHED_LAPACK.findall(text)]
    uses_pool = any(
        math.prod(shape[:-2]) > 1 and math.prod(shape) * shape[-1] > _SMALL_BATCH
        for shape in shapes
    )
    is_spread = "stablehlo.all_gather" in text

    def in_turn(*arguments: Any) -> Any:
        if uses_pool and is_spread:
            raise WouldDeadlock(
                "This batch of matrix factorisations can hang JAX on several CPU devices. Run it "
                "under `jax.default_device(jax.devices()[0])`."
            )
        with _POOL_LOCK:
            return jax.block_until_ready(program(*arguments))

    return in_turn if uses_pool or is_spread else program


# Work that runs in another thread while the caller does something else.

Result = TypeVar("Result")


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start the function, with the caller's device, precision and settings for progress bars."""
    device, pose, context = home_device(), posing_as.value, copy_context()

    def run() -> Result:
        # JAX keeps these settings for each thread.
        with jax.default_device(device), posing_as(pose), jax.enable_x64(True):
            return context.run(function)

    pool = ThreadPoolExecutor(1, "dwjax")
    try:
        return pool.submit(run)
    except RuntimeError:  # Python's thread pools take no more work once the main thread has ended
        done: Future[Result] = Future()
        done.set_result(function())
        return done
    finally:
        pool.shutdown(wait=False)


if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_in_parallel = functools.cached_property
else:

    class cached_in_parallel(functools.cached_property):
        """A `cached_property` that different instances can compute at the same time.

        In Python 3.11 they share one lock, so a scene's tiles would wait for one another.
        """

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.lock = nullcontext()


# Keep BLAS and LAPACK to one thread while many small matrices are factorised.
#
# NumPy and SciPy each bring a pool of threads that spin between calls. On matrices of a few hundred
# rows the pools gain nothing, and they take the processor from each other.

_lock = threading.Lock()
_limits: list[Any] = []  # the limit that is in force, once for each block that relies on it


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave its block restores it."""
    with _lock:
        _limits.append(_limits[0] if _limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
