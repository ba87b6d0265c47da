"""Keep BLAS and LAPACK to one thread while many small matrices are factorised.

NumPy and SciPy each bring a pool of threads that spin between calls. On matrices of a few hundred
rows the pools gain nothing, and they take the processor from each other.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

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
