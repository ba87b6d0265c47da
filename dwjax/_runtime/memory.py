"""How much memory the host and the device have, and the refusal of jobs that need more."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

from dwjax._runtime.devices import hardware, home_device

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_LARGEST_BATCH_SHARE = 0.25  # of the device's memory, since an item's bytes are only an estimate


@cache
def host_memory() -> int:
    """Bytes that this process may use for NumPy's arrays. Asking starts none of JAX's backends."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def device_memory() -> int:
    """Bytes for JAX's arrays on one device. On a CPU they are the host's."""
    return int((home_device().memory_stats() or {}).get("bytes_limit", host_memory()))


def batch_memory() -> int:
    """Bytes that one vmapped batch may occupy."""
    return min(int(_LARGEST_BATCH_SHARE * device_memory()), hardware().batch_bytes)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job whose NumPy arrays, at their estimated peak in bytes, would not fit."""
    _require(needed, host_memory(), "machine", job, remedy)


def require_device_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job whose JAX arrays would not fit on the device."""
    _require(needed, device_memory(), "device", job, remedy)


def _require(needed: float, available: int, holder: str, job: str, remedy: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:.3g} GiB, and the {holder} has "
            f"{available / 2**30:.3g} GiB. {remedy}"
        )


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
