"""How much memory the device has, and the refusal of jobs that need more."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import psutil

from dwjax._runtime.devices import home_device

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A CPU is fastest while a batch stays in its cache; an accelerator while it is kept full.
_CPU_BATCH_BYTES = 8 * 2**20
_ACCELERATOR_BATCH_SHARE = 0.25


def device_memory() -> int:
    """Bytes of memory on one device: the accelerator's, or else what this process may use."""
    return _memory_of(home_device())


def batch_memory() -> int:
    """Bytes that one vmapped batch may occupy."""
    share = int(_ACCELERATOR_BATCH_SHARE * device_memory())
    return min(share, _CPU_BATCH_BYTES) if home_device().platform == "cpu" else share


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job whose estimated peak, in bytes, is more than the device has."""
    available = device_memory()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:.3g} GiB, and the device has "
            f"{available / 2**30:.3g} GiB. {remedy}"
        )


@cache
def _memory_of(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The limits on this process's control group and its ancestors, as schedulers set them."""
    for line in _text(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":  # version 2
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (limit := _text(root / folder / name).strip()).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
