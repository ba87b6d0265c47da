"""Checks on the arrays that come with a field: a region, the truth, and the trend in the gaps."""

import sys
from typing import Any

import numpy as np

from dwjax.domain.field import Field
from dwjax.domain.grid import Grid, as_mask
from dwjax.domain.labels.base import from_xarray
from dwjax.domain.trend import Trend, trend_columns

_COLLINEAR = 1e-9
_UNDETERMINED = 1e-6


def on_grid(values: Any, field: Field, name: str) -> np.ndarray:
    """`values` as floats in the field's shape. A DataArray is matched to labels by axis name."""
    xarray = sys.modules.get("xarray")
    if isinstance(values, Field):
        values = values.values
    elif xarray and isinstance(values, xarray.DataArray) and field.labels is not None:
        try:
            _, _, values, _ = from_xarray(field.to_xarray(), None, values)
        except ValueError as error:
            raise ValueError(f"`{name}` must match the field as a mask would. {error}") from None
    array: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if array.shape != field.grid.shape:
        raise ValueError(
            f"`{name}` has shape {array.shape} and the grid has shape {field.grid.shape}: give one "
            "value for each cell."
        )
    return array


def region_mask(region: Any, field: Field) -> np.ndarray:
    """True at the cells that the result covers; `None` means all of them."""
    if region is not None:
        region = on_grid(region, field, "region")
        if not np.isin(region, (0, 1)).all() or not region.any():
            raise ValueError(
                "`region` must be True at the cells to predict, of which there must be some, and "
                "False at the others."
            )
    return as_mask(region, field.grid.shape)


def independent_columns(grid: Grid, trend: Trend, targets: np.ndarray) -> np.ndarray:
    """Flat trend columns, orthonormal over the observed cells, that extend to the targets."""
    columns = trend_columns(grid, trend).reshape(-1, grid.size)
    if not len(columns):
        return columns
    if not np.isfinite(columns[:, targets]).all():
        raise ValueError(
            "Covariates are missing or infinite at some cells to be predicted. Fill them in, or "
            "leave those cells out with `region`."
        )
    observed = np.ravel(grid.mask)
    needed = observed.copy()
    needed[targets] = True
    columns = np.where(needed, columns, 0.0)
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    columns /= np.where(lengths > 0, lengths, 1)
    _, singular, directions = np.linalg.svd(np.linalg.qr(columns[:, observed].T, mode="r"))
    rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
    if rank >= grid.num_observed:
        raise ValueError(
            f"Too few cells: {grid.num_observed} are observed, and the trend uses them all up. "
            "Check the mask, or use a simpler trend."
        )
    if np.linalg.norm(directions[rank:] @ columns[:, targets]) > _UNDETERMINED:
        raise ValueError(
            "The observed cells do not determine the trend at the cells to be predicted, as when "
            "a covariate varies only in the gaps. Use a simpler trend, or a smaller `region`."
        )
    return directions[:rank] / singular[:rank, None] @ columns
