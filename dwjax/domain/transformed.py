"""Data on the Gaussian scale: what a user's `transform=` means, and which values it can take."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar, cast

import numpy as np

from dwjax.domain.data import Data
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields, by_variable
from dwjax.domain.points import Points
from dwjax.domain.transforms import IDENTITY, Transform
from dwjax.runtime.remedies import remedy

_One: TypeAlias = str | float | Transform | None
TransformLike: TypeAlias = _One | Mapping[str, _One] | list
_AnyData = TypeVar("_AnyData", bound=Data)

# The inverse of a negative power has a pole, so a normal distribution that is put through it has no
# mean. Results are therefore capped, at this multiple of the largest value.
_CAP = 10
_LEAST_RESOLUTION = 1e-10  # of the transformed values: their range over their size


def for_each(option: object, data: Data) -> list:
    """The option for each variable. A list, or a mapping from their names, gives each its own."""
    if isinstance(option, list) and len(option) == len(data.variables):
        return option
    each = by_variable(option, data.names, "transform") if isinstance(data, Fields) else None
    return each or [option] * len(data.variables)


def resolve_transforms(option: TransformLike, data: Data) -> tuple[Transform, ...]:
    """A transform for each variable, from the option as the user wrote it."""
    return tuple(map(_resolved, for_each(option, data), data.variables))


def transformed(data: _AnyData, transforms: Sequence[Transform]) -> _AnyData:
    """The data on the Gaussian scale, where they have no unit."""
    if all(transform.kind == "none" for transform in transforms):
        return data
    each: list = []
    for index, (own, transform) in enumerate(zip(data.variables, transforms, strict=True)):
        values = transform.forward(own.values)
        if problem := _unsuitable(own, transform, values):
            raise ValueError(*data.about_variable(index, [problem]))
        each.append(own if transform.kind == "none" else _with_gaussian(own, transform, values))
    joined = Fields(dict(zip(data, each, strict=True))) if isinstance(data, Fields) else each[0]
    return cast(_AnyData, joined)


def _resolved(option: object, data: Field | Points) -> Transform:
    match option:
        case Transform():
            return option
        case None:
            return IDENTITY
        case str("log"):
            return Transform("power")
        case str("logit"):
            return Transform("logit")
        case numbers.Real() if not isinstance(option, bool) and math.isfinite(option):
            power = float(option)
            cap = _CAP * float(np.nanmax(data.values)) if power < 0 else math.inf
            return Transform("power", power, upper=cap)
    only_fill = " Only `fill` chooses one by itself." * (
        isinstance(option, str) and option == "auto"
    )
    raise ValueError(
        f'transform is None, "log", "logit" or a Box-Cox power such as 0.5, not {option!r}.'
        + only_fill
    )


def _with_gaussian(
    data: Field | Points, transform: Transform, values: np.ndarray
) -> Field | Points:
    errors = None if data.errors is None else transform.errors(data.values, data.errors)
    labels = data.labels and replace(data.labels, units=None)
    if isinstance(data, Field):
        return Field(values, data.grid.spacing, errors=errors, labels=labels)
    return Points(data.coordinates, values, errors=errors, labels=labels, frame=data.frame)


def _unsuitable(data: Field | Points, transform: Transform, gaussian: np.ndarray) -> str | None:
    """Why the transform cannot take these data, which it has turned into `gaussian`."""
    values, gaussian = data.values[data.mask], gaussian[data.mask]
    name = str(replace(transform, lower=-math.inf, upper=math.inf))
    if len(outside := values[~np.isfinite(gaussian)]):
        low, high = outside.min(), outside.max()
        found = f"{low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
        domain, advice = _domain_and_advice(transform, values)
        choose = remedy("`fill`", shell="`dwjax fill`")
        return (
            f"The transform ({name}) needs values {domain}, and {len(outside):,} of the "
            f"{len(values):,} {data.place_word}s are not ({found}). {advice}, or mark those as "
            f"missing if they are not measurements. With no transform named, {choose} finds one "
            "that suits the data."
        )
    if len(values) and np.ptp(values) and np.ptp(gaussian) < _LEAST_RESOLUTION * abs(gaussian[0]):
        return (
            f"After the transform ({name}) the values differ by little more than rounding error. "
            "Give them in a unit that brings them nearer to 1."
        )
    return None


def _domain_and_advice(transform: Transform, values: np.ndarray) -> tuple[str, str]:
    start, end = transform.origin, transform.origin + transform.unit
    if transform.kind != "power":
        domain = f"strictly between {start:g} and {end:g}"
        if values.min() < start or values.max() > end:
            return domain, "Rescale them, as by dividing percentages by 100"
        return domain, "Move them just inside"
    domain = f"of {start:g} or more" if transform.power > 0 else f"above {start:g}"
    if values.min() < start:
        return domain, "Add a constant to them all"
    root = remedy("`transform=0.5`", shell="`--transform 0.5`")
    return domain, f"Use a positive power, such as {root}"
