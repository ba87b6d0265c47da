"""A kernel from text such as "matern(nu=1.5) + nugget". The text is parsed, and never run."""

import ast
import inspect
from collections.abc import Callable, Sequence

from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import (
    Exponential,
    Matern,
    Nugget,
    RationalQuadratic,
    SquaredExponential,
)

Value = float | tuple["Value", ...] | None

_KERNELS: dict[str, Callable[..., Kernel]] = {
    kind.__name__.lower(): kind
    for kind in (Matern, Exponential, SquaredExponential, RationalQuadratic, Nugget, Anisotropic)
}


def parse_kernel(text: str, ndim: int) -> Kernel:
    """The kernel for a grid with `ndim` axes. Case, underscores and empty brackets are optional."""
    try:
        return _kernel(ast.parse(text.strip(), mode="eval").body, ndim)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f'--kernel {text!r} cannot be read. Write it as in "matern(nu=1.5) + nugget".'
        ) from error


def _kernel(node: ast.expr, ndim: int) -> Kernel:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _kernel(left, ndim) + _kernel(right, ndim)
        case ast.BinOp(left, ast.Mult(), right):
            return _kernel(left, ndim) * _kernel(right, ndim)
        case ast.Name(name):
            return _built(name, [], [], ndim)
        case ast.Call(ast.Name(name), args, keywords):
            return _built(name, args, keywords, ndim)
    raise SyntaxError


def _built(name: str, args: list[ast.expr], keywords: list[ast.keyword], ndim: int) -> Kernel:
    kind = _KERNELS.get(name.lower().replace("_", "").replace("é", "e"))
    if kind is None:
        raise ValueError(f"There is no kernel {name!r}. Use {', '.join(_KERNELS)}, with + and *.")
    nodes = call_arguments(name, list(inspect.signature(kind).parameters), args, keywords)
    if kind is not Anisotropic:
        return kind(**{key: literal_value(node) for key, node in nodes.items()})
    if "kernel" not in nodes:
        raise ValueError(f"{name} stretches another kernel, as in {name}(matern).")
    inner = _kernel(nodes.pop("kernel"), ndim)
    options: dict[str, Value] = {"ranges": (None,) * ndim} | {
        key: literal_value(node) for key, node in nodes.items()
    }
    if not isinstance(options["ranges"], tuple) or len(options["ranges"]) != ndim:
        raise ValueError(f"{name} needs one range per axis, as in ranges={(None,) * ndim}.")
    return _KERNELS["anisotropic"](inner, **options)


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
