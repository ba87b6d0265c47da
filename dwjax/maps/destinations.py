"""Where a prediction goes: into a field's own gaps, or to other places.

Either one turns the data into a `Task`, and says where the kriged values belong in a map.
"""

import abc
import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.linalg import block_diag

from dwjax._runtime.flags import option
from dwjax.data.cell_coordinates import with_scalar_coordinates
from dwjax.data.covariates import covariates_at
from dwjax.data.factors import require_observed_classes
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.geo.conversion import Layout, in_frame, is_longitude, near_longitudes
from dwjax.data.geo.frame import Frame, find_time_column
from dwjax.data.geo.labels import is_xarray
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data, as_gridded, as_points, as_template
from dwjax.data.points import Points, checked_coordinates, polynomial_as_covariates
from dwjax.data.sites import Sites
from dwjax.data.table_sources import holds_stations, places_of_stations, table_of
from dwjax.data.tables import Located, Table, headings_for, is_data_frame, read_places
from dwjax.data.trend import JointTrend, ResolvedTrend, Trend, TrendLike
from dwjax.kernels.base import Kernel
from dwjax.maps.task import Region, Task, independent_columns, region_mask
from dwjax.response.response import Response
from dwjax.response.transforms import IDENTITY
from dwjax.spatial.layouts import Lattice, Scattered
from dwjax.spatial.point_draws import require_point_kernel

# Where to predict: coordinates, points or a grid's cells, brought into the frame of the data.

_FAR_IN_TIME = 3  # times the span of the data's dates, which leaves room for a forecast


class JoinedPlaces(NamedTuple):
    """The observed values and then the targets, in one frame.

    Attributes:
        at: What the result is shaped and labelled as.
        region: Which of its places are targets.
        sites: The positions.
        values: The observed values, which come first.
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
) -> JoinedPlaces:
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
    known_frame = _with_time_found(data, frame)
    rows, in_doubt = in_frame(rows, frame, known_frame, option("at"), layout)
    known, wanted = data.coordinates, region_mask(region, at)
    for column in np.flatnonzero(list(map(is_longitude, known_frame.axes))):
        rows[:, column] = near_longitudes(rows[:, column], known[:, column])
    doubts += in_doubt + _out_of_reach(rows[wanted.ravel()], frame, known, known_frame)
    kept = np.append(data.mask, wanted)
    covariates, names = trend if isinstance(trend, ResolvedTrend) else data.resolve_trend(trend)
    if isinstance(covariates, np.ndarray):
        at_targets, in_doubt = covariates_at(at, trend_at, names, wanted)
        covariates = np.concatenate([covariates.reshape(len(known), -1), at_targets])[kept]
        doubts += in_doubt
    elif trend_at is not None:
        raise ValueError("trend_at gives covariates at the targets, but the trend has none.")
    sites, values = data.sites(rows)[kept], data.values[data.mask]
    return JoinedPlaces(at, wanted, sites, values, covariates, tuple(doubts))


def as_targets(at: object, data: Field | Points) -> tuple[Field | Points, Layout, list[str]]:
    """`at` as a field or as points, in its own coordinates, and any doubts about reading it."""
    if isinstance(at, str | os.PathLike):
        from dwjax.io.read import read_template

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
    known_frame = replace(
        data.frame, geographic=data.geographic or (data.gridded and data.frame.in_degrees)
    )
    if not isinstance(at, Table):
        rows = checked_coordinates(at, known_frame.geographic)
        if rows.shape[1] != len(known_frame.axes):
            raise ValueError(
                f"The data have {len(known_frame.axes)} coordinates and {option('at')} has "
                f"{rows.shape[1]}. Give a row for each place, with the data's columns: "
                f"{known_frame.describe()}."
            )
        return (
            as_points(Located(rows, known_frame, np.full(len(rows), np.nan), None, None, [])),
            "table",
            [],
        )
    located = read_places(at, headings_for(at, known_frame))
    frame = located.frame
    if frame.crs is None and not (frame.in_degrees and (known_frame.crs or known_frame.in_degrees)):
        # The table says nothing else, so it is in the data's system, which the result should carry.
        rows, doubts = in_frame(located.rows, frame, known_frame, option("at"), "table")
        return (
            as_points(located._replace(rows=rows, frame=known_frame)),
            "table",
            located.doubts + doubts,
        )
    return as_points(located), "table", located.doubts


def _with_time_found(data: Field | Points, targets: Frame) -> Frame:
    """The data's frame, in which a bare column is marked as time if it clearly is that."""
    frame = data.frame
    if data.gridded or frame.column("time") is not None or targets.column("time") is None:
        return frame
    column, is_clear = find_time_column(data.coordinates, frame)
    # The manual puts time last, so only series at fixed places are evidence enough for another.
    places = np.unique(np.delete(data.coordinates, column, axis=1), axis=0)
    return frame.with_role(column, "time") if is_clear and len(places) < len(data.values) else frame


def _out_of_reach(
    rows: np.ndarray, targets: Frame, known: np.ndarray, known_frame: Frame
) -> list[str]:
    """Signs that coordinates which could not be converted count from another origin."""
    (low, high), (least, most) = ((x.min(axis=0), x.max(axis=0)) for x in (rows, known))
    doubts = []
    placed = [frame.crs is not None or frame.in_degrees for frame in (targets, known_frame)]
    if placed[0] != placed[1]:
        columns = (
            known_frame.map_columns
            or [i for i, a in enumerate(known_frame.axes) if a.role is None][:2]
        )
        # The middle of one box lies in the other if either holds much of the other.
        reach = np.abs(low + high - least - most)[columns]
        if np.any(reach > np.maximum(high - low, most - least)[columns]):
            has, lacks = (
                (f"{option('at')} has", "the data have")
                if placed[0]
                else ("The data have", f"{option('at')} has")
            )
            doubts.append(
                f"{has} a CRS and {lacks} none, so their coordinates were compared as they are, "
                "and the places to be predicted lie outside the data. If the systems differ, give "
                f"the other its {option('crs')}."
            )
    if (time := known_frame.column("time")) is not None:
        apart = max(low[time] - most[time], least[time] - high[time])
        if apart > _FAR_IN_TIME * (most[time] - least[time]) > 0:
            doubts.append(
                "Every time to be predicted is far outside those of the data, so the prediction is "
                "little more than the trend. Check that both are dates, or count from one origin."
            )
    return doubts


class Destination(abc.ABC):
    """The data under a response, and the places at which to predict them.

    Attributes:
        data: On their own scale.
        response: What takes them to the latent scale. At first it leaves them as they are.
        latent_data: The data on that scale.
        layout: Where the observed values and the targets lie.
        at: What the result is shaped and labelled as, if that is not the data.
        wanted: For each variable, a row that is true at the result's places that are targets.
    """

    layout: Lattice | Scattered
    at: Field | Points | None = None
    wanted: np.ndarray

    def __init__(self, data: Data) -> None:
        self.data = self.latent_data = data
        self.response = Response((IDENTITY,) * len(data.variables))

    def under(self, response: Response) -> Self:
        """The same places, with the data under this response."""
        other = copy.copy(self)
        other.response, other.data = response, response.recorded(self.data)
        other.latent_data = response.to_latent(self.data)
        return other

    def given(self, params: Mapping[str, float]) -> Self:
        """With these estimates for any parameters that its response leaves out."""
        other = copy.copy(self)
        other.response = self.response.given(params)
        return other

    def with_values(self, task: Task) -> Task:
        """One of its tasks, from under any response, with the values on this one's latent scale."""
        latent = self.latent_data
        return task._replace(values=latent.values[latent.mask], errors=latent.observed_errors)

    def smoothing(self, is_noisy: np.ndarray) -> Self:
        """With the observed places that have noise as targets too, if the result covers any.

        `is_noisy` says which variables have a nugget. Known errors count as noise too.
        """
        return self

    def known(self) -> np.ndarray:
        """In the shape of `wanted`: the latent data that the result covers, and elsewhere NaN."""
        return np.full(self.wanted.shape, np.nan)

    def problems(self) -> list[str]:
        """Reasons to doubt that these are the places that the user meant."""
        return []

    @abc.abstractmethod
    def problems_with(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt this kernel's covariances here. One that cannot serve is an error."""

    @abc.abstractmethod
    def task(self, trend: ResolvedTrend) -> Task:
        """The task under this trend, on the latent scale."""


class Gaps(Destination):
    """The missing cells of a field, or of several, within a region that is true where wanted."""

    def __init__(self, data: Field | Fields, region: np.ndarray) -> None:
        super().__init__(data)
        self.grid, self.region = data.grid, region.reshape(len(data.variables), -1)
        self.layout = Lattice(data.grid.shape, data.grid.spacing)
        self.wanted = self.region & ~data.mask.reshape(self.region.shape)

    def smoothing(self, is_noisy: np.ndarray) -> Self:
        other, errors = copy.copy(self), self.latent_data.errors
        has_error = False if errors is None else errors.reshape(self.region.shape) > 0
        other.wanted = self.wanted | self.region & (is_noisy[:, None] | has_error)
        return other

    def known(self) -> np.ndarray:
        return np.where(self.region, self.latent_data.values.reshape(self.region.shape), np.nan)

    def problems_with(self, kernel: Kernel) -> list[str]:
        return self.layout.problems_at(self.data, kernel)

    def task(self, trend: ResolvedTrend) -> Task:
        observed, targets = np.flatnonzero(self.data.mask), np.flatnonzero(self.wanted)
        for (covariates, names), wanted in zip(_trend_of_each(trend), self.wanted, strict=False):
            if isinstance(covariates, np.ndarray):
                require_observed_classes(covariates.reshape(len(wanted), -1)[wanted], names)
        columns = independent_columns(self.grid, trend.trend, targets)
        columns = columns.T[np.concatenate([observed, targets])]
        return self.with_values(Task(self.layout, observed, np.empty(0), targets, columns))


class Elsewhere(Destination):
    """Other places than a field's own cells."""

    layout: Scattered

    def __init__(
        self, data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
    ) -> None:
        super().__init__(data)
        self.places = _places_of_each(data, at, region, trend, trend_at)
        first, masks = self.places[0], data.mask.reshape(len(data.variables), -1)
        self.at, self.wanted = first.at, np.tile(first.region.ravel(), (len(masks), 1))
        # Each variable has its own observed places, and they all share the targets.
        known, self.count = masks.any(axis=0), int(first.region.sum())
        positions = np.empty((np.count_nonzero(known) + self.count, first.sites.positions.shape[1]))
        self.rows = np.pad(masks[:, known], [(0, 0), (0, self.count)], constant_values=True)
        for rows, places in zip(self.rows, self.places, strict=True):
            positions[rows] = places.sites.positions
        sites = Sites(positions, first.sites.geographic)
        self.layout = Scattered(sites, len(positions) - self.count)

    def problems(self) -> list[str]:
        return self.places[0].problems()

    def problems_with(self, kernel: Kernel) -> list[str]:
        data, observed = self.latent_data, self.layout.observed
        repeat = None if data.gridded else observed.first_repeat(data.observed_errors)
        require_point_kernel(kernel, observed.geographic, repeat)
        return []

    def task(self, trend: ResolvedTrend) -> Task:
        """A trend with covariates must be the one that the places were made with."""
        each = self.places
        if not trend.names:
            pairs = zip(each, _trend_of_each(trend), strict=True)
            each = [places._replace(trend=degree.trend) for places, degree in pairs]
        flat = np.flatnonzero(self.rows)
        is_target = flat % self.layout.size >= self.layout.size - self.count
        columns = block_diag(*(places.columns().T for places in each))
        columns = columns[np.argsort(is_target, kind="stable")]
        observed, targets = flat[~is_target], flat[is_target]
        return self.with_values(Task(self.layout, observed, np.empty(0), targets, columns))


def find_destination(
    data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
) -> Destination:
    """The places that a call to `predict` or `fill` asks for."""
    if at is not None:
        return Elsewhere(data, at, region, trend, trend_at)
    if not data.gridded:
        raise ValueError(
            f"Say where to predict, with {option('at')}: coordinates, Points or a Field."
        )
    if trend_at is not None:
        raise ValueError(
            "trend_at gives the covariates at the places in `at`, and there is no `at`. For a "
            "field's own gaps, give the covariates at every cell as `trend`."
        )
    return Gaps(as_gridded(data), region_mask(region, data))


def _trend_of_each(trend: ResolvedTrend) -> list[ResolvedTrend]:
    if isinstance(joint := trend.trend, JointTrend):
        return list(map(ResolvedTrend._make, zip(joint.each, joint.names, strict=True)))
    return [trend]


def _places_of_each(
    data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
) -> list[JoinedPlaces]:
    """`trend_at` goes to each variable that has covariates, or to all if none has."""
    return [
        make_places(variable, at, region, each, trend_at if each.names or not trend.names else None)
        for variable, each in zip(data.variables, _trend_of_each(trend), strict=True)
    ]
