"""Values at scattered places, in a Euclidean space or on the sphere."""

import itertools
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from dwjax.domain.covariates import resolve_trend
from dwjax.domain.grid import Grid
from dwjax.domain.labels.base import Labels
from dwjax.domain.labels.fill_values import fill_value_warnings
from dwjax.domain.observations import Observations
from dwjax.domain.sites import EARTH_RADIUS, Sites
from dwjax.domain.trend import ResolvedTrend, Trend
from dwjax.runtime.checks import require_count, warn

if TYPE_CHECKING:
    import xarray as xr

_MOST_COLUMNS = 4


class _Line(NamedTuple):
    values: np.ndarray
    grid: Grid
    labels: Labels | None = None


class Points(Observations):
    """Values at scattered places: stations, floats, or a satellite's track.

    Args:
        coordinates: Of shape `(n, d)`, or `(n,)` for one axis. On a map x comes before y, and any
            time comes last.
        values: One for each point. NaN, or a NumPy mask, marks one as missing.
        geographic: Whether the first two columns are longitude and latitude in degrees. A kernel
            then sees them as one axis, the chord in km.
        labels: Those of the points that these values come from.
    """

    coordinates: np.ndarray
    values: np.ndarray
    geographic: bool = eqx.field(static=True)
    labels: Labels | None = eqx.field(static=True)
    gridded: ClassVar[bool] = False
    place_word: ClassVar[str] = "point"

    def __init__(
        self,
        coordinates: ArrayLike,
        values: ArrayLike,
        *,
        geographic: bool = False,
        labels: Labels | None = None,
    ) -> None:
        self.coordinates = checked_coordinates(coordinates, geographic)
        self.values = _real_copy(values, "Values")
        if self.values.shape != (len(self.coordinates),):
            raise ValueError(
                f"There are {len(self.coordinates):,} points, and the values have shape "
                f"{self.values.shape}. Give a row of coordinates and one value for each point."
            )
        if np.isinf(self.values).any():
            raise ValueError(
                f"The value at index {np.isinf(self.values).argmax()} is infinite. Set it to NaN "
                "to treat it as missing."
            )
        warn(fill_value_warnings(self.values) if labels is None else ())
        self.geographic = bool(geographic)
        if labels is None and geographic:
            units = ("km", *[None] * (self.coordinates.shape[1] - 2))
            labels = point_labels(None, None, units)
        self.labels = labels

    @property
    def mask(self) -> np.ndarray:
        """True where a point has a value."""
        return ~np.isnan(self.values)

    @property
    def index_grid(self) -> Grid:
        return Grid(len(self.values), mask=self.mask)

    @property
    def num_axes(self) -> int:
        return self.coordinates.shape[1] - self.geographic

    def resolve_trend(self, trend: object) -> ResolvedTrend:
        def plain(covariate: object) -> object:
            return covariate.values if isinstance(covariate, Points) else covariate

        if isinstance(trend, Mapping) or hasattr(trend, "columns"):  # a DataFrame too
            trend = {name: plain(trend[name]) for name in trend}  # type: ignore[index, attr-defined]
        return resolve_trend(_Line(self.values, Grid(len(self.values))), plain(trend))

    def trend_on_index_grid(self, trend: Trend) -> Trend:
        return line_trend(self.sites(), trend)

    def describe(self) -> str:
        return super().describe().replace(" ", " points ", 1)

    def sites(self, others: np.ndarray | None = None) -> Sites:
        """Every point, followed by any other coordinates. The origin is among the points."""
        rows = self.coordinates if others is None else np.concatenate([self.coordinates, others])
        if self.geographic:
            (longitude, latitude), further = np.radians(rows[:, :2].T), rows[:, 2:]
            ring = np.cos(latitude)
            unit = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
            rows = np.column_stack([EARTH_RADIUS * np.transpose(unit), further])
        return Sites(rows - rows[: len(self.coordinates)].min(0), self.geographic)

    def with_values(self, values: ArrayLike) -> "Points":
        """Other values at the same places."""
        return Points(self.coordinates, values, geographic=self.geographic, labels=self.labels)

    def to_xarray(self) -> "xr.DataArray":
        """The values along the axis "point", with a coordinate for each column."""
        return self.labelled(self.values)

    def labelled(self, values: np.ndarray, leading: tuple[str, ...] = ()) -> "xr.DataArray":
        """Any values at these points as a DataArray, after these leading axes."""
        import xarray as xr

        count, labels = self.coordinates.shape[1], self.labels
        names = [f"coordinate_{column}" for column in range(count)]
        names[: 2 * self.geographic] = ["longitude", "latitude"][: 2 * self.geographic]
        coords = {name: ("point", x) for name, x in zip(names, self.coordinates.T, strict=True)}
        attrs = {"units": labels.units} if labels and labels.units else {}
        name = labels.name if labels else None
        return xr.DataArray(np.array(values), coords, (*leading, "point"), name, attrs)

    def __repr__(self) -> str:
        further = self.coordinates.shape[1] - 2
        where = (
            "on the sphere" + " and in time" * further if self.geographic else f"in {further + 2}-D"
        )
        missing = len(self.values) - np.count_nonzero(self.mask)
        return f"Points({len(self.values):,} {where}{f', {missing:,} missing' * bool(missing)})"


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


def point_labels(name: str | None, units: str | None, axis_units: tuple[str | None, ...]) -> Labels:
    """Labels for points, whose axes are those of a kernel's lags."""
    dims = tuple(f"lag_{axis}" for axis in range(len(axis_units)))
    return Labels(name, units, dims, {}, axis_units)


def checked_coordinates(coordinates: ArrayLike, geographic: bool) -> np.ndarray:
    """A read-only copy of shape `(n, d)`."""
    rows = _real_copy(coordinates, "Coordinates")
    rows = rows[:, None] if rows.ndim == 1 else rows
    fewest, most = (2, 3) if geographic else (1, _MOST_COLUMNS)
    if rows.ndim != 2 or not len(rows) or not fewest <= rows.shape[1] <= most:
        raise ValueError(
            f"Coordinates have a row for each point, with {fewest} to {most} columns, and these "
            f"have shape {rows.shape}. They may need transposing."
        )
    if not np.isfinite(rows).all():
        raise ValueError(
            f"The point at index {np.isfinite(rows).all(1).argmin()} has no place. Leave it out."
        )
    if geographic and np.any(outside := (np.abs(rows[:, :2]) > (720, 90)).any(1)):
        raise ValueError(
            f"The point at index {outside.argmax()} is at {rows[outside.argmax(), :2].tolist()}. "
            "Geographic columns are longitude and then latitude, in degrees."
        )
    return rows


def _real_copy(data: ArrayLike, what: str) -> np.ndarray:
    array: np.ma.MaskedArray = np.ma.asarray(data)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{what} are real numbers, and these have type {array.dtype}. Convert them first: "
            "dates to days, say."
        )
    copy = np.array(np.ma.filled(array.astype(float), np.nan))
    copy.flags.writeable = False
    return copy
