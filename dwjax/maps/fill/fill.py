"""From data with gaps to a map with honest error bars, with no kernel to choose."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_count, require_float64, warn, withholding_warnings
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.remedies import calling
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.field import Field
from dwjax.data.kinds import Data, as_data
from dwjax.data.points import Points
from dwjax.data.trend import ResolvedTrend, TrendLike
from dwjax.inference.checks.checks import outlier_warnings
from dwjax.maps.back_transform import on_data_scale
from dwjax.maps.destinations import Destination, find_destination, on_scale
from dwjax.maps.fill.by_blend import fill_by_blend
from dwjax.maps.fill.by_family import (
    LatentModel,
    apparent_family,
    fit_latent_model,
    predict_latent_model,
    scales_to_try,
)
from dwjax.maps.fill.by_posterior import MOST_VALUES, fill_by_posterior
from dwjax.maps.fill.classes import class_warnings
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import pooled
from dwjax.maps.fill.transform_choice import Automatic, is_auto, transforms_to_try
from dwjax.maps.joint_result import Predictions, as_result
from dwjax.maps.kriging import Kriged
from dwjax.maps.result import Prediction
from dwjax.maps.task import Task
from dwjax.response.family import Family
from dwjax.response.latent_scale import LatentScale
from dwjax.response.scores import averaged, each_family_score
from dwjax.response.transforms import TransformLike, transformed

_FEWEST_ALONE, _FEWEST_OF_SEVERAL = 10, 50
_POOR_COVERAGE = 0.88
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
        trend: "auto" tries a constant and, unless the data are few, a linear trend. Otherwise as
            in `infer`.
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
    data, key = as_data(data), as_key(key)
    num_draws = require_count("num_draws", num_draws, minimum=0)
    degrees = (0, 1) if isinstance(trend, str) and trend == "auto" else (trend,)
    trends = [data.resolve_trend(each) for each in degrees]
    alone = len(data.variables) == 1
    count = min(int(own.mask.sum()) for own in data.variables)
    if count < (fewest := _FEWEST_ALONE if alone else _FEWEST_OF_SEVERAL):
        raise ValueError(
            f"Too few {data.place_word}s: {count} are observed, and choosing a model takes at "
            f"least {fewest}. Give `predict` a kernel instead."
        )
    is_named = family is not None and not is_auto(family)
    if is_auto(family):
        family = apparent_family(data) if is_auto(transform) else None
    scales = [] if family is None else scales_to_try(data, family, transform)
    contenders = [] if is_named else transforms_to_try(transform, data)
    if not is_named:
        transformed(data, [own[0] for own in contenders])  # which refuses values outside its domain
    destination = find_destination(data, at, region, trends[0], trend_at)
    task = destination.task(trends[0])
    task.require_room(num_draws)
    if not len(task.targets) and not is_named:
        nothing = Kriged.of_nothing(num_draws)
        return as_result(data, destination.results(nothing, None, "observation", ()))
    _require_variation(data, task)
    doubts: tuple[str, ...] = ()
    for index, own in enumerate(() if as_numbers or is_named else data.variables):
        doubts += warn(data.about_variable(index, class_warnings(own)))

    def gaussian() -> Filling:
        if alone and count <= MOST_VALUES:
            return fill_by_posterior(data, task, trends[0], contenders[0], num_draws, key)
        return fill_by_blend(destination, task, trends, contenders, num_draws, key)

    with calling("fill"), showing_progress(progress), one_blas_thread():
        # The steps' own warnings concern fits and samples that the user never sees.
        with withholding_warnings():
            best = _best(None if is_named else gaussian, scales, task, trends[0], key)
        if isinstance(best, Filling):
            fullest = trends[-1 if count > MOST_VALUES else 0]
            return _result(best, destination, fullest, count, doubts)
        places = {"at": at, "trend_at": trend_at, "region": region}
        found = predict_latent_model(best, trends[0], key=key, num_draws=num_draws, **places)
        doubts += warn(_poor_coverage(best.choice.scores, count))
        return replace(found, warnings=(*doubts, *found.warnings))


def _best(
    gaussian: Callable[[], Filling] | None,
    scales: list[LatentScale],
    task: Task,
    trend: ResolvedTrend,
    key: Array,
) -> Filling | LatentModel:
    """The model of the family, if there is one, unless the Gaussian models do clearly better.

    They are rivals only for censored values, and only if there are enough to hold some out.
    """
    if gaussian is None:
        return fit_latent_model(scales, task, trend, [], key)
    if not scales:
        return gaussian()
    name = repr(family := scales[0].family)
    rival = gaussian() if family.link is None and len(task.observed) > MOST_VALUES else None
    try:
        model = fit_latent_model(scales, task, trend, rival.folds if rival else [], key)
    except (ValueError, RuntimeError, MemoryError) as error:
        choice = (rival := rival or gaussian()).choices[0]
        return rival._replace(
            choices={0: choice._replace(failed=choice.failed | {name: str(error)})}
        )
    if rival is None:
        return model
    own, other = (each.scores["crps"] for each in (model.choice, rival.choices[0]))
    families = {name: own, "no family": other}
    if _advantage(rival, model, task) > _CLEARLY_BETTER:
        return rival._replace(choices={0: rival.choices[0]._replace(families=families)})
    return model._replace(choice=model.choice._replace(families=families))


def _advantage(rival: Filling, model: LatentModel, task: Task) -> float:
    """The share of the family's held-out loss that the Gaussian models save.

    The CRPS hardly notices a wrong chance of the pile, as of a dry day. So the Brier score for that
    chance counts too, as much as the pile does among the values.
    """
    assert rival.forecasts is not None
    (scored, weights, _), family = pooled(rival.folds), model.scale.family
    scores = averaged(each_family_score(task.values[scored], rival.forecasts, family), weights)
    crps, brier = (
        scores[name] / (model.choice.scores[name] + 1e-300) for name in ("crps", "brier")
    )
    share = np.mean(family.open_sides(task.values) != 0)
    return 1 - crps ** (1 - share) * brier**share


def _result(
    filling: Filling,
    destination: Destination,
    trend: ResolvedTrend,
    count: int,
    doubts: tuple[str, ...],
) -> Prediction | Predictions:
    """The maps on the data's scale, with warnings of any outliers from this trend."""
    (found, ensemble, transforms, choices, *_), data = filling, destination.data
    doubts += warn(destination.problems())
    destination = on_scale(destination, transforms)
    plainest = next(iter(next(iter(choices.values())).kernels.values()))
    doubts += warn(outlier_warnings(destination.data, trend, plainest))
    for variable, choice in choices.items():
        doubts += warn(data.about_variable(variable, _poor_coverage(choice.scores, count)))
    each = destination.results(found, ensemble, "observation", doubts)
    each = [replace(own, choice=choices.get(index)) for index, own in enumerate(each)]
    return as_result(data, on_data_scale(each, data, transforms))


def _require_variation(data: Data, task: Task) -> None:
    residuals, variables = task.residuals(), task.observed // task.layout.size
    for variable in range(len(data.variables)):
        own = variables == variable
        values = task.values[own]
        if np.ptp(values) == 0 or np.std(residuals[own]) <= 1e-14 * np.abs(values).max():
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
