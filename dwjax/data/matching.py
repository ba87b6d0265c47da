"""Values that come with the data, matched to their places: regions, truths and covariates."""

from typing import TYPE_CHECKING, cast

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.cell_coordinates import cell_indices, grid_frame
from dwjax.data.geo.alignment import aligned
from dwjax.data.geo.axes import map_axes
from dwjax.data.geo.conversion import in_frame, is_longitude, near_longitudes, pair_axes
from dwjax.data.geo.frame import Frame
from dwjax.data.geo.labels import Labels, from_xarray, is_xarray, understood
from dwjax.data.grid import Grid
from dwjax.data.observations import Observations
from dwjax.data.table_sources import holds_stations, table_of
from dwjax.data.tables import is_data_frame, read_variable

if TYPE_CHECKING:
    import xarray as xr

# Points this close, as a share of the extent, are at one place. That allows for coordinates stored
# as float32, at the price of not telling closer points apart.
_SAME_PLACE = 1e-4


def values_at(given: object, data: Observations, name: str, absent: float = np.nan) -> np.ndarray:
    """The given values as floats, in the shape of one variable of the data.

    Values with coordinates are matched by those, and others by position. A point takes the value
    of the cell of a map that it lies in.

    Args:
        given: An array, a `Field`, `Points`, an xarray object, or for points a table.
        data: The places.
        name: What messages call `given`.
        absent: The value at places that `given` does not cover.
    """
    if isinstance(given, Observations) and not given.gridded:
        given.require_exact(name)
        given = _from_points(given.values, given.coordinates, given.frame, data, name, absent)
    elif holds_stations(given) or (is_data_frame(given) and not data.gridded):
        located = read_variable(table_of(given))
        if located.censored is not None:
            raise ValueError(f"{name} has limits such as '<0.5', and takes exact values.")
        warn(located.doubts)
        given = _from_points(located.values, located.rows, located.frame, data, name, absent)
    elif isinstance(given, Observations) or is_xarray(given):
        given = _from_a_grid(given, data, name, absent)
    array = as_floats(given, name)
    if array.shape != data.shape:
        places = "grid has" if data.gridded else "points have"
        raise ValueError(
            f"{name} has shape {array.shape} and the {places} shape {data.shape}: give one value "
            f"for each {data.place_word}."
        )
    return array


def as_floats(values: object, name: str) -> np.ndarray:
    """An array of floats, with NaN where it was masked."""
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, a Field or a DataArray ({error}). Open a file "
            "with dwjax.read."
        ) from error


def is_map(array: "xr.DataArray") -> bool:
    """Whether an array has coordinates along both an x axis and a y axis."""
    return len(map_axes({str(d): array[d].attrs for d in array.dims if d in array.coords})) == 2


def _from_a_grid(
    given: "Observations | xr.DataArray | xr.Dataset", data: Observations, name: str, absent: float
) -> np.ndarray:
    """Gridded values at the data's places: by coordinates if both have them, or by position."""
    if not isinstance(given, Observations):
        array, crs = understood(given)
    elif (given_labels := given.labels) is not None:
        array, crs = given.labelled(given.values), given_labels.crs
        array = array.drop_vars(set(given_labels.dims) - set(given_labels.coords))
    else:
        return given.values
    if data.gridded and (labels := data.labels) is not None:
        counted = set(labels.dims) - set(labels.coords)
        return aligned(array, data.labelled(data.values), name, (crs, labels.crs), counted, absent)
    if not data.gridded and is_map(array):
        values, _, _, labels = from_xarray(array, 1.0, None)
        return _in_their_cells(values, labels, data, name, absent)
    return array.values if array.shape == data.shape else array.squeeze().values


def _in_their_cells(
    values: np.ndarray, labels: Labels, points: Observations, name: str, absent: float
) -> np.ndarray:
    """The value of the cell that each point lies in. One map serves for points at all times."""
    grid = Grid(values.shape)
    of_cells, of_points = grid_frame(grid, labels), points.frame
    columns = sorted(pair_axes(of_points.axes, of_cells.axes).values())
    if len(columns) < len(of_cells.axes):
        columns = list(range(len(of_points.axes)))[: len(of_cells.axes)]
    source = Frame(tuple(of_points.axes[i] for i in columns), of_points.crs)
    rows, doubts = in_frame(points.coordinates[:, columns], source, of_cells, name, "points")
    warn(doubts)
    cells = np.rint(cell_indices(rows, grid, labels)).astype(int)
    inside = np.all((cells >= 0) & (cells < grid.shape), axis=1)
    if not inside.any():
        raise ValueError(f"{name} covers none of the points. Check the CRS and units of both.")
    return np.where(inside, values[tuple(np.where(inside, cells.T, 0))], absent)


def _from_points(
    values: np.ndarray, rows: np.ndarray, frame: Frame, data: Observations, name: str, absent: float
) -> np.ndarray:
    """The value of the point that is at each of the data's places."""
    from scipy.spatial import KDTree

    rows, doubts = in_frame(rows, frame, data.frame, name, "points")
    warn(doubts)
    places = np.array(data.coordinates)
    for column in np.flatnonzero(list(map(is_longitude, data.frame.axes))):
        rows[:, column], places[:, column] = (
            near_longitudes(x[:, column], places[:1, column]) for x in (rows, places)
        )
    extents = np.ptp(places, axis=0)
    extents = np.where(extents > 0, extents, np.maximum(np.abs(places[0]) / 100, 1e-300))
    rows, places = rows / extents, places / extents
    if rows.shape == places.shape and np.abs(rows - places).max() <= _SAME_PLACE:
        return values.reshape(data.shape)
    distances, nearest = cast(tuple, KDTree(rows).query(places, 2, p=np.inf))
    matched = distances[:, 0] <= _SAME_PLACE
    if not matched.any():
        raise ValueError(
            f"{name} is at other places than the data. To match them by position, pass its "
            "`.values`."
        )
    if np.any(matched & (distances[:, 0] == distances[:, 1])):
        raise ValueError(
            f"{name} has several values at one place, and not in the order of the data, so they "
            "cannot be matched. Give them in the same order."
        )
    return np.where(matched, values[nearest[:, 0]], absent).reshape(data.shape)
