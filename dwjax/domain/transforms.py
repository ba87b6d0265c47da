"""Rising maps from the data's own scale to one on which a Gaussian field describes them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtr, ndtri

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
        """That of `forward`, which may be infinite at an end of the domain."""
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
        chords = self.forward(values + sds) - self.forward(values)
        return np.where(regular, np.where(regular, slopes, 0) * sds, chords)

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
