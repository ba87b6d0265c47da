"""The free parameters of a kernel, as one unconstrained vector."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import Parameter, free_parameters, value_at
from dwjax.runtime.checks import is_concrete
from dwjax.runtime.types import AnyArray, Scalar, Vector


class ParameterSpace(eqx.Module):
    """A kernel with some parameters left out, and the maps between vectors and their values."""

    template: Kernel
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    def __init__(self, template: Kernel) -> None:
        self.template = template
        self.parameters = tuple(free_parameters(template))

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order of the vector."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def variances(self) -> np.ndarray:
        """Which parameters are variances that can reach zero."""
        return np.array([p.role == "variance" and p.lower == 0 for p in self.parameters])

    @property
    def scale_powers(self) -> np.ndarray:
        """The move that multiplies every free amplitude's square, and every variance, by e."""
        return np.array(
            [{"amplitude": 0.5, "variance": 1.0}.get(p.role, 0) for p in self.parameters], float
        )

    def constrain(self, vector: AnyArray) -> dict[str, AnyArray]:
        """Named values, from vectors along the last axis."""
        return {p.name: p.constrain(vector[..., i]) for i, p in enumerate(self.parameters)}

    def unconstrain(self, params: Mapping[str, Scalar]) -> Vector:
        """The vector for named values, which must be exactly the free parameters."""
        if set(params) != set(self.names):
            raise ValueError(
                f"Give a value for each of {', '.join(self.names)}, and no other; got "
                f"{', '.join(map(str, params)) or 'none'}."
            )
        for parameter in self.parameters:
            parameter.check(params[parameter.name], "params")
        xp = np if is_concrete(dict(params)) else jnp
        return xp.stack([p.unconstrain(xp.asarray(params[p.name], float)) for p in self.parameters])

    def kernel(self, vector: Vector) -> Kernel:
        """The kernel at an unconstrained vector."""
        return self.with_params(self.constrain(vector))

    def with_params(self, params: Mapping[str, Scalar | None]) -> Kernel:
        """The kernel with these values in place of its free parameters."""
        leaves, structure = jax.tree.flatten(self.template, is_leaf=lambda leaf: leaf is None)
        values = (params[name] for name in self.names)
        return jax.tree.unflatten(structure, [next(values) if x is None else x for x in leaves])

    def canonical(self, vector: Vector) -> Vector:
        """The vector to report, among those that give the same covariance."""
        params = self.constrain(vector)
        owners: dict[tuple[str | int, ...], dict[str, str]] = {}
        for parameter in self.parameters:
            depth = 2 if isinstance(parameter.path[-1], int) else 1
            field = "_".join(map(str, parameter.path[-depth:]))
            owners.setdefault(parameter.path[:-depth], {})[field] = parameter.name
        for path, names in owners.items():
            own = {field: params[name] for field, name in names.items()}
            chosen = value_at(self.template, path).canonical(own)
            params |= {name: chosen[field] for field, name in names.items()}
        return self.unconstrain(params)
