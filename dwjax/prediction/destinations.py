"""Where a prediction goes: into a field's own gaps, or to other places.

Either one turns the data into a `Task`, and the kriged values back into maps.
"""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from dwjax.domain.data import Data, as_gridded
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.points import Points
from dwjax.domain.sites import Sites
from dwjax.domain.transformed import transformed
from dwjax.domain.transforms import Transform
from dwjax.domain.trend import JointTrend, ResolvedTrend, TrendLike
from dwjax.linalg.layouts import Lattice, Scattered
from dwjax.prediction.ensemble import Ensemble, Joint
from dwjax.prediction.kriging import Kriged
from dwjax.prediction.other_places import Places, make_places
from dwjax.prediction.region import Region, independent_columns, region_mask
from dwjax.prediction.result import Prediction
from dwjax.prediction.task import Task


class Gaps:
    """The cells of a field that are to be predicted.

    Args:
        data: The field, or several.
        region: True at the cells that the result covers.
        smoothed: For each variable, or for each of its cells, whether observed cells are predicted.
    """

    def __init__(
        self, data: Field | Fields, region: np.ndarray, smoothed: np.ndarray | bool = False
    ) -> None:
        self.data, self.region = data, region.reshape(len(data.variables), -1)
        self.layout = Lattice(data.grid.shape, data.grid.spacing)
        self.wanted = self.region & (~data.mask.reshape(self.region.shape) | np.c_[smoothed])

    def task(self, trend: ResolvedTrend) -> Task:
        """The task under this trend."""
        observed, targets = np.flatnonzero(self.data.mask), np.flatnonzero(self.wanted)
        columns = independent_columns(self.data.grid, trend.trend, targets)
        columns = columns.T[np.concatenate([observed, targets])]
        values = self.data.values.ravel()[observed]
        return Task(self.layout, observed, values, targets, columns, self.data.observed_errors)

    def problems(self) -> list[str]:
        """Reasons to doubt that these are the places that the user meant."""
        return []

    def results(
        self, found: Kriged, ensemble: Ensemble | None, target: str, warnings: tuple[str, ...]
    ) -> list[Prediction]:
        """A prediction for each variable, from that at the task's targets."""
        known = np.where(self.region, self.data.values.reshape(self.region.shape), np.nan)
        return _predictions(self.data, None, known, self.wanted, found, ensemble, target, warnings)


class Elsewhere:
    """Other places than a field's own cells, with the methods of `Gaps`."""

    def __init__(
        self, data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
    ) -> None:
        self.data = data
        self.places = _places_of_each(data, at, region, trend, trend_at)
        first, masks = self.places[0], data.mask.reshape(len(data.variables), -1)
        # Each variable has its own observed places, and they all share the targets.
        known, self.count = masks.any(axis=0), int(first.region.sum())
        positions = np.empty((np.count_nonzero(known) + self.count, first.sites.positions.shape[1]))
        self.rows = np.pad(masks[:, known], [(0, 0), (0, self.count)], constant_values=True)
        for rows, places in zip(self.rows, self.places, strict=True):
            positions[rows] = places.sites.positions
        sites = Sites(positions, first.sites.geographic)
        self.layout = Scattered(sites, len(positions) - self.count)

    def task(self, trend: ResolvedTrend) -> Task:
        """A trend with covariates must be the one that the places were made with."""
        own = self.places
        if not trend.names:
            pairs = zip(own, _trend_of_each(trend), strict=True)
            own = [places._replace(trend=each.trend) for places, each in pairs]
        columns, flat = (
            block_diag(*(places.columns().T for places in own)),
            np.flatnonzero(self.rows),
        )
        is_target = flat % self.layout.size >= self.layout.size - self.count
        values = self.data.values[self.data.mask]
        columns = columns[np.argsort(is_target, kind="stable")]
        errors = self.data.observed_errors
        return Task(self.layout, flat[~is_target], values, flat[is_target], columns, errors)

    def problems(self) -> list[str]:
        return self.places[0].problems()

    def results(
        self, found: Kriged, ensemble: Ensemble | None, target: str, warnings: tuple[str, ...]
    ) -> list[Prediction]:
        at, region = self.places[0].at, self.places[0].region
        wanted = np.tile(region.ravel(), (len(self.places), 1))
        known = np.full(wanted.shape, np.nan)
        return _predictions(self.data, at, known, wanted, found, ensemble, target, warnings)


Destination: TypeAlias = Gaps | Elsewhere


def on_scale(destination: Destination, transforms: Sequence[Transform]) -> Destination:
    """The same places, with the data transformed."""
    other = copy.copy(destination)
    other.data = transformed(destination.data, transforms)  # type: ignore[assignment]
    return other


def find_destination(
    data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
) -> Destination:
    """The places that a call to `predict` or `fill` asks for."""
    if at is not None:
        return Elsewhere(data, at, region, trend, trend_at)
    if not data.gridded:
        raise ValueError("Say where to predict, with `at`: coordinates, Points or a Field.")
    return Gaps(as_gridded(data), region_mask(region, data))


def _trend_of_each(trend: ResolvedTrend) -> list[ResolvedTrend]:
    if isinstance(joint := trend.trend, JointTrend):
        return list(map(ResolvedTrend._make, zip(joint.each, joint.names, strict=True)))
    return [trend]


def _places_of_each(
    data: Data, at: object, region: Region, trend: ResolvedTrend, trend_at: TrendLike
) -> list[Places]:
    """`trend_at` goes to each variable that has covariates, or to all if none has."""
    return [
        make_places(own, at, region, each, trend_at if each.names or not trend.names else None)
        for own, each in zip(data.variables, _trend_of_each(trend), strict=True)
    ]


def _predictions(
    data: Data,
    at: Field | Points | None,
    known: np.ndarray,
    wanted: np.ndarray,
    found: Kriged,
    ensemble: Ensemble | None,
    target: str,
    warnings: tuple[str, ...],
) -> list[Prediction]:
    """The kriged values where they are wanted, and elsewhere the known ones, with no error."""
    mean, sd = known.copy(), np.abs(0 * known)
    draws = np.repeat(known[None], len(found.errors), axis=0)
    mean[wanted], sd[wanted] = found.mean, np.sqrt(found.variance)
    for draw, errors in zip(draws, found.errors, strict=True):
        draw[wanted] = found.mean + errors
    shape = (len(known), *(data if at is None else at).shape)
    maps = mean.reshape(shape), sd.reshape(shape), draws.reshape(len(draws), *shape).swapaxes(0, 1)
    effort = found.sd_error, found.iterations, found.residual
    ends = np.cumsum([0, *wanted.sum(axis=1)]).tolist()
    joints = [
        Joint(ensemble, slice(*ends[index : index + 2]), places) if ensemble else None
        for index, places in enumerate(wanted.reshape(shape))
    ]
    return [
        Prediction(mean, sd, draws, own, *effort, target, warnings, at=at, joint=joint)
        for mean, sd, draws, own, joint in zip(*maps, data.variables, joints, strict=True)
    ]
