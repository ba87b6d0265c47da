"""From a field with gaps to a map with honest error bars, with no kernel to choose."""

import warnings
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from dwjax.diagnostics.folds import pooled
from dwjax.diagnostics.values import outlying_cells
from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field, as_data
from dwjax.domain.points import Points
from dwjax.domain.trend import TrendLike, remove_trend, trend_basis
from dwjax.likelihoods.geometry import geometry_of
from dwjax.prediction.cells import region_mask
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


def fill(
    data: Field | Points | ArrayLike,
    *,
    at: Field | Points | ArrayLike | None = None,
    trend: TrendLike = "auto",
    trend_at: TrendLike = None,
    key: KeyLike = 0,
    num_draws: int = 20,
    region: ArrayLike | None = None,
    progress: bool | None = None,
) -> Prediction:
    """Fill the gaps with a blend of models, chosen and checked on held-out gaps of the same shapes.

    The result's `choice` names the models, and gives the scores and the coverage that they had.

    Args:
        data: A `Field` or `Points`, or an array to make a field from. A stack of dates is filled
            as a whole.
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
    if (count := geometry.cells.grid.num_observed) < _FEWEST_CELLS:
        raise ValueError(
            f"Too few cells: {count} are observed, and choosing a model takes at least "
            f"{_FEWEST_CELLS}. Give `predict` a kernel instead."
        )
    gaps: OwnGaps | OtherPlaces
    if at is not None:
        gaps = OtherPlaces(data, at, region, (trends[0], trend_at), generator)
        doubts = warn(gaps.places.problems())
    elif isinstance(data, Points):
        raise ValueError("Say where to predict, with `at`: coordinates, Points or a Field.")
    else:
        require_prediction_memory(data.grid, num_draws)
        mask, wanted = data.grid.mask, region_mask(region, data)
        if not np.any(wanted & ~mask):
            values = np.where(wanted, data.values, np.nan)
            draws = np.repeat(values[None], num_draws, 0)
            return Prediction(values, 0 * values, draws, data, 0.0, 0, 0.0, "observation", ())
        gaps = OwnGaps(data, wanted, trends[0], generator)
        residuals = remove_trend(data.values, mask, trend_basis(data.grid, trends[-1].trend))
        doubts = warn(outlying_cells(np.asarray(residuals), mask))

    with showing_progress(progress):
        candidates, held = _climb_ladder(data, trends, gaps)
        blend, scores = fit_blend(held, generator), honest_scores(held, generator)
        prediction = _blended(gaps, candidates, blend, num_draws, key)
    if scores["coverage"] < _POOR_COVERAGE:
        doubts += warn(
            [
                f"On held-out gaps the 95% intervals covered {scores['coverage']:.0%}, so the sd "
                "is too small. Few cells are observed, or the field is very uneven."
            ]
        )
    weighted = [(c, float(w)) for c, w in zip(candidates, blend.weights.mean(0), strict=True) if w]
    choice = Choice(
        weights={candidate.label: weight for candidate, weight in weighted},
        kernels={candidate.label: candidate.kernel for candidate in candidates},
        sd_from=candidates[blend.leader].label,
        local_variance=blend.uses_local_variance,
        scores=scores,
    )
    return replace(prediction, choice=choice, warnings=doubts)


def _climb_ladder(
    data: Field | Points, trends: list[ResolvedTrend], gaps: OwnGaps | OtherPlaces
) -> tuple[list[Candidate], HeldOut]:
    """The plainest model with each trend, then the others with the better one. Some may fail."""
    (plain, *others), (targets, weights, tiles) = rungs(data), pooled(gaps.folds)
    truth = gaps.values[targets]
    candidates: list[Candidate] = []
    forecasts: list[np.ndarray] = []
    failures: list[Exception] = []

    def attempt(rung: Rung, trend: ResolvedTrend) -> None:
        try:
            with showing_progress(False):
                candidate = Candidate.fitted(rung, data, trend)
                found = [gaps.forecast(candidate, index) for index in range(len(gaps.folds))]
        except _FAILURES as error:
            failures.append(error)
        else:
            candidates.append(candidate)
            forecasts.append(np.concatenate(found, axis=1))
        bar.update()

    with progress_bar("trying models", len(trends) + len(others)) as bar:
        for trend in trends:
            attempt(plain, trend)
        losses = [weights @ np.abs(truth - mean) for mean, _, _ in forecasts]
        trend = candidates[int(np.argmin(losses))].trend if losses else trends[0]
        for rung in others:
            attempt(rung, trend)
    if not candidates:
        raise failures[0]
    return candidates, HeldOut(truth, weights, tiles, np.array(forecasts))


def _blended(
    gaps: OwnGaps | OtherPlaces,
    candidates: list[Candidate],
    blend: Blend,
    num_draws: int,
    key: jax.Array,
) -> Prediction:
    """The blend's mean and sd, with draws that have the texture of its heaviest model."""
    # A fit that was not prewhitened may have the fine scale all wrong.
    ranks = [(c.prewhitened, w) for c, w in zip(candidates, blend.weights.mean(0), strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DwjaxWarning)  # they concern an sd that is replaced
        own = gaps.predict(candidates[ranks.index(max(ranks))], num_draws, key)
    filled = own.filled
    forecasts = np.full((len(candidates), 3, filled.sum()), np.nan)
    for index in blend.needed:
        forecasts[index] = gaps.forecast(candidates[index], None)
    mean, sd = blend(forecasts)
    errors = (own.draws[:, filled] - own.mean[filled]) / np.maximum(own.sd[filled], 1e-300)
    own.mean[filled], own.sd[filled], own.draws[:, filled] = mean, sd, mean + sd * errors
    return own
