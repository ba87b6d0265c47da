"""Choose one variable among several, and one time or level of it."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.encoding import decoded_axis
from dwjax.data.geo.coordinates import as_text, axis_values
from dwjax.data.geo.crs import with_grid_mapping

if TYPE_CHECKING:
    import xarray as xr

Name = TypeVar("Name", bound=Hashable)

_MOST_LISTED = 20  # names in one message, so that it fits on a screen


def choose_variable(
    names: Iterable[Name], variable: str | int | None, remedy: str | None = None
) -> Name:
    """The name that `variable` asks for, or the only one there is."""
    names = list(names)
    if not names:
        raise ValueError("There is no variable that holds an array of numbers.")
    if variable is None and len(names) == 1:
        return names[0]
    matches = [name for name in names if variable is not None and str(name) == str(variable)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"{len(matches)} variables are named {variable!r}. Rename all but one.")
    problem = "are several variables" if variable is None else f"is no variable {variable!r}"
    remedy = remedy or f"with {option('variable')}"
    raise ValueError(f"There {problem}. Choose one {remedy}: {_listed(map(repr, names))}.")


def gridded_variables(dataset: "xr.Dataset") -> list[Hashable]:
    """The names of a Dataset's numeric arrays, without those that only describe its grid."""
    describing = {
        name
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "grid_mapping", "coordinates")
        for name in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    return [
        name
        for name, variable in dataset.data_vars.items()
        if variable.size > 1 and variable.dtype.kind in "fiub" and name not in describing
    ]


def only_variable(data: "xr.DataArray | xr.Dataset") -> "xr.DataArray":
    """A DataArray as it is, or a Dataset's one variable with its CRS."""
    import xarray as xr

    if isinstance(data, xr.DataArray):
        return data
    name = choose_variable(gridded_variables(data), None, "as in dataset[name]")
    return with_grid_mapping(data, name)


def selected(array: "xr.DataArray", select: Mapping[str, object]) -> "xr.DataArray":
    """The slice at one coordinate of each axis that `select` names. No values are loaded."""
    for dim, wanted in select.items():
        if dim not in array.dims and dim in array.coords and array[dim].ndim == 0:
            array = array.expand_dims(dim)  # so that a different time is refused
        if dim not in array.dims:
            axes = _listed(map(repr, array.dims))
            raise ValueError(f"There is no axis {dim!r} to select along. The axes are {axes}.")
        array = array.isel({dim: _position(decoded_axis(array[dim]), wanted)})
    return array


def _position(axis: "xr.DataArray", wanted: object) -> int:
    coordinates = axis_values(axis)
    matches = np.array([], int)
    with suppress(KeyError, ValueError, TypeError):
        if coordinates.dtype.kind in "fiu":
            # Float32 coordinates match the decimals that they print as.
            rounding = 2e-7 if (coordinates.astype(np.float32) == coordinates).all() else 1e-12
            matches = np.flatnonzero(np.isclose(coordinates, float(str(wanted)), rounding, 0))
        else:
            positions = axis.copy(data=np.arange(axis.size))
            matches = np.ravel(positions.sel({axis.name: wanted}).values)
    if len(matches) != 1:
        choices = coordinates[matches] if len(matches) else coordinates
        raise ValueError(
            f"{wanted!r} matches {len(matches) or 'none'} of the coordinates of {axis.name!r}. "
            f"Select one of {_listed(map(as_text, choices[: _MOST_LISTED + 1]))}."
        )
    return int(matches[0])


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
