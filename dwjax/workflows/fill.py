"""From data with gaps to a map with honest error bars, with no kernel to choose."""

from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from dwjax.diagnostics.checks import outlier_warnings
from dwjax.diagnostics.classes import class_warnings
from dwjax.domain.data import Data, as_data
from dwjax.domain.field import Field
from dwjax.domain.points import Points
from dwjax.domain.transformed import TransformLike, transformed
from dwjax.domain.trend import TrendLike
from dwjax.linalg.blas import one_blas_thread
from dwjax.prediction.back_transform import on_data_scale
from dwjax.prediction.destinations import find_destination, on_scale
from dwjax.prediction.joint_result import Predictions, as_result
from dwjax.prediction.kriging import Kriged
from dwjax.prediction.result import Prediction
from dwjax.prediction.task import Task
from dwjax.runtime.checks import require_count, require_float64, warn, withholding_warnings
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.progress import showing_progress
from dwjax.runtime.remedies import calling
from dwjax.workflows.fill_by_blend import fill_by_blend
from dwjax.workflows.fill_by_posterior import MOST_VALUES, fill_by_posterior
from dwjax.workflows.transform_choice import Automatic, transforms_to_try

_FEWEST_ALONE, _FEWEST_OF_SEVERAL = 10, 50
_POOR_COVERAGE = 0.88


def fill(
    data: Data | ArrayLike,
    *,
    at: Field | Points | ArrayLike | None = None,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    transform: TransformLike | Automatic = "auto",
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
    contenders = transforms_to_try(transform, data)
    transformed(data, [own[0] for own in contenders])  # which refuses values outside its domain
    destination = find_destination(data, at, region, trends[0], trend_at)
    task = destination.task(trends[0])
    task.require_room(num_draws)
    if not len(task.targets):
        nothing = Kriged.of_nothing(num_draws)
        return as_result(data, destination.results(nothing, None, "observation", ()))
    _require_variation(data, task)
    doubts = warn(destination.problems())
    for index, own in enumerate(() if as_numbers else data.variables):
        doubts += warn(data.about_variable(index, class_warnings(own)))

    # The steps' own warnings concern fits and samples that the user never sees.
    with calling("fill"), showing_progress(progress), one_blas_thread(), withholding_warnings():
        if alone and count <= MOST_VALUES:
            filling = fill_by_posterior(data, task, trends[0], contenders[0], num_draws, key)
        else:
            filling = fill_by_blend(destination, task, trends, contenders, num_draws, key)

    found, ensemble, transforms, choices = filling
    destination = on_scale(destination, transforms)
    plainest = next(iter(next(iter(choices.values())).kernels.values()))
    with calling("fill"):
        fullest = trends[-1 if count > MOST_VALUES else 0]
        doubts += warn(outlier_warnings(destination.data, fullest, plainest))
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
    if scores["coverage"] >= min(_POOR_COVERAGE, chance):
        return []
    return [
        f"On held-out values the 95% intervals covered {scores['coverage']:.0%}, so the sd is too "
        "small. The field may be very uneven, or its values far from normal."
    ]
