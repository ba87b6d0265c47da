"""Data with a family, checked and put on the scale of the latent field."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from dwjax.data.field import Field
from dwjax.data.kinds import Data, as_single
from dwjax.data.points import Points
from dwjax.data.trend import TrendLike, trend_basis
from dwjax.response.censored import Censored
from dwjax.response.family import Family
from dwjax.response.transforms import IDENTITY, Transform, transformed

_SEPARATED = 1e-7


class LatentScale(NamedTuple):
    """One variable with its family.

    Attributes:
        original: The data, with any value beyond a limit of censoring moved to that limit.
        family: As given, with its arguments matched to their places.
        transform: The one that goes with `Censored`, or else the identity.
    """

    original: Field | Points
    family: Family
    transform: Transform

    @classmethod
    def of(cls, data: Data, family: Family, transform: Transform = IDENTITY) -> "LatentScale":
        """Raise unless the three go together."""
        data, family = as_single(data, "A family"), matched_family(data, family)
        if family.link and transform != IDENTITY:
            raise ValueError(
                f"{family!r} has its own {family.link} link, and takes the values as they are. "
                "Leave `transform` out."
            )
        observed = np.flatnonzero(data.mask)
        family.of_rows(observed).check(data.values[data.mask])
        if isinstance(family, Censored):
            data = data.with_values(family.recorded(data.values))
            _require_limits_inside(family.of_rows(observed), data.values[data.mask], transform)
        scale = cls(data, family, transform)
        _require_some_bounded(family, scale.observed_family(), scale.gaussian().values[data.mask])
        return scale

    def gaussian(self) -> Field | Points:
        """The data after any transform."""
        return transformed(self.original, [self.transform])

    def observed_family(self) -> Family:
        """The family of the observed values of `gaussian`, in their flat order."""
        return self.family.of_rows(np.flatnonzero(self.original.mask)).after(self.transform)

    def with_rough_errors(self) -> Field | Points:
        """`gaussian`, with a positive error wherever a value is not the latent field's own."""
        data, errors = self.gaussian(), np.full(self.original.shape, np.nan)
        errors[data.mask] = np.sqrt(self.observed_family().rough(data.values[data.mask])[1])
        return data.with_errors(errors)

    def require_bounded_trend(self, trend: TrendLike) -> None:
        """Raise if the likelihood only rises as the trend goes off to infinity in some direction.

        The coefficients have flat priors, so there would then be no posterior.
        """
        data = self.original
        basis = trend_basis(
            data.index_grid, data.trend_on_index_grid(data.resolve_trend(trend).trend)
        )
        sides = self.family.of_rows(np.flatnonzero(data.mask)).open_sides(data.values[data.mask])
        if _separates(np.asarray(basis)[:, data.mask].T, sides):
            raise ValueError(
                "The trend separates the values: some combination of its columns is zero or less "
                "wherever a value is at its lowest (as an absence, a zero or a censored value is), "
                "and zero or more at all the others. Its coefficient would be infinite. Leave out "
                "the covariate that does so, or merge a class that has only one kind of value."
            )

    def output(self, latent: bool = False) -> Transform:
        """The transform whose inverse takes the latent field to a prediction.

        Censoring is a part of observing, so the latent target has none. Nor does a new place have
        a limit that varies from place to place.
        """
        family = self.family
        if not isinstance(family, Censored):
            return family.from_link()
        if latent:
            return self.transform
        lower, upper = family.limits
        lower = self.transform.lower if "lower" in family.varies else lower
        upper = self.transform.upper if "upper" in family.varies else upper
        return replace(self.transform, lower=lower, upper=min(upper, self.transform.upper))


def require_family(family: object) -> Family:
    """The family, or a clear error."""
    if not isinstance(family, Family):
        raise TypeError(
            "family is dwjax.Poisson(), dwjax.Binomial() or dwjax.Censored(lower=0), with any "
            f"arguments, not {family!r}."
        )
    return family


def matched_family(data: Data, family: object) -> Family:
    """The family with its arguments matched to these places, and checked at those observed."""
    data, family = as_single(data, "A family"), require_family(family)
    if data.errors is not None:
        raise ValueError(
            f"{family!r} says how the values scatter, so they cannot have `errors` too. Leave "
            "those out, and add a Nugget to the kernel for any further scatter."
        )
    family, observed = family.at(data), np.flatnonzero(data.mask)
    family.of_rows(observed).check(np.zeros(len(observed)))
    return family


def _require_some_bounded(given: Family, family: Family, values: np.ndarray) -> None:
    if len(sides := family.open_sides(values)) and abs(sides.sum()) == len(sides):
        what = (
            "censored" if isinstance(given, Censored) else "zero" if sides[0] < 0 else "successes"
        )
        raise ValueError(
            f"The {len(sides):,} values are all {what}, so under {given!r} they say nothing of how "
            "the field varies, and put no limit on its mean. Check that this is the variable you "
            "meant."
        )


def _separates(columns: np.ndarray, sides: np.ndarray) -> bool:
    """Whether some combination of the columns moves every value only towards its open side."""
    if not (columns.size and sides.any()):
        return False
    bounded = columns[sides == 0]
    directions = null_space(bounded.T @ bounded, rcond=1e-12)
    moves = (sides[:, None] * columns @ directions)[sides != 0] * np.sqrt(len(sides))
    if moves.shape[1] < 2:
        return bool(moves.size and (moves.min() > -_SEPARATED or moves.max() < _SEPARATED))
    from scipy.optimize import linprog

    best = linprog(-moves.sum(axis=0), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    return bool(best.success and -best.fun > _SEPARATED * len(moves))


def _require_limits_inside(family: Censored, values: np.ndarray, transform: Transform) -> None:
    censored = values[family.open_sides(values) != 0]
    if len(outside := censored[~np.isfinite(transform.forward(censored))]):
        raise ValueError(
            f"{len(outside):,} values are censored at {outside[0]:g}, which the transform "
            f"({transform}) does not reach. Give the least amount that could be detected as the "
            "limit, or use a positive power, such as 0.5."
        )
