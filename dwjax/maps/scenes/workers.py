"""Run tasks on Dask: in this process's threads, or on the cluster of a `distributed.Client`."""

import ctypes
import logging
import os
import platform
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from dwjax._runtime.devices import home_device
from dwjax._runtime.memory import device_memory
from dwjax._runtime.remedies import calling, remedy

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

Name = TypeVar("Name", bound=Hashable)

_BYTES_PER_WORKER = 3 * 2**30
_CACHE_OPTIONS = (
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
)


@dataclass(frozen=True)
class Failure:
    """A task's error as its result, so that Dask goes on with the other tasks."""

    error: Exception


class Workers:
    """Makes tasks that set up JAX wherever they run, and runs them."""

    def __init__(self) -> None:
        self.client = _current_client()
        cache = {name: jax.config.values[name] for name in _CACHE_OPTIONS}
        ranks = ranks_on_their_hosts(list(self.client.nthreads())) if self.client else {}
        self._setup = _Setup(cache, ranks, in_shell=bool(remedy("", shell="yes")))

    def task(self, function: Callable[..., Any], fixed: tuple, *inputs: object) -> "Delayed":
        """A call on the fixed arguments, and then on the inputs, which may hold other tasks.

        Its result is a `Failure` if it raises.
        """
        import dask

        call = _Call(self._setup, function, fixed)
        return dask.delayed(call, name=function.__name__, pure=False)(*inputs)

    def run(self, tasks: Mapping[Name, "Delayed"], receive: Callable[[Name, Any], None]) -> None:
        """Hand each result to `receive`, in this thread, as soon as it is there. None is kept."""
        if tasks:
            (self._run_on_the_cluster if self.client else self._run_here)(tasks, receive)

    def _run_here(self, tasks: Mapping[Name, "Delayed"], receive: Callable[..., None]) -> None:
        import dask
        from dask.callbacks import Callback

        names = {task.key: name for name, task in tasks.items()}

        def finished(key: Hashable, result: object, *_: object) -> None:
            if key in names:
                receive(names[key], result)

        # Dask holds on to what it is asked for, so it is asked only for the results' types.
        dask.compute(
            *map(dask.delayed(type), tasks.values()),
            callbacks=[Callback(posttask=finished)._callback],
            num_workers=dask.config.get("num_workers", None) or usual_count(),
            optimize_graph=False,
        )

    def _run_on_the_cluster(
        self, tasks: Mapping[Name, "Delayed"], receive: Callable[..., None]
    ) -> None:
        from distributed import KilledWorker, as_completed

        assert self.client is not None
        futures = self.client.compute(list(tasks.values()), optimize_graph=False)
        waiting = dict(zip(futures, tasks, strict=True))
        try:
            for future in as_completed(futures):
                try:
                    result = future.result()
                except KilledWorker:
                    advice = "If they ran out of memory, use smaller tiles or fewer draws."
                    result = Failure(MemoryError(f"Several workers died on it. {advice}"))
                receive(waiting.pop(future), result)
                future.release()
        finally:
            if waiting and self.client.status == "running":
                self.client.cancel(list(waiting))


def usual_count() -> int:
    """One worker for each GPU, or else for each core, as far as the memory allows."""
    from dask.system import CPU_COUNT

    if home_device().platform != "cpu":
        return jax.local_device_count()
    return max(min(CPU_COUNT, device_memory() // _BYTES_PER_WORKER), 1)


@contextmanager
def local_cluster(count: int) -> Iterator["Client"]:
    """Processes on this machine, which listen on its loopback address alone."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # Dask can spill none of a tile's arrays, so a limit would only pause the worker.
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def ranks_on_their_hosts(addresses: list[str]) -> dict[str, int]:
    """For each worker's address, how many workers on its machine come before it."""
    seen, ranks = Counter[str](), {}
    for address in sorted(addresses):
        host = address.rpartition(":")[0]
        ranks[address] = seen[host]
        seen[host] += 1
    return ranks


def _current_client() -> "Client | None":
    """The client that Dask would compute with, if it would use one."""
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def _worker_address() -> str | None:
    """That of the worker on which this code runs, if it runs on one."""
    from distributed import get_worker

    try:
        return get_worker().address
    except ValueError:
        return None


@dataclass(frozen=True)
class _Setup:
    """The settings that belong to a process, and so do not reach a worker by themselves."""

    cache: dict[str, Any]
    ranks: dict[str, int]
    in_shell: bool

    @contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(True),
            self._on_a_worker(),
            calling("shell") if self.in_shell else nullcontext(),
        ):
            yield

    @contextmanager
    def _on_a_worker(self) -> Iterator[None]:
        """Set up a worker's process, and select its device."""
        if (address := _worker_address()) is None:
            yield  # This is the user's own process, whose settings stand.
            return
        jax.config.update("jax_enable_x64", True)
        if jax.config.values[_CACHE_OPTIONS[0]] is None:
            for name, value in self.cache.items():
                jax.config.update(name, value)
        # By default JAX takes most of a GPU's memory at once, which leaves none for a neighbour.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        devices = jax.local_devices()
        device = devices[self.ranks.get(address, os.getpid()) % len(devices)]
        with jax.default_device(device), reusing_freed_memory():
            yield


class _Call:
    """Dask does not look inside this, so it leaves the lazy arrays among the arguments unread."""

    def __init__(self, setup: _Setup, function: Callable[..., Any], fixed: tuple) -> None:
        self.setup, self.function, self.fixed = setup, function, fixed

    def __call__(self, *inputs: object) -> object:
        try:
            with self.setup.applied():
                return self.function(*self.fixed, *inputs)
        except Exception as error:
            return Failure(error)


# Undo the setting with which Dask makes a worker return freed memory to the system at once.
#
# Under that setting glibc maps fresh pages for every array of more than 128 KiB. A tile makes and
# frees a great many such arrays, and the page faults would make it take 40% longer.

_SET_BY_DASK = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # the names and numbers in malloc.h
# In bytes. Reusing larger arrays too would save little time, and would fragment the heap.
_LARGEST_REUSED, _MOST_KEPT = 2**22, 2**26


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Reuse the memory of small arrays, and at the end return what is free, as Dask expects.

    The thresholds stay raised, since other threads may be at work. One that the user has chosen in
    place of Dask's is left as it is.
    """
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_")
    if threshold != _SET_BY_DASK or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
    libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    try:
        yield
    finally:
        libc.malloc_trim(0)
