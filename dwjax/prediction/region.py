"""Which cells to predict, and the trend at them."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from dwjax.domain.fields import Fields, by_variable
from dwjax.domain.grid import Grid
from dwjax.domain.matching import values_at
from dwjax.domain.observations import Observations
from dwjax.domain.trend import Trend, extended_basis

Region: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

_UNDETERMINED = 1e-6


def region_mask(region: object, places: Observations) -> np.ndarray:
    """True at the places that the result covers; `None` means all of them.

    Several variables may have one each, by name or stacked as their masks are.
    """
    each, regions = places.variables, None
    if isinstance(places, Fields):
        is_stacked = isinstance(region, np.ndarray) and region.shape == places.mask.shape
        regions = (
            list(np.asarray(region)) if is_stacked else by_variable(region, places.names, "region")
        )
    masks = [
        np.ones(own.shape) if given is None else values_at(given, own, "`region`", absent=False)
        for given, own in zip(regions or [region] * len(each), each, strict=True)
    ]
    if not np.isin(masks, (0, 1)).all() or not np.any(masks):
        raise ValueError(
            "`region` must be True at the cells to predict, of which there must be some, and "
            "False at the others."
        )
    return np.reshape(masks, places.mask.shape) == 1


def independent_columns(grid: Grid, trend: Trend, targets: np.ndarray) -> np.ndarray:
    """Flat trend columns, orthonormal over the observed cells, that extend to the targets."""
    basis = extended_basis(grid, trend)
    columns = np.asarray(basis.columns).reshape(-1, grid.mask.size)
    leftovers = np.reshape(basis.leftovers, (-1, grid.mask.size))[:, targets]
    if not (np.isfinite(columns[:, targets]).all() and np.isfinite(leftovers).all()):
        raise ValueError(
            "Covariates are missing or infinite at some cells to be predicted. Fill them in, or "
            "leave those cells out with `region`."
        )
    owned = np.any(columns.reshape(len(columns), len(grid.each), grid.size), axis=2).sum(0)
    if any(count >= own.num_observed for count, own in zip(owned, grid.each, strict=True)):
        raise ValueError(
            f"Too few cells: {grid.num_observed} are observed, and the trend uses them all up. "
            "Check the mask, or use a simpler trend."
        )
    if np.linalg.norm(leftovers) > _UNDETERMINED:
        raise ValueError(
            "The observed cells do not determine the trend at the cells to be predicted, as when "
            "a covariate varies only in the gaps. Use a simpler trend, or a smaller `region`."
        )
    needed = np.array(grid.mask).ravel()
    needed[targets] = True
    return np.where(needed, columns, 0.0)
