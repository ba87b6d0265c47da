"""A kernel's parameters: their names and ranges, and the unconstrained scale they are fitted on."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dwjax._runtime.checks import is_concrete, require_count
from dwjax._runtime.types import AnyArray

_ROLES = ("length", "amplitude", "variance", "smoothness", "angle", "other")
_ROLE_OF_NAME = {"rho": "length", "sigma": "amplitude", "nu": "smoothness"}


def parameter(
    role: str = "other",
    *,
    lower: float = 0.0,
    upper: float = math.inf,
    name: str | None = None,
    variable: int | None = None,
) -> Any:
    """Declare a field of your own kernel, to say more about it than that it is positive.

    Args:
        role: "length", "amplitude" (in the data's units), "variance" (in their square),
            "smoothness", "angle" or "other". It sets the starting value and the default prior.
            Undeclared fields called `rho`, `sigma` and `nu` take the roles they have in `Matern`.
        lower: The bound below. Use `-math.inf` for none.
        upper: The bound above.
        name: What results call the parameter, if not the field's name.
        variable: In a kernel for several variables, the one whose units an amplitude or a variance
            is in, counted from 0.
    """
    if role not in _ROLES:
        raise ValueError(f"A parameter's role is one of {', '.join(_ROLES)}, not {role!r}.")
    if not lower < upper:
        raise ValueError(f"lower must be less than upper, and they are {lower} and {upper}.")
    variables = () if variable is None else (require_count("variable", variable, minimum=0),)
    return declared(role, lower=lower, upper=upper, name=name, variables=variables)


def declared(role: str, **metadata: object) -> Any:
    """The form of `parameter` for built-in kernels, which takes any attribute of `Parameter`.

    It also takes `per`, which says that the field is a tuple with one value for each "axis",
    "variable" or "pair" of variables.
    """
    return eqx.field(default=None, metadata={"role": role, **metadata})


def variable_pairs(count: int) -> list[tuple[int, int]]:
    """The order of a kernel's correlations: (0, 1), (0, 2), ..., (1, 2), ..."""
    return list(itertools.combinations(range(count), 2))


class Parameter(NamedTuple):
    """One scalar parameter.

    Attributes:
        path: The attributes and indices that lead to it.
        variables: The variable that it belongs to, or the pair, if any.
        along: "time" or "space", for a range that applies to only one of them.
        ends: Bounds that are themselves allowed as fixed values, such as 0 for a nugget.
        unit: If it has no bounds, the change in it that the unconstrained scale counts as 1.
    """

    name: str
    role: str
    lower: float
    upper: float
    path: tuple[str | int, ...]
    variables: tuple[int, ...] = ()
    along: str | None = None
    ends: tuple[float, ...] = ()
    unit: float = 1.0

    @property
    def axes(self) -> slice:
        """The axes to which this range applies, whose steps and extents set its scale."""
        return {"time": slice(1), "space": slice(1, None), None: slice(None)}[self.along]

    def constrain(self, free: AnyArray) -> AnyArray:
        """From the real line to the parameter's range: `exp` for a positive parameter."""
        xp = jnp if isinstance(free, jax.Array) else np
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                return self.lower + (self.upper - self.lower) * (1 + xp.tanh(free / 2)) / 2
            case True, False:
                return self.lower + xp.exp(free)
            case False, True:
                return self.upper - xp.exp(-free)
        return free * self.unit

    def unconstrain(self, value: AnyArray) -> AnyArray:
        """The inverse of `constrain`."""
        xp = jnp if isinstance(value, jax.Array) else np
        if math.isinf(self.lower) and math.isinf(self.upper):
            return value / self.unit
        above = xp.log(value - self.lower) if math.isfinite(self.lower) else 0.0
        below = xp.log(self.upper - value) if math.isfinite(self.upper) else 0.0
        return xp.subtract(above, below)

    def check(self, value: Any, owner: str, *, batched: bool = False) -> None:
        """Raise unless `value` is one number in range, or if `batched` an array of them."""
        if np.ndim(value) != 0 and not (batched and isinstance(value, AnyArray)):
            raise ValueError(
                f"{owner}: {self.name} must be one number, not {value!r}. For one range per axis, "
                "use Anisotropic; for many values, use jax.vmap."
            )
        if not is_concrete(value):
            return
        if np.asarray(value).dtype.kind not in "fiu":
            raise TypeError(f"{owner}: {self.name} must be a number or None, not {value!r}.")
        for number in np.ravel(np.asarray(value, float)):
            if self.lower < number < self.upper or number in self.ends:
                continue
            allowed = f"between {self.lower:g} and {self.upper:g}"
            if (self.lower, self.upper) == (0, math.inf):
                allowed = "positive and finite"
            raise ValueError(
                f"{owner}: {self.name} must be {allowed}, not {number:g}. Leave it out to have it "
                "estimated."
            )


def all_parameters(kernel: eqx.Module) -> list[Parameter]:
    """Every parameter, fixed or free. Names that occur more than once get `_1`, `_2`."""
    parameters = list(_walk(kernel, ()))
    totals = Counter(parameter.name for parameter in parameters)
    seen: Counter[str] = Counter()
    for index, parameter in enumerate(parameters):
        if totals[parameter.name] > 1:
            seen[parameter.name] += 1
            parameters[index] = parameter._replace(name=f"{parameter.name}_{seen[parameter.name]}")
    return parameters


def free_parameters(kernel: eqx.Module) -> list[Parameter]:
    """The parameters that were left out."""
    return [p for p in all_parameters(kernel) if value_at(kernel, p.path) is None]


def value_at(kernel: Any, path: tuple[str | int, ...]) -> Any:
    """The value in the kernel at the end of a parameter's path."""
    for step in path:
        kernel = kernel[step] if isinstance(step, int) else getattr(kernel, step)
    return kernel


def check_values(kernel: eqx.Module) -> None:
    """Raise if a parameter that was given is out of range."""
    for parameter in all_parameters(kernel):
        if (value := value_at(kernel, parameter.path)) is not None:
            parameter.check(value, type(kernel).__name__, batched=True)


def require_single(kernel: eqx.Module) -> None:
    """Raise if a parameter holds an array, which only `WhittleField` takes, as a batch."""
    if not any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(kernel)):
        return
    for parameter in all_parameters(kernel):
        if np.ndim(value := value_at(kernel, parameter.path)):
            parameter.check(value, type(kernel).__name__)


def require_complete(kernel: eqx.Module) -> None:
    """Raise if any parameter was left out."""
    if all(leaf is not None for leaf in jax.tree.leaves(kernel, is_leaf=lambda x: x is None)):
        return
    if missing := [parameter.name for parameter in free_parameters(kernel)]:
        raise ValueError(
            f"{kernel!r} has no value for {', '.join(missing)}. Give every parameter a value "
            "here, or estimate them first and use `fit.kernel`."
        )


def _walk(module: eqx.Module, path: tuple[str | int, ...]) -> Iterator[Parameter]:
    for field in dataclasses.fields(module):
        if field.metadata.get("static"):
            continue
        value, said = getattr(module, field.name), field.metadata
        several = isinstance(value, tuple) and ("role" not in said or "per" in said)
        for index, item in enumerate(value if several else (value,)):
            item_path = (*path, field.name, index) if several else (*path, field.name)
            if isinstance(item, eqx.Module):
                inner = _walk(item, item_path)
                yield from map(_unitless, inner) if said.get("unitless") else inner
                continue
            indices: tuple[int, ...] = (index,) if several else ()
            if several and said.get("per") == "pair":
                indices = variable_pairs(math.isqrt(2 * len(value)) + 1)[index]
            role = said.get("role", _ROLE_OF_NAME.get(field.name, "other"))
            of_variables = said.get("per") in ("variable", "pair")
            yield Parameter(
                name="_".join([said.get("name") or field.name, *map(str, indices)]),
                role=role,
                lower=said.get("lower", 0.0),
                upper=said.get("upper", math.inf),
                path=item_path,
                variables=indices if of_variables else said.get("variables", ()),
                along=said.get("along"),
                ends=said.get("ends", (0.0,) * (role == "variance")),
            )


def _unitless(parameter: Parameter) -> Parameter:
    """Inside `Coregional`, whose sigmas carry the units, an amplitude or variance has no unit."""
    if parameter.role not in ("amplitude", "variance"):
        return parameter
    return parameter._replace(name=f"relative_{parameter.name}", role="other")
