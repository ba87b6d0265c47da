"""The arrays that come with a field, matched to its cells: masks, regions, truths, covariates."""

import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Protocol, TypeGuard, runtime_checkable

import numpy as np

from dwjax.domain.grid import Grid
from dwjax.domain.labels.alignment import aligned, with_names_of
from dwjax.domain.labels.axes import are_placeholders
from dwjax.domain.labels.base import Labels, is_xarray, to_xarray, understood
from dwjax.domain.labels.coordinates import as_text
from dwjax.domain.labels.crs import with_grid_mapping
from dwjax.domain.labels.fill_values import fill_value_warnings
from dwjax.domain.labels.variables import gridded_variables
from dwjax.domain.trend import ResolvedTrend
from dwjax.runtime.checks import warn

if TYPE_CHECKING:
    import xarray as xr


@runtime_checkable
class Gridded(Protocol):
    """A `Field`, whose module imports this one."""

    @property
    def values(self) -> np.ndarray: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def labels(self) -> Labels | None: ...


def on_grid(values: object, field: Gridded, name: str) -> np.ndarray:
    """`values` as floats in the field's shape, matched by coordinates if both have them."""
    return _on_grid(values, field, f"`{name}`")


def resolve_trend(field: Gridded, trend: object) -> ResolvedTrend:
    """A trend with its covariates, if it has any, on the field's cells and along a last axis.

    Covariates are an array, a `Field`, a DataArray, a Dataset, or a list or mapping of them. An
    array has the grid's shape, or that with one more axis, last or first. The result, or its
    `trend`, resolves to itself.
    """
    if isinstance(trend, ResolvedTrend):
        own = resolve_trend(field, trend.trend)
        return own._replace(names=trend.names) if len(own.names) == len(trend.names) else own
    if trend is None or isinstance(trend, numbers.Number | str):
        return ResolvedTrend(trend, ())  # type: ignore[arg-type]  # `trend_columns` checks a degree
    columns: dict[str, np.ndarray] = {}
    for index, (given, covariate) in enumerate(_covariates(trend, field, None)):
        name = given or f"covariate_{index}"
        while name in columns:
            name += f"_{index}"
        columns[name] = _on_grid(covariate, field, f"The covariate {name!r}")
        if not _is_field(covariate):  # which was checked when it was made
            warn(f"Covariate {name!r}: {doubt}" for doubt in fill_value_warnings(columns[name]))
    stacked = np.stack(list(columns.values()), -1) if columns else np.empty((*field.grid.shape, 0))
    return ResolvedTrend(stacked, tuple(columns))


def _covariates(
    trend: object, field: Gridded, name: str | None
) -> Iterator[tuple[str | None, object]]:
    """Each single covariate, with its name if it has one."""
    if _is_field(trend):
        labels = trend.labels
        yield name or (labels.name if labels else None), trend
    elif is_xarray(trend):
        yield from _labelled_covariates(trend, field, name)
    elif isinstance(trend, Mapping):
        if not trend:
            raise ValueError("There are no covariates in this mapping. For none, pass trend=0.")
        for key, item in trend.items():
            yield from _covariates(item, field, str(key))
    elif isinstance(trend, list | tuple) and any(_is_whole(item, field) for item in trend):
        for index, item in enumerate(trend):
            yield from _covariates(item, field, name and f"{name}_{index}")
    else:
        layers = _layers(_as_floats(trend, "A covariate"), field.grid.shape)
        for index, layer in enumerate(layers):
            yield (f"{name}_{index}" if name and len(layers) > 1 else name), layer


def _labelled_covariates(
    data: "xr.DataArray | xr.Dataset", field: Gridded, name: str | None
) -> Iterator[tuple[str | None, object]]:
    import xarray as xr

    if isinstance(data, xr.Dataset):
        variables = gridded_variables(data)
        arrays = {
            name if name and len(variables) == 1 else key: with_grid_mapping(data, key)
            for key in variables
        }
        yield from _covariates(arrays, field, None)
        return
    name = name or (None if data.name is None else str(data.name))
    if field.labels is None or are_placeholders(data.dims) or are_placeholders(field.labels.dims):
        if data.squeeze().ndim > field.grid.ndim:
            yield from _covariates(understood(data)[0].squeeze().values, field, name)
        else:
            yield name, data
        return
    target = _cells(field)
    dims = zip(data.dims, with_names_of(target, data).dims, strict=True)
    extra = [own for own, dim in dims if dim not in target.dims and data.sizes[own] > 1]
    if len(extra) != 1 or data.squeeze().ndim <= field.grid.ndim:
        yield name, data
        return
    for index, coordinate in enumerate(data[extra[0]].values):
        yield f"{name or extra[0]}_{as_text(coordinate)}", data.isel({extra[0]: index})


def _is_field(data: object) -> TypeGuard[Gridded]:
    # An xarray object answers to the names of its variables and attributes.
    return not is_xarray(data) and isinstance(data, Gridded)


def _is_whole(item: object, field: Gridded) -> bool:
    """Whether a list's item is a covariate, and not one row of a nested list."""
    if is_xarray(item) or _is_field(item):
        return True
    return getattr(item, "shape", None) == field.grid.shape


def _layers(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array[None]
    if array.shape[:-1] == shape:
        return np.moveaxis(array, -1, 0)
    if array.shape[1:] != shape:
        raise ValueError(
            f"Covariates have shape {array.shape}. Give the grid's shape, {shape}, for one "
            "covariate, or add a last axis for several."
        )
    return array


def _on_grid(values: object, field: Gridded, name: str) -> np.ndarray:
    labelled, crs = None, None
    if is_xarray(values):
        labelled, crs = understood(values)
        values = (
            labelled.values if labelled.shape == field.grid.shape else labelled.squeeze().values
        )
    elif _is_field(values):
        if (own := values.labels) is not None:
            labelled = to_xarray(values.values, values.grid, own)
            labelled, crs = labelled.drop_vars(set(own.dims) - set(own.coords)), own.crs
        values = values.values
    if labelled is not None and (labels := field.labels) is not None:
        counted = set(labels.dims) - set(labels.coords)
        values = aligned(labelled, _cells(field), name, (crs, labels.crs), counted)
    array = _as_floats(values, name)
    if array.shape != field.grid.shape:
        raise ValueError(
            f"{name} has shape {array.shape} and the grid has shape {field.grid.shape}: give one "
            "value for each cell."
        )
    return array


def _cells(field: Gridded) -> "xr.DataArray":
    return to_xarray(field.grid.mask, field.grid, field.labels)


def _as_floats(values: object, name: str) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, a Field or a DataArray ({error}). Open a file "
            "with dwjax.read."
        ) from error
