"""Progress bars, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_SECONDS_BEFORE_SHOWING = 2.0
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Turn bars on or off inside the block. `None` keeps the surrounding choice."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def progress_bar(label: str | None, total: int | None, initial: int = 0) -> Any:
    """A tqdm bar for a step that turns out long; by default only in a terminal or notebook."""
    from tqdm import tqdm

    wanted = _wanted.get()
    if wanted is None:
        wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=initial,
        disable=not (wanted and label),
        delay=_SECONDS_BEFORE_SHOWING,
        leave=False,
    )
