"""Undo the setting with which Dask makes a worker return freed memory to the system at once.

Under that setting glibc maps fresh pages for every array of more than 128 KiB. A tile makes and
frees a great many such arrays, and the page faults would make it take 40% longer.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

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
