"""Rising maps from the data's scale to a Gaussian one, and what a user's `transform=` means."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtr, ndtri

from dwjax._runtime.remedies import remedy
from dwjax.data.field import Field
from dwjax.data.fields import Fields, by_variable
from dwjax.data.kinds import Data
from dwjax.data.points import Points
from dwjax.data.replicates import Replicates

Kind = Literal["none", "power", "asinh", "logit", "probit"]


@dataclass(frozen=True)
class Transform:
    """The map z = g((y - origin) / unit), from a value y to the Gaussian scale.

    Attributes:
        kind: Which g: "none" is the identity, and "power" is Box and Cox's (uᵖ - 1) / p. The
            inverse hyperbolic sine, "asinh", is like a log in both directions from its origin.
        power: That p. At 0 it gives the logarithm.
        origin: Where a power, a logit or a probit starts.
        unit: A positive scale. A logit or a probit ends at `origin + unit`.
        lower: The inverse is clipped here, so this very value can have a positive probability.
        upper: Likewise from above.
    """

    kind: Kind = "none"
    power: float = 0.0
    origin: float = 0.0
    unit: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf

    def forward(self, values: ArrayLike) -> np.ndarray:
        """The values on the Gaussian scale. Those outside the domain of g give NaN."""
        return self._g(self._reduced(values))

    def inverse(self, gaussian: ArrayLike) -> np.ndarray:
        """Back on the data's scale, and within `bounds`."""
        z = np.asarray(gaussian, float)
        with np.errstate(divide="ignore", over="ignore"):
            match self.kind:
                case "none":
                    u = z
                case "power" if self.power:
                    u = np.exp(np.log1p(np.maximum(self.power * z, -1)) / self.power)
                case "power":
                    u = np.exp(z)
                case "asinh":
                    u = np.sinh(z)
                case _:
                    u = expit(z) if self.kind == "logit" else ndtr(z)
        return np.clip(self.origin + self.unit * u, self.lower, self.upper)

    def derivative(self, values: ArrayLike) -> np.ndarray:
        """The slope of `forward`, which may be infinite at an end of the domain."""
        u = self._reduced(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            match self.kind:
                case "none":
                    slope = np.ones_like(u)
                case "power":
                    slope = u ** (self.power - 1)
                case "asinh":
                    slope = 1 / np.hypot(1, u)
                case "logit":
                    slope = 1 / (u * (1 - u))
                case _:
                    slope = math.sqrt(2 * math.pi) * np.exp(ndtri(u) ** 2 / 2)
        return slope / self.unit

    def errors(self, values: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The sds of known errors on the Gaussian scale, by the delta method.

        At the origin of a power the slope is zero or infinite, so the chord over one sd serves.
        """
        slopes = self.derivative(values)
        regular = np.isfinite(slopes) & (slopes > 0)
        with np.errstate(invalid="ignore"):
            chords = self.forward(values + sds) - self.forward(values)
            return np.where(sds == 0, 0, np.where(regular, slopes * sds, chords))

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that `inverse` gives or approaches."""
        low, high = self.inverse([-math.inf, math.inf]).tolist()
        return low, high

    @property
    def gaussian_bounds(self) -> tuple[float, float]:
        """Beyond these two points of the Gaussian scale, `inverse` is constant."""
        reduced = self._reduced(self.bounds)
        if self.kind in ("logit", "probit"):
            reduced = np.minimum(reduced, 1)  # which rounding error could exceed
        low, high = self._g(reduced).tolist()
        return low, high

    @property
    def is_log(self) -> bool:
        """Whether g is the logarithm."""
        return self.kind == "power" and not self.power

    def __str__(self) -> str:
        text: str = self.kind
        if self.kind == "power":
            text = "log" if self.is_log else f"power {self.power:g}"
            text += f" of the height above {self.origin:.4g}" * bool(self.origin)
        elif self.kind == "asinh":
            text += f" of the height above {self.origin:.4g}, in units of {self.unit:.4g}"
        elif self.kind != "none" and (self.origin, self.unit) != (0, 1):
            text += f" between {self.origin:.4g} and {self.origin + self.unit:.4g}"
        limits = {"at least": self.lower, "at most": self.upper}
        kept = [f"{words} {bound:.6g}" for words, bound in limits.items() if math.isfinite(bound)]
        return f"{text}, with results of {' and '.join(kept)}" if kept else text

    def _reduced(self, values: ArrayLike) -> np.ndarray:
        return (np.asarray(values, float) - self.origin) / self.unit

    def _g(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            match self.kind:
                case "none":
                    return u
                case "power":
                    logs = np.log(u)
                    return np.expm1(self.power * logs) / self.power if self.power else logs
                case "asinh":
                    return np.arcsinh(u)
                case _:
                    return logit(u) if self.kind == "logit" else ndtri(u)


IDENTITY = Transform()


# Data on the Gaussian scale: what a user's `transform=` means, and which values it can take.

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
    if isinstance(data, Replicates):
        return cast(_AnyData, Replicates(transformed(data.whole, transforms), data.axis))
    each: list = []
    for index, (variable, transform) in enumerate(zip(data.variables, transforms, strict=True)):
        values = transform.forward(variable.values)
        if problem := _unsuitable(variable, transform, values):
            raise ValueError(*data.about_variable(index, [problem]))
        each.append(
            variable if transform.kind == "none" else _with_gaussian(variable, transform, values)
        )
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
        span = f"{low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
        domain, advice = _domain_and_advice(transform, values)
        choose = remedy("`fill`", shell="`dwjax fill`")
        return (
            f"The transform ({name}) needs values {domain}, and {len(outside):,} of the "
            f"{len(values):,} {data.place_word}s are not ({span}). {advice}, or mark those as "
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
