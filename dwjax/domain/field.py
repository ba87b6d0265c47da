"""Values on a grid."""

import sys
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from dwjax.domain.grid import Grid, as_mask
from dwjax.domain.labels.base import Labels, from_xarray, to_xarray
from dwjax.domain.trend import Trend, remove_trend, trend_basis
from dwjax.runtime.checks import is_concrete, require_float64


class Field(eqx.Module):
    """Values on a regular grid, with gaps.

    A cell is missing if it holds NaN, if a NumPy masked array masks it, or if `mask` is False
    there. `values` holds NaN in every missing cell. An xarray input loses its axes of length 1.

    Args:
        values: A NumPy, masked, JAX or xarray array with any number of axes.
        spacing: One number, or one per axis. By default 1, or what xarray coordinates give.
            "km" converts coordinates in degrees of latitude and longitude, or in metres.
        mask: True where a cell is observed. A DataArray is matched to xarray values by axis name.
        labels: Names, units and coordinates. By default those of an xarray input.
    """

    values: Any
    grid: Grid
    labels: Labels | None = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        spacing: float | Sequence[float] | str | None = None,
        mask: Any = None,
        *,
        labels: Labels | None = None,
    ) -> None:
        xarray = sys.modules.get("xarray")  # an xarray input implies that it has been imported
        if xarray is not None and isinstance(values, xarray.DataArray | xarray.Dataset):
            values, spacing, mask, own_labels = from_xarray(values, spacing, mask)
            labels = labels or own_labels
        if isinstance(spacing, str):
            raise ValueError(
                f"spacing={spacing!r} needs coordinates, and these values have none. Give the "
                'spacing as numbers, or use "km" with an xarray input.'
            )
        observed: Any
        if is_concrete((values, mask)):
            values, observed = _checked_values(values, mask)
        else:
            observed = as_mask(mask, values.shape) if mask is not None else ~jnp.isnan(values)
            values = jnp.where(observed, values, jnp.nan).astype(float)
        self.values = values
        self.grid = Grid(values.shape, 1.0 if spacing is None else spacing, observed)
        self.labels = labels

    def detrend(self, degree: Trend) -> "Field":
        """The least-squares residuals from a polynomial of this degree, or from covariates."""
        require_float64()
        residuals = remove_trend(self.values, self.grid.mask, trend_basis(self.grid, degree))
        return Field(residuals, self.grid.spacing, self.grid.mask, labels=self.labels)

    def to_xarray(self) -> Any:
        """The values as a DataArray, from which `Field` recovers the spacing and labels."""
        return to_xarray(self.values, self.grid, self.labels)

    def __repr__(self) -> str:
        return "Field" + repr(self.grid).removeprefix("Grid")


def as_field(data: Any) -> Field:
    """`data` if it is a field, and otherwise the field that holds it."""
    return data if isinstance(data, Field) else Field(data)


def _checked_values(values: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """A read-only float64 copy with NaN in the gaps, and where it is observed."""
    array = np.ma.asarray(values)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"A field holds real numbers, and these values have type {array.dtype}. Convert them "
            "first, or open a file with dwjax.read."
        )
    filled = np.array(array.data, dtype=np.float64)
    observed = as_mask(mask, filled.shape) & ~np.ma.getmaskarray(array) & ~np.isnan(filled)
    filled[~observed] = np.nan
    if (infinite := np.isinf(filled)).any():
        raise ValueError(
            f"{infinite.sum()} observed cell(s) are infinite, the first at index "
            f"{tuple(np.argwhere(infinite)[0].tolist())}. Set them to NaN to treat them as missing."
        )
    filled.flags.writeable = False
    return filled, observed
