"""Remedies in the words of the call that the user made.

One step serves several calls, and they take different options: `infer` has a `trend` and `fit` has
none, `fill` takes no kernel, and the command line takes flags. So a call announces itself with
`calling`, and a message words its advice with `remedy`. Likewise a tile announces its place, so
that a message names a cell by its row and column in the user's scene.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import numpy as np

Call = Literal["shell", "fill", "fit"]

_calls: ContextVar[tuple[Call, ...]] = ContextVar("calls", default=())
# The user's indices of the data's first cell, and how many of the user's cells one step crosses.
_frame: ContextVar[tuple[tuple[int, ...], int]] = ContextVar("frame", default=((0,), 1))


@contextmanager
def calling(call: Call) -> Iterator[None]:
    """Inside the block, and in this thread alone, remedies are worded for this call."""
    token = _calls.set((*_calls.get(), call))
    try:
        yield
    finally:
        _calls.reset(token)


def remedy(
    usual: str, *, shell: str | None = None, fill: str | None = None, fit: str | None = None
) -> str:
    """The wording for the innermost call in progress that has one, or else the usual wording.

    `dwjax fill` is a `fill` inside the shell. A wording for `fill` therefore comes first there, and
    may itself be a `remedy` with a wording for the shell.
    """
    wordings = {"shell": shell, "fill": fill, "fit": fit}
    return next((text for call in reversed(_calls.get()) if (text := wordings[call])), usual)


@contextmanager
def placed_at(corner: tuple[int, ...], step: int = 1) -> Iterator[None]:
    """Inside the block, the data are every `step`-th cell of the user's, from this corner on."""
    token = _frame.set((corner, step))
    try:
        yield
    finally:
        _frame.reset(token)


def users_indices(flat: np.ndarray | int, shape: tuple[int, ...]) -> np.ndarray:
    """For each flat index into the data, a row with its indices in the user's own array."""
    corner, step = _frame.get()
    return np.stack(np.unravel_index(flat, shape), axis=-1) * step + corner
