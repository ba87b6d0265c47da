"""A family as it is written on the command line, as in "poisson(exposure=hours)"."""

import argparse
import inspect
import re
from argparse import Namespace
from typing import Any

from dwjax.cli.reading import read_data
from dwjax.families.base import Family
from dwjax.likelihoods.propagated import FAMILIES

_KINDS = {name.lower(): kind for name, kind in FAMILIES.items()}


def add_family(parser: argparse.ArgumentParser, default: str) -> None:
    """The flag --family."""
    parser.add_argument(
        "--family",
        default=default,
        help=f'{"auto, " * (default == "auto")}none, or as in poisson, "poisson(exposure=hours)", '
        '"binomial(trials=20, link=probit)" or "censored(lower=0)", where a word names a '
        f"variable or column of the same file; default: {default}",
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


def _argument(kind: type[Family], name: str, text: str, arguments: Namespace) -> Any:
    """A number, or a word. Quotes make a word of a band's number."""
    try:
        return float(text)
    except ValueError:
        word = text.strip("'\"")
    if name not in kind.per_value:
        return word
    return read_data(Namespace(**vars(arguments) | {"variable": [word], "errors": []})).values
