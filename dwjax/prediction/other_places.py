"""Where to predict: coordinates, points or a grid's cells, brought into the frame of the data."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from dwjax.domain.cell_coordinates import with_scalar_coordinates
from dwjax.domain.covariates import covariates_at
from dwjax.domain.data import as_points, as_template
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.grid import Grid
from dwjax.domain.labels.base import is_xarray
from dwjax.domain.labels.conversion import Layout, in_frame, is_longitude, near_longitudes
from dwjax.domain.labels.frame import Frame
from dwjax.domain.labels.time_column import find_time_column
from dwjax.domain.points import Points, checked_coordinates, polynomial_as_covariates
from dwjax.domain.sites import Sites
from dwjax.domain.table_sources import holds_stations, places_of_stations, table_of
from dwjax.domain.tables import Located, Table, headings_for, is_data_frame, read_places
from dwjax.domain.trend import ResolvedTrend, Trend, TrendLike
from dwjax.prediction.region import independent_columns, region_mask

_FAR_IN_TIME = 3  # times the span of the data's dates, which leaves room for a forecast


class Places(NamedTuple):
    """The observed values and then the targets, in one frame.

    Attributes:
        at: What the result is shaped and labelled as.
        region: Which of its places are targets.
        sites: The positions.
        values: Those of the observed ones, which come first.
        trend: Its degree, or its covariates at all the sites.
        doubts: Reasons to doubt the way in which the targets were matched to the data.
    """

    at: Field | Points
    region: np.ndarray
    sites: Sites
    values: np.ndarray
    trend: Trend
    doubts: tuple[str, ...] = ()

    def columns(self) -> np.ndarray:
        """The trend at every site, as rows that are orthonormal over the observed ones."""
        count = len(self.sites.positions)
        line = Grid(count, mask=np.arange(count) < len(self.values))
        return independent_columns(
            line,
            polynomial_as_covariates(self.sites, self.trend),
            np.arange(len(self.values), count),
        )

    def problems(self) -> list[str]:
        """The doubts, and a warning if the targets are nowhere near the data."""
        known, wanted = np.split(np.asarray(self.sites.positions), [len(self.values)])
        apart = np.maximum(wanted.min(0) - known.max(0), known.min(0) - wanted.max(0))
        if not np.any(apart > np.ptp(known, axis=0).max()):
            return list(self.doubts)
        return [
            *self.doubts,
            "Every place to be predicted is far outside the data, so the prediction is just the "
            "trend. Check the units and the order of the coordinates: on a map, x comes before y.",
        ]


def make_places(
    data: Field | Points,
    at: object,
    region: object,
    trend: "ResolvedTrend | Trend",
    trend_at: TrendLike,
) -> Places:
    """Put the targets beside the observed values.

    Args:
        data: One variable.
        at: The targets as the user gave them; likewise `region` and `trend_at`.
        region: Which of the targets are wanted.
        trend: The data's resolved trend. Its names are needed to match `trend_at` by name.
        trend_at: The covariates at the targets.
    """
    at, layout, doubts = as_targets(at, data)
    rows, frame = with_scalar_coordinates(at.coordinates, at.frame, at.labels, data.frame)
    own = _with_time_found(data, frame)
    rows, in_doubt = in_frame(rows, frame, own, "`at`", layout)
    known, wanted = data.coordinates, region_mask(region, at)
    for column in np.flatnonzero(list(map(is_longitude, own.axes))):
        rows[:, column] = near_longitudes(rows[:, column], known[:, column])
    doubts += in_doubt + _out_of_reach(rows[wanted.ravel()], frame, known, own)
    kept = np.append(data.mask, wanted)
    covariates, names = trend if isinstance(trend, ResolvedTrend) else data.resolve_trend(trend)
    if isinstance(covariates, np.ndarray):
        at_targets, in_doubt = covariates_at(at, trend_at, names)
        covariates = np.concatenate([covariates.reshape(len(known), -1), at_targets])[kept]
        doubts += in_doubt
    elif trend_at is not None:
        raise ValueError("trend_at gives covariates at the targets, but the trend has none.")
    sites, values = data.sites(rows)[kept], data.values[data.mask]
    return Places(at, wanted, sites, values, covariates, tuple(doubts))


def as_targets(at: object, data: Field | Points) -> tuple[Field | Points, Layout, list[str]]:
    """`at` as a field or as points, in its own coordinates, and any doubts about reading it."""
    if isinstance(at, str | os.PathLike):
        from dwjax.files.read import read_template

        at = read_template(at)
    if isinstance(at, Field | Fields | Points):
        return at.variables[0], "grid" if at.gridded else "points", []
    if holds_stations(at):
        at = places_of_stations(at)
    elif is_xarray(at) and at.coords:
        return as_template(at), "grid", []
    elif str(getattr(at, "dtype", None)) == "geometry":
        at = table_of(cast(Any, at).to_frame("geometry"))
    elif is_data_frame(at) or isinstance(at, Mapping):
        at = table_of(at)
    own = replace(
        data.frame, geographic=data.geographic or (data.gridded and data.frame.in_degrees)
    )
    if not isinstance(at, Table):
        rows = checked_coordinates(at, own.geographic)
        if rows.shape[1] != len(own.axes):
            raise ValueError(
                f"The data have {len(own.axes)} coordinates and `at` has {rows.shape[1]}. Give a "
                f"row for each place, with the data's columns: {own.describe()}."
            )
        return (
            as_points(Located(rows, own, np.full(len(rows), np.nan), None, None, [])),
            "table",
            [],
        )
    found = read_places(at, headings_for(at, own))
    frame = found.frame
    if frame.crs is None and not (frame.in_degrees and (own.crs or own.in_degrees)):
        # The table says nothing else, so it is in the data's system, which the result should carry.
        rows, doubts = in_frame(found.rows, frame, own, "`at`", "table")
        return as_points(found._replace(rows=rows, frame=own)), "table", found.doubts + doubts
    return as_points(found), "table", found.doubts


def _with_time_found(data: Field | Points, targets: Frame) -> Frame:
    """The data's frame, in which a bare column is marked as time if it clearly is that."""
    frame = data.frame
    if data.gridded or frame.column("time") is not None or targets.column("time") is None:
        return frame
    column, is_clear = find_time_column(data.coordinates, frame)
    # The manual puts time last, so only series at fixed places are evidence enough for another.
    places = np.unique(np.delete(data.coordinates, column, axis=1), axis=0)
    return frame.with_role(column, "time") if is_clear and len(places) < len(data.values) else frame


def _out_of_reach(rows: np.ndarray, targets: Frame, known: np.ndarray, own: Frame) -> list[str]:
    """Signs that coordinates which could not be converted count from another origin."""
    (low, high), (least, most) = ((x.min(axis=0), x.max(axis=0)) for x in (rows, known))
    doubts = []
    placed = [frame.crs is not None or frame.in_degrees for frame in (targets, own)]
    if placed[0] != placed[1]:
        columns = own.map_columns or [i for i, a in enumerate(own.axes) if a.role is None][:2]
        # The middle of one box lies in the other if either holds much of the other.
        reach = np.abs(low + high - least - most)[columns]
        if np.any(reach > np.maximum(high - low, most - least)[columns]):
            has, lacks = (
                ("`at` has", "the data have") if placed[0] else ("The data have", "`at` has")
            )
            doubts.append(
                f"{has} a CRS and {lacks} none, so their coordinates were compared as they are, "
                "and the places to be predicted lie outside the data. If the systems differ, give "
                "the other its `crs`."
            )
    if (time := own.column("time")) is not None:
        apart = max(low[time] - most[time], least[time] - high[time])
        if apart > _FAR_IN_TIME * (most[time] - least[time]) > 0:
            doubts.append(
                "Every time to be predicted is far outside those of the data, so the prediction is "
                "little more than the trend. Check that both are dates, or count from one origin."
            )
    return doubts
