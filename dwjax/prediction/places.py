"""Where to predict: coordinates, points or a grid's cells, brought into the frame of the data."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.cell_points import cells_as_points, cells_at_their_lags, onto_lags
from dwjax.domain.covariates import resolve_trend
from dwjax.domain.data import as_field
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.grid import Grid
from dwjax.domain.labels.base import is_xarray
from dwjax.domain.point_trend import as_line, resolve_point_trend
from dwjax.domain.points import Points, Sites, checked_coordinates, line_trend
from dwjax.domain.trend import Trend, TrendLike
from dwjax.prediction.cells import independent_columns, region_mask


class Places(NamedTuple):
    """The observed values and then the targets, in one frame.

    Attributes:
        at: What the result is shaped and labelled as.
        region: Which of its places are targets.
        sites: The positions.
        values: Those of the observed ones, which come first.
        trend: Its degree, or its covariates at all the sites.
    """

    at: Field | Points
    region: np.ndarray
    sites: Sites
    values: np.ndarray
    trend: Trend

    def columns(self) -> np.ndarray:
        """The trend at every site, as rows that are orthonormal over the observed ones."""
        count = len(self.sites.positions)
        line = Grid(count, mask=np.arange(count) < len(self.values))
        return independent_columns(
            line, line_trend(self.sites, self.trend), np.arange(len(self.values), count)
        )

    def held_out(self, kept: np.ndarray, targets: np.ndarray) -> "Places":
        """The observed values that are kept, with some others as the targets."""
        rows = np.append(np.flatnonzero(kept), targets)
        trend = self.trend[rows] if isinstance(self.trend, np.ndarray) else self.trend
        return self._replace(sites=self.sites[rows], values=self.values[kept], trend=trend)

    def problems(self) -> list[str]:
        """A warning if the targets are nowhere near the data, as when two columns are swapped."""
        known, wanted = np.split(np.asarray(self.sites.positions), [len(self.values)])
        apart = np.maximum(wanted.min(0) - known.max(0), known.min(0) - wanted.max(0))
        if not np.any(apart > np.ptp(known, axis=0).max()):
            return []
        return [
            "Every place to be predicted is far outside the data, so the prediction is just the "
            "trend. Check the units and the order of the coordinates: on a map, x comes before y."
        ]


def make_places(
    data: Field | Points,
    at: Field | Fields | Points | ArrayLike,
    region: object,
    trend: Trend,
    trend_at: TrendLike,
) -> Places:
    """From the data's resolved trend, and any covariates at the targets as the user gave them."""
    own = data if isinstance(data, Points) else cells_as_points(data.values, data.grid, data.labels)
    at = at.each[0] if isinstance(at, Fields) else at
    if isinstance(at, Field) or (is_xarray(at) and getattr(at, "coords", None)):
        at = as_field(at)
        coordinates, cells = _cell_coordinates(at, own, data), at
    else:
        if not isinstance(at, Points):
            rows = checked_coordinates(at, own.geographic)
            at = Points(
                rows, np.full(len(rows), np.nan), geographic=own.geographic, labels=own.labels
            )
        if at.geographic != own.geographic:
            raise ValueError(
                "Only one of the data and `at` is geographic. Make both so, or neither."
            )
        coordinates, cells = at.coordinates, as_line(np.zeros(len(at.values)))
    if coordinates.shape[1] != own.coordinates.shape[1]:
        raise ValueError(
            f"The data have {own.coordinates.shape[1]} coordinates and `at` has "
            f"{coordinates.shape[1]}. Give a row for each place, with the data's columns."
        )
    wanted = region_mask(region, cells)
    if isinstance(data, Field):
        own, coordinates = (
            cells_at_their_lags(data.values, data.grid),
            onto_lags(coordinates, data.grid, data.labels),
        )
    rows = np.append(own.mask, wanted.ravel())
    if isinstance(trend, np.ndarray):
        trend = np.concatenate(
            [trend.reshape(len(own.values), -1), _covariates_at(at, trend_at, trend.shape[-1])]
        )[rows]
    elif trend_at is not None:
        raise ValueError("trend_at gives covariates at the targets, but the trend has none.")
    return Places(at, wanted, own.sites(coordinates)[rows], own.values[own.mask], trend)


def _covariates_at(at: Field | Points, given: TrendLike, count: int) -> np.ndarray:
    found = (
        resolve_trend(at, given)
        if isinstance(at, Field)
        else resolve_point_trend(len(at.values), given)
    )
    if not isinstance(found.trend, np.ndarray) or found.trend.shape[-1] != count:
        raise ValueError(
            f"The trend has {count} covariate(s). Give their values at the places to be predicted "
            "as `trend_at`, in the same order."
        )
    return found.trend.reshape(-1, count)


def _cell_coordinates(at: Field, own: Points, data: Field | Points) -> np.ndarray:
    """A grid's cells in the data's coordinates, through the two CRSs if they differ."""
    cells = cells_as_points(at.values, at.grid, at.labels)
    source, target = at.crs, data.crs if isinstance(data, Field) else None
    if cells.geographic == own.geographic and (
        own.geographic or not source or not target or source == target
    ):
        return cells.coordinates
    if not (source or cells.geographic) or not (target or own.geographic):
        raise ValueError(
            "Only one of the data and `at` is in longitude and latitude, and the other has no CRS "
            "to convert them by. Give `at` the same kind of coordinates."
        )
    from pyproj import Transformer

    convert = Transformer.from_crs(source or "EPSG:4326", target or "EPSG:4326", always_xy=True)
    return np.column_stack([*convert.transform(*cells.coordinates.T[:2]), cells.coordinates[:, 2:]])
