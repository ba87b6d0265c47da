"""A kernel from text such as "matern(nu=1.5) + nugget". The text is parsed, and never run."""

import ast
import inspect
import operator
from collections.abc import Callable, Sequence
from functools import reduce

from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, Sum
from dwjax.kernels.isotropic import (
    Exponential,
    Matern,
    Nugget,
    RationalQuadratic,
    SquaredExponential,
)
from dwjax.kernels.multivariate import Coregional, MultivariateMatern
from dwjax.kernels.space_time import Advected, Gneiting
from dwjax.kernels.variables import num_variables

Value = float | tuple["Value", ...] | None

_SIMPLE = (Matern, Exponential, SquaredExponential, RationalQuadratic, Nugget)
_KERNELS: dict[str, Callable[..., Kernel]] = {
    kind.__name__.lower(): kind
    for kind in (*_SIMPLE, Anisotropic, Coregional, MultivariateMatern, Gneiting, Advected)
}

# For each argument that is a tuple: how long the data make it, and what its entries stand for.
_Lengths = dict[str, tuple[int, str]]


def parse_kernel(text: str, ndim: int, count: int = 1) -> Kernel:
    """The kernel for `count` variables with `ndim` axes.

    Case, underscores and empty brackets are optional. So is `coregional` around a term of a sum.
    """
    lengths = {
        "ranges": (ndim, "range per axis"),
        "velocity": (ndim - 1, "velocity per axis in space"),
    }
    lengths |= dict.fromkeys(("sigmas", "nus"), (max(count, 2), "value per variable"))
    try:
        kernel = _kernel(ast.parse(text.strip(), mode="eval").body, lengths)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f'--kernel {text!r} cannot be read. Write it as in "matern(nu=1.5) + nugget".'
        ) from error
    if count == 1:
        return kernel
    terms = kernel.parts if isinstance(kernel, Sum) else (kernel,)
    joint = [
        term if num_variables(term, ndim) > 1 else Coregional(term, (None,) * count)
        for term in terms
        if not isinstance(term, Nugget)
    ]
    return reduce(operator.add, joint + [term for term in terms if isinstance(term, Nugget)])


def _kernel(node: ast.expr, lengths: _Lengths) -> Kernel:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _kernel(left, lengths) + _kernel(right, lengths)
        case ast.BinOp(left, ast.Mult(), right):
            return _kernel(left, lengths) * _kernel(right, lengths)
        case ast.Name(name):
            return _built(name, [], [], lengths)
        case ast.Call(ast.Name(name), args, keywords):
            return _built(name, args, keywords, lengths)
    raise SyntaxError


def _built(
    name: str, args: list[ast.expr], keywords: list[ast.keyword], lengths: _Lengths
) -> Kernel:
    kind = _KERNELS.get(name.lower().replace("_", "").replace("é", "e"))
    if kind is None:
        raise ValueError(f"There is no kernel {name!r}. Use {', '.join(_KERNELS)}, with + and *.")
    known = list(inspect.signature(kind).parameters)
    nodes, inner = call_arguments(name, known, args, keywords), {}
    if "kernel" in known:
        if "kernel" not in nodes:
            does = "stretches" if kind is Anisotropic else "is built on"
            raise ValueError(f"{name} {does} another kernel, as in {name}(matern).")
        inner["kernel"] = _kernel(nodes.pop("kernel"), lengths)
    options = {key: literal_value(node) for key, node in nodes.items()}
    for key, (length, what) in ((key, lengths[key]) for key in known if key in lengths):
        value = options.setdefault(key, (None,) * length)
        if not isinstance(value, tuple) or len(value) != length:
            raise ValueError(f"{name} needs one {what}, as in {key}={(None,) * length}.")
    return kind(**inner, **options)


def call_arguments(
    name: str, known: Sequence[str], args: list[ast.expr], keywords: list[ast.keyword]
) -> dict[str, ast.expr]:
    """The arguments of a call to `name`, by the names in `known`."""
    nodes = dict(zip(known, args, strict=False)) | {str(k.arg): k.value for k in keywords}
    if len(nodes) != len(args) + len(keywords) or not set(nodes) <= set(known):
        raise ValueError(f"{name} takes {', '.join(known)}, each at most once.")
    return nodes


def literal_value(node: ast.expr) -> Value:
    """A number, None, or a tuple of them."""
    match node:
        case ast.Constant(None) | ast.Name("none"):
            return None
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -float(number)
        case ast.Tuple(items) | ast.List(items):
            return tuple(map(literal_value, items))
    raise ValueError(f"A parameter is a number or None, not {ast.unparse(node)}.")
