"""A prior in words, complete enough to write it again."""

import inspect

import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import Transform

_MOST_NUMBERS = 4
_STORED_AS = {"base_distribution": "base_dist"}


def describe(distribution: Distribution | Transform) -> str:
    """Its name and arguments, with the distributions and transforms that it is built from."""
    names = list(inspect.signature(type(distribution).__init__).parameters)[1:]
    parts = []
    for name in names:
        value = getattr(distribution, _STORED_AS.get(name, name), None)
        values = value if isinstance(value, list | tuple) else [value]
        parts += [describe(part) for part in values if isinstance(part, Distribution | Transform)]
    numbers = _numbers(distribution, list(getattr(distribution, "arg_constraints", names)))
    return f"{type(distribution).__name__}({', '.join(parts + numbers)})"


def outline(distribution: Distribution) -> str:
    """A shorter description, which must not change: saved coverage studies hold a hash of it."""
    arguments = _numbers(distribution, list(distribution.arg_constraints))
    if not arguments and hasattr(distribution, "base_dist"):
        arguments.append(outline(distribution.base_dist))
    return f"{type(distribution).__name__}({', '.join(arguments)})"


def _numbers(owner: Distribution | Transform, names: list[str]) -> list[str]:
    arguments = []
    for name in names:
        value = np.asarray(getattr(owner, name, None))
        if value.dtype.kind in "fiu" and value.size <= _MOST_NUMBERS:
            text = ", ".join(f"{number:.4g}" for number in value.ravel())
            arguments.append(f"{name}={text if value.ndim == 0 else f'[{text}]'}")
    return arguments
