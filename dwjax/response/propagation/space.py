"""The parameters that are estimated with a family: the kernel's, and then the family's own."""

import math

from dwjax._runtime.types import Spacing
from dwjax.inference.fit import free_space
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import Parameter
from dwjax.kernels.space import ParameterSpace
from dwjax.response.family import Family


class _WithFamily(ParameterSpace):
    """The family's parameters are positive. They come last, so building a kernel ignores them."""

    def __init__(self, template: Kernel, steps: Spacing, names: tuple[str, ...]) -> None:
        super().__init__(template, steps)
        if shared := set(names) & set(self.names):
            raise ValueError(
                f"The kernel and the family both have a parameter called {shared.pop()!r}. Give "
                "the kernel's another name, with dwjax.parameter(name=...)."
            )
        self.parameters += tuple(Parameter(name, "other", 0.0, math.inf, (name,)) for name in names)


def latent_space(kernel: Kernel, family: Family | None, steps: Spacing = ()) -> ParameterSpace:
    """The space of all that is left out of the kernel and the family. There must be something."""
    if family is None or not family.free:
        return free_space(kernel, steps)
    return _WithFamily(kernel, steps, family.free)
