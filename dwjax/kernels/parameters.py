"""A kernel's parameters: their names and ranges, and the unconstrained scale they are fitted on."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dwjax._runtime.checks import is_concrete, require_count
from dwjax._runtime.types import AnyArray, Shape

_ROLES = ("length", "amplitude", "variance", "smoothness", "angle", "other")
_ROLE_OF_NAME = {"rho": "length", "sigma": "amplitude", "nu": "smoothness"}

# The attributes and the places in tuples that lead from a kernel to a parameter. For one entry of
# an array, the last step is its index, as a tuple.
Path: TypeAlias = tuple[Any, ...]


class Parametrised(eqx.Module):
    """A module whose fields are parameters. Those of any other module in a kernel are not."""


def parameter(
    role: str = "other",
    *,
    lower: float = 0.0,
    upper: float = math.inf,
    name: str | None = None,
    variable: int | None = None,
    shape: int | Sequence[int] = (),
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
        shape: That of an array of parameters, whose entries all have this role and these bounds.
            It is given or estimated as a whole. `params` and `draws` hold it as an array, and
            tables call its entries `name[0]`, `name[1]` and so on.
    """
    if role not in _ROLES:
        raise ValueError(f"A parameter's role is one of {', '.join(_ROLES)}, not {role!r}.")
    if not lower < upper:
        raise ValueError(f"lower must be less than upper, and they are {lower} and {upper}.")
    variables = () if variable is None else (require_count("variable", variable, minimum=0),)
    sizes = tuple(require_count("Each size in a shape", n) for n in np.atleast_1d(shape).tolist())
    return declared(role, lower=lower, upper=upper, name=name, variables=variables, shape=sizes)


def declared(role: str, **metadata: object) -> Any:
    """The form of `parameter` for built-in kernels, which takes any attribute of `Parameter`.

    It also takes `per`, which says that the field is a tuple with one value for each "axis",
    "variable" or "pair" of variables.
    """
    converter = _as_array if metadata.get("shape") else None
    return eqx.field(default=None, converter=converter, metadata={"role": role, **metadata})


def _as_array(value: Any) -> AnyArray | None:
    if value is None or isinstance(value, jax.Array):
        return value
    if any(entry is None for entry in jax.tree.leaves(value, is_leaf=lambda x: x is None)):
        raise ValueError("An array of parameters is given or estimated as a whole, not in part.")
    return np.asarray(value, float) if is_concrete(value) else jnp.asarray(value, float)


def variable_pairs(count: int) -> list[tuple[int, int]]:
    """The order of a kernel's correlations: (0, 1), (0, 2), ..., (1, 2), ..."""
    return list(itertools.combinations(range(count), 2))


class Parameter(NamedTuple):
    """One scalar parameter.

    Attributes:
        path: What leads to it from the kernel.
        variables: The variable that it belongs to, or the pair, if any.
        along: "time" or "space", for a range that applies to only one of them.
        ends: Bounds that are themselves allowed as fixed values, such as 0 for a nugget.
        unit: If it has no bounds, the change in it that the unconstrained scale counts as 1.
        shape: That of the array of which it is an entry, if it is one.
    """

    name: str
    role: str
    lower: float
    upper: float
    path: Path
    variables: tuple[int, ...] = ()
    along: str | None = None
    ends: tuple[float, ...] = ()
    unit: float = 1.0
    shape: Shape = ()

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
                "use Anisotropic; for many values, use jax.vmap. In a kernel of your own, declare "
                "an array with dwjax.parameter(shape=...)."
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
    """Every parameter, fixed or free, with an array as its entries in flat order."""
    return [entry for whole in whole_parameters(kernel) for entry in _entries(whole)]


def whole_parameters(kernel: eqx.Module) -> list[Parameter]:
    """One item for each number or array. Names that occur more than once get `_1`, `_2`."""
    parameters = list(_walk(kernel, ()))
    totals = Counter(parameter.name for parameter in parameters)
    seen: Counter[str] = Counter()
    for index, parameter in enumerate(parameters):
        if totals[parameter.name] > 1:
            seen[parameter.name] += 1
            parameters[index] = parameter._replace(name=f"{parameter.name}_{seen[parameter.name]}")
    return parameters


def entry_name(name: str, index: Shape) -> str:
    """What a table calls one entry of an array, as in `weights[0]`."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def whole_name(name: str) -> str:
    """The name of the array that has an entry of this name, or else the name itself."""
    return name.partition("[")[0]


def free_parameters(kernel: eqx.Module) -> list[Parameter]:
    """The parameters that were left out."""
    return [p for p in all_parameters(kernel) if value_at(kernel, p.path) is None]


def value_at(kernel: Any, path: Path) -> Any:
    """The value in the kernel at the end of a parameter's path."""
    for step in path:
        if isinstance(step, tuple):
            return None if kernel is None else kernel[(..., *step)]
        kernel = kernel[step] if isinstance(step, int) else getattr(kernel, step)
    return kernel


def is_opaque(node: object) -> bool:
    """Whether this is a function or a module that a kernel uses, such as a neural network."""
    return (isinstance(node, eqx.Module) or callable(node)) and not isinstance(node, Parametrised)


def check_values(kernel: eqx.Module) -> None:
    """Raise if a parameter that was given has the wrong shape, or is out of range."""
    for parameter in whole_parameters(kernel):
        if (value := value_at(kernel, parameter.path)) is None:
            continue
        if parameter.shape and np.shape(value)[-len(parameter.shape) :] != parameter.shape:
            raise ValueError(
                f"{type(kernel).__name__}: {parameter.name} must have shape {parameter.shape}, "
                f"not {np.shape(value)}."
            )
        parameter.check(value, type(kernel).__name__, batched=True)


def require_complete(kernel: eqx.Module) -> None:
    """Raise if any parameter was left out."""
    if all(leaf is not None for leaf in jax.tree.leaves(kernel, is_leaf=lambda x: x is None)):
        return
    if missing := [parameter.name for parameter in free_parameters(kernel)]:
        raise ValueError(
            f"{kernel!r} has no value for {', '.join(missing)}. Give every parameter a value "
            "here, or estimate them first and use `fit.kernel`."
        )


def _entries(whole: Parameter) -> list[Parameter]:
    if not whole.shape:
        return [whole]
    return [
        whole._replace(name=entry_name(whole.name, index), path=(*whole.path, index))
        for index in np.ndindex(whole.shape)
    ]


def _walk(module: eqx.Module, path: Path) -> Iterator[Parameter]:
    for field in dataclasses.fields(module):
        if field.metadata.get("static"):
            continue
        value, said = getattr(module, field.name), field.metadata
        several = isinstance(value, tuple) and ("role" not in said or "per" in said)
        for index, item in enumerate(value if several else (value,)):
            item_path = (*path, field.name, index) if several else (*path, field.name)
            if isinstance(item, Parametrised):
                inner = _walk(item, item_path)
                yield from map(_unitless, inner) if said.get("unitless") else inner
                continue
            if any(map(is_opaque, jax.tree.leaves(item, is_leaf=is_opaque))):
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
                shape=said.get("shape", ()),
            )


def _unitless(parameter: Parameter) -> Parameter:
    """Inside `Coregional`, whose sigmas carry the units, an amplitude or variance has no unit."""
    if parameter.role not in ("amplitude", "variance"):
        return parameter
    return parameter._replace(name=f"relative_{parameter.name}", role="other")
