"""Known errors as a coordinate of an xarray object, and the way to recognise them there.

Arithmetic on a DataArray leaves its coordinates as they were. So the errors record the size of the
values that they belong to, and a warning is given if that has changed.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

NAME = "errors"
_SIZE = "dwjax_sum_of_absolute_values"


def with_saved_errors(
    array: "xr.DataArray", errors: np.ndarray | None, name: str = NAME
) -> "xr.DataArray":
    """The array with any errors as a coordinate of this name."""
    if errors is None:
        return array
    attrs = {"long_name": "sd of the known error", _SIZE: float(np.nansum(np.abs(array.values)))}
    attrs |= {key: value for key, value in array.attrs.items() if key in ("units", "grid_mapping")}
    while name in array.coords or name == array.name:
        name += "_"
    return array.assign_coords({name: (array.dims, np.array(errors), attrs)})


def name_for(variable: Hashable) -> str:
    """What the errors of one of several variables are called."""
    return f"{variable}_{NAME}"


def saved_errors(variable: Hashable, attrs: Mapping[Any, Mapping]) -> str | None:
    """Which of the coordinates or columns with these attributes holds this variable's errors."""
    marked = {str(key).rstrip("_"): str(key) for key, own in attrs.items() if _SIZE in own}
    return marked.get(name_for(variable)) or marked.get(NAME)


def errors_coordinate(array: "xr.DataArray") -> str | None:
    """The name of the coordinate that holds this array's errors, if one does."""
    return saved_errors(array.name, {key: at.attrs for key, at in array.coords.items()})


def changed_values(values: np.ndarray, attrs: Mapping) -> list[str]:
    """A warning if these are not the values that the errors with these attributes came with."""
    if np.isclose(np.nansum(np.abs(values), dtype=float), attrs[_SIZE], rtol=1e-6, atol=0):
        return []
    return [
        "These values came with known errors, which were kept, but the values have been cropped or "
        "changed since. If they were rescaled or transformed, the errors no longer fit them. Pass "
        "the right ones as `errors`."
    ]


def errors_as_variables(dataset: "xr.Dataset") -> "xr.Dataset":
    """With any errors after the variables, for a format that has only bands or columns."""
    errors = [key for key, at in dataset.coords.items() if _SIZE in at.attrs]
    return dataset.reset_coords(errors)[[*dataset.data_vars, *errors]] if errors else dataset


def errors_as_coordinates(dataset: "xr.Dataset") -> "xr.Dataset":
    """The reverse, for a NetCDF file that was opened without decoding."""
    return dataset.set_coords([k for k, at in dataset.data_vars.items() if _SIZE in at.attrs])
