"""`fill` for presence, counts, or values that pile up at a limit: one model of a latent field."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dwjax._runtime.keys import host_generator
from dwjax.data.kinds import Data
from dwjax.data.points import Points
from dwjax.data.trend import ResolvedTrend, describe_trend
from dwjax.inference.checks.values import is_presence, piled_ends
from dwjax.inference.infer import Pipeline
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel
from dwjax.kernels.parameters import free_parameters, value_at
from dwjax.maps.fill.by_blend import MOST_NEIGHBOURS
from dwjax.maps.fill.by_posterior import MOST_VALUES
from dwjax.maps.fill.folds import Fold, make_folds, pooled
from dwjax.maps.fill.models import NEAR_ENOUGH, at_two_scales, models_for
from dwjax.maps.fill.transform_choice import is_auto
from dwjax.maps.joint_result import each_prediction
from dwjax.maps.kriging import Kriging, Neighbours
from dwjax.maps.predict import predict
from dwjax.maps.result import Choice, Prediction
from dwjax.maps.task import Task, region_mask
from dwjax.maps.with_family import GaussianTasks
from dwjax.response.censored import Censored
from dwjax.response.counts import Binomial
from dwjax.response.family import Family
from dwjax.response.latent_scale import LatentScale
from dwjax.response.marginals import Marginals
from dwjax.response.propagation.mode import modal_kernel
from dwjax.response.scores import averaged, each_family_score
from dwjax.response.transforms import IDENTITY, Transform, resolve_transforms

# The logs that are tried start this many times the typical amount below the limit. Unlike a power,
# they are nearly straight at the limit, so the least amount that is recorded makes no great step.
_DEPTHS = (2.0, 0.5)


class LatentModel(NamedTuple):
    """The data on the scale that was chosen, what to predict from, and how it did in the folds."""

    scale: LatentScale
    source: Kernel | Posterior
    choice: Choice


def apparent_family(data: Data) -> Family | None:
    """The family that one variable's values plainly have, if any."""
    if len(data.variables) > 1 or data.errors is not None:
        return None
    if not np.ptp(values := data.values[data.mask]):
        return None
    if is_presence(values):
        return Binomial()
    lower, upper = piled_ends(values)
    return None if lower is upper is None else Censored(lower, upper)


def scales_to_try(data: Data, family: Any, transform: Any) -> list[LatentScale]:
    """The data under the transform that was asked for, or else under each of a few."""
    if not is_auto(transform):
        return [LatentScale.of(data, family, resolve_transforms(transform, data)[0])]
    plain = LatentScale.of(data, family)
    if not isinstance(family, Censored) or family.lower is None:
        return [plain]
    values = plain.original.values[data.mask]
    if (least := values.min()) == values.max():
        return [plain]
    typical = np.median(values[values > least]) - least
    if "lower" in family.varies:
        # The map then shows the amounts below the limits, to which a log's origin is a floor. The
        # data say nothing of where that lies, so the only origin to try is zero.
        return [plain, *[plain._replace(transform=Transform("power"))] * bool(least > 0)]
    logs = (Transform("power", 0.0, least - depth * typical, typical) for depth in _DEPTHS)
    return [plain, *(plain._replace(transform=log) for log in logs)]


def fit_latent_model(
    scales: list[LatentScale], task: Task, trend: ResolvedTrend, folds: list[Fold], key: Array
) -> LatentModel:
    """The likeliest of the scales, with its model scored on these folds or else on new ones."""
    data = scales[0].original
    is_few, models = len(task.observed) <= MOST_VALUES, models_for(data)
    # Few values of these kinds cannot show a smoothness or a direction.
    model = next(own for own in models if own.large_scales == is_few)
    fits, init = [], None
    for scale in scales:
        fits.append(_fitted(scale, model.kernel, trend, init))
        shape = (
            p for p in free_parameters(model.kernel) if p.role not in ("amplitude", "variance")
        )
        init = {p.name: value_at(fits[-1][0], p.path) for p in shape}
    best = int(np.argmax([likelihood for _, likelihood in fits]))
    scale, kernel = scales[best], fits[best][0]
    source: Kernel | Posterior = kernel
    if is_few:
        source = Pipeline(model.kernel, None, trend).family_posterior(scale, key)
        kernel = source.kernel
    folds = folds or make_folds(task.layout, task.observed, task.targets, 0, host_generator(key))
    name = "posterior of an exponential" if is_few else model.name
    label = f"{name}, {describe_trend(trend.trend)}, {scale.family!r}"
    scores = _held_out_scores(scale, kernel, task, folds)
    return LatentModel(scale, source, Choice({label: 1.0}, {label: kernel}, label, False, scores))


def predict_latent_model(model: LatentModel, trend: ResolvedTrend, **options: Any) -> Prediction:
    """With `predict`'s options. In a map with gaps, presences and absences stay as they are."""
    data, family, transform = model.scale
    options |= {"trend": trend, "family": family, "transform": transform}
    known = np.zeros(data.shape, bool)
    if options["at"] is None and isinstance(family, Binomial) and np.all(family.trials == 1):
        region = region_mask(options["region"], data).reshape(data.shape)
        if np.any(region & ~data.mask):
            known, options["region"] = region & data.mask, region & ~data.mask
    [found] = each_prediction(predict(data, model.source, **options))
    if known.any():
        found.mean[known] = found.draws[:, known] = data.values[known]
        found.sd[known] = 0
    return replace(found, choice=model.choice)


def _fitted(
    scale: LatentScale, kernel: Kernel, trend: ResolvedTrend, init: dict[str, float] | None
) -> tuple[Kernel, float]:
    """The kernel for a bounded sample, and the log likelihood of the sample on its own scale."""
    data, family, transform = scale
    sample = at_two_scales(data)
    if data.gridded:  # a table of all the grid's lags would cost far more than the sample's own
        chosen = sample.mask
        sample = Points(np.argwhere(chosen) * data.index_grid.spacing, data.values[chosen])
        family = family.of_rows(np.flatnonzero(chosen))
        if isinstance(trend.trend, np.ndarray):
            trend = trend._replace(trend=trend.trend[chosen])
    scale = LatentScale.of(sample, family, transform)
    kernel, likelihood = modal_kernel(scale, kernel, trend, NEAR_ENOUGH, init)
    if transform != IDENTITY:
        values, observed = sample.values[sample.mask], np.flatnonzero(sample.mask)
        exact = values[family.of_rows(observed).open_sides(values) == 0]
        likelihood += np.log(transform.derivative(exact)).sum()
    return kernel, likelihood


def _held_out_scores(
    scale: LatentScale, kernel: Kernel, task: Task, folds: list[Fold]
) -> dict[str, float]:
    """Each fold has a fixed point of its own, so that no hidden value shapes those around it."""
    data, covariance, found = scale.original, task.layout.covariance(kernel), []
    task = task._replace(values=scale.gaussian().values[data.mask])
    for fold in folds:
        own, family = task.held_out(fold.kept, fold.scored), scale.observed_family()
        # Kriging takes the trend's columns to be orthonormal over the values that it is given.
        triangle = np.linalg.qr(own.columns[: len(fold.kept)]).R
        own = own._replace(columns=own.columns @ np.linalg.inv(triangle))
        own = GaussianTasks(own, family.of_rows(fold.kept), covariance)(covariance)
        kriged = Kriging(
            own, covariance, Neighbours(own, covariance, MOST_NEIGHBOURS)
        ).approximate()
        found.append([kriged.mean, np.sqrt(kriged.variance)])
    scored, weights, _ = pooled(folds)
    places, (centre, spread) = np.flatnonzero(data.mask)[scored], np.concatenate(found, axis=1)
    predicted = Marginals(centre, spread, scale.output())
    terms = each_family_score(data.values.flat[places], predicted, scale.family.of_rows(places))
    return averaged(terms, weights)
