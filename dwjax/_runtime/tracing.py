"""The means to write a step once, for known values and for those that `jit` or `vmap` traces."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.types import PyTree


def array_module(*operands: PyTree) -> Any:
    """NumPy, which compiles nothing, or else `jax.numpy` if any of the operands is traced."""
    return np if is_concrete(operands) else jnp
