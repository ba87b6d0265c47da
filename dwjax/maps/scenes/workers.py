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
from uuid import UUID, uuid4

import jax

from dwjax._runtime.memory import host_memory
from dwjax._runtime.remedies import calling, remedy

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

Name = TypeVar("Name", bound=Hashable)

_BYTES_PER_WORKER = 3 * 2**30  # a little above the peak that `benchmarks.maps.scenes` measures
_THIS_PROCESS = uuid4()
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
        in_shell = bool(remedy("", shell="yes"))
        self._setup = _Setup(cache, ranks, _chosen_device(), in_shell, _THIS_PROCESS)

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
    """One worker for each core, as far as the host's memory allows.

    Most of a tile's work is the host's, so workers share any GPUs. JAX is not asked about those,
    because asking would make this process take most of their memory before the workers start.
    """
    from dask.system import CPU_COUNT

    return max(min(CPU_COUNT, host_memory() // _BYTES_PER_WORKER), 1)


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


def _chosen_device() -> tuple[str, int | None] | None:
    """The platform and id of `jax.default_device`, if it is set. Devices cannot be pickled."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return chosen, None
    return None if chosen is None else (chosen.platform, chosen.id)


@dataclass(frozen=True)
class _Setup:
    """The settings of the caller's process and thread, which do not reach a task by themselves."""

    cache: dict[str, Any]
    ranks: dict[str, int]
    device: tuple[str, int | None] | None
    in_shell: bool
    process: UUID

    @contextmanager
    def applied(self) -> Iterator[None]:
        # The user's own process keeps its settings, also when a cluster runs in its threads.
        at_home = self.process == _THIS_PROCESS
        if not at_home:
            self._set_up_this_process()
        with (
            jax.enable_x64(True),
            jax.default_device(self._device(at_home)),
            nullcontext() if at_home else reusing_freed_memory(),
            calling("shell") if self.in_shell else nullcontext(),
        ):
            yield

    def _set_up_this_process(self) -> None:
        jax.config.update("jax_enable_x64", True)
        if jax.config.values[_CACHE_OPTIONS[0]] is None:
            for name, value in self.cache.items():
                jax.config.update(name, value)
        # By default JAX takes most of a GPU's memory at once, which leaves none for a neighbour.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    def _device(self, at_home: bool) -> jax.Device:
        """The caller's choice, or else one by the worker's rank on its machine."""
        backend, chosen = self.device or (None, None)
        devices = jax.local_devices(backend=backend)
        if at_home and chosen is not None:
            return next(device for device in devices if device.id == chosen)
        address = _worker_address()
        return devices[self.ranks.get(address, os.getpid()) % len(devices) if address else 0]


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
# These two are the names and numbers in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# In bytes. Reusing larger arrays too would save little time, and would fragment the heap.
_LARGEST_REUSED = 2**22
_MOST_KEPT = 2**26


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
