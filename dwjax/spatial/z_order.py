"""Nested boxes over a set of places, from one sort of their Z-order (Morton) codes.

A code interleaves the bits of a place's integer coordinates. Dropping its last bits names a box
that holds the place, and the places in any box are consecutive once the codes are sorted. A box at
level ℓ is 2^ℓ units wide along every axis.
"""

from typing import NamedTuple

import numpy as np


class ZOrder(NamedTuple):
    """Nested boxes.

    Attributes:
        codes: One for each place.
        shifts: For each level, the number of bits to drop from a code to name its box.
        unit: The width of a box at level 0.
    """

    codes: np.ndarray
    shifts: np.ndarray
    unit: float

    @classmethod
    def of(cls, coordinates: np.ndarray, first_levels: np.ndarray, unit: float) -> "ZOrder":
        """From non-negative integer coordinates, as rows.

        One step along an axis is as long as a box at that axis's entry of `first_levels`.
        """
        tables = [np.zeros(largest + 1, np.int64) for largest in coordinates.max(axis=0)]
        bits = [(len(table) - 1).bit_length() for table in tables]
        shifts = [0]
        for level in range(int(np.max(first_levels + bits))):
            used = shifts[-1]
            for table, bit, count in zip(tables, level - first_levels, bits, strict=True):
                if 0 <= bit < count:
                    table |= (np.arange(len(table)) >> bit & 1) << used
                    used += 1
            shifts.append(used)
        codes = sum(table[along] for table, along in zip(tables, coordinates.T, strict=True))
        return cls(np.asarray(codes), np.array(shifts), unit)

    def of_rows(self, rows: np.ndarray) -> "ZOrder":
        """The same boxes over some of the places."""
        return self._replace(codes=self.codes[rows])

    @property
    def top(self) -> int:
        """The level at which one box holds every place."""
        return len(self.shifts) - 1

    def leading_levels(self) -> np.ndarray:
        """The highest level at which each place comes first in its box.

        The places at or above a level are spread evenly, one to a box. On a full lattice they are
        the sublattice with that spacing.
        """
        order = np.argsort(self.codes, kind="stable")
        codes, levels = self.codes[order], np.empty(len(order), int)
        levels[order[1:]] = np.maximum(self._shared_level(codes[1:], codes[:-1]) - 1, 0)
        levels[order[:1]] = self.top
        return levels

    def level_holding(self, others: np.ndarray, count: int) -> np.ndarray:
        """The lowest level at which each place's box holds `count` of the codes in `others`."""
        if len(others) < count:
            return np.full(len(self.codes), self.top + 1)
        others = np.sort(others)
        # A box is a run of codes, so its members are among those next to the place in the order.
        nearest, lowest = np.searchsorted(others, self.codes), np.full(len(self.codes), self.top)
        for before in np.unique(np.linspace(0, count, 9).astype(int)):
            start = np.clip(nearest - before, 0, len(others) - count)
            ends = (self._shared_level(self.codes, others[i]) for i in (start, start + count - 1))
            lowest = np.minimum(lowest, np.maximum(*ends))
        return lowest

    def _shared_level(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The lowest level at which two codes are in one box."""
        return np.searchsorted(1 << self.shifts, first ^ second, side="right")
