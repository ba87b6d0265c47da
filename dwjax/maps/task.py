"""What is known and what is wanted, in the same form for every kind of data and of target."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.flags import option
from dwjax._runtime.memory import require_memory
from dwjax.data.errors import weighted_residuals
from dwjax.data.fields import Fields, by_variable
from dwjax.data.grid import Grid
from dwjax.data.matching import values_at
from dwjax.data.observations import Observations
from dwjax.data.trend import Trend, extended_basis
from dwjax.spatial.layouts import Layout

# Which cells to predict, and the trend at them.

Region: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

_UNDETERMINED = 1e-6  # a larger leftover of a collinear column at the targets is no rounding error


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
        np.ones(variable.shape)
        if given is None
        else values_at(given, variable, option("region"), absent=False)
        for given, variable in zip(regions or [region] * len(each), each, strict=True)
    ]
    if not np.isin(masks, (0, 1)).all() or not np.any(masks):
        raise ValueError(
            f"{option('region')} must be True at the cells to predict, of which there must be "
            "some, and False at the others."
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
            f"leave those cells out with {option('region')}."
        )
    owned = np.any(columns.reshape(len(columns), len(grid.each), grid.size), axis=2).sum(0)
    if any(count >= part.num_observed for count, part in zip(owned, grid.each, strict=True)):
        raise ValueError(
            f"Too few cells: {grid.num_observed} are observed, and the trend uses them all up. "
            "Check the mask, or use a simpler trend."
        )
    if np.linalg.norm(leftovers) > _UNDETERMINED:
        raise ValueError(
            "The observed cells do not determine the trend at the cells to be predicted, as when "
            "a covariate varies only in the gaps. Use a simpler trend, or a smaller "
            f"{option('region')}."
        )
    needed = np.array(grid.mask).ravel()
    needed[targets] = True
    return np.where(needed, columns, 0.0)


# What a prediction holds at its peak, apart from the draws. A job that would not fit is refused.
_BYTES_PER_VALUE = 700
_BYTES_PER_TARGET = 900


class Task(NamedTuple):
    """Values are named by flat index: variable after variable, and within each, site after site.

    Attributes:
        layout: Where the sites are.
        observed: The values that are known, in rising order.
        values: What they are.
        targets: The values that are wanted, in rising order.
        columns: The trend, with a row for each observed value and then for each target. Its
            columns are orthonormal over the observed values.
        errors: The known sd of each observed value's error, if they have any. A target has none.
    """

    layout: Layout
    observed: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    columns: np.ndarray
    errors: np.ndarray | None = None

    @property
    def variables(self) -> np.ndarray:
        """The variable of each observed value."""
        return self.observed // self.layout.size

    @property
    def error_sds(self) -> np.ndarray:
        """`errors`, with zeros if there are none. Only `None` lets factorisations be shared."""
        return np.zeros(len(self.observed)) if self.errors is None else self.errors

    def held_out(self, kept: np.ndarray, hidden: np.ndarray) -> "Task":
        """Predict some observed values from others. Both are given as places in `observed`."""
        columns = self.columns[np.concatenate([kept, hidden])]
        errors = None if self.errors is None else self.errors[kept]
        known = self.observed[kept], self.values[kept]
        return Task(self.layout, *known, self.observed[hidden], columns, errors)

    def residuals(self) -> np.ndarray:
        """The observed values less their least-squares trend, which any errors weight."""
        columns = self.columns[: len(self.observed)]
        if self.errors is not None:
            each = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(self.variables)) + 1)
            return np.concatenate(
                [weighted_residuals(self.values[i], columns[i], self.errors[i])[0] for i in each]
            )
        return np.asarray(self.values - columns @ (self.values @ columns))

    def require_room(self, num_draws: int) -> None:
        """Refuse a prediction that cannot fit in memory."""
        size = self.layout.size * (self.observed[-1] // self.layout.size + 1)
        require_memory(
            (_BYTES_PER_VALUE + 8 * num_draws) * size
            + (_BYTES_PER_TARGET + 24 * num_draws) * len(self.targets),
            f"Predicting with {num_draws} draws",
            "Ask for fewer draws, or predict a smaller region at a time.",
        )
