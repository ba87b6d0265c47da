"""The trend of scattered points, as covariates on a line of cells, which `trend` then handles."""

from collections.abc import Mapping

import numpy as np

from dwjax.domain.covariates import ResolvedTrend, resolve_trend
from dwjax.domain.field import Field
from dwjax.domain.points import Points, point_labels


def as_line(values: np.ndarray) -> Field:
    """Values as the cells of a field with one axis."""
    return Field(values, labels=point_labels(None, None, (None,)))


def resolve_point_trend(count: int, trend: object) -> ResolvedTrend:
    """`resolve_trend` for this many points, whose covariates are matched by position."""
    if isinstance(trend, Mapping) or hasattr(trend, "columns"):  # a DataFrame too
        trend = {name: _values_of(trend[name]) for name in trend}  # type: ignore[index, attr-defined]
    return resolve_trend(Field(np.zeros(count)), _values_of(trend))


def observed_only(points: Points, trend: ResolvedTrend) -> tuple[Points, ResolvedTrend]:
    """Without the points that have no value."""
    mask = points.mask
    if isinstance(trend.trend, np.ndarray):
        trend = trend._replace(trend=trend.trend[mask])
    kept = Points(
        points.coordinates[mask],
        points.values[mask],
        geographic=points.geographic,
        labels=points.labels,
    )
    return kept, trend


def _values_of(covariate: object) -> object:
    return covariate.values if isinstance(covariate, Points) else covariate
