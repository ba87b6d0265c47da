"""The field, the fields or the points in a saved posterior, with their labels."""

import json
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.geo.frame import Axis, Frame, on_a_map
from dwjax.data.geo.labels import Labels
from dwjax.data.kinds import Data
from dwjax.data.points import Points, value_labels
from dwjax.data.replicates import Replicates
from dwjax.io.netcdf_output import legal_names

if TYPE_CHECKING:
    import xarray as xr


def field_group(field: Data) -> "xr.Dataset":
    """The data as a group of the file, under their own names as far as NetCDF allows.

    The attribute "labels" holds the exact names, with the rest of the labels, as JSON. Any known
    errors are a coordinate, which the attribute "errors" of their variable names. Replicates
    are saved as their stack, with the number of their axis as the attribute "replicates".
    """
    if isinstance(field, Replicates):
        return field_group(field.whole).assign_attrs(replicates=field.axis)
    group = _without_errors(field)
    stored = [name for name in group.data_vars if field.gridded or name == "values"]
    for name, variable in zip(stored, field.variables, strict=True):
        if variable.errors is not None:
            [key] = legal_names(
                [f"{name}_errors"], map(str, [*group.variables, *group.dims])
            ).values()
            group = group.assign_coords({key: (group[name].dims, variable.errors)})
            group[name].attrs["errors"] = key
    return group


def _without_errors(field: Data) -> "xr.Dataset":
    import xarray as xr

    if isinstance(field, Points):
        return _points_group(field)
    if isinstance(field, Fields):
        return _fields_group(field)
    labels, attrs = field.labels, {"spacing": np.array(field.grid.spacing)}
    if labels is None:
        return xr.Dataset({"values": (axis_names(field), field.values)}, attrs=attrs)
    dims = legal_names(labels.dims)
    coords = {
        stored: (stored, labels.coords[dim], _harmless(labels.coord_attrs.get(dim, {})))
        for dim, stored in dims.items()
        if dim in labels.coords
    }
    [name] = legal_names([labels.name or "values"], dims.values()).values()
    values = (tuple(dims.values()), field.values, _harmless({"units": labels.units}))
    record = {
        "name": labels.name,
        "units": labels.units,
        "dims": labels.dims,
        "axis_units": labels.axis_units,
        "coord_attrs": labels.coord_attrs,
        "crs": labels.crs,
        "transform": labels.transform,
        "notes": labels.notes,  # for other readers: a loaded field works out its own
    }
    text = json.dumps(record, default=lambda value: np.asarray(value).astype(str).tolist())
    return xr.Dataset({name: values}, coords, attrs | {"labels": text})


def field_from(group: "xr.Dataset") -> Data:
    """The inverse of `field_group`."""
    if "geographic" in group.attrs:
        return _points_from(group)
    if "replicates" in group.attrs:
        return Replicates(_one_field_from(group), int(group.attrs["replicates"]))
    return _fields_from(group) if "variables" in group.attrs else _one_field_from(group)


def axis_names(field: Data) -> tuple[str, ...]:
    """What a file calls the axes of a field that has no labels."""
    return tuple(f"dim_{axis}" for axis in range(len(field.shape)))


def _one_field_from(group: "xr.Dataset") -> Field:
    [array] = group.data_vars.values()
    labels = None
    if "labels" in group.attrs:
        record = json.loads(group.attrs["labels"])
        pairs = zip(record["dims"], array.dims, strict=True)
        labels = Labels(
            name=record["name"],
            units=record["units"],
            dims=tuple(record["dims"]),
            coords={dim: array[stored].values for dim, stored in pairs if stored in array.coords},
            axis_units=tuple(record["axis_units"]),
            coord_attrs=record["coord_attrs"],
            spacing=tuple(np.atleast_1d(group.attrs["spacing"]).tolist()),
            crs=record.get("crs"),  # formats 1 and 2 have neither
            transform=tuple(record.get("transform") or ()) or None,
        )
    return Field(array.values, group.attrs["spacing"], errors=_errors_of(array), labels=labels)


def _errors_of(array: "xr.DataArray") -> np.ndarray | None:
    """Formats 1 to 4 have none."""
    return array[array.attrs["errors"]].values if "errors" in array.attrs else None


def _fields_group(fields: Fields) -> "xr.Dataset":
    """The first variable's group, with the others beside it."""
    group = _without_errors(fields.each[0])
    [first] = group.data_vars
    dims, group, records = group[first].dims, group.drop_vars([first]), []
    for name, stored in legal_names(fields, map(str, dims)).items():
        units = cast(Labels, fields[name].labels).units
        group[stored] = (dims, fields[name].values, _harmless({"units": units}))
        records.append({"name": name, "stored": stored, "units": units})
    return group.assign_attrs(variables=json.dumps(records))


def _fields_from(group: "xr.Dataset") -> Fields:
    each = {}
    for record in json.loads(group.attrs["variables"]):
        field = _one_field_from(group[[record["stored"]]])
        labels = replace(cast(Labels, field.labels), units=record["units"])
        each[record["name"]] = Field(
            field.values, field.grid.spacing, errors=field.errors, labels=labels
        )
    return Fields(each)


def _points_group(points: Points) -> "xr.Dataset":
    import xarray as xr

    arrays = {
        "values": ("point", points.values),
        "coordinates": (("point", "column"), points.coordinates),
    }
    attrs: dict[str, int | str] = {
        "geographic": int(points.geographic),
        "frame": json.dumps(asdict(points.frame)),
    }
    if (labels := points.labels) is not None:
        attrs["labels"] = json.dumps({"name": labels.name, "units": labels.units})
    return xr.Dataset(arrays, attrs=attrs)


def _points_from(group: "xr.Dataset") -> Points:
    rows, record = group["coordinates"].values, json.loads(group.attrs.get("labels", "{}"))
    if "frame" in group.attrs:
        stored = json.loads(group.attrs["frame"])
        frame = Frame(**stored | {"axes": tuple(map(Axis._make, stored["axes"]))})
    else:  # Format 3 kept only the unit of each axis of the lags.
        geographic = bool(group.attrs["geographic"])
        units = [None] * geographic + record.get(
            "axis_units", [None] * (rows.shape[1] - geographic)
        )
        frame = on_a_map(Frame(tuple(Axis(unit=unit) for unit in units)), None, geographic)
    labels = value_labels(record["name"], record["units"]) if record else None
    values = group["values"]
    return Points(rows, values.values, errors=_errors_of(values), labels=labels, frame=frame)


def _harmless(attrs: dict[str, object]) -> dict[str, str]:
    """The attributes without units such as "months since 1960", which xarray fails to decode."""
    return {k: v for k, v in attrs.items() if isinstance(v, str) and "since" not in v}
