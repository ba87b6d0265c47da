"""Compare kernels by how well they fill gaps like the field's own."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.keys import KeyLike, as_key, host_generator
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.kinds import as_single
from dwjax.data.points import Points
from dwjax.data.trend import ResolvedTrend, TrendLike
from dwjax.inference.fit import fit_quietly
from dwjax.inference.infer import default_likelihood
from dwjax.inference.summary import Summary, aligned
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import free_parameters
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import require_variables
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.destinations import find_destination
from dwjax.maps.fill.candidate import Candidate, HoldOut
from dwjax.maps.fill.folds import Fold, make_folds
from dwjax.maps.predict import latent_map
from dwjax.maps.task import region_mask
from dwjax.response.censored import with_censoring
from dwjax.response.family import Family
from dwjax.response.propagation.mode import approximate_mode
from dwjax.response.response import FamilyResponse, Response, response_for
from dwjax.response.scores import ScoreTerms
from dwjax.response.transforms import Transform, TransformLike, resolve_transforms
from dwjax.spatial.layouts import layout_of

_NEAR_ENOUGH = 0.1  # standard deviations from the maximum
_HEADINGS = {
    "log_score": "log score",
    "brier": "Brier score",
    "mae": "MAE",
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "interval score",
    "coverage": "coverage",
}


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Scores of kernels on held-out gaps, indexed by label.

    Attributes:
        scores: The scores of `Prediction.score`, with 95% intervals. A kernel that failed has NaN.
        errors: Their standard errors, from the spread between parts of the grid.
        behind: How far each CRPS, or with a family each log score, is above the best, and the
            standard error of that. Both kernels saw the same cells, so it is smaller than either's
            own.
        num_cells: How many cells were scored.
        warnings: Which kernels failed, and why.
    """

    scores: dict[str, dict[str, float]]
    errors: dict[str, dict[str, float]]
    behind: dict[str, tuple[float, float]]
    num_cells: int
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The label with the lowest CRPS, or with a family the lowest log score."""
        return self._ranked()[0]

    def summary(self) -> Summary:
        """A table, from the best kernel down."""
        names = [name for name in _HEADINGS if name in self.scores[self.best]]
        headings = [_HEADINGS[name] for name in names]
        rows = [["", *headings, f"{_HEADINGS[_deciding(names)]} over the best"]]
        for label in self._ranked():
            cells = [_with_error(self.scores[label][n], self.errors[label][n]) for n in names]
            behind = "best" if label == self.best else _with_error(*self.behind[label])
            rows.append([str(label), *cells, behind])
        footer = (
            f"{self.num_cells:,} held-out cells. Lower is better, and coverage should be near 0.95."
        )
        summary = Summary(
            "\n".join([aligned(rows), "", footer, *(f"warning: {w}" for w in self.warnings)])
        )
        summary.table = self.scores
        return summary

    def _ranked(self) -> list[str]:
        deciding = {label: named[_deciding(named)] for label, named in self.scores.items()}
        return sorted(deciding, key=lambda label: np.nan_to_num(deciding[label], nan=np.inf))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def cross_validate(
    data: Field | Points | ArrayLike,
    kernels: Mapping[str, Kernel],
    *,
    trend: TrendLike = 0,
    transform: TransformLike = None,
    family: Family | None = None,
    key: KeyLike = 0,
    region: ArrayLike | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Hide cells in the sizes and shapes of the field's own gaps, refit each kernel, and score it.

    Args:
        data: A `Field` or `Points`, or an array to make a field from. If a field has no gaps,
            clouds are made up. Points are hidden one by one.
        kernels: Labels map to kernels. Parameters that are given stay fixed.
        trend: As in `infer`.
        transform: As in `infer`, or a mapping that gives each label its own. The scores are on the
            data's scale, so they compare transforms as well as kernels.
        family: As in `infer`. The kernels are then refitted at their posterior modes, and are
            ranked by the log score.
        key: A JAX key or an integer.
        region: True where the gaps matter, as over the sea. Only those are imitated.
        progress: Whether to show a progress bar. By default, in a terminal or notebook.
    """
    require_float64()
    require_concrete("cross_validate", data, key)
    data, family = with_censoring(data, family)
    field, key = as_single(data, "cross_validate"), as_key(key)
    if not isinstance(kernels, Mapping) or not kernels:
        raise TypeError('kernels maps labels to kernels, as in {"plain": dwjax.Matern()}.')
    for kernel in kernels.values():
        require_kernel(kernel)
    if region is not None and not field.gridded:
        raise ValueError("region chooses among a field's gaps, and points have none. Leave it out.")
    resolved, observed = field.resolve_trend(trend), np.flatnonzero(field.mask)
    gaps = np.flatnonzero(region_mask(region, field) & ~field.mask if field.gridded else [])
    folds = make_folds(layout_of(field), observed, gaps, 0, host_generator(key))
    hold_out = HoldOut(field, 0, folds)
    # Values that do not suit a response raise here, and do not count as a kernel's failure.
    transforms = _for_labels(transform, kernels, field)
    responses = {label: response_for(field, (transforms[label],), family) for label in kernels}
    terms, failures = {}, {}
    with showing_progress(progress), progress_bar("kernels", len(kernels)) as bar:
        for label, kernel in kernels.items():
            model = label, kernel, responses[label], {0: hold_out}
            try:
                terms[label] = _Refitted(*model, field, resolved, key).score_terms()
            except (ValueError, RuntimeError) as error:
                failures[label] = error
            bar.update()
    if not terms:
        raise next(iter(failures.values()))
    blank = dict.fromkeys(next(iter(terms.values())), np.full(len(hold_out.truth), np.nan))
    doubts = warn(f"The kernel {label!r} has no scores. {why}" for label, why in failures.items())
    return _compared({label: terms.get(label, blank) for label in kernels}, hold_out, doubts)


def _compared(
    terms: dict[str, ScoreTerms], hold_out: HoldOut, warnings: tuple[str, ...]
) -> CrossValidation:
    """The table, from each kernel's terms."""
    scores, errors = ({label: dict[str, float]() for label in terms} for _ in range(2))
    for label, named in terms.items():
        for name, values in named.items():
            mean, error = _mean(values, hold_out)
            if name == "rmse":
                mean, error = mean**0.5, error / (2 * mean**0.5)
            scores[label][name], errors[label][name] = mean, error
    table = CrossValidation(scores, errors, {}, len(hold_out.truth), warnings)
    best, name = terms[table.best], _deciding(scores[table.best])
    behind = {label: _mean(named[name] - best[name], hold_out) for label, named in terms.items()}
    return replace(table, behind=behind)


def _for_labels(
    option: TransformLike, kernels: Mapping[str, Kernel], field: Field | Points
) -> dict[str, Transform]:
    """Each label's transform. A label that a mapping leaves out has none."""
    given = option if isinstance(option, Mapping) else dict.fromkeys(kernels, option)
    if unknown := [label for label in given if label not in kernels]:
        raise ValueError(
            f"`transform` has an entry for {unknown[0]!r}, and the kernels' labels are "
            f"{', '.join(map(repr, kernels))}."
        )
    return {label: resolve_transforms(given.get(label), field)[0] for label in kernels}


def _deciding(names: Collection[str]) -> str:
    return "log_score" if "log_score" in names else "crps"


@dataclass(eq=False)
class _Refitted(Candidate):
    """A kernel whose free parameters are estimated afresh in each fold.

    Attributes:
        region: Which of the data's own places `predict` is to predict, if not all their gaps.
        responses: For each fold that has been forecast, the response with that fold's estimates.
    """

    data: Field | Points
    trend: ResolvedTrend
    key: Array
    region: np.ndarray | None = None
    responses: dict[Fold, Response] = dataclasses.field(default_factory=dict)

    def score_terms(self) -> ScoreTerms:
        """Each fold is scored by its own response, which has not seen the hidden values."""
        each = []
        for fold in self.hold_outs[0].folds:
            alone = HoldOut(self.data, 0, [fold])
            alone.forecast(self)
            each.append(alone.terms(self, judge=self.responses[fold]))
        return {name: np.concatenate([terms[name] for terms in each]) for name in each[0]}

    def held_out(self, fold: Fold) -> np.ndarray:
        data, observed = self.data, np.flatnonzero(self.data.mask)
        values, region = np.full(data.shape, np.nan), np.zeros(data.shape, bool)
        values.flat[observed[fold.kept]] = data.values.flat[observed[fold.kept]]
        region.flat[observed[fold.scored]] = True
        training = data.with_values(values)
        response = response_for(training, self.response.transforms, self.response.family)
        with showing_progress(False):
            predicted = replace(self, response=response, data=training, region=region).predict()
        self.responses[fold] = predicted.destination.response
        return predicted.kriged.mean_and_sd()

    def predict(self) -> LatentMap:
        data, trend = ordered_for(self.data, self.kernel), self.trend
        self.response.require_bounded_trend(data, trend)
        kernel, response = self._fitted(data)
        require_variables(kernel, 1, data.num_axes)
        # Points have no gaps, so their hidden values are predicted as other places are.
        at = None if data.gridded else self.data
        trend_at = trend if trend.names and at is not None else None
        destination = find_destination(data, at, self.region, trend, trend_at)
        return latent_map(destination.under(response), trend, kernel, self.key, 0)

    def _fitted(self, data: Field | Points) -> tuple[Kernel, Response]:
        kernel, response = self.kernel, self.response
        if not (free_parameters(kernel) or (response.family and response.family.free)):
            return kernel, response
        if isinstance(response, FamilyResponse):
            mode = approximate_mode(data, response, kernel, self.trend, _NEAR_ENOUGH)
            return mode.kernel, response.given(mode.params)
        likelihood = default_likelihood(response.to_latent(data), kernel, self.trend)
        return fit_quietly(likelihood, kernel, None, _NEAR_ENOUGH).kernel, response


def _mean(values: np.ndarray, hold_out: HoldOut) -> tuple[float, float]:
    """The weighted mean, and its standard error if the tiles are independent."""
    weights, tiles = hold_out.weights, hold_out.tiles
    mean, count = np.average(values, weights=weights), len(np.unique(tiles))
    totals = np.bincount(tiles, weights * (values - mean)) / weights.sum()
    error = np.sqrt(totals @ totals * count / (count - 1)) if count > 1 else np.nan
    return float(mean), float(error)


def _with_error(value: float, error: float) -> str:
    """Rounded to the second digit of the error."""
    if not error > 0:
        return f"{value:.3g}"
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"
