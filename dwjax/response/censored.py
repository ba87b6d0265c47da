"""Values that are known exactly between two limits, and otherwise only to lie beyond one."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from dwjax._runtime.flags import option
from dwjax.data.kinds import points_if_a_table
from dwjax.data.points import Points
from dwjax.response.family import Family, number_or_values, refuse
from dwjax.response.marginals import Marginals
from dwjax.response.scores import ScoreTerms, each_score
from dwjax.response.tilted import TiltedMoments, truncated_moments
from dwjax.response.transforms import Transform

# A value may miss its limit by the rounding of single precision, but by no more than this share of
# the values' sd. Far from zero that rounding is wide enough to hold values that are exact.
_WIDEST_MISS = 1e-5
_ROUNDING = 1e-14  # what a transform may leave between a value and its limit, relative to them


class Censored(Family):
    """The field itself, except that a value at or beyond a limit says only that the field is too.

    It suits rain, which is zero wherever the field is below zero, and limits of detection. It goes
    with `transform`, and the limits are on the data's own scale.

    Args:
        lower: A number, or one for each value.
        upper: Likewise.
    """

    per_value = ("lower", "upper")
    extremes = ("censored", "censored")

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise ValueError("Censored needs a limit, as in Censored(lower=0).")
        self.lower = None if lower is None else number_or_values(lower, "lower")
        self.upper = None if upper is None else number_or_values(upper, "upper")

    @property
    def limits(self) -> tuple[Any, Any]:
        """The two limits, of which an absent one is infinite."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def log_density(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return np.where(np.clip(latent, *self.limits) == np.clip(values, *self.limits), 0, -np.inf)

    def simulate(self, latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return np.clip(latent, *self.limits)

    def rough(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, sides = np.clip(values, *self.limits), self.open_sides(values)
        return values + sides * values.std(), np.abs(sides) * values.var()

    def open_sides(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self.limits
        slack = _ROUNDING * np.abs(values)
        return 1 * (values + slack >= upper) - (values - slack <= lower)

    def recorded(self, values: np.ndarray) -> np.ndarray:
        """The values, with each that is at or beyond a limit moved to that limit.

        A file in single precision holds a limit such as 0.1 as a slightly different number.
        """
        values = np.clip(values, *self.limits)
        slack = np.minimum(
            np.finfo(np.float32).eps * np.abs(values), _WIDEST_MISS * np.nanstd(values)
        )
        for limit in self.limits:
            is_met = (np.abs(values - limit) <= slack) | (values == np.float32(limit))
            values = np.where(is_met, limit, values)
        return values

    def check_transform(self, values: np.ndarray, transform: Transform) -> None:
        censored = values[self.open_sides(values) != 0]
        if len(outside := censored[~np.isfinite(transform.forward(censored))]):
            raise ValueError(
                f"{len(outside):,} values are censored at {outside[0]:g}, which the transform "
                f"({transform}) does not reach. Give the least amount that could be detected as "
                "the limit, or use a positive power, such as 0.5."
            )

    def output(self, transform: Transform) -> Transform:
        """A prediction keeps to each limit that is constant. A new place has none that varies."""
        lower, upper = self.limits
        lower = transform.lower if "lower" in self.varies else lower
        upper = transform.upper if "upper" in self.varies else min(upper, transform.upper)
        return replace(transform, lower=lower, upper=upper)

    def score_terms(
        self, truth: np.ndarray, predicted: Marginals, level: float, mean: np.ndarray
    ) -> ScoreTerms:
        """With "brier", the squared error of the chance that a value is censored."""
        (centre, spread, transform), truth = predicted, self.recorded(truth)
        latent, exact = self.after(transform), self.open_sides(truth) == 0
        spread = np.maximum(spread, 1e-150)
        log_mass = latent.tilted(transform.forward(truth), (centre, spread**2)).log_mass
        log_mass[exact] += np.log(transform.derivative(truth[exact]))
        lower, upper = latent.limits
        chance = ndtr((upper - centre) / spread) - ndtr((lower - centre) / spread)
        terms = {"log_score": -log_mass, "brier": (exact - chance) ** 2}
        # `predicted` is not censored at a limit that varies, so the truth cannot be set beside it.
        return terms | ({} if self.varies else each_score(truth, predicted, level, mean))

    def after(self, transform: Transform) -> "Censored":
        # A limit outside the transform's domain is never reached.
        lower, upper = map(transform.forward, self.limits)
        return Censored(
            np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        )

    def spread(self, residuals: np.ndarray, variances: np.ndarray) -> float:
        # The fewer values escape censoring, the less of the field's spread they show.
        return float(np.std(residuals) / np.mean(variances == 0) ** 0.25)

    def tilted(
        self,
        values: np.ndarray,
        normal: tuple[np.ndarray, np.ndarray],
        guess: TiltedMoments | None = None,
    ) -> TiltedMoments:
        """The density is a step, so these are the moments of a truncated normal, in closed form."""
        (mean, variance), sides = normal, self.open_sides(values)
        values = np.clip(values, *self.limits)
        log_density = -((values - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        exact = log_density, values, 0 * values
        return TiltedMoments(*np.where(sides == 0, exact, truncated_moments(normal, sides, values)))

    def misfit_remedy(self) -> str:
        return f"Try another {option('transform')}, such as a log or a square root."

    def check(self, values: np.ndarray) -> None:
        lower, upper = self.limits
        advice = "Where a value has no limit, make that limit infinite."
        refuse(~np.less(lower, upper), lower, "`lower` is missing or not below `upper`", advice)


def with_censoring(data: Any, family: Any) -> tuple[Any, Any]:
    """Points whose values are partly limits, as plain points and their family.

    Any other data, and their family, come back as they are.
    """
    data = points_if_a_table(data)
    if not isinstance(data, Points) or data.censored is None:
        return data, family
    values, sides, plain = data.values, data.censored, data.with_values(data.values)
    if family is None or (isinstance(family, str) and family == "auto"):
        upper = _lower_limits(-values, sides > 0)
        return plain, Censored(_lower_limits(values, sides < 0), None if upper is None else -upper)
    if not isinstance(family, Censored) or np.any(
        (sides != 0) & (family.at(plain).open_sides(values) != sides)
    ):
        raise ValueError(
            f"{np.count_nonzero(sides):,} values are known only to lie beyond a limit, and "
            f"{family!r} does not treat them so. Leave {option('family')} out."
        )
    return plain, family


def _lower_limits(values: np.ndarray, is_limit: np.ndarray) -> np.ndarray | None:
    """A limit for each value. An exact value is taken to have had the highest that it exceeds."""
    if not is_limit.any():
        return None
    known = np.append(-np.inf, np.unique(values[is_limit]))
    return np.where(is_limit, values, known[np.searchsorted(known, values) - 1])
