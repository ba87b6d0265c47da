"""A trend's covariates, however they were given, as named columns at the data's places."""

import numbers
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dwjax._runtime.checks import is_concrete, warn
from dwjax.data.encoding import fill_value_warnings
from dwjax.data.factors import Factor, as_factor, holds_classes, owner_of
from dwjax.data.geo.alignment import with_names_of
from dwjax.data.geo.axes import are_placeholders
from dwjax.data.geo.coordinates import as_text
from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.geo.labels import is_xarray, understood
from dwjax.data.matching import as_floats, is_map, values_at
from dwjax.data.observations import Observations
from dwjax.data.tables import is_data_frame
from dwjax.data.trend import ResolvedTrend
from dwjax.data.variables import gridded_variables

if TYPE_CHECKING:
    import xarray as xr

NamedCovariates = Iterator[tuple[str | None, object]]

_MOST_LISTED = 5  # places in one message


def resolve_trend(data: Observations, trend: object) -> ResolvedTrend:
    """One variable's trend, with any covariates at its places and along a last axis.

    Covariates are an array, a `Field`, `Points`, a DataArray, a Dataset, a DataFrame, or a list or
    mapping of them. An array has the shape of the values, or that with one more axis, last or
    first. The result, or its `trend`, resolves to itself. A covariate of classes gives a column
    for each class but the first.
    """
    if isinstance(trend, ResolvedTrend):
        resolved = resolve_trend(data, trend.trend)
        names = trend.names if len(trend.names) == len(resolved.names) else resolved.names
        return resolved._replace(names=names)
    if trend is None or isinstance(trend, numbers.Number | str):
        return ResolvedTrend(trend, ())  # type: ignore[arg-type]  # `trend_columns` checks a degree
    columns: dict[str, np.ndarray] = {}
    for name, covariate in _matched(trend, data).items():
        if isinstance(covariate, Factor):
            require_known(covariate.codes, name, data.mask, f"observed {data.place_word}")
            columns |= covariate.columns(name, data.mask)
        else:
            require_known(covariate, name, data.mask, f"observed {data.place_word}")
            columns[name] = covariate
    stacked = np.stack(list(columns.values()), -1) if columns else np.empty((*data.shape, 0))
    return ResolvedTrend(stacked, tuple(columns))


def require_known(values: np.ndarray, name: str, needed: np.ndarray, place: str) -> None:
    """Raise, with the places, if a covariate is missing or infinite where it is needed."""
    if not is_concrete(needed) or not len(wrong := np.argwhere(needed & ~np.isfinite(values))):
        return
    listed = (str(tuple(at) if len(at) > 1 else at[0]) for at in wrong[:_MOST_LISTED].tolist())
    raise ValueError(
        f"The covariate {name!r} is missing or infinite at {len(wrong):,} {place}(s), at index "
        f"{', '.join(listed)}{', ...' * (len(wrong) > _MOST_LISTED)}. Fill it in, or leave those "
        "out."
    )


def covariate_names(headings: tuple[str, ...]) -> tuple[str, ...]:
    """The covariates behind a trend's columns, of which a factor has several."""
    return tuple(dict.fromkeys(owner_of(heading) or heading for heading in headings))


def covariates_at(
    places: Observations, given: object, headings: tuple[str, ...], wanted: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The user's `trend_at` as the trend's columns, and any doubts about the match.

    Covariates are matched by name where both sides have names, and otherwise by position. Classes
    are always matched by name.
    """
    if isinstance(given, ResolvedTrend):  # The places are the data's own.
        return np.reshape(cast(np.ndarray, given.trend), (-1, len(headings))), []
    covariates = {} if isinstance(given, numbers.Number | str | None) else _matched(given, places)
    names, columns = covariate_names(headings), []
    order, doubts = _order_of(tuple(covariates), names, given)
    for name, covariate in zip(names, map(covariates.__getitem__, order), strict=True):
        if own := [heading for heading in headings if owner_of(heading) == name]:
            factor = covariate if isinstance(covariate, Factor) else Factor.of_numbers(covariate)
            columns.append(factor.matched(name, own, wanted).reshape(-1, len(own)))
        elif isinstance(covariate, Factor):
            raise ValueError(
                f"The covariate {name!r} holds numbers at the data, and classes at the places to "
                "be predicted. Give it the same kind at both."
            )
        else:
            columns.append(covariate.reshape(-1, 1))
        require_known(columns[-1][:, 0].reshape(wanted.shape), name, wanted, "target")
    return np.hstack(columns), doubts


def _matched(trend: object, data: Observations) -> dict[str, np.ndarray | Factor]:
    """Each covariate's numbers or classes at these places, under a name of its own."""
    matched: dict[str, np.ndarray | Factor] = {}
    for index, (given_name, covariate) in enumerate(_covariates(trend, data, None)):
        name = given_name or f"covariate_{index}"
        while name in matched:
            name += f"_{index}"
        if holds_classes(covariate):
            matched[name] = as_factor(covariate, data, f"The covariate {name!r}")
            continue
        matched[name] = values = values_at(covariate, data, f"The covariate {name!r}")
        if not isinstance(covariate, Observations):  # which were checked when they were made
            warn(f"Covariate {name!r}: {doubt}" for doubt in fill_value_warnings(values))
    return matched


def _order_of(
    given_names: tuple[str, ...], names: tuple[str, ...], given: object
) -> tuple[tuple[str, ...], list[str]]:
    """Which of the targets' covariates stands for each of the trend's, and any doubts of that."""
    given_are_named, trend_is_named = (
        not any(re.fullmatch(r"covariate_\d+", name) for name in side)
        for side in (given_names, names)
    )
    shared = set(given_names) & set(names)
    are_the_same = set(given_names) == set(names)
    # A lone array's own name is often just that of its band, so it need not be the covariate's.
    is_keyed = isinstance(given, Mapping) or is_data_frame(given)
    if given_are_named and trend_is_named and not are_the_same and (is_keyed or shared):
        raise ValueError(
            f"The trend's covariates are {', '.join(names)}, and `trend_at` has "
            f"{', '.join(given_names)}. Give it the same names, and no others."
        )
    if len(given_names) != len(names):
        raise ValueError(
            f"The trend has {len(names)} covariate(s): {', '.join(names)}. Give their values at "
            "the places to be predicted as `trend_at`."
        )
    if are_the_same:
        return names, []
    if not given_are_named or (len(names) == 1 and not trend_is_named):
        return given_names, []
    return given_names, [
        f"In `trend_at`, {', '.join(given_names)} were taken in that order for the trend's "
        f"covariates, {', '.join(names)}. To be sure of the match, give both as mappings with the "
        "same names."
    ]


def _covariates(trend: object, data: Observations, name: str | None) -> NamedCovariates:
    """Each single covariate, with its name if it has one."""
    if isinstance(trend, Observations):
        for variable in trend.variables:
            yield name or (variable.labels and variable.labels.name), variable
    elif isinstance(trend, Factor):
        yield name, trend
    elif is_xarray(trend):
        yield from _labelled_covariates(trend, data, name)
    elif isinstance(trend, Mapping) or (is_data_frame(trend) and not data.gridded):
        if not (items := list(cast(Any, trend).items())):
            raise ValueError("There are no covariates in this mapping. For none, pass trend=0.")
        for key, item in items:
            yield from _covariates(item, data, str(key))
    elif isinstance(trend, list | tuple) and any(_is_covariate(item, data) for item in trend):
        for index, item in enumerate(trend):
            yield from _covariates(item, data, name and f"{name}_{index}")
    elif holds_classes(trend):
        yield name or getattr(trend, "name", None), trend
    else:
        layers = _layers(as_floats(trend, "A covariate"), data)
        for index, layer in enumerate(layers):
            yield (f"{name}_{index}" if name and len(layers) > 1 else name), layer


def _labelled_covariates(
    array: "xr.DataArray | xr.Dataset", data: Observations, name: str | None
) -> NamedCovariates:
    """A Dataset's variables, or an array's slices along an axis that the data do not have."""
    import xarray as xr

    if isinstance(array, xr.Dataset):
        variables = gridded_variables(array)
        arrays = {
            name if name and len(variables) == 1 else key: with_grid_mapping(array, key)
            for key in variables
        }
        yield from _covariates(arrays, data, None)
        return
    name = name or (None if array.name is None else str(array.name))
    if array.squeeze().ndim <= len(data.shape) or (not data.gridded and is_map(array)):
        yield name, array
        return
    labels = data.labels if data.gridded else None
    if labels is None or are_placeholders(array.dims) or are_placeholders(labels.dims):
        yield from _covariates(understood(array)[0].squeeze().values, data, name)
        return
    dims = zip(array.dims, with_names_of(data.labelled(data.mask), array).dims, strict=True)
    extra = [theirs for theirs, ours in dims if ours not in labels.dims and array.sizes[theirs] > 1]
    if len(extra) != 1:
        yield name, array
        return
    for index, coordinate in enumerate(array[extra[0]].values):
        yield f"{name or extra[0]}_{as_text(coordinate)}", array.isel({extra[0]: index})


def _is_covariate(item: object, data: Observations) -> bool:
    """Whether a list's item is a covariate, and not one row of a nested list."""
    is_labelled = is_xarray(item) or isinstance(item, Observations)
    return is_labelled or getattr(item, "shape", None) == data.shape


def _layers(array: np.ndarray, data: Observations) -> np.ndarray:
    """The covariates in a bare array, stacked along a first axis."""
    if array.shape == data.shape:
        return array[None]
    if array.shape[:-1] == data.shape:
        return np.moveaxis(array, -1, 0)
    if array.shape[1:] != data.shape:
        whose = "grid's" if data.gridded else "values'"
        raise ValueError(
            f"Covariates have shape {array.shape}. Give the {whose} shape, {data.shape}, for one "
            "covariate, or add a last axis for several."
        )
    return array
