"""From a field with gaps to a map with honest error bars, with no kernel to choose."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from dwjax.diagnostics.folds import pooled
from dwjax.diagnostics.values import outlying_cells
from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.data import Data, about_variable, as_data, as_single, members
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.points import Points
from dwjax.domain.trend import TrendLike, remove_trend, trend_basis
from dwjax.likelihoods.geometry import geometry_of
from dwjax.prediction.cells import region_mask
from dwjax.prediction.joint_result import Predictions, as_result, each_prediction, with_warnings
from dwjax.prediction.predict import require_prediction_memory
from dwjax.prediction.result import Choice, Prediction
from dwjax.runtime.checks import DwjaxWarning, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key, host_generator
from dwjax.runtime.progress import progress_bar, showing_progress
from dwjax.workflows.blend import Blend, HeldOut, fit_blend, honest_scores
from dwjax.workflows.gaps import OtherPlaces, OwnGaps
from dwjax.workflows.ladder import Candidate, Rung, rungs

_FEWEST_CELLS = 50
_POOR_COVERAGE = 0.88
_FAILURES = (ValueError, RuntimeError, np.linalg.LinAlgError)

Gaps = OwnGaps | OtherPlaces


def fill(
    data: Data | ArrayLike,
    *,
    at: Field | Points | ArrayLike | None = None,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    key: KeyLike = 0,
    num_draws: int = 20,
    region: ArrayLike | None = None,
    progress: bool | None = None,
) -> Prediction | Predictions:
    """Fill the gaps with a blend of models, chosen and checked on held-out gaps of the same shapes.

    The result's `choice` names the models, and gives the scores and the coverage that they had.

    Args:
        data: A `Field`, `Fields` or `Points`, or an array to make a field from. A stack of dates is
            filled as a whole. Several variables are filled from one another, and the result maps
            their names to a prediction each.
        at: Where to predict, as in `predict`. By default, a field's own gaps.
        trend: "auto" tries a constant and a linear trend. Otherwise as in `infer`.
        trend_at: The covariates at the places in `at`, if the trend has any.
        key: A JAX key or an integer.
        num_draws: How many joint draws to keep.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    data, key = as_data(data), as_key(key)
    num_draws, geometry = require_count("num_draws", num_draws, minimum=0), geometry_of(data)
    degrees = (0, 1) if isinstance(trend, str) and trend == "auto" else (trend,)
    trends, generator = [geometry.resolve(each) for each in degrees], host_generator(key)
    if (count := min(grid.num_observed for grid in geometry.cells.grid.each)) < _FEWEST_CELLS:
        raise ValueError(
            f"Too few cells: {count} are observed, and choosing a model takes at least "
            f"{_FEWEST_CELLS}. Give `predict` a kernel instead."
        )
    jobs: list[Gaps]
    if at is not None:
        one = as_single(data, "Prediction with `at`")
        jobs = [places := OtherPlaces(one, at, region, (trends[0], trend_at), generator)]
        doubts = warn(places.places.problems())
    elif isinstance(data, Points):
        raise ValueError("Say where to predict, with `at`: coordinates, Points or a Field.")
    else:
        require_prediction_memory(data.grid, num_draws)
        wanted = region_mask(region, data)
        [gappy] = np.nonzero((wanted & ~data.grid.mask).reshape(-1, data.grid.size).any(axis=1))
        if not len(gappy):
            return _as_it_is(data, wanted, num_draws)
        jobs = [OwnGaps(data, int(variable), wanted, trends[0], generator) for variable in gappy]
        doubts = warn(_outliers(data, trends[-1]))

    with showing_progress(progress):
        candidates, held = _climb_ladder(data, trends, jobs)
        blends, scores = zip(
            *((fit_blend(own, generator), honest_scores(own, generator)) for own in held),
            strict=True,
        )
        each = _blended(jobs, candidates, blends, num_draws, key)
    for job, blend, own in zip(jobs, blends, scores, strict=True):
        each[job.variable] = replace(each[job.variable], choice=_choice(candidates, blend, own))
        if own["coverage"] < _POOR_COVERAGE:
            doubt = (
                f"On held-out gaps the 95% intervals covered {own['coverage']:.0%}, so the sd "
                "is too small. Few cells are observed, or the field is very uneven."
            )
            doubts += warn(about_variable(data, job.variable, [doubt]))
    return with_warnings(as_result(data, each), doubts)


def _as_it_is(data: Field | Fields, wanted: np.ndarray, num_draws: int) -> Prediction | Predictions:
    values = np.where(wanted, data.values, np.nan).reshape(-1, *data.grid.shape)
    each = [
        Prediction(x, 0 * x, np.repeat(x[None], num_draws, 0), own, 0.0, 0, 0.0, "observation", ())
        for x, own in zip(values, members(data), strict=True)
    ]
    return as_result(data, each)


def _outliers(data: Field | Fields, trend: ResolvedTrend) -> Iterator[str]:
    grid = data.grid
    residuals = np.asarray(remove_trend(data.values, grid.mask, trend_basis(grid, trend.trend)))
    for index, own in enumerate(residuals.reshape(-1, *grid.shape)):
        yield from about_variable(data, index, outlying_cells(own, grid.each[index].mask))


def _climb_ladder(
    data: Data, trends: list[ResolvedTrend], jobs: Sequence[Gaps]
) -> tuple[list[Candidate], list[HeldOut]]:
    """The plainest model with each trend, then the others with the better one. Some may fail."""
    plain, *others = rungs(data)
    candidates: list[Candidate] = []
    forecasts: list[list[np.ndarray]] = []
    failures: list[Exception] = []

    def attempt(rung: Rung, trend: ResolvedTrend) -> None:
        try:
            with showing_progress(False):
                candidate = Candidate.fitted(rung, data, trend)
                found = [
                    [job.forecast(candidate, i) for i in range(len(job.folds))] for job in jobs
                ]
        except _FAILURES as error:
            failures.append(error)
        else:
            candidates.append(candidate)
            forecasts.append([np.concatenate(own, axis=1) for own in found])
        bar.update()

    def held_out() -> Iterator[HeldOut]:
        for job, own in zip(jobs, zip(*forecasts, strict=True), strict=True):
            targets, weights, tiles = pooled(job.folds)
            yield HeldOut(job.values[targets], weights, tiles, np.array(own))

    with progress_bar("trying models", len(trends) + len(others)) as bar:
        for trend in trends:
            attempt(plain, trend)
        trend = trends[0]
        if candidates:
            losses = [np.abs(own.truth - own.forecasts[:, 0]) @ own.weights for own in held_out()]
            trend = candidates[int(np.argmin(np.prod(losses, axis=0)))].trend
        for rung in others:
            attempt(rung, trend)
    if not candidates:
        raise failures[0]
    return candidates, list(held_out())


def _blended(
    jobs: Sequence[Gaps],
    candidates: list[Candidate],
    blends: Sequence[Blend],
    num_draws: int,
    key: jax.Array,
) -> list[Prediction]:
    """Each variable's blended mean and sd, with draws that have the heaviest model's texture."""
    weights = np.mean([blend.weights.mean(0) for blend in blends], axis=0)
    # A fit that was not prewhitened may have the fine scale all wrong.
    ranks = [(c.prewhitened, w) for c, w in zip(candidates, weights, strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DwjaxWarning)  # they concern an sd that is replaced
        each = each_prediction(jobs[0].predict(candidates[ranks.index(max(ranks))], num_draws, key))
    for job, blend in zip(jobs, blends, strict=True):
        own = each[job.variable]
        filled = own.filled
        forecasts = np.full((len(candidates), 3, filled.sum()), np.nan)
        for index in blend.needed:
            forecasts[index] = job.forecast(candidates[index], None)
        mean, sd = blend(forecasts)
        errors = (own.draws[:, filled] - own.mean[filled]) / np.maximum(own.sd[filled], 1e-300)
        own.mean[filled], own.sd[filled], own.draws[:, filled] = mean, sd, mean + sd * errors
    return each


def _choice(candidates: list[Candidate], blend: Blend, scores: dict[str, float]) -> Choice:
    weights = zip(candidates, blend.weights.mean(0).tolist(), strict=True)
    return Choice(
        weights={candidate.label: weight for candidate, weight in weights if weight},
        kernels={candidate.label: candidate.kernel for candidate in candidates},
        sd_from=candidates[blend.leader].label,
        local_variance=blend.uses_local_variance,
        scores=scores,
    )
