"""Values at scattered places, in a Euclidean space or on the sphere."""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_count, warn
from dwjax._runtime.tracing import array_module
from dwjax.data.covariates import resolve_trend
from dwjax.data.encoding import fill_value_warnings
from dwjax.data.errors import checked_errors
from dwjax.data.geo.crs import GRID_MAPPING, as_wkt, grid_mapping, is_in_degrees
from dwjax.data.geo.dates import as_dates
from dwjax.data.geo.frame import Axis, Frame, cf_attributes, find_time_column, on_a_map
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid
from dwjax.data.limits import CENSORED_FLAGS
from dwjax.data.observations import Observations
from dwjax.data.saved_errors import with_saved_errors
from dwjax.data.sites import EARTH_RADIUS, Sites
from dwjax.data.table_sources import table_of
from dwjax.data.tables import is_data_frame, read_places
from dwjax.data.trend import ResolvedTrend, Trend

if TYPE_CHECKING:
    import xarray as xr

# Three axes of space and one of time. An array with more columns is probably transposed.
_MOST_COLUMNS = 4


class Points(Observations):
    """Values at scattered places: stations, floats, or a satellite's track.

    The coordinates and the values may be traced, for `krige`.

    Args:
        coordinates: An array of shape `(n, d)`, or `(n,)` for one axis. On a map x comes before y,
            and any time comes last. In a DataFrame or a mapping the names say which column is
            which, so any order will do, and a column may hold dates.
        values: One for each point. NaN, or a NumPy mask, marks one as missing.
        geographic: Whether x and y are longitude and latitude in degrees. A kernel then sees them
            as one axis, the chord in km.
        crs: The coordinate reference system of x and y, such as "EPSG:32633". One in degrees makes
            the points geographic.
        errors: The known sd of each value's error, which adds to any `Nugget`: one number, or one
            for each point. `Points` or a DataArray are matched by their coordinates.
        censored: -1 where the true value is known only to lie below the one given, 1 where it
            lies above, and 0 where it is exact. `read_points` finds these in cells such as "<0.5".
        labels: The name and the units of the values, as the `labels` of other points give them.
        frame: The meaning of the columns, as the `frame` of other points gives it. It replaces
            `geographic` and `crs`.
    """

    coordinates: np.ndarray
    values: np.ndarray
    frame: Frame = eqx.field(static=True)
    labels: Labels | None = eqx.field(static=True)
    errors: np.ndarray | None = None
    censored: np.ndarray | None = None
    gridded: ClassVar[bool] = False
    place_word: ClassVar[str] = "point"

    def __init__(
        self,
        coordinates: ArrayLike | Mapping[str, ArrayLike],
        values: ArrayLike,
        *,
        geographic: bool = False,
        crs: object = None,
        errors: "ArrayLike | Observations | None" = None,
        censored: ArrayLike | None = None,
        labels: Labels | None = None,
        frame: Frame | None = None,
    ) -> None:
        if frame is None:
            coordinates, frame = _with_frame(coordinates, bool(geographic), as_wkt(crs))
        self.coordinates, self.frame = checked_coordinates(coordinates, frame.geographic), frame
        self.values = _real_copy(values, "Values")
        if self.values.shape != (len(self.coordinates),):
            raise ValueError(
                f"There are {len(self.coordinates):,} points, and the values have shape "
                f"{self.values.shape}. Give a row of coordinates and one value for each point."
            )
        is_known = is_concrete(self.values)
        if is_known and np.isinf(self.values).any():
            raise ValueError(
                f"The value at index {np.isinf(self.values).argmax()} is infinite. Set it to NaN "
                "to treat it as missing."
            )
        warn(fill_value_warnings(self.values) if is_known and labels is None else ())
        self.labels = None
        if labels is not None or any(axis.name or axis.unit for axis in frame.axes):
            dims = tuple(axis.name or f"lag_{i}" for i, axis in enumerate(frame.lag_axes))
            units = tuple(axis.unit for axis in frame.lag_axes)
            self.labels = replace(labels or value_labels(None, None), dims=dims, axis_units=units)
        self.censored = None if censored is None else _checked_sides(censored, self.values)
        self.errors = checked_errors(errors, self)

    @property
    def geographic(self) -> bool:
        """Whether the points lie on the sphere."""
        return self.frame.geographic

    @property
    def mask(self) -> np.ndarray:
        """True where a point has a value."""
        return ~array_module(self.values).isnan(self.values)

    @property
    def index_grid(self) -> Grid:
        return Grid(len(self.values), mask=self.mask)

    @property
    def num_axes(self) -> int:
        return len(self.frame.lag_axes)

    def sites(self, others: np.ndarray | None = None) -> Sites:
        xp = array_module(self.coordinates, others)
        rows = self.coordinates if others is None else xp.concatenate([self.coordinates, others])
        rows = xp.column_stack([rows[:, column] for column in self.frame.lag_order])
        if self.geographic:
            (longitude, latitude), further = xp.radians(rows[:, :2].T), rows[:, 2:]
            cos_latitude = xp.cos(latitude)
            unit_vectors = [
                cos_latitude * xp.cos(longitude),
                cos_latitude * xp.sin(longitude),
                xp.sin(latitude),
            ]
            rows = xp.column_stack([EARTH_RADIUS * xp.column_stack(unit_vectors), further])
        # An origin among the points keeps the lags accurate where the coordinates are large.
        return Sites(rows - rows[: len(self.coordinates)].min(0)[None], self.geographic)

    def with_values(self, values: ArrayLike) -> "Points":
        """Other values at the same places, with the same errors. None of them is censored."""
        rows = self.coordinates
        return Points(rows, values, errors=self.errors, labels=self.labels, frame=self.frame)

    def with_errors(self, errors: object) -> "Points":
        return self._holding(checked_errors(errors, self))

    def with_time_first(self, wanted: bool) -> "Points":
        frame = self.frame
        # On the sphere these kernels are refused, and under `jit` the columns cannot be examined.
        if wanted == frame.time_first or self.geographic or not is_concrete(self):
            return self
        if frame.column("time") is None:
            column, evidence = find_time_column(self.coordinates, frame)
            frame = frame.with_role(column, "time")
            doubt = (
                f"Gneiting and Advected need to know which coordinate is time, and the names do "
                f"not say, so column {column} was taken for it. To be sure, name the columns, as "
                'in Points({"x": x, "y": y, "time": t}, values).'
            )
            warn([] if evidence else [doubt])
        # Passing labels, even empty ones, keeps a warning about the values from being repeated.
        labels = self.labels or value_labels(None, None)
        frame = replace(frame, time_first=wanted)
        known: dict[str, Any] = {"errors": self.errors, "censored": self.censored}
        return Points(self.coordinates, self.values, **known, labels=labels, frame=frame)

    def resolve_trend(self, trend: object) -> ResolvedTrend:
        return resolve_trend(self, trend)

    def trend_on_index_grid(self, trend: Trend) -> Trend:
        return polynomial_as_covariates(self.sites(), trend)

    def to_xarray(self) -> "xr.DataArray":
        """The values along the axis "point", with a coordinate for each column, and any CRS.

        Any errors are its coordinate "errors", and any limits are marked in "censored".
        `read_points` recovers both.
        """
        array = with_saved_errors(self.labelled(self.values), self.errors)
        if self.censored is None:
            return array
        return array.assign_coords(censored=("point", self.censored, CENSORED_FLAGS))

    def require_exact(self, what: str) -> None:
        """Raise if any value is a limit, which this step would take for a measurement."""
        if self.censored is not None:
            raise ValueError(
                f"{what} takes exact values, and {np.count_nonzero(self.censored):,} of these are "
                "limits, as '<0.5' is. `infer`, `predict`, `fill` and `cross_validate` take such "
                "data. To use the limits as values, pass `points.with_values(points.values)`."
            )

    def labelled(self, values: np.ndarray, leading: tuple[str, ...] = ()) -> "xr.DataArray":
        import xarray as xr

        frame, labels, coords = self.frame, self.labels, {}
        for name, axis, column in zip(frame.names, frame.axes, self.coordinates.T, strict=True):
            column = as_dates(column, axis.calendar) if axis.calendar else column
            coords[name] = xr.Variable("point", column, cf_attributes(axis, frame.crs))
        attrs = {"units": labels.units} if labels and labels.units else {}
        if frame.crs is not None:
            unit = frame.axes[frame.map_columns[0]].unit
            coords[GRID_MAPPING] = xr.Variable((), 0, grid_mapping(frame.crs, None, unit))
            attrs["grid_mapping"] = GRID_MAPPING
        variable_name = labels.name if labels else None
        return xr.DataArray(np.array(values), coords, (*leading, "point"), variable_name, attrs)

    def describe(self) -> str:
        return super().describe().replace(" ", " points ", 1)

    def __repr__(self) -> str:
        where = f"in {len(self.frame.axes)}-D"
        if self.geographic:
            further = (axis.role or axis.name or "time" for axis in self.frame.axes[2:])
            where = " and in ".join(["on the sphere", *further])
        missing = len(self.values) - np.count_nonzero(self.mask)
        where += f", {missing:,} missing" * bool(missing)
        if self.censored is not None:
            where += f", {np.count_nonzero(self.censored):,} censored"
        return f"Points({len(self.values):,} {where}{self._about_errors()})"


def polynomial_as_covariates(sites: Sites, trend: Trend) -> Trend:
    """A polynomial's terms at these sites, but for the constant. Any other trend is left as it is.

    On the sphere the polynomial is in the three Cartesian coordinates.
    """
    is_degree = isinstance(trend, numbers.Number | str)
    if not is_degree or not (degree := require_count("A trend's degree", trend, 0)):
        return trend
    positions = np.asarray(sites.positions)
    axes = ((positions - positions.mean(0)) / np.maximum(np.ptp(positions, axis=0), 1e-300)).T
    products = (itertools.combinations_with_replacement(axes, n + 1) for n in range(degree))
    return np.column_stack([np.prod(factors, axis=0) for factors in itertools.chain(*products)])


def value_labels(name: str | None, units: str | None) -> Labels:
    """Labels that give just the name and the units of the values. `Points` adds its axes."""
    return Labels(name, units, (), {}, ())


def checked_coordinates(coordinates: object, geographic: bool) -> np.ndarray:
    """A read-only copy of the coordinates, with shape `(n, d)`."""
    rows = _real_copy(coordinates, "Coordinates")
    rows = rows[:, None] if rows.ndim == 1 else rows
    fewest = 2 if geographic else 1
    if rows.ndim != 2 or not len(rows) or not fewest <= rows.shape[1] <= _MOST_COLUMNS:
        raise ValueError(
            f"Coordinates have a row for each point, with {fewest} to {_MOST_COLUMNS} columns, and "
            f"these have shape {rows.shape}. They may need transposing."
        )
    if not is_concrete(rows):
        return rows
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


def _with_frame(coordinates: object, geographic: bool, crs: str | None) -> tuple[np.ndarray, Frame]:
    """The coordinates as an array, and what the user has said of its columns."""
    if not (is_data_frame(coordinates) or isinstance(coordinates, Mapping)):
        geographic = geographic or is_in_degrees(crs)
        rows = checked_coordinates(coordinates, geographic)
        return rows, on_a_map(Frame((Axis(),) * rows.shape[1]), crs, geographic)
    table = table_of(coordinates, with_index=False).with_crs(crs)
    located = read_places(table, list(table.columns), None, geographic or is_in_degrees(table.crs))
    warn(located.doubts)
    return located.rows, located.frame


def _checked_sides(given: ArrayLike, values: np.ndarray) -> np.ndarray | None:
    """`censored`, or `None` if no value that is present is a limit."""
    sides = np.asarray(given)
    if sides.shape != values.shape or sides.dtype == bool or not np.isin(sides, (-1, 0, 1)).all():
        raise ValueError(
            "`censored` has a number for each point: -1 if its value is below the one given, 1 if "
            "it is above, and 0 if it is exact."
        )
    sides = np.where(np.isnan(values), 0, sides).astype(np.int8)
    return sides if sides.any() else None


def _real_copy(data: object, what: str) -> np.ndarray:
    """A read-only copy as floats, with NaN where it was masked. `what` names it in a message."""
    if not is_concrete(data):
        return array_module(data).asarray(data, float)
    array: np.ma.MaskedArray = np.ma.asarray(data)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{what} are real numbers, and these have type {array.dtype}. Convert them first. "
            "Dates can be a column of a DataFrame of coordinates."
        )
    copy = np.array(np.ma.filled(array.astype(float), np.nan))
    copy.flags.writeable = False
    return copy
