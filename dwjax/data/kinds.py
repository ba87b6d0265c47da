"""Where data come in: whatever the user gave, as one of the kinds, and the right one for a call."""

import re
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import warn, withholding_warnings
from dwjax.data.encoding import fill_value_warnings
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.geo.crs import crs_attributes, with_grid_mapping
from dwjax.data.points import Points, value_labels
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.saved_errors import errors_coordinate
from dwjax.data.table_sources import holds_stations, table_of
from dwjax.data.tables import Located, is_data_frame, read_variable
from dwjax.data.variables import gridded_variables, only_variable

if TYPE_CHECKING:
    import xarray as xr

Data: TypeAlias = Field | Fields | Points | Replicates


def as_replicates(data: "Data | ArrayLike | xr.Dataset", axis: Axis | None) -> Data:
    """`as_data`, for a call that also takes replicates, along this axis."""
    if axis is None:
        return data if isinstance(data, Replicates) else as_data(data)
    return Replicates(as_data(data) if _is_a_table(data) else data, axis)


def as_data(data: "Data | ArrayLike | xr.Dataset") -> Field | Fields | Points:
    """`data` if it is one of the kinds. A table of places gives points, and an array a field."""
    if isinstance(data, Replicates):
        raise TypeError("This takes one field, and these are replicates. Choose one from `.each`.")
    if not isinstance(data := points_if_a_table(data), Field | Fields | Points):
        return Field(data)
    data.require_exact("This step")
    return data


def points_if_a_table(data: Any) -> Any:
    """A table of places as points, which may be censored. Anything else is left as it is."""
    if not _is_a_table(data):
        return data
    try:
        located = read_variable(table_of(data))
        points = as_points(located)
    except ValueError as error:
        raise ValueError(
            f"This table does not read as points by itself. {error} Pass it to dwjax.read_points, "
            "which takes those options. If its rows and columns are those of an image, pass it to "
            "dwjax.Field."
        ) from error
    warn(located.doubts + fill_value_warnings(points.values))
    return points


def as_points(located: Located) -> Points:
    """The points of a table."""
    labels = value_labels(located.name, located.units)
    known: dict[str, Any] = {"errors": located.errors, "censored": located.censored}
    return Points(located.rows, located.values, **known, labels=labels, frame=located.frame)


def as_template(source: "xr.DataArray | xr.Dataset") -> Field:
    """A field of zeros on just these cells, whatever they hold and however they are spaced."""
    import xarray as xr

    if isinstance(source, xr.Dataset):
        if not (names := gridded_variables(source)):
            source = source.assign(_cells=(source.dims, np.zeros(tuple(source.sizes.values()))))
            names = ["_cells"]
        alike = len({frozenset(source[name].dims) for name in names}) == 1
        source = with_grid_mapping(source, names[0]) if alike else only_variable(source)
    source = source.isel(band=0, missing_dims="ignore")  # rioxarray's bands share their cells
    zeros = xr.DataArray(np.zeros(source.shape), source.coords, source.dims)
    zeros = zeros.drop_vars(errors_coordinate(zeros) or [])
    zeros.attrs = crs_attributes(source)
    with withholding_warnings() as doubts:
        try:
            field = Field(zeros)
        except ValueError:
            field = None
    if field is None or field.grid.size != zeros.size:
        # The places come from the coordinates, so a spacing that is merely declared does no harm.
        return Field(zeros, 1.0)
    warn(doubts)
    return field


def as_gridded(data: "Data | ArrayLike | xr.Dataset") -> Field | Fields:
    """`as_data`, for a call that needs a grid."""
    if isinstance(data := as_data(data), Points):
        raise TypeError(
            "This needs a field on a grid, and these are scattered points. For points there are "
            "dwjax.Vecchia and dwjax.Gaussian."
        )
    return data


def as_single(data: "Data | ArrayLike | xr.Dataset", purpose: str = "This") -> Field | Points:
    """`as_data`, for a call that takes one variable."""
    if isinstance(data := as_data(data), Fields):
        raise TypeError(
            f"{purpose} takes one variable, and these are several. Choose one, as in "
            f"`fields[{data.names[0]!r}]`."
        )
    return data


def as_field(data: "Data | ArrayLike | xr.Dataset", purpose: str = "This") -> Field:
    """`as_data`, for a call that takes one variable on a grid."""
    return as_gridded(as_single(data, purpose)).variables[0]


def _is_a_table(data: object) -> bool:
    return holds_stations(data) or (is_data_frame(data) and not _is_a_matrix(data))


def _is_a_matrix(frame: Any) -> bool:
    """Whether a DataFrame is one series, or its columns are merely numbered, as 0 or V1 are."""
    stems = {re.sub(r"[-+.\d]+", "0", str(heading)) for heading in frame.columns}
    return len(stems) == 1
