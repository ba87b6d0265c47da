"""Points and their covariates, without the points that have no value."""

import numpy as np

from dwjax.domain.points import Points
from dwjax.domain.trend import ResolvedTrend


def observed_only(points: Points, trend: ResolvedTrend) -> tuple[Points, ResolvedTrend]:
    """Without the points that have no value."""
    mask = points.mask
    if isinstance(trend.trend, np.ndarray):
        trend = trend._replace(trend=trend.trend[mask])
    rows, values = points.coordinates[mask], points.values[mask]
    return Points(rows, values, labels=points.labels, frame=points.frame), trend
