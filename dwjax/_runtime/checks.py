"""Warnings, and the checks that public functions make before anything is compiled."""

import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax._runtime.types import PyTree

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class DwjaxWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Issue each message as a warning, and return them all for the result to record."""
    messages = tuple(messages)
    if (withheld := _withheld.get()) is not None:
        withheld.extend(messages)
        return messages
    for message in messages:
        warnings.warn(message, DwjaxWarning, stacklevel=3)
    return messages


@contextmanager
def withholding_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` inside the block, instead of issuing them.

    Unlike `warnings.catch_warnings`, this affects no other thread and changes no filter.
    """
    withheld: list[str] = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)


def require_float64() -> None:
    """Raise unless JAX computes in double precision."""
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise RuntimeError(
            "dwjax needs float64, because spectra span more decades than float32 holds. "
            'Add this line at the start of your program:\n\n    jax.config.update("jax_enable_x64"'
            ", True)"
        )


def is_concrete(tree: PyTree) -> bool:
    """Whether the values in a pytree can be looked at, as they cannot under `jit` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        name = remedy(name, shell=option(name))
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
