"""The regions that a prediction is averaged over, and the weight of each cell in them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax.domain.labels.axes import geographic_role
from dwjax.domain.labels.base import is_xarray
from dwjax.domain.matching import values_at
from dwjax.domain.observations import Observations

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def memberships(regions: Any, places: Observations) -> tuple[list | None, "csr_array"]:
    """The regions' labels, or `None` for one mask, and a row for each that is 1 at its places."""
    from scipy.sparse import csr_array

    if isinstance(regions, Mapping) and not is_xarray(regions):
        labels = list(regions)
        cells = [np.flatnonzero(_mask(regions[label], places)) for label in labels]
        rows = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        columns = np.concatenate([np.zeros(0, int), *cells])
    elif np.asarray(getattr(regions, "values", regions)).dtype == bool:
        labels, columns = None, np.flatnonzero(_mask(regions, places))
        rows = np.zeros_like(columns)
    else:
        labels, rows, columns = _labelled(regions, places)
    if not len(columns):
        raise ValueError(f"`regions` holds none of the {places.place_word}s.")
    shape = 1 if labels is None else len(labels), int(np.prod(places.shape))
    return labels, csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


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


def _mask(given: object, places: Observations) -> np.ndarray:
    mask = np.nan_to_num(values_at(given, places, "`regions`", absent=False))
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("Each mask in `regions` must be True in its region and False elsewhere.")
    return mask == 1


def _labelled(given: Any, places: Observations) -> tuple[list, np.ndarray, np.ndarray]:
    """The labels, and for each place that has one, the label's index and its own."""
    import pandas as pd

    names, array = None, np.asarray(getattr(given, "values", given))
    if array.dtype.kind in "USO" and array.ndim and not isinstance(given, pd.DataFrame):
        codes, names = pd.factorize(array.ravel(), sort=True)
        numbers = np.where(codes < 0, np.nan, codes).reshape(array.shape)
        given = given.copy(data=numbers) if hasattr(given, "coords") else numbers
    values = values_at(given, places, "`regions`").ravel()
    columns = np.flatnonzero(~np.isnan(values))
    found, rows = np.unique(values[columns], return_inverse=True)
    if np.any(np.isinf(found) | (found != np.rint(found))):
        raise ValueError(
            "`regions` is a mask of True and False, or labels that are whole numbers or text, with "
            "NaN where a place is in no region. These have fractions."
        )
    whole = found.astype(np.int64)
    return (whole if names is None else names[whole]).tolist(), rows, columns
