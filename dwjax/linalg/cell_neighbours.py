"""The neighbours of cells on a grid, for any number of variables.

A value is named by its flat index, variable after variable. Its own variable's cells are chosen by
distance. Another variable joins them at those same cells, where it tells how far the two have
drifted apart, and at its own few nearest.
"""

import numpy as np

from dwjax.linalg.lag_table import grid_shape
from dwjax.linalg.neighbours import LAYERS, NO_CELL, Neighbourhoods, cell_positions

_EARLIER, _EARLIER_OF_EACH, _NEAREST_OF_OTHERS = 20, 14, 5
_LAYER_SHARES = {1: 1, 2: 1, 3: 2 / 3, 4: 1 / 2}  # so that a target has about a hundred at most


def count_earlier(num_variables: int) -> int:
    """The width of `CellNeighbours.earlier`."""
    if num_variables == 1:
        return _EARLIER
    return _EARLIER_OF_EACH * num_variables + _NEAREST_OF_OTHERS * (num_variables - 1)


class CellNeighbours:
    """With nearness as each variable's covariance in a cross table sees it.

    Attributes:
        order: The observed values. The fullest variable is first, and each runs coarse to fine.
    """

    def __init__(self, mask: np.ndarray, table: np.ndarray) -> None:
        self.table, self.size = table, int(np.prod(grid_shape(table[0, 0])))
        self.masks = np.reshape(mask, (len(table), self.size))
        self.ranking = np.argsort(-self.masks.sum(axis=1), kind="stable").tolist()
        self.each = [
            Neighbourhoods(cells, cell_positions(cells, table[variable, variable]))
            for variable, cells in enumerate(map(np.flatnonzero, self.masks))
        ]
        self.order = np.concatenate([self._named(v, self.each[v].order) for v in self.ranking])

    def earlier(self) -> np.ndarray:
        """For each value of `order`, some of those before it, padded with `NO_CELL`."""
        width, blocks = count_earlier(len(self.each)), []
        for rank, variable in enumerate(self.ranking):
            own = self.each[variable]
            found = own.earlier(_EARLIER_OF_EACH if rank else _EARLIER)
            found = self._joined(variable, own.order, found, self.ranking[:rank])
            blocks.append(
                np.pad(found, [(0, 0), (0, width - found.shape[1])], constant_values=NO_CELL)
            )
        return np.concatenate(blocks)

    def around(self, targets: np.ndarray) -> np.ndarray:
        """For each of these rising indices, observed values near and far, padded likewise."""
        share, blocks = _LAYER_SHARES[len(self.each)], []
        layers = tuple((end, round(share * count)) for end, count in LAYERS)
        for variable, own in enumerate(self.each):
            cells = targets[targets // self.size == variable] % self.size
            found = own.around(cell_positions(cells, self.table[variable, variable]), layers)
            others = [other for other in self.ranking if other != variable]
            blocks.append(self._joined(variable, cells, found, others))
        return np.concatenate(blocks)

    def _joined(
        self, variable: int, cells: np.ndarray, own: np.ndarray, others: list[int]
    ) -> np.ndarray:
        columns = [self._named(variable, own)]
        for other in others:
            positions = cell_positions(cells, self.table[other, other])
            nearest = self.each[other].around(positions, ((1, _NEAREST_OF_OTHERS),))
            alike = np.where(self.masks[other, own] & (own != NO_CELL), own, NO_CELL)
            found = np.sort(np.column_stack([nearest, alike]), axis=1)
            found[:, 1:][found[:, 1:] == found[:, :-1]] = NO_CELL
            columns.append(self._named(other, found))
        return np.column_stack(columns)

    def _named(self, variable: int, cells: np.ndarray) -> np.ndarray:
        return np.where(cells == NO_CELL, NO_CELL, cells + variable * self.size)
