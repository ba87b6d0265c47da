"""What is known and what is wanted, in the same form for every kind of data and of target."""

from typing import NamedTuple

import numpy as np

from dwjax.domain.errors import weighted_residuals
from dwjax.linalg.layouts import Layout
from dwjax.runtime.memory import require_memory

_BYTES_PER_VALUE, _BYTES_PER_TARGET = 700, 900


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
