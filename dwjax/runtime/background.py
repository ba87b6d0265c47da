"""Work that runs in another thread while the caller does something else."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import jax

from dwjax.runtime.devices import home_device

Result = TypeVar("Result")


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start the function, with the caller's device, precision and settings for progress bars."""
    device, context = home_device(), copy_context()

    def run() -> Result:
        # JAX keeps these two settings for each thread.
        with jax.default_device(device), jax.enable_x64(True):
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
