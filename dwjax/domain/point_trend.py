"""The trend of scattered points, as covariates on a line of cells, which `trend` then handles."""

import itertools
import numbers
from collections.abc import Mapping

import numpy as np

from dwjax.domain.covariates import ResolvedTrend, resolve_trend
from dwjax.domain.field import Field
from dwjax.domain.points import Points, Sites, point_labels
from dwjax.domain.trend import Trend
from dwjax.runtime.checks import require_count


def as_line(values: np.ndarray) -> Field:
    """Values as the cells of a field with one axis."""
    return Field(values, labels=point_labels(None, None, (None,)))


def resolve_point_trend(count: int, trend: object) -> ResolvedTrend:
    """`resolve_trend` for this many points, whose covariates are matched by position."""
    if isinstance(trend, Mapping) or hasattr(trend, "columns"):  # a DataFrame too
        trend = {name: _values_of(trend[name]) for name in trend}  # type: ignore[index, attr-defined]
    return resolve_trend(Field(np.zeros(count)), _values_of(trend))


def line_trend(sites: Sites, trend: Trend) -> Trend:
    """The same trend for `as_line`. On the sphere, a polynomial is in x, y and z."""
    if not isinstance(trend, numbers.Number | str) or not require_count(
        "A trend's degree", trend, 0
    ):
        return trend
    positions = np.asarray(sites.positions)
    axes = ((positions - positions.mean(0)) / np.maximum(np.ptp(positions, axis=0), 1e-300)).T
    products = (itertools.combinations_with_replacement(axes, n + 1) for n in range(trend))  # type: ignore[call-overload]
    return np.column_stack([np.prod(factors, axis=0) for factors in itertools.chain(*products)])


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
