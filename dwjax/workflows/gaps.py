"""What `fill` is to predict, and how a model forecasts there or in a fold with no simulation."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax.diagnostics.folds import Fold, make_joint_folds, make_point_folds
from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.grid import Grid
from dwjax.domain.points import Points
from dwjax.domain.trend import TrendLike
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import SquaredExponential
from dwjax.linalg.lag_table import correlations, cross_table, table_lags
from dwjax.prediction.cells import independent_columns
from dwjax.prediction.joint_result import Predictions
from dwjax.prediction.kriging import Kriging, Layout
from dwjax.prediction.nearby import Nearby
from dwjax.prediction.places import Places, make_places
from dwjax.prediction.predict import predict
from dwjax.prediction.result import Prediction
from dwjax.prediction.roughness import local_scale
from dwjax.workflows.ladder import Candidate

_NEGLIGIBLE_CORRELATION, _SHORTEST_FADE = 1e-4, 64  # the second in cells


class Forecast(NamedTuple):
    """At some targets: the kriging mean, the sd from a few neighbours, and the local roughness."""

    mean: np.ndarray
    sd: np.ndarray
    roughness: np.ndarray


class OwnGaps:
    """The missing cells of one variable, within a region."""

    def __init__(
        self,
        field: Field | Fields,
        variable: int,
        region: np.ndarray,
        trend: ResolvedTrend,
        generator: np.random.Generator,
    ) -> None:
        self.field, self.variable, self.region, grid = field, variable, region, field.grid
        self.values, gaps = (
            field.values.ravel(),
            (region & ~grid.mask).reshape(-1, *grid.shape)[variable],
        )
        targets = np.flatnonzero(gaps) + variable * grid.size
        self.wanted = Fold(grid.mask, targets, np.empty(0), np.empty(0))
        independent_columns(grid, trend.trend, targets)  # to raise now
        self.folds = make_joint_folds(grid.mask.reshape(-1, *grid.shape), gaps, variable, generator)
        self._layouts: dict[int | None, Layout] = {}

    def forecast(self, candidate: Candidate, index: int | None) -> Forecast:
        """In the fold with this index, or for `None` in the real gaps."""
        kept, targets, *_ = self.wanted if index is None else self.folds[index]
        grid = self.field.grid.with_mask(kept)
        table = cross_table(candidate.kernel, grid.shape, grid.spacing)
        if index not in self._layouts:
            self._layouts[index] = Layout.of(kept, targets, table)
        columns = independent_columns(grid, candidate.trend.trend, targets)
        kriging = Kriging(self._layouts[index], columns, table, np.zeros(table.shape[:2]))
        values = np.where(grid.mask, self.field.values, 0)
        roughness = local_scale(values, grid, kriging.preconditioner)[targets]
        return Forecast(
            kriging.rough_mean(values.ravel()), np.sqrt(kriging.local_variances), roughness
        )

    def predict(self, candidate: Candidate, num_draws: int, key: Array) -> Prediction | Predictions:
        """With draws, from one model."""
        kernel = _within_the_grid(candidate.kernel, self.field.grid)
        return predict(
            self.field,
            kernel,
            key=key,
            num_draws=num_draws,
            trend=candidate.trend,
            region=self.region,
        )


class OtherPlaces:
    """Any places, with the methods of `OwnGaps`."""

    variable = 0

    def __init__(
        self,
        data: Field | Points,
        at: Field | Points | ArrayLike,
        region: ArrayLike | None,
        trends: tuple[ResolvedTrend, TrendLike],
        generator: np.random.Generator,
    ) -> None:
        self.data, self.trend_at = data, trends[1]
        self.places = make_places(data, at, region, trends[0], self.trend_at)
        self.places.columns()  # to raise now
        self.values, sites = self.places.values, self.places.sites
        positions = sites.mapped(np.diag(1 / sites[: len(self.values)].extents()))
        self.folds = make_point_folds(
            positions[: len(self.values)], positions[len(self.values) :], generator
        )

    def forecast(self, candidate: Candidate, index: int | None) -> Forecast:
        places: Places = (
            self.places
            if candidate.trend.names
            else self.places._replace(trend=candidate.trend.trend)
        )
        if index is not None:
            places = places.held_out(*self.folds[index][:2])
        nearby = Nearby(places, candidate.kernel)
        kriged = nearby.krige(candidate.kernel)
        return Forecast(kriged.mean, np.sqrt(kriged.variance), nearby.roughness(kriged))

    def predict(self, candidate: Candidate, num_draws: int, key: Array) -> Prediction | Predictions:
        return predict(
            self.data,
            candidate.kernel,
            key=key,
            num_draws=num_draws,
            trend=candidate.trend,
            at=self.places.at,
            trend_at=self.trend_at,
            region=self.places.region,
        )


def _within_the_grid(kernel: Kernel, grid: Grid) -> Kernel:
    """The kernel, faded out over the grid's length if need be, so that it is cheap to simulate.

    Errors within a gap hardly depend on the covariance at such lags.
    """
    table = np.abs(correlations(cross_table(kernel, grid.shape, grid.spacing))).max(axis=(0, 1))
    lags = np.meshgrid(*table_lags(grid.shape), indexing="ij", sparse=True)
    ends = [np.abs(lag) == n - 1 for lag, n in zip(lags, grid.shape, strict=True) if n > 1]
    far = np.broadcast_to(sum(ends), table.shape) > 0
    if table[far].max() < _NEGLIGIBLE_CORRELATION:
        return kernel
    lengths = np.maximum(grid.shape, _SHORTEST_FADE) * np.array(grid.spacing) / 4
    return kernel * Anisotropic(SquaredExponential(1.0, 1.0), tuple(lengths), 0)
