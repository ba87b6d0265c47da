"""The regions that a prediction is averaged over, and the weight of each place in them."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwjax._runtime.flags import option
from dwjax.data.geo.axes import geographic_role
from dwjax.data.geo.labels import is_xarray
from dwjax.data.matching import values_at
from dwjax.data.observations import Observations
from dwjax.maps.polygons import is_geometry, polygon_labels, polygon_shares

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from scipy.sparse import csr_array


class Regions(NamedTuple):
    """Some regions, matched to the places of a prediction.

    Attributes:
        labels: One for each region, or `None` for a single mask.
        shares: A row for each region, with the share of each place that lies in it.
        polygons: Their outlines and attributes, if they were given as polygons.
        doubts: Reasons to doubt the match.
    """

    labels: list | None
    shares: "csr_array"
    polygons: "GeoDataFrame | None" = None
    doubts: tuple[str, ...] = ()


def regions_at(given: Any, places: Observations) -> Regions:
    """A mask, labels, a mapping of masks, polygons or a file of polygons, at these places."""
    from scipy.sparse import csr_array

    if isinstance(given, Regions):
        return given
    if isinstance(given, str | os.PathLike):
        from dwjax.io.vectors import read_polygons

        given = read_polygons(given)
    polygons, doubts = None, list[str]()
    if is_geometry(given):
        polygons = given.to_frame("geometry") if given.ndim == 1 else given.copy()
        labels: list | None = polygon_labels(polygons)
        rows, columns, shares, doubts = polygon_shares(polygons, places)
    else:
        labels, rows, columns = _members(given, places)
        shares = np.ones(len(rows))
    if not len(columns):
        advice = " Check that the CRS of both is right." * (polygons is not None)
        raise ValueError(f"{option('regions')} holds none of the {places.place_word}s.{advice}")
    shape = 1 if labels is None else len(labels), int(np.prod(places.shape))
    return Regions(labels, csr_array((shares, (rows, columns)), shape), polygons, tuple(doubts))


def weights_at(given: object, places: Observations) -> np.ndarray:
    """The user's weight for each place, flat. It is NaN where they have none."""
    if isinstance(given, str | os.PathLike):
        from dwjax.io.read import read

        given = read(given, spacing=1.0)  # It is matched by its coordinates, so any spacing serves.
    weights = values_at(given, places, option("weights")).ravel()
    if np.any(wrong := (weights < 0) | np.isinf(weights)):
        raise ValueError(
            f"{option('weights')} has {wrong.sum():,} value(s) that are negative or infinite, such "
            f"as {weights[wrong][0]:g}. If that marks a missing cell, make it NaN or 0."
        )
    return weights


def cell_areas(places: Observations) -> np.ndarray:
    """In proportion to the area of each cell of a map, flat. Points all count the same."""
    areas, labels = np.ones(places.shape), places.labels
    if places.gridded and labels and (plane := labels.plane):
        for dim, centres in zip(plane.dims, (plane.y, plane.x), strict=True):
            if len(centres) == 1:
                continue
            padded = np.pad(np.asarray(centres, float), 1, "reflect", reflect_type="odd")
            edges = (padded[1:] + padded[:-1]) / 2
            if geographic_role(dim, labels.coord_attrs.get(dim, {})) == "latitude":
                edges = np.sin(np.radians(np.clip(edges, -90, 90)))
            areas *= np.abs(np.diff(edges)).reshape([-1 if d == dim else 1 for d in labels.dims])
    return areas.ravel()


def _members(given: Any, places: Observations) -> tuple[list | None, np.ndarray, np.ndarray]:
    """The labels, and for each place in a region, the region's index and its own."""
    if isinstance(given, Mapping) and not is_xarray(given):
        cells = [np.flatnonzero(_mask(given[label], places)) for label in given]
        rows = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        return list(given), rows, np.concatenate([np.zeros(0, int), *cells])
    if np.asarray(getattr(given, "values", given)).dtype == bool:
        columns = np.flatnonzero(_mask(given, places))
        return None, np.zeros_like(columns), columns
    return _labelled(given, places)


def _mask(given: object, places: Observations) -> np.ndarray:
    mask = np.nan_to_num(values_at(given, places, option("regions"), absent=False))
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"Each mask in {option('regions')} must be True in its region and False elsewhere."
        )
    return mask == 1


def _labelled(given: Any, places: Observations) -> tuple[list, np.ndarray, np.ndarray]:
    """The labels, and for each place that has one, the label's index and its own."""
    import pandas as pd

    names, array = None, np.asarray(getattr(given, "values", given))
    if array.dtype.kind in "USO" and array.ndim and not isinstance(given, pd.DataFrame):
        codes, names = pd.factorize(array.ravel(), sort=True)
        numbers = np.where(codes < 0, np.nan, codes).reshape(array.shape)
        given = given.copy(data=numbers) if hasattr(given, "coords") else numbers
    values = values_at(given, places, option("regions")).ravel()
    columns = np.flatnonzero(~np.isnan(values))
    codes, rows = np.unique(values[columns], return_inverse=True)
    if np.any(np.isinf(codes) | (codes != np.rint(codes))):
        raise ValueError(
            f"{option('regions')} is a mask of True and False, or labels that are whole numbers or "
            "text, with NaN where a place is in no region. These have fractions."
        )
    whole = codes.astype(np.int64)
    return (whole if names is None else names[whole]).tolist(), rows, columns
