"""A kernel from text such as "matern(nu=1.5) + nugget". The text is parsed, and never run."""

import ast
import inspect
from typing import Any

from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import (
    Exponential,
    Matern,
    Nugget,
    RationalQuadratic,
    SquaredExponential,
)

_KERNELS: dict[str, Any] = {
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
    known = list(inspect.signature(kind).parameters)
    nodes = dict(zip(known, args, strict=False)) | {str(k.arg): k.value for k in keywords}
    if len(nodes) != len(args) + len(keywords) or not set(nodes) <= set(known):
        raise ValueError(f"{name} takes {', '.join(known)}, each at most once.")
    if kind is not Anisotropic:
        return kind(**{key: _value(node) for key, node in nodes.items()})
    if "kernel" not in nodes:
        raise ValueError(f"{name} stretches another kernel, as in {name}(matern).")
    inner = _kernel(nodes.pop("kernel"), ndim)
    options: Any = {"ranges": (None,) * ndim} | {key: _value(node) for key, node in nodes.items()}
    if not isinstance(options["ranges"], tuple) or len(options["ranges"]) != ndim:
        raise ValueError(f"{name} needs one range per axis, as in ranges={(None,) * ndim}.")
    return Anisotropic(inner, **options)


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(None) | ast.Name("none"):
            return None
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -float(number)
        case ast.Tuple(items) | ast.List(items):
            return tuple(map(_value, items))
    raise ValueError(f"A kernel's parameter is a number or None, not {ast.unparse(node)}.")
