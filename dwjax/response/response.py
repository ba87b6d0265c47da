"""The response: how the data arise from a latent Gaussian field.

It takes data to the latent scale, takes a forecast back, and scores it. Kriging, the choice of
models and the results ask it for those, and need not know of transforms or families.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, cast

import numpy as np
from scipy.linalg import null_space

from dwjax.data.kinds import Data, as_single
from dwjax.data.observations import Observations
from dwjax.data.trend import TrendLike, trend_basis
from dwjax.response.family import Family, require_family
from dwjax.response.marginals import Marginals
from dwjax.response.scores import ScoreTerms, each_score
from dwjax.response.transforms import IDENTITY, Transform, transformed

_AnyData = TypeVar("_AnyData", bound=Data)
_SEPARATED = 1e-7  # a move of the trend that is smaller than this, per value, is rounding error


@dataclass(frozen=True, eq=False)
class Response:
    """Values that are Gaussian after a transform, which may be the identity.

    Attributes:
        transforms: One for each variable.
        family: None, except in a `FamilyResponse`.
    """

    transforms: tuple[Transform, ...] = (IDENTITY,)
    family: Family | None = None

    @property
    def has_link(self) -> bool:
        """Whether a prediction is a rate or a chance, and so is uncertain at observed places."""
        return False

    def recorded(self, data: _AnyData) -> _AnyData:
        """The data on their own scale, as the model reads them."""
        return data

    def to_latent(self, data: _AnyData) -> _AnyData:
        """The data on the latent scale, with an error wherever a value is not the field's own."""
        return transformed(data, self.transforms)

    def output(self, variable: int = 0) -> Transform:
        """The map whose inverse takes one variable's latent field to a prediction."""
        return self.transforms[variable]

    def of_latent_target(self) -> "Response":
        """The response of the field itself, without what observing it does."""
        return self

    def expected(self, mean: np.ndarray) -> np.ndarray:
        """The mean of the values that would be observed, given that of a prediction."""
        return mean

    def score_terms(
        self, truth: np.ndarray, predicted: Marginals, level: float, mean: np.ndarray
    ) -> ScoreTerms:
        """Each value's term in each score. `mean` is the point prediction."""
        return each_score(truth, predicted, level, mean)

    def at(self, places: Observations, rows: np.ndarray) -> Self:
        """The response of some of these places, which are given by flat index."""
        return self

    def given(self, params: Mapping[str, Any]) -> Self:
        """With these estimates for any of its own parameters that were left out."""
        return self

    def require_bounded_trend(self, data: Data, trend: TrendLike) -> None:
        """Raise if the likelihood only rises as the trend goes off to infinity in some direction.

        The coefficients have flat priors, so there would then be no posterior. With Gaussian values
        that cannot happen.
        """


@dataclass(frozen=True, eq=False)
class FamilyResponse(Response):
    """One variable whose values scatter about the latent field as a family says.

    Only a family with no link, such as `Censored`, can have a transform too.
    """

    family: Family = field(kw_only=True)

    @classmethod
    def of(cls, data: Data, family: object, transform: Transform = IDENTITY) -> "FamilyResponse":
        """With the family matched to these places. It is an error unless the three go together."""
        response = cls((transform,), family=matched_family(data, family))
        values = response.recorded(data).values[data.mask]
        observed = response.family.of_rows(np.flatnonzero(data.mask))
        observed.check_transform(values, transform)
        observed.check(values)
        if len(sides := observed.open_sides(values)) and abs(sides.sum()) == len(sides):
            raise ValueError(
                f"The {len(sides):,} values are all {observed.extremes[int(sides[0] > 0)]}, so "
                f"under {response.family!r} they say nothing of how the field varies, and put no "
                "limit on its mean. Check that this is the variable you meant."
            )
        response.to_latent(data)  # which refuses values outside the transform's domain
        return response

    @property
    def has_link(self) -> bool:
        return self.family.link is not None

    def recorded(self, data: _AnyData) -> _AnyData:
        return cast(_AnyData, data.with_values(self.family.recorded(data.values)))

    def to_latent(self, data: _AnyData) -> _AnyData:
        """Counts stay as they are, and the errors are rough. Propagation replaces both."""
        latent, errors = super().to_latent(self.recorded(data)), np.full(data.shape, np.nan)
        errors[data.mask] = np.sqrt(self.latent_family(data).rough(latent.values[data.mask])[1])
        return cast(_AnyData, latent.with_errors(errors))

    def latent_family(self, data: Data) -> Family:
        """The family of the observed values of `to_latent`, in their flat order."""
        return self.family.of_rows(np.flatnonzero(data.mask)).after(self.transforms[0])

    def output(self, variable: int = 0) -> Transform:
        return self.family.output(self.transforms[variable])

    def of_latent_target(self) -> Response:
        """Censoring is a part of observing, and a link is not."""
        return self if self.has_link else Response(self.transforms)

    def expected(self, mean: np.ndarray) -> np.ndarray:
        return self.family.expected(mean)

    def score_terms(
        self, truth: np.ndarray, predicted: Marginals, level: float, mean: np.ndarray
    ) -> ScoreTerms:
        """The family's own scatter adds to the uncertainty of the latent field."""
        self.family.check(truth)
        return self.family.score_terms(truth, predicted, level, mean)

    def at(self, places: Observations, rows: np.ndarray) -> Self:
        return replace(self, family=self.family.at(places).of_rows(rows))

    def given(self, params: Mapping[str, Any]) -> Self:
        return replace(self, family=self.family.given(params))

    def require_bounded_trend(self, data: Data, trend: TrendLike) -> None:
        resolved = data.trend_on_index_grid(data.resolve_trend(trend).trend)
        columns = np.asarray(trend_basis(data.index_grid, resolved))[:, data.mask].T
        values = self.recorded(data).values[data.mask]
        if _separates(columns, self.family.of_rows(np.flatnonzero(data.mask)).open_sides(values)):
            raise ValueError(
                "The trend separates the values: some combination of its columns is zero or less "
                "wherever a value is at its lowest (as an absence, a zero or a censored value is), "
                "and zero or more at all the others. Its coefficient would be infinite. Leave out "
                "the covariate that does so, or merge a class that has only one kind of value."
            )


def response_for(data: Data, transforms: tuple[Transform, ...], family: object) -> Response:
    """The response with these transforms and this family, or `None`, if the data can have it."""
    if family is not None:
        return FamilyResponse.of(data, family, transforms[0])
    transformed(data, transforms)  # which refuses values outside their domain
    return Response(transforms)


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
