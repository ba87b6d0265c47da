"""Known errors as a coordinate of an xarray object, and the way to recognise them there.

Arithmetic on a DataArray leaves its coordinates as they were. So the errors record the size of the
values that they belong to, and a warning is given if that has changed.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_NAME = "errors"
# This attribute marks a coordinate as errors, and records the size of their values.
_SIZE_ATTRIBUTE = "dwjax_sum_of_absolute_values"


def with_saved_errors(
    array: "xr.DataArray", errors: np.ndarray | None, name: str = _NAME
) -> "xr.DataArray":
    """The array with any errors as a coordinate of this name."""
    if errors is None:
        return array
    attrs = {
        "long_name": "sd of the known error",
        _SIZE_ATTRIBUTE: float(np.nansum(np.abs(array.values))),
    }
    attrs |= {key: value for key, value in array.attrs.items() if key in ("units", "grid_mapping")}
    while name in array.coords or name == array.name:
        name += "_"
    return array.assign_coords({name: (array.dims, np.array(errors), attrs)})


def name_for(variable: Hashable) -> str:
    """What the errors of one of several variables are called."""
    return f"{variable}_{_NAME}"


def saved_errors(variable: Hashable, attrs: Mapping[Any, Mapping]) -> str | None:
    """Which of the coordinates or columns with these attributes holds this variable's errors."""
    marked = {
        str(key).rstrip("_"): str(key)
        for key, attributes in attrs.items()
        if _SIZE_ATTRIBUTE in attributes
    }
    return marked.get(name_for(variable)) or marked.get(_NAME)


def errors_coordinate(array: "xr.DataArray") -> str | None:
    """The name of the coordinate that holds this array's errors, if one does."""
    attrs = {key: coordinate.attrs for key, coordinate in array.coords.items()}
    return saved_errors(array.name, attrs)


def changed_values(values: np.ndarray, attrs: Mapping) -> list[str]:
    """A warning if these are not the values that the errors with these attributes came with."""
    size = np.nansum(np.abs(values), dtype=float)
    if np.isclose(size, attrs[_SIZE_ATTRIBUTE], rtol=1e-6, atol=0):
        return []
    return [
        "These values came with known errors, which were kept, but the values have been cropped or "
        "changed since. If they were rescaled or transformed, the errors no longer fit them. Pass "
        "the right ones as `errors`."
    ]


def errors_as_variables(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset with any errors as its last variables, for a format of bands or columns."""
    errors = [
        key for key, coordinate in dataset.coords.items() if _SIZE_ATTRIBUTE in coordinate.attrs
    ]
    return dataset.reset_coords(errors)[[*dataset.data_vars, *errors]] if errors else dataset


def errors_as_coordinates(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset with any errors as coordinates, for NetCDF that was opened without decoding."""
    return dataset.set_coords(
        [key for key, variable in dataset.data_vars.items() if _SIZE_ATTRIBUTE in variable.attrs]
    )
