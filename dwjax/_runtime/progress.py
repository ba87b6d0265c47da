"""Progress bars, on standard error."""

import sys
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Result = TypeVar("Result")

_SECONDS_BEFORE_SHOWING = 2.0  # so that quick steps do not flash a bar
_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)
_job: ContextVar[object] = ContextVar("job", default=None)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Turn bars on or off inside the block. `None` keeps the surrounding choice.

    Every long call of the user's opens such a block, so the outermost one marks a job.
    """
    with (
        setting(_wanted, _wanted.get() if wanted is None else wanted),
        setting(_job, _job.get() or object()),
    ):
        yield


def current_job() -> object:
    """A token for the long call that is in progress, or `None`."""
    return _job.get()


@contextmanager
def setting(variable: ContextVar, value: object) -> Iterator[None]:
    """Give the variable this value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def progress_bar(label: str | None, total: int | None, initial: int = 0) -> "tqdm":
    """A tqdm bar that appears after two seconds, by default only in a terminal or notebook."""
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


def waiting_for(future: Future[Result], label: str) -> Result:
    """The result of work in another thread, with a clock to show that it is under way."""
    if not future.done():
        with progress_bar(label, None) as bar:
            bar.bar_format = "{desc}: {elapsed}"
            while not wait([future], timeout=0.5).done:
                bar.update()
    return future.result()
