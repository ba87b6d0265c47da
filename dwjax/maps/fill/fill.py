"""From data with gaps to a map with honest error bars, with no kernel to choose.

The data suggest some responses. Those give one or two candidates, which are scored on held-out
values. The better one predicts the targets, and its response takes that back to the data's scale.
"""

from contextlib import suppress
from typing import Any, cast

import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_count, require_float64, warn, withholding_warnings
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.remedies import calling
from dwjax._runtime.threads import one_blas_thread
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.kinds import Data, as_data
from dwjax.data.points import Points
from dwjax.data.trend import TrendLike
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.destinations import find_destination
from dwjax.maps.fill.blended import Blended
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.classes import class_warnings
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.latent_field import LatentField, apparent_family, responses_to_try
from dwjax.maps.fill.posterior_average import PosteriorAverage
from dwjax.maps.fill.recipe import Recipe, recipe_of
from dwjax.maps.fill.transform_choice import Automatic, is_auto, transforms_to_try
from dwjax.maps.joint_result import Predictions
from dwjax.maps.kriging import Kriged
from dwjax.maps.result import Choice, Prediction
from dwjax.maps.task import Task
from dwjax.response.censored import with_censoring
from dwjax.response.family import Family
from dwjax.response.response import FamilyResponse
from dwjax.response.transforms import Transform, TransformLike, transformed

_FEWEST_ALONE = 10  # observed values: with fewer, the map would be little more than the priors
_FEWEST_OF_SEVERAL = 50  # of each variable, since several have no posterior and need folds
_POOR_COVERAGE = 0.88  # of the 95% intervals on held-out values, below which there is a warning
# Gaussian models are preferred to a family only if their held-out loss is lower by this share.
_CLEARLY_BETTER = 0.03


def fill(
    data: Data | ArrayLike,
    *,
    at: Field | Points | ArrayLike | None = None,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    transform: TransformLike | Automatic = "auto",
    family: Family | str | None = "auto",
    as_numbers: bool = False,
    key: KeyLike = 0,
    num_draws: int = 20,
    region: ArrayLike | None = None,
    progress: bool | None = None,
) -> Prediction | Predictions:
    """Fill the gaps with a blend of models, chosen and checked on held-out gaps of the same shapes.

    Up to 300 values are too few to hold any out, so their map averages over a posterior instead.
    The result's `choice` names the models, and gives the scores and the coverage that they had.

    Args:
        data: A `Field`, `Fields` or `Points`, or an array to make a field from. A stack of dates is
            filled as a whole. Several variables are filled from one another, and the result maps
            their names to a prediction each.
        at: Where to predict, as in `predict`. By default, a field's own gaps.
        trend: "auto" is a constant for few data, a linear trend for a large map, and otherwise the
            better of the two. Any other is as in `infer`.
        trend_at: The covariates at the places in `at`, if the trend has any.
        transform: "auto" chooses among none, a few powers and the logit by the CRPS on held-out
            values, and keeps the results within any bounds that the data plainly have. `None` does
            neither. Otherwise as in `infer`. The result is always on the data's own scale.
        family: As in `infer`, or `None`. "auto", unless `transform` is set, takes values that are
            all 0 or 1 to be `Binomial`, and tries `Censored` on a pile at either end.
        as_numbers: Whether to fill values that seem to be classes, with no warning. Without it, a
            raster that has a colour table is refused.
        key: A JAX key or an integer.
        num_draws: How many joint draws to make.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    require_concrete("fill", data, key)
    with showing_progress(progress):
        return _Request(
            data,
            at=at,
            trend=trend,
            trend_at=trend_at,
            transform=transform,
            family=family,
            as_numbers=as_numbers,
            key=key,
            num_draws=num_draws,
            region=region,
        ).filled()


def choose_recipe(field: Field, **options: Any) -> tuple[Recipe | None, dict[str, float]]:
    """What `fill` would choose with these options, and its held-out scores. Nothing is filled."""
    request = _Request(field, **options)
    request.filling.will_predict = False
    best, choices = request.choose()
    return recipe_of(best), choices[0].scores


def fill_by_recipe(
    field: Field, *, recipe: Recipe | None, is_checked: bool, **options: Any
) -> Prediction:
    """`fill` with what was chosen for a like field. If that does not suit this one, it chooses."""
    if recipe is not None:
        with suppress(ValueError, RuntimeError):
            request = _Request(field, **options)
            return cast(Prediction, request.filled(request.follow(recipe, is_checked)))
    return cast(Prediction, _Request(field, **options).filled())


class _Request:
    """A call of `fill` whose options have been checked."""

    def __init__(
        self,
        data: Data | ArrayLike,
        *,
        at: Field | Points | ArrayLike | None = None,
        trend: TrendLike = "auto",
        trend_at: TrendLike = None,
        transform: TransformLike | Automatic,
        family: Family | str | None,
        as_numbers: bool,
        key: KeyLike,
        num_draws: int,
        region: ArrayLike | None,
    ) -> None:
        data, family = with_censoring(data, family)
        data, num_draws = as_data(data), require_count("num_draws", num_draws, minimum=0)
        trends = list(map(data.resolve_trend, (0, 1) if is_auto(trend) else (trend,)))
        _require_enough(data)
        self.contenders, self.responses = _responses(data, transform, family)
        destination = find_destination(data, at, region, trends[0], trend_at)
        self.filling = Filling(destination, trends, num_draws, as_key(key))
        self.filling.task.require_room(num_draws)
        # Only a named family has anything to say of a map with no gaps.
        self.is_empty = bool(self.contenders) and not len(self.filling.task.targets)
        self.doubts: tuple[str, ...] = ()
        if not self.is_empty:
            _require_variation(data, self.filling.task)
        if self.contenders and not (as_numbers or self.is_empty):
            for index, variable in enumerate(data.variables):
                self.doubts += warn(data.about_variable(index, class_warnings(variable)))

    def choose(self) -> tuple[Candidate, dict[int, Choice]]:
        """The best candidate, and what was chosen for each variable that has targets."""
        # The steps' own warnings concern fits and samples that the user never sees.
        with calling("fill"), one_blas_thread(), withholding_warnings():
            return _best_candidate(self.filling, self.contenders, self.responses)

    def follow(self, recipe: Recipe, is_checked: bool) -> tuple[Candidate, dict[int, Choice]]:
        """As `choose`, from another map's recipe. Values are held out only if it is checked."""
        if not is_checked:
            self.filling.hold_outs = {}
        with calling("fill"), one_blas_thread(), withholding_warnings():
            best = recipe.follow(self.filling)
            return best, {variable: best.choice(variable) for variable in best.hold_outs}

    def filled(
        self, chosen: tuple[Candidate, dict[int, Choice]] | None = None
    ) -> Prediction | Predictions:
        """The result of a candidate, which by default is chosen now."""
        filling = self.filling
        if self.is_empty:
            return LatentMap(filling.destination, Kriged.of_nothing(filling.num_draws)).result()
        best, choices = chosen or self.choose()
        with calling("fill"), one_blas_thread():
            latent = best.predict()
            doubts = self.doubts + latent.warnings
            for index, choice in choices.items():
                poor = _poor_coverage(choice.scores, filling.count)
                doubts += warn(filling.data.about_variable(index, poor))
            return latent._replace(warnings=doubts).result(choices)


def _responses(
    data: Data, transform: TransformLike | Automatic, family: Family | str | None
) -> tuple[list[list[Transform]], list[FamilyResponse]]:
    """Each variable's transforms for Gaussian models, and the responses of any family to try.

    A family that was named has no Gaussian rivals.
    """
    if not is_auto(family) and family is not None:
        return [], responses_to_try(data, family, transform)
    contenders = transforms_to_try(transform, data)
    transformed(data, [each[0] for each in contenders])  # which refuses values outside its domain
    apparent = apparent_family(data) if is_auto(family) and is_auto(transform) else None
    return contenders, responses_to_try(data, apparent, transform) if apparent else []


def _best_candidate(
    filling: Filling, contenders: list[list[Transform]], responses: list[FamilyResponse]
) -> tuple[Candidate, dict[int, Choice]]:
    """The latent field of any family, unless Gaussian models do clearly better; and its choices.

    They are rivals only for censored values, and only if there are enough to hold some out.
    """

    def gaussian() -> Candidate:
        if filling.has_few_values:
            return PosteriorAverage(filling, contenders[0])
        return Blended.chosen(filling, contenders)

    if not (contenders and responses):
        best = gaussian() if contenders else LatentField(filling, responses)
        return best, {variable: best.choice(variable) for variable in best.hold_outs}
    name = repr(responses[0].family)
    rival = None if responses[0].has_link or filling.has_few_values else gaussian()
    try:
        choice = (latent := LatentField(filling, responses)).choice(0)
    except (ValueError, RuntimeError, MemoryError) as error:
        choice = (rival := rival or gaussian()).choice(0)
        return rival, {0: choice._replace(failed=choice.failed | {name: str(error)})}
    if rival is None:
        return latent, {0: choice}
    other = rival.choice(0)
    families = {name: choice.scores["crps"], "no family": other.scores["crps"]}
    if _advantage(rival, latent, choice.scores) > _CLEARLY_BETTER:
        return rival, {0: other._replace(families=families)}
    return latent, {0: choice._replace(families=families)}


def _advantage(rival: Candidate, latent: LatentField, scores: dict[str, float]) -> float:
    """The share of the family's held-out loss, given by its scores, that the Gaussian models save.

    The CRPS hardly notices a wrong chance of the pile, as of a dry day. So the Brier score for that
    chance counts too, as much as the pile does among the values.
    """
    others = rival.hold_outs[0].scores(rival, judge=latent.response)
    crps, brier = (others[name] / (scores[name] + 1e-300) for name in ("crps", "brier"))
    share = np.mean(latent.response.family.open_sides(latent.filling.task.values) != 0)
    return 1 - crps ** (1 - share) * brier**share


def _require_enough(data: Data) -> None:
    count = min(int(variable.mask.sum()) for variable in data.variables)
    if count < (fewest := _FEWEST_ALONE if len(data.variables) == 1 else _FEWEST_OF_SEVERAL):
        raise ValueError(
            f"Too few {data.place_word}s: {count} are observed, and choosing a model takes at "
            f"least {fewest}. Give `predict` a kernel instead."
        )


def _require_variation(data: Data, task: Task) -> None:
    residuals = task.residuals()
    for variable in range(len(data.variables)):
        rows = task.variables == variable
        values = task.values[rows]
        if np.ptp(values) == 0 or np.std(residuals[rows]) <= 1e-14 * np.abs(values).max():
            what = f"all {values[0]:g}" if np.ptp(values) == 0 else "equal to their trend"
            message = f"The data are constant ({what}). Check that this is the variable you meant."
            raise ValueError(*data.about_variable(variable, [message]))


def _poor_coverage(scores: dict[str, float], count: int) -> list[str]:
    """A warning if the held-out coverage is low, and by more than chance would make it."""
    chance = 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)
    if scores.get("coverage", 1) >= min(_POOR_COVERAGE, chance):
        return []
    return [
        f"On held-out values the 95% intervals covered {scores['coverage']:.0%}, so the sd is too "
        "small. The field may be very uneven, or its values far from normal."
    ]
