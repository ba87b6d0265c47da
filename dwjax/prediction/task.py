"""What is known and what is wanted, in the same form for every kind of data and of target."""

from typing import NamedTuple

import numpy as np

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
    """

    layout: Layout
    observed: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    columns: np.ndarray

    def held_out(self, kept: np.ndarray, hidden: np.ndarray) -> "Task":
        """Predict some observed values from others. Both are given as places in `observed`."""
        columns = self.columns[np.concatenate([kept, hidden])]
        return Task(
            self.layout, self.observed[kept], self.values[kept], self.observed[hidden], columns
        )

    def residuals(self) -> np.ndarray:
        """The observed values less their least-squares trend."""
        columns = self.columns[: len(self.observed)]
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
