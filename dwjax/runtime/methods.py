"""Methods of modules that are quick to call."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Method = TypeVar("Method", bound=Callable[..., Any])


class _QuickMethod:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, module: object, owner: type) -> Callable[..., Any]:
        if module is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, module)
        bound.__doc__ = self.function.__doc__
        return bound


def quick_method(function: Method) -> Method:
    """Bind it as a plain pytree. Equinox makes a new module, which can take a fifth of a ms."""
    return cast(Method, _QuickMethod(function))
