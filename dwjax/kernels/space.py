"""The free parameters of a kernel, as one unconstrained vector."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.types import AnyArray, Scalar, Spacing, Vector
from dwjax.kernels.base import Kernel
from dwjax.kernels.correlations import Coupling, couplings_of
from dwjax.kernels.parameters import (
    Parameter,
    Path,
    free_parameters,
    is_opaque,
    value_at,
    whole_name,
)

_MOST_AXES = 3  # assumed if the data are unknown: a kernel that is valid in 3-D is valid in fewer


class Coordinates(eqx.Module):
    """The maps between named values and an unconstrained vector."""

    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    couplings: tuple[Coupling, ...]

    def constrain(self, vector: AnyArray) -> dict[str, AnyArray]:
        """Named values, from vectors along the last axis."""
        params = {p.name: p.constrain(vector[..., i]) for i, p in enumerate(self.parameters)}
        return self._converted(params, to_partial=False)

    def vector_of(self, params: Mapping[str, AnyArray]) -> AnyArray:
        """The inverse of `constrain`, which is NaN where no covariance has these values."""
        xp, params = np if is_concrete(dict(params)) else jnp, dict(params)
        with np.errstate(invalid="ignore"):
            params = self._converted(params, to_partial=True)
            return xp.stack([p.unconstrain(params[p.name]) for p in self.parameters], axis=-1)

    def entries(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The values with each array of parameters, along its last axes, split into its entries."""
        entries = dict(params)
        for name, members in self.wholes.items():
            if not (shape := members[0].shape) or name not in params:
                continue
            array = (np if is_concrete(params[name]) else jnp).asarray(entries.pop(name))
            if array.shape[-len(shape) :] != shape:
                raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
            entries |= {
                p.name: array[(..., *i)] for p, i in zip(members, np.ndindex(shape), strict=True)
            }
        return entries

    def for_each(self, params: Mapping[str, Any], count: int) -> dict[str, AnyArray]:
        """`entries` for each of so many fields, from values that they share or have one each of."""
        entries = self._complete_entries(params)
        for parameter in self.parameters:
            value = entries[parameter.name]
            value = (np if is_concrete(value) else jnp).asarray(value, float)
            if value.shape not in ((), (count,)):
                raise ValueError(
                    f"{parameter.name} has shape {value.shape}. Give one value, or a value for "
                    f"each of the {count} fields."
                )
            parameter.check(value, "params", batched=True)
            entries[parameter.name] = (np if is_concrete(value) else jnp).broadcast_to(value, count)
        return entries

    def _complete_entries(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """`entries`, which must be exactly the free parameters."""
        entries = self.entries(params)
        if set(entries) != {parameter.name for parameter in self.parameters}:
            raise ValueError(
                f"Give a value for each of {', '.join(self.wholes)}, and no other; got "
                f"{', '.join(map(str, params)) or 'none'}."
            )
        return entries

    def gathered(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `entries`, in the order of the vector."""
        params = {}
        for name, members in self.wholes.items():
            values = [entries[p.name] for p in members]
            if not members[0].shape or values[0] is None:
                params[name] = values[0]
                continue
            flat = (np if is_concrete(values) else jnp).stack(values, axis=-1)
            params[name] = flat.reshape(flat.shape[:-1] + members[0].shape)
        return params

    @property
    def wholes(self) -> dict[str, list[Parameter]]:
        """The parameters under each name of a result: one for a number, and all for an array."""
        groups: dict[str, list[Parameter]] = {}
        for parameter in self.parameters:
            groups.setdefault(whole_name(parameter.name), []).append(parameter)
        return groups

    def _converted(self, params: dict[str, AnyArray], *, to_partial: bool) -> dict[str, AnyArray]:
        for coupling in self.couplings:
            params = params | coupling.convert(params, to_partial=to_partial)
        return params


class ParameterSpace(Coordinates):
    """A kernel with some parameters left out. Every vector gives a valid covariance.

    Args:
        template: The kernel.
        steps: The data's step along each axis, which sets the unit of a velocity and the limits of
            a multivariate Matérn's correlations.
    """

    template: Kernel

    def __init__(self, template: Kernel, steps: Spacing = ()) -> None:
        self.template = template
        self.parameters = tuple(
            p._replace(unit=steps[int(p.path[-1]) + 1] / steps[0])
            if p.role == "velocity" and steps
            else p
            for p in free_parameters(template)
        )
        self.couplings = couplings_of(template, self.parameters, len(steps) or _MOST_AXES)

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
        """The step that multiplies each free variance, and each squared amplitude, by e."""
        powers = {"amplitude": 0.5, "variance": 1.0}
        # A parameter that may be negative is not on the log scale, so no one step multiplies it.
        return np.array([powers.get(p.role, 0) * (p.lower >= 0) for p in self.parameters], float)

    def unconstrain(self, params: Mapping[str, Scalar]) -> Vector:
        """The vector for named values, which must be exactly the free parameters."""
        params = self._complete_entries(params)
        for parameter in self.parameters:
            parameter.check(params[parameter.name], "params")
        xp = np if is_concrete(dict(params)) else jnp
        vector = self.vector_of({name: xp.asarray(params[name], float) for name in self.names})
        if is_concrete(vector) and np.isnan(vector).any():
            raise ValueError(f"No covariance has the correlations in {dict(params)}.")
        return vector

    def medians(self, draws: Mapping[str, np.ndarray]) -> dict[str, float]:
        """The median of each parameter's draws.

        Medians of correlations need not make a valid matrix, so those of the partial correlations
        are taken and converted back.
        """
        partial = self._converted(self.entries(draws), to_partial=True)
        medians = {name: np.median(partial[name]) for name in self.names}
        return {n: float(x) for n, x in self._converted(medians, to_partial=False).items()}  # type: ignore[arg-type]

    def kernel(self, vector: Vector) -> Kernel:
        """The kernel at an unconstrained vector."""
        return self.with_params(self.constrain(vector))

    def with_params(self, params: Mapping[str, Scalar | None]) -> Kernel:
        """The kernel with these values in place of its free parameters."""
        leaves, structure = jax.tree.flatten(self.template, is_leaf=_is_slot)
        values = iter(self.gathered(self.entries(params)).values())
        return jax.tree.unflatten(structure, [next(values) if x is None else x for x in leaves])

    def moved(self, kernel: Kernel, vector: Vector) -> Kernel:
        """A kernel of the template's form, with its free parameters at this vector."""
        return jax.tree.map(
            lambda given, old, new: new if given is None else old,
            self.template,
            kernel,
            self.kernel(vector),
            is_leaf=_is_slot,
        )

    def canonical(self, vector: Vector) -> Vector:
        """The vector to report, among those that give the same covariance."""
        params = self.constrain(vector)
        owners: dict[Path, dict[str, str]] = {}
        for parameter in (p for p in self.parameters if not p.shape):
            depth = 2 if isinstance(parameter.path[-1], int) else 1
            field = "_".join(map(str, parameter.path[-depth:]))
            owners.setdefault(parameter.path[:-depth], {})[field] = parameter.name
        for path, names in owners.items():
            of_part = {field: params[name] for field, name in names.items()}
            chosen = value_at(self.template, path).canonical(of_part)
            params |= {name: chosen[field] for field, name in names.items()}
        return self.unconstrain(params)


def _is_slot(node: object) -> bool:
    """Where to stop in a kernel: at a free parameter, and at a module whose `None` is not one."""
    return node is None or is_opaque(node)


def with_first_at_one(kernel: Kernel, *roles: str) -> Kernel:
    """The kernel with its first free parameter of one of these roles, if any, fixed at 1."""
    space = ParameterSpace(kernel)
    names = [p.name for p in space.parameters if p.role in roles and not p.shape]
    return space.with_params(dict.fromkeys(space.names) | dict.fromkeys(names[:1], 1.0))
