"""Choose one variable among several, and undo its CF encoding."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_ENCODING_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_MOST_LISTED = 20


def choose_variable(names: Iterable[Any], variable: Any, remedy: str = "with `variable`") -> Any:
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
    listed = ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
    raise ValueError(f"There {problem}. Choose one {remedy}: {listed}.")


def gridded_variables(dataset: Any) -> list[Any]:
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


def decoded(array: Any) -> Any:
    """A DataArray with fill values as NaN, packing undone, and "days since" axes as times."""
    import xarray as xr

    coords = {}
    for dim in set(array.dims) & set(array.coords):
        coords[dim] = _unpacked(array[dim].variable)
        if " since " in str(coords[dim].attrs.get("units")):
            # "months since" has no dates in most calendars, and its numbers serve as they are.
            with suppress(ValueError, OverflowError):
                coords[dim] = _decode_cf(coords[dim], decode_times=True)
    return xr.DataArray(_unpacked(array.variable), coords, name=array.name)


def _unpacked(variable: Any) -> Any:
    encoded = _ENCODING_ATTRIBUTES & set(variable.attrs)
    return _decode_cf(variable, decode_times=False) if encoded else variable


def _decode_cf(variable: Any, *, decode_times: bool) -> Any:
    import xarray as xr

    variable = variable.to_base_variable().copy(deep=False)
    variable.encoding = {}
    with warnings.catch_warnings():
        # These announce what is wanted here: every fill value masked, cftime for distant dates.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = xr.Dataset({"_decoded": variable})
        dataset = xr.decode_cf(
            dataset, decode_times=decode_times, decode_timedelta=False, decode_coords=False
        )
        return dataset["_decoded"].variable.load()
