"""Priors from text such as "rho=gamma(5, 1)". The text is parsed, and never run."""

import ast
from collections.abc import Callable, Iterable

import numpyro.distributions as dist

from dwjax.cli.kernel_text import call_arguments, literal_value
from dwjax.sampling.priors import PCPrior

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
