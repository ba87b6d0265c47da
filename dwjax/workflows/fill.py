"""From a field with gaps to a map with honest error bars, with no kernel to choose."""

import warnings
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from dwjax.diagnostics.folds import Fold, make_folds
from dwjax.diagnostics.values import outlying_cells
from dwjax.domain.covariates import ResolvedTrend, resolve_trend
from dwjax.domain.field import Field, as_field
from dwjax.domain.trend import TrendLike, remove_trend, trend_basis
from dwjax.prediction.cells import independent_columns, region_mask
from dwjax.prediction.kriging import Layout
from dwjax.prediction.predict import predict, require_prediction_memory
from dwjax.prediction.result import Choice, Prediction
from dwjax.runtime.checks import DwjaxWarning, require_count, require_float64, warn
from dwjax.runtime.keys import KeyLike, as_key, host_generator
from dwjax.runtime.progress import progress_bar, showing_progress
from dwjax.workflows.blend import Blend, HeldOut, fit_blend, honest_scores
from dwjax.workflows.ladder import Candidate, Rung, rungs

_FEWEST_CELLS = 50
_POOR_COVERAGE = 0.88
_FAILURES = (ValueError, RuntimeError, np.linalg.LinAlgError)


def fill(
    data: Field | ArrayLike,
    *,
    trend: TrendLike = "auto",
    key: KeyLike = 0,
    num_draws: int = 20,
    region: ArrayLike | None = None,
    progress: bool | None = None,
) -> Prediction:
    """Fill the gaps with a blend of models, chosen and checked on held-out gaps of the same shapes.

    The result's `choice` names the models, and gives the scores and the coverage that they had.

    Args:
        data: A `Field`, or an array to make one from. A stack of dates is filled as a whole.
        trend: "auto" tries a constant and a linear trend. Otherwise as in `infer`.
        key: A JAX key or an integer.
        num_draws: How many joint draws to keep.
        region: True at the cells wanted; the others come back as NaN. By default, every cell.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    field, key = as_field(data), as_key(key)
    num_draws, region = require_count("num_draws", num_draws, minimum=0), region_mask(region, field)
    mask, gaps = field.grid.mask, region & ~field.grid.mask
    degrees = (0, 1) if isinstance(trend, str) and trend == "auto" else (trend,)
    trends = [resolve_trend(field, each) for each in degrees]
    independent_columns(field.grid, trends[0].trend, np.flatnonzero(gaps))  # to raise now
    require_prediction_memory(field.grid, num_draws)
    if not gaps.any():
        values = np.where(region, field.values, np.nan)
        draws = np.repeat(values[None], num_draws, 0)
        return Prediction(values, 0 * values, draws, field, 0.0, 0, 0.0, "observation", ())
    if field.grid.num_observed < _FEWEST_CELLS:
        raise ValueError(
            f"Too few cells: {field.grid.num_observed} are observed, and choosing a model takes at "
            f"least {_FEWEST_CELLS}. Give `predict` a kernel instead."
        )
    residuals = remove_trend(field.values, mask, trend_basis(field.grid, trends[-1].trend))
    doubts = warn(outlying_cells(np.asarray(residuals), mask))

    generator = host_generator(key)
    with showing_progress(progress):
        candidates, held = _climb_ladder(field, trends, make_folds(mask, gaps, generator))
        blend, scores = fit_blend(held, generator), honest_scores(held, generator)
        prediction = _blended(field, region, candidates, blend, num_draws, key)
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
    return replace(prediction, choice=choice, warnings=(*doubts, *prediction.warnings))


def _climb_ladder(
    field: Field, trends: list[ResolvedTrend], folds: list[Fold]
) -> tuple[list[Candidate], HeldOut]:
    """The plainest model with each trend, then the others with the better one. Some may fail."""
    plain, *others = rungs(field)
    truth = np.concatenate([field.values.ravel()[fold.targets] for fold in folds])
    weights, tiles = (
        np.concatenate([getattr(f, name) for f in folds]) for name in ("weights", "tiles")
    )
    candidates: list[Candidate] = []
    forecasts: list[np.ndarray] = []
    layouts: list[Layout] = []
    failures: list[Exception] = []

    def attempt(rung: Rung, trend: ResolvedTrend) -> None:
        try:
            with showing_progress(False):
                candidate = Candidate.fitted(rung, field, trend)
                layouts[:] = layouts or [
                    Layout.of(f.kept, f.targets, candidate.table) for f in folds
                ]
                found = [
                    candidate.forecast(field, f.kept, x)
                    for f, x in zip(folds, layouts, strict=True)
                ]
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
    field: Field,
    region: np.ndarray,
    candidates: list[Candidate],
    blend: Blend,
    num_draws: int,
    key: jax.Array,
) -> Prediction:
    """The blend's mean and sd, with draws that have the texture of its heaviest model."""
    leader, mask = candidates[blend.leader], field.grid.mask
    layout = Layout.of(mask, np.flatnonzero(region & ~mask), leader.table)
    forecasts = np.full((len(candidates), 3, len(layout.targets)), np.nan)
    for index in blend.needed:
        forecasts[index] = candidates[index].forecast(field, mask, layout)
    mean, sd = blend(forecasts)
    # A fit that was not prewhitened may have the fine scale all wrong.
    ranks = [(c.prewhitened, w) for c, w in zip(candidates, blend.weights.mean(0), strict=True)]
    texture = candidates[ranks.index(max(ranks))]
    with warnings.catch_warnings():
        # They concern this kernel's own sd, which is replaced.
        warnings.simplefilter("ignore", DwjaxWarning)
        own = predict(
            field,
            texture.within_the_grid(field.grid),
            key=key,
            num_draws=num_draws,
            trend=texture.trend,
            region=region,
        )
    gaps = region & ~mask
    errors = (own.draws[:, gaps] - own.mean[gaps]) / np.maximum(own.sd[gaps], 1e-300)
    own.mean[gaps], own.sd[gaps], own.draws[:, gaps] = mean, sd, mean + sd * errors
    return replace(own, warnings=())
