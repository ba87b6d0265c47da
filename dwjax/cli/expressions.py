"""Kernels, priors and families from text such as "matern(nu=1.5) + nugget".

The text is parsed, and never run.
"""

import argparse
import ast
import inspect
import operator
import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpyro.distributions as dist

from dwjax.cli.reading import read_data
from dwjax.inference.priors import PCPrior
from dwjax.io.text.numerals import is_number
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
from dwjax.response.family import Family
from dwjax.response.propagation.likelihood import FAMILIES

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


# Priors from text such as "rho=gamma(5, 1)". The text is parsed, and never run.

# NumPyro's names and arguments.
_DISTRIBUTIONS: dict[str, tuple[Callable[..., dist.Distribution], tuple[str, ...]]] = {
    "gamma": (dist.Gamma, ("concentration", "rate")),
    "inversegamma": (dist.InverseGamma, ("concentration", "rate")),
    "lognormal": (dist.LogNormal, ("loc", "scale")),
    "loguniform": (dist.LogUniform, ("low", "high")),
    "uniform": (dist.Uniform, ("low", "high")),
    "exponential": (dist.Exponential, ("rate",)),
    "halfnormal": (dist.HalfNormal, ("scale",)),
    "halfcauchy": (dist.HalfCauchy, ("scale",)),
    "normal": (dist.Normal, ("loc", "scale")),
    "pcprior": (PCPrior, ("rho0", "sigma0", "alpha1", "alpha2")),
}


def parse_priors(texts: Iterable[str], ndim: int) -> dict[tuple[str, ...], dist.Distribution]:
    """The priors for a grid with `ndim` axes, by the names that each is for."""
    priors = {}
    for text in texts:
        names, _, distribution = text.replace("~", "=").partition("=")
        group = tuple(name.strip() for name in names.split(","))
        if group in priors:
            raise ValueError(f"There are two priors for {names.strip()!r}. Give one.")
        try:
            priors[group] = _distribution(ast.parse(distribution.strip(), mode="eval").body, ndim)
        except (SyntaxError, RecursionError) as error:
            raise ValueError(
                f'--prior {text!r} cannot be read. Write it as in "rho=gamma(5, 1)".'
            ) from error
    return priors


def _distribution(node: ast.expr, ndim: int) -> dist.Distribution:
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise SyntaxError
    name = node.func.id
    if (key := name.lower().replace("_", "")) not in _DISTRIBUTIONS:
        raise ValueError(f"There is no prior {name!r}. Use {', '.join(_DISTRIBUTIONS)}.")
    kind, known = _DISTRIBUTIONS[key]
    nodes = call_arguments(name, known, node.args, node.keywords)
    values = {argument: literal_value(value) for argument, value in nodes.items()}
    numbers = {argument: value for argument, value in values.items() if isinstance(value, float)}
    if len(numbers) < len(known):
        raise ValueError(f"{name} needs a number for each of {', '.join(known)}.")
    if not numbers.get("low", 0) < numbers.get("high", 1):
        raise ValueError(f"{name} needs low below high.")
    try:
        return kind(**numbers, **({"dim": ndim} if kind is PCPrior else {}), validate_args=True)
    except ValueError as error:
        raise ValueError(f"--prior {ast.unparse(node)} is no distribution: {error}") from error


# A family as it is written on the command line, as in "poisson(exposure=hours)".

_KINDS = {re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower(): kind for name, kind in FAMILIES.items()}


def add_family(parser: argparse.ArgumentParser, default: str) -> None:
    """The flag --family."""
    parser.add_argument(
        "--family",
        default=default,
        help=f'{"auto, " * (default == "auto")}none, or as in poisson, "poisson(exposure=hours)", '
        'negative_binomial, "binomial(trials=20, link=probit)" or "censored(lower=0)", where a '
        f"word names a variable or column of the same file; default: {default}",
    )


def read_family(arguments: Namespace) -> Any:
    """The family, with any arguments read from the data file; or else `None`, or "auto"."""
    text = arguments.family.strip()
    if text == "none" or (text == "auto" and arguments.command.__name__ == "fill"):
        return None if text == "none" else text
    match = re.fullmatch(r"(\w+)\s*(?:\((.*)\))?", text)
    if not match or (kind := _KINDS.get(match[1].lower())) is None:
        raise ValueError(f"--family is {', '.join(_KINDS)} or none, not {text!r}.")
    names, given = list(inspect.signature(kind).parameters), {}
    for index, part in enumerate(filter(str.strip, (match[2] or "").split(","))):
        name, _, value = map(str.strip, part.rpartition("="))
        name = name or "".join(names[index : index + 1])
        if name not in names or name in given:
            raise ValueError(f"{match[1]} takes {' and '.join(names)}, once each, not {part!r}.")
        given[name] = _argument(kind, name, value, arguments)
    return kind(**given)


def family_names_variables(text: str) -> bool:
    """Whether any argument of this --family is a variable of the file, and not one number."""
    parts = (part.rpartition("=")[2].strip() for part in text.partition("(")[2].split(","))
    values = (part.removesuffix(")").strip() for part in parts)
    return any(x and x.strip("'\"") not in ("logit", "probit") and not is_number(x) for x in values)


def _argument(kind: type[Family], name: str, text: str, arguments: Namespace) -> Any:
    """A number, or a word. Quotes make a word of a band's number."""
    try:
        return float(text)
    except ValueError:
        word = text.strip("'\"")
    if name not in kind.per_value:
        return word
    # The mask hides values. Their exposures are still needed, for the expected counts.
    flags = {"variable": [word], "errors": [], "mask": [], "mask_codes": [], "mask_bits": []}
    return read_data(Namespace(**vars(arguments) | flags)).values
