"""A DataFrame, a GeoDataFrame or xarray's stations, as a `Table`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax.data.encoding import decoded, decoded_coordinate
from dwjax.data.geo.axes import Attributes, role_of
from dwjax.data.geo.crs import as_wkt, crs_attributes, find_crs, is_in_degrees, with_grid_mapping
from dwjax.data.geo.dates import are_compact_dates, as_times, is_time
from dwjax.data.geo.labels import is_xarray
from dwjax.data.limits import advice_for, is_non_detect, side_of, without_sign
from dwjax.data.tables import (
    Table,
    coordinate_headings,
    find_heading,
    is_data_frame,
    name_and_units,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_RAGGED = ("sample_dimension", "instance_dimension")  # CF's two ways to tie records to stations


def table_of(
    source: Any,
    variable: str | int | None = None,
    date_order: str | None = None,
    *,
    with_index: bool = True,
    errors: str | int | None = None,
) -> Table:
    """The columns of a DataFrame or a mapping, or those of one variable of a station Dataset.

    Unless `with_index` is False, an index that is named as a coordinate counts as a column.
    `errors` names a Dataset's variable of known errors, which must be decoded as the values are.
    """
    import pandas as pd

    if is_xarray(source):
        return _station_table(source, variable, errors)
    frame = source if is_data_frame(source) else pd.DataFrame(dict(source))
    if frame.empty:
        raise ValueError("The table has no rows or no columns.")
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    placing = [name for name in levels if with_index and role_of(*name_and_units(str(name)))]
    return _frame_table(frame.reset_index(placing) if placing else frame, str(variable), date_order)


def holds_stations(source: Any) -> bool:
    """Whether this is an xarray object of single values or time series at a list of places.

    A vertical section is not one, although it too has an x and a y for each of its columns.
    """
    if not is_xarray(source) or not (axis := station_axis(source)):
        return False
    others = () if isinstance(source, Mapping) else set(source.dims) - {axis}
    return not any(role_of(str(dim), source[dim].attrs) in ("height", "depth") for dim in others)


def station_axis(source: "xr.DataArray | xr.Dataset") -> str | None:
    """The axis that merely lists places, each with its x and y, if there is one.

    An axis with its own times or distances is a track or a transect, and may be that of a grid.
    """
    axis = _shared_axis(_as_dataset(source))
    is_a_track = axis in source.coords and source[axis].dtype.kind in "fMm"
    return None if is_a_track else axis


def places_of_stations(source: Any) -> Table:
    """The table of some stations whose values, if they have any, do not matter."""
    dataset = _as_dataset(source)
    headings = coordinate_headings(_described(dataset))
    dims = tuple(dict.fromkeys(dim for heading in headings for dim in dataset[heading].dims))
    mappings = (crs_attributes(array) for array in dataset.data_vars.values())
    zeros = np.zeros([dataset.sizes[dim] for dim in dims])
    return _station_table(dataset.assign(_=(dims, zeros, next(filter(None, mappings), {}))), "_")


def _frame_table(frame: "pd.DataFrame", variable: str, date_order: str | None) -> Table:
    """A DataFrame's columns as a table, with any geometry as columns of x and y."""
    import pandas as pd

    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"Several columns are named {twice!r}. Rename all but one.")
    columns, crs = _geometry_columns(frame, variable)
    has_geometry = bool(columns)
    for heading, series in frame.items():
        role = role_of(*name_and_units(str(heading)))
        # The geometry outranks attributes that repeat it, which a reprojection leaves stale.
        if series.dtype.name == "geometry" or (
            has_geometry and role in ("x", "y") and heading != variable
        ):
            continue
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            series = series.dt.tz_convert(None)
        is_numeric = pd.api.types.is_numeric_dtype(series.dtype)
        columns[str(heading)] = (
            series.to_numpy(float, na_value=np.nan) if is_numeric else series.to_numpy()
        )
    numeric = [h for h, cells in columns.items() if cells.dtype.kind == "f" or _has_limits(cells)]
    rivals = [h for h, cells in columns.items() if h not in numeric and _may_be_measured(cells)]
    return Table(columns, partial(_parse, columns, date_order), numeric, crs=crs, rivals=rivals)


def _has_limits(cells: np.ndarray) -> bool:
    """Whether a column of text has a limit, or a non-detect among numbers. "ND" is a state too."""
    if cells.dtype.kind not in "OU":
        return False
    return any(map(side_of, cells)) or (
        any(map(is_non_detect, cells)) and len(_numerals(cells)) > 0
    )


def _may_be_measured(cells: np.ndarray) -> bool:
    """Whether a column of text is mostly numbers, and not the distinct whole ones of a key."""
    if cells.dtype.kind not in "OU":
        return False
    numbers = _numerals(cells)
    is_a_key = len(np.unique(numbers)) == len(cells) and not np.any(numbers % 1)
    return 2 * len(numbers) > len(cells) and not is_a_key


def _numerals(cells: np.ndarray) -> np.ndarray:
    """The numbers in those of the cells that hold one, with either decimal mark."""
    import pandas as pd

    text = pd.Series(cells).astype(str).str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").dropna().to_numpy(float)


def _geometry_columns(frame: Any, variable: str) -> tuple[dict[str, np.ndarray], str | None]:
    """The x and y of a GeoDataFrame's points, with any z, and their CRS."""
    if getattr(type(frame), "active_geometry_name", None) is None or not frame.active_geometry_name:
        return {}, None
    geometry = frame.geometry
    kinds = geometry.geom_type.where(~geometry.is_empty).fillna("empty").to_numpy()
    # Shapefiles and databases often wrap each point in a MultiPoint.
    wrong = ~np.isin(kinds, ("Point", "MultiPoint")) | (geometry.count_coordinates().values != 1)
    if wrong.any():
        raise ValueError(
            f"The geometry at index {wrong.argmax()} is {kinds[wrong.argmax()]}, and not one "
            "point. Leave it out, or give each row a point, as GeoPandas's `centroid` does."
        )
    # A GeoPackage must name a CRS, and has one called "Undefined" for points that lack any.
    is_known = geometry.crs is not None and not geometry.crs.name.startswith("Undefined")
    crs, has_z = as_wkt(geometry.crs if is_known else None), bool(geometry.has_z.all())
    names = ["longitude", "latitude"] if is_in_degrees(crs) else ["x", "y"]
    if variable in names and variable in frame.columns:  # A response is often called y.
        names = ["lon", "lat"] if is_in_degrees(crs) else ["easting", "northing"]
    names += ["z"] if has_z and "z" not in frame.columns else []
    positions = geometry.get_coordinates(include_z=has_z).to_numpy().T
    return dict(zip(names, positions, strict=False)), crs


def _parse(
    columns: Mapping[str, np.ndarray],
    date_order: str | None,
    coordinates: Sequence[str],
    variable: str | None,
) -> list[np.ndarray]:
    """The cells of these coordinates as numbers or dates, and then the variable's as numbers."""
    import pandas as pd

    parsed = []
    for heading in coordinates:
        cells = columns[heading]
        if (absent := pd.isna(cells)).any():
            raise ValueError(
                f"The row at index {absent.argmax()} has no {heading!r}. Fill it in or drop it."
            )
        if cells.dtype.kind == "f" and role_of(heading, {}) == "time":
            digits = np.char.mod("%.15g", cells)
            cells = digits if are_compact_dates(digits, heading) else cells
        if isinstance(cells[0], str):
            numbers = pd.to_numeric(cells, errors="coerce")
            are_dates = np.isnan(numbers).all() or are_compact_dates(cells, heading)
            if are_dates:
                cells = as_times(cells.astype(object), date_order, heading, lambda row: row + 1)
        parsed.append(cells if is_time(cells) else _numbers(cells, heading))
    if variable is None:
        return parsed
    if (cells := columns[variable]).dtype.kind in "OU":
        cells = np.array([without_sign(x) if isinstance(x, str) else x for x in cells], object)
    return [*parsed, _numbers(cells, variable)]


def _numbers(cells: np.ndarray, heading: str) -> np.ndarray:
    """A column's cells as floats. A cell that is neither a number nor missing is an error."""
    import pandas as pd

    if cells.dtype.kind in "fiub":
        return cells.astype(float)
    numbers = np.asarray(pd.to_numeric(cells.astype(object), errors="coerce"), float)
    if (wrong := np.isnan(numbers) & ~pd.isna(cells)).any():
        cell = cells[wrong.argmax()]
        raise ValueError(
            f"{heading!r} holds {str(cell)[:40]!r} at index {wrong.argmax()}, which is not a "
            f"number. {advice_for(cell, 'Correct it, or set it to NaN if it is missing.')}"
        )
    return numbers


def _as_dataset(source: "xr.DataArray | xr.Dataset") -> "xr.Dataset":
    if isinstance(source, Mapping):
        return source  # type: ignore[return-value]
    is_named = source.name is not None and source.name not in source.coords
    return source.to_dataset(name=source.name if is_named else "values")


def _described(dataset: "xr.Dataset") -> dict[str, tuple[str, Attributes]]:
    """The variables that could be coordinates: not cell bounds, and not a map of winds."""
    return {
        str(name): (str(name), variable.attrs)
        for name, variable in dataset.variables.items()
        if variable.ndim == 1
        or (variable.ndim > 1 and role_of(str(name), variable.attrs) == "time")
    }


def _shared_axis(dataset: "xr.Dataset") -> str | None:
    """The axis along which both x and y are listed, if there is one."""
    described = _described(dataset)
    try:
        spatial = [h for h in coordinate_headings(described) if role_of(*described[h]) != "time"]
    except ValueError:
        return None
    dims = {dataset[heading].dims for heading in spatial}
    return str(dims.pop()[0]) if len(spatial) == 2 and len(dims) == 1 else None


def _station_table(
    source: "xr.DataArray | xr.Dataset", variable: str | int | None, errors: str | int | None = None
) -> Table:
    """A row for each value of one variable, in any of CF's layouts for stations and tracks."""
    import pandas as pd

    dataset = _as_dataset(source)
    if _shared_axis(dataset) is None and len(dataset.sizes) > 1:
        raise ValueError(
            "No longitude and latitude, or x and y, are listed along one axis, so these are not "
            "stations. For a grid, use dwjax.read or Field, and then `.to_points()`."
        )
    dataset = _one_record_per_row(dataset)
    if errors is not None:
        errors = find_heading(list(map(str, dataset.variables)), errors, "with `errors`")
        sds, error_doubts = decoded(dataset[errors].reset_coords(drop=True))
        warn(error_doubts)
        dataset = dataset.assign_coords({errors: sds.variable})
    name = _station_variable(dataset, variable)
    array = with_grid_mapping(dataset, name)
    values, doubts = decoded(array)
    columns, attrs = {}, {}
    for key, column in dataset.variables.items():
        if column.ndim and set(column.dims) <= set(array.dims):
            column = values.variable if key == name else decoded_coordinate(column)
            columns[str(key)] = column.set_dims(dict(array.sizes)).values.ravel()
            # A time that runs along the values is a coordinate, whatever it is called.
            is_dated = is_time(column.values) and key in dataset.coords
            attrs[str(key)] = column.attrs | ({"standard_name": "time"} if is_dated else {})
    headings = coordinate_headings({key: (key, attrs[key]) for key in attrs if key != name})
    # CF pads series of unequal length with records that have neither a value nor a time.
    unplaced = np.any([pd.isna(columns[key]) for key in headings], axis=0)
    kept = ~(unplaced & pd.isna(columns[name]))
    columns = {key: cells[kept] for key, cells in columns.items()}
    crs, crs_doubts = find_crs(array, {key: attrs[key] for key in headings})
    warn(doubts + crs_doubts)
    return Table(columns, partial(_parse, columns, None), [name], attrs, crs)


def _station_variable(dataset: "xr.Dataset", variable: str | int | None) -> str:
    """The variable that was asked for, or the only one that does not describe the stations."""
    numeric = {
        str(name): array
        for name, array in dataset.data_vars.items()
        if array.ndim and (array.dtype.kind in "fiub" or _has_limits(array.values.ravel()))
    }
    if variable is None:
        places = coordinate_headings(_described(dataset))
        listed = " ".join(str(array.attrs.get("coordinates", "")) for array in numeric.values())
        numeric = {
            name: array
            for name, array in numeric.items()
            if name not in (*places, *listed.split()) and "cf_role" not in array.attrs
        }
    return find_heading(list(numeric), variable, f"with {option('variable')}")


def _one_record_per_row(dataset: "xr.Dataset") -> "xr.Dataset":
    """Repeat what is known of each station at each of its records, if the file is ragged."""
    import xarray as xr

    for name, variable in list(dataset.variables.items()):
        counted, indexed = (variable.attrs.get(key) for key in _RAGGED)
        if name not in dataset.variables or not (counted or indexed):
            continue
        numbers = dataset[name].values.astype(int)
        if counted:
            owners = {variable.dims[0]: (counted, np.repeat(np.arange(len(numbers)), numbers))}
        else:
            owners = {indexed: (dataset[name].dims[0], numbers)}
        dataset = dataset.drop_vars([name]).isel({k: xr.Variable(*v) for k, v in owners.items()})
    return dataset
