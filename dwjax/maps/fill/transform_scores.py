"""The held-out CRPS of several transforms, for the price of one kriging.

Kriging weights depend on the kernel's shape and not on its amplitude, and a transform changes the
shape little. So the transforms share one kernel's weights, as columns of one sweep. Each has its
own trend and local roughness, and its own sd, which is calibrated as the blend's is.
"""

import numpy as np

from dwjax.maps.fill.blend import HeldOut, fit_blend
from dwjax.maps.fill.folds import Fold, pooled
from dwjax.maps.kriging import Kriging
from dwjax.maps.roughness import local_roughness
from dwjax.maps.sweep import sweep
from dwjax.maps.sweep_plan import SweepPlan
from dwjax.maps.task import Task
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform


def task_on_scale(task: Task, transform: Transform) -> Task:
    """A task of one variable, with its values and their errors transformed."""
    errors = None if task.errors is None else transform.errors(task.values, task.errors)
    return task._replace(values=transform.forward(task.values), errors=errors)


def held_out_crps(
    given: Task,
    variable: int,
    transforms: list[Transform],
    kriging: Kriging,
    folds: list[Fold],
    plans: list[SweepPlan],
) -> list[float]:
    """The mean CRPS of each transform of one variable, on the data's own scale.

    Args:
        given: The task with the data as they are.
        variable: The one to transform. The others stay as `kriging` has them.
        transforms: Those to score.
        kriging: One for the whole task, under any transforms.
        folds: Those that score the variable.
        plans: The neighbours in each fold.
    """
    task, own, covariance = kriging.task, given.variables == variable, kriging.covariance
    sd, spread = covariance.sds[variable], task.values[own].std()
    stretches, trends, residuals, innovations = [], [], [], []
    for transform in transforms:
        # The kernel ties this variable to the others, so it has to keep its spread.
        values, gaussian = task.values.copy(), transform.forward(given.values[own])
        stretches.append(gaussian.std() / spread)
        values[own] = gaussian / stretches[-1]
        other = Kriging(task._replace(values=values), covariance, kriging.neighbours)
        other.factor = kriging.factor
        trends.append(other.columns @ other.trend.coefficients)
        residuals.append(other.scaled - trends[-1])
        innovations.append(other.trend.innovations)

    forecasts = []
    for fold, plan in zip(folds, plans, strict=True):
        swept = sweep(plan, covariance, np.transpose(residuals)[fold.kept])
        means = swept.means.T + np.array(trends)[:, fold.scored]
        known, hidden = task.observed[fold.kept], task.observed[fold.scored]
        sds = sd * np.sqrt(swept.variance)
        forecasts.append(
            [
                [sd * mean, sds, local_roughness(task.layout, known, white[fold.kept], hidden)]
                for mean, white in zip(means, innovations, strict=True)
            ]
        )

    scored, weights, tiles = pooled(folds)
    truth, found = given.values[scored], []
    each = zip(transforms, stretches, np.concatenate(forecasts, axis=-1), strict=True)
    for transform, stretch, forecast in each:
        forecast[:2] *= stretch
        errors = (
            0 * truth if given.errors is None else transform.errors(truth, given.errors[scored])
        )
        held = HeldOut(transform.forward(truth), weights, tiles, forecast[None], errors)
        # With one model there are no weights to resample, so the generator has no effect.
        centre, scale = fit_blend(held, np.random.default_rng(0))(held.forecasts)
        crps = Marginals(centre, np.hypot(scale, errors), transform).crps(truth)
        found.append(float(np.average(crps, weights=weights)))
    return found
