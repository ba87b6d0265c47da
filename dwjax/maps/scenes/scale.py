"""The transform and the bounds that the tiles of one layer share.

Each tile chooses its own transform, but a tile is too small to judge the bounds: its temperatures
may all happen to be positive. So a bound holds if any tile shows it and no tile's data pass it.
"""

import math
from typing import NamedTuple

import numpy as np

from dwjax.data.field import Field
from dwjax.data.geo.labels import Labels
from dwjax.maps.fill.transform_choice import plain_bounds
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform, resolve_transforms, transformed

Option = str | float | None
Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


class Span(NamedTuple):
    """The least and the greatest value in a tile, and the bounds that it shows."""

    least: float = math.inf
    most: float = -math.inf
    bounds: Bounds = UNBOUNDED


def checked_option(option: object) -> Option:
    """`transform` as `fill_scene` takes it: "auto", or one that serves every layer."""
    if isinstance(option, str) and option == "auto":
        return option
    if isinstance(option, list | tuple | dict):
        raise ValueError(
            "In tiles, one transform serves all the bands or variables. Give just one."
        )
    [own] = resolve_transforms(option, Field(np.ones(2)))  # type: ignore[arg-type]
    return option if isinstance(option, str | None) else own.power


def span_of(values: np.ndarray, option: Option) -> Span:
    """That of a tile's window. It is an error if the transform cannot take these values."""
    if np.isnan(values).all():
        return Span()
    field, bounds = Field(values, labels=Labels.of_a_bare_array(2)), UNBOUNDED
    if option == "auto":
        bounds = plain_bounds(field)
    elif option is not None:
        transformed(field, resolve_transforms(option, field))
        bounds = 0.0, 1.0 if option == "logit" else math.inf
    return Span(float(np.nanmin(values)), float(np.nanmax(values)), bounds)


def shared_bounds(spans: list[Span]) -> Bounds:
    """The tightest of the tiles' bounds that all their values respect."""
    least, most = min(own.least for own in spans), max(own.most for own in spans)
    lower = max((own.bounds[0] for own in spans if own.bounds[0] <= least), default=-math.inf)
    upper = min((own.bounds[1] for own in spans if own.bounds[1] >= most), default=math.inf)
    return lower, upper


def with_moments(mean: np.ndarray, sd: np.ndarray, bounds: Bounds) -> Marginals:
    """A distribution within the bounds, for cells of which only these moments are known.

    Above one bound it is the lognormal that has them. Otherwise it is a normal, clipped.
    """
    lower, upper = bounds
    if math.isinf(lower) or math.isfinite(upper):
        return Marginals(mean, sd, Transform(lower=lower, upper=upper))
    height = np.maximum(mean - lower, np.maximum(1e-9 * sd, 1e-300))
    variance = np.log1p((sd / height) ** 2)
    return Marginals(np.log(height) - variance / 2, np.sqrt(variance), Transform("power", 0, lower))
