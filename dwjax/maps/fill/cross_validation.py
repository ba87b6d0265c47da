"""Compare kernels by how well they fill gaps like the field's own."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.keys import KeyLike, as_key, host_generator
from dwjax._runtime.progress import progress_bar, showing_progress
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
from dwjax.maps.fill.folds import Fold, make_folds, pooled
from dwjax.maps.joint_result import each_prediction
from dwjax.maps.predict import predict
from dwjax.maps.task import region_mask
from dwjax.response.family import Family
from dwjax.response.latent_scale import LatentScale
from dwjax.response.marginals import Marginals
from dwjax.response.propagation.mode import modal_kernel
from dwjax.response.scores import each_family_score, each_score
from dwjax.response.transforms import Transform, TransformLike, resolve_transforms, transformed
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
        scores: Those of `Prediction.score`, with 95% intervals. A kernel that failed has NaN.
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
        rows = [
            ["", *map(_HEADINGS.__getitem__, names), f"{_HEADINGS[_deciding(names)]} over the best"]
        ]
        for label in self._ranked():
            cells = [_with_error(self.scores[label][n], self.errors[label][n]) for n in names]
            rows.append(
                [
                    str(label),
                    *cells,
                    "best" if label == self.best else _with_error(*self.behind[label]),
                ]
            )
        footer = (
            f"{self.num_cells:,} held-out cells. Lower is better, and coverage should be near 0.95."
        )
        summary = Summary(
            "\n".join([aligned(rows), "", footer, *(f"warning: {w}" for w in self.warnings)])
        )
        summary.table = self.scores
        return summary

    def _ranked(self) -> list[str]:
        deciding = {label: own[_deciding(own)] for label, own in self.scores.items()}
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
    scored, weights, tiles = pooled(folds)
    transforms = _for_labels(transform, kernels, field)
    models = {own: _Model.checked(field, own, family) for own in transforms.values()}

    terms, failures = {}, {}
    with showing_progress(progress), progress_bar("folds", len(kernels) * len(folds)) as bar:
        for label, kernel in kernels.items():
            found, model = [], models[transforms[label]]
            try:
                for fold in folds:
                    found.append(model.held_out(kernel, resolved, fold, key))
                    bar.update()
            except (ValueError, RuntimeError) as error:
                failures[label] = error
            else:
                terms[label] = model.scores(observed[scored], *np.concatenate(found, axis=1))
    if len(failures) == len(kernels):
        raise next(iter(failures.values()))
    blank = dict.fromkeys(next(iter(terms.values())), np.full(len(weights), np.nan))
    terms, deciding = {label: terms.get(label, blank) for label in kernels}, _deciding(blank)

    means = {
        label: {n: _mean(x, weights, tiles) for n, x in own.items()} for label, own in terms.items()
    }
    for own in means.values():
        if "rmse" in own:
            root = float(np.sqrt(own["rmse"][0]))
            own["rmse"] = root, own["rmse"][1] / (2 * root)
    best = min(set(terms) - set(failures), key=lambda label: means[label][deciding])
    return CrossValidation(
        scores={
            label: {name: pair[0] for name, pair in own.items()} for label, own in means.items()
        },
        errors={
            label: {name: pair[1] for name, pair in own.items()} for label, own in means.items()
        },
        behind={
            label: _mean(own[deciding] - terms[best][deciding], weights, tiles)
            for label, own in terms.items()
        },
        num_cells=len(weights),
        warnings=warn(
            f"The kernel {label!r} has no scores. {error}" for label, error in failures.items()
        ),
    )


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


class _Model(NamedTuple):
    """The data with one transform, and any family."""

    field: Field | Points
    transform: Transform
    scale: LatentScale | None

    @classmethod
    def checked(
        cls, field: Field | Points, transform: Transform, family: Family | None
    ) -> "_Model":
        """Values that do not suit them raise here, and do not count as a kernel's failure."""
        if family is not None:
            return cls(field, transform, LatentScale.of(field, family, transform))
        transformed(field, [transform])
        return cls(field, transform, None)

    def held_out(
        self, kernel: Kernel, trend: ResolvedTrend, fold: Fold, key: jax.Array
    ) -> np.ndarray:
        """The means and sds on the Gaussian scale at a fold's targets, from a fit without them."""
        field, family = self.field, self.scale and self.scale.family
        observed, values = np.flatnonzero(field.mask), np.full(field.shape, np.nan)
        values.flat[observed[fold.kept]] = field.values.flat[observed[fold.kept]]
        training, region = field.with_values(values), np.zeros(field.shape, bool)
        region.flat[observed[fold.scored]] = True
        options: dict[str, Any] = {"region": region}
        if family is None:
            training = transformed(training, [self.transform])
        else:
            options |= {"transform": self.transform, "family": family}
        if not field.gridded:
            options |= {"at": field, "trend_at": trend.trend if trend.names else None}
        with showing_progress(False):
            if free_parameters(kernel):
                kernel = self._fitted(training, kernel, trend)
            [found] = each_prediction(
                predict(training, kernel, key=key, num_draws=0, trend=trend, **options)
            )
        centre, spread, _ = found.marginals.where(region)
        if field.errors is not None:  # a hidden value was measured with its own known error
            errors = self.transform.errors(field.values[region], field.errors[region])
            spread = np.hypot(spread, errors)
        return np.stack([centre, spread])

    def scores(
        self, places: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The terms of the scores for the values with these flat indices."""
        truth = self.field.values.flat[places]
        if (scale := self.scale) is None:
            return each_score(truth, Marginals(centre, spread, self.transform))
        predicted = Marginals(centre, spread, scale.output())
        return each_family_score(truth, predicted, scale.family.of_rows(places))

    def _fitted(self, training: Field | Points, kernel: Kernel, trend: ResolvedTrend) -> Kernel:
        if self.scale is not None:
            scale = LatentScale.of(ordered_for(training, kernel), self.scale.family, self.transform)
            return modal_kernel(scale, kernel, trend, _NEAR_ENOUGH)[0]
        likelihood = default_likelihood(training, kernel, trend)
        return fit_quietly(likelihood, kernel, None, _NEAR_ENOUGH).kernel


def _mean(values: np.ndarray, weights: np.ndarray, tiles: np.ndarray) -> tuple[float, float]:
    """The weighted mean, and its standard error if the tiles are independent."""
    mean, count = np.average(values, weights=weights), len(np.unique(tiles))
    totals = np.bincount(tiles, weights * (values - mean)) / weights.sum()
    return float(mean), float(
        np.sqrt(totals @ totals * count / (count - 1))
    ) if count > 1 else np.nan


def _with_error(value: float, error: float) -> str:
    """Rounded to the second digit of the error."""
    if not error > 0:
        return f"{value:.3g}"
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"
