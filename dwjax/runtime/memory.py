"""How much memory the device has, and the refusal of jobs that need more."""

from functools import cache
from pathlib import Path

import jax
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# A CPU is fastest while a batch stays in its cache; an accelerator while it is kept full.
_CPU_BATCH_BYTES = 8 * 2**20
_ACCELERATOR_BATCH_SHARE = 0.25


@cache
def device_memory() -> int:
    """Bytes of memory on one device: the accelerator's, or else the machine's or container's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def batch_memory() -> int:
    """Bytes that one vmapped batch may occupy."""
    share = int(_ACCELERATOR_BATCH_SHARE * device_memory())
    return min(share, _CPU_BATCH_BYTES) if jax.default_backend() == "cpu" else share


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job whose estimated peak, in bytes, is more than the device has."""
    available = device_memory()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:.3g} GiB, and the device has "
            f"{available / 2**30:.3g} GiB. {remedy}"
        )
