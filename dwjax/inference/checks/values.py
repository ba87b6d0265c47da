"""Signs that the values are not Gaussian: a pile at one value, or strong skew."""

from typing import NamedTuple

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.observations import Observations

# A pile holds more than this share of the values. A smaller share would report ties that hardly
# distort a kernel.
_PILE_SHARE = 0.05
# A pile also holds this many times as many values as the next value does, which tells it from the
# ties that rounding makes everywhere.
_PILE_OVER_NEXT = 4
# A skewness is reported only beyond this size, since in large data even a harmless one is
# significant.
_STRONG_SKEW = 1.0
# It must also be this many standard errors from zero, since a Gaussian field with a long range is
# often skewed by chance.
_SIGNIFICANT = 3.0


def is_piled(values: np.ndarray, extreme: float) -> bool:
    """Whether the lowest or the highest value is several times as common as the next one."""
    distances = np.abs(values - extreme)
    others = distances[distances > 0]
    return bool(len(values) - len(others) > _PILE_OVER_NEXT * np.sum(others == others.min()))


def is_presence(values: np.ndarray) -> bool:
    """Whether every value is 0 or 1."""
    return bool(np.all((values == 0) | (values == 1)))


def piled_ends(values: np.ndarray) -> tuple[float | None, float | None]:
    """The lowest and the highest value, each only if many values equal it."""
    lower, upper = (
        float(end) if np.mean(values == end) > _PILE_SHARE and is_piled(values, end) else None
        for end in (values.min(), values.max())
    )
    return lower, upper


def pile_warning(data: Observations) -> list[str]:
    """A warning if many values equal the lowest or the highest, which names a family for them."""
    values = data.values[data.mask]
    if is_presence(values):
        return [f"The values are all 0 or 1, as in no Gaussian field: pass {_family('Binomial')}."]
    for side, end in zip(("lower", "upper"), piled_ends(values), strict=True):
        if end is None:
            continue
        mask = remedy(f"`values[values == {end:g}] = np.nan`", shell=f"`--missing={end:g}`")
        family = _family("Censored", f"{side}={end:.8g}")
        if (side, end) == ("lower", 0) and not np.any(values % 1):
            family += f", or for counts {_family('Poisson')}"
        return [
            f"{np.mean(values == end):.0%} of the values are exactly {end:g}, as no Gaussian field "
            f"gives: mask them with {mask} if they are not measurements, and otherwise "
            f"pass {family}."
        ]
    return []


def _family(name: str, arguments: str = "") -> str:
    """How to ask for a family, in Python or on the command line."""
    flag = f'"{name.lower()}({arguments})"' if arguments else name.lower()
    return remedy(f"`family=dwjax.{name}({arguments})`", shell=f"`--family {flag}`")


def strong_skew(residuals: np.ndarray, mean_cube: float = 0.0) -> float:
    """The skewness of observed residuals, or zero unless it is both strong and significant.

    `mean_cube` is the mean of |correlation|³ over all pairs of them, which is 1 / n for white
    noise. In a Gaussian field, the variance of the skewness is at most about six times that.
    """
    centred = residuals - residuals.mean()
    skew = float(np.mean(centred * centred**2) / np.mean(centred**2) ** 1.5)
    return skew if abs(skew) > max(_STRONG_SKEW, _SIGNIFICANT * np.sqrt(6 * mean_cube)) else 0.0


class Symmetrised(NamedTuple):
    """Values with less skew, and their transformation in Python and in words."""

    values: np.ndarray
    code: str
    words: str


def symmetrised(values: np.ndarray, skew: float) -> Symmetrised:
    """The values with less skew: their logarithms where those suit, and otherwise square roots."""
    roots = "the square roots of their distances from the"
    if skew < 0:
        code = "np.sqrt(np.nanmax(values) - values)"
        return Symmetrised(np.sqrt(np.nanmax(values) - values), code, f"{roots} highest")
    if np.nanmin(values) > 0:
        return Symmetrised(np.log(values), "np.log(values)", "their logarithms")
    code = "np.sqrt(values - np.nanmin(values))"
    return Symmetrised(np.sqrt(values - np.nanmin(values)), code, f"{roots} lowest")


def skew_warning(data: Observations, skew: float, is_transformed: bool) -> list[str]:
    """A warning that names a transformation, unless the skew is zero."""
    if not skew:
        return []
    _, code, words = symmetrised(data.values, skew)
    advice = f"fit {remedy(f'`{code}`', shell=f'a file of {words}')} instead"
    if is_transformed:
        advice = "try another transform"
    elif skew > 0 and (least := np.nanmin(data.values)) >= 0:
        power, flag = ('"log"', "log") if least > 0 else ("0.5", "0.5")
        advice = "pass " + remedy(f"`transform={power}`", shell=f"`--transform {flag}`")
    return [
        f"The values are strongly skewed (skewness {skew:.1f}), so a Gaussian field describes them "
        f"badly: {advice}."
    ]
