"""How a scene is cut into overlapping tiles, and the weights with which they are put together.

The tiles' cores cover the scene once. A tile is filled from a window that reaches a margin beyond
its core. Its weight falls from 1 to 0 between a margin inside the core's edge and a margin outside
it, while its neighbour's rises, so the weights sum to 1 everywhere.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwjax.io.rasters.scene import Window

SMALLEST_TILE = 16  # cells, so that the least margins on its two sides do not overlap
# A wider margin hides the joins better, and costs its area in every tile.
_TILE_OVER_MARGIN = 8
_MARGIN_LIMITS = (8, 64)  # cells
_SMALLEST_BLOCK = 4  # cells, so that the coarse pass has at most a sixteenth of the scene's
_COARSE_SIDE = 512  # blocks, which keeps the coarse pass cheaper than one usual tile


def rising(fraction: np.ndarray) -> np.ndarray:
    """A weight that rises from 0 at 0 to 1 at 1.

    Its square root and that of its complement, which weigh random errors, have no kink either.
    """
    fraction = np.clip(fraction, 0, 1)
    return np.sin(np.pi / 2 * fraction**2 * (3 - 2 * fraction)) ** 2


class Span(NamedTuple):
    """A tile along one axis of `size` cells."""

    start: int
    stop: int
    margin: int
    width: int
    size: int

    @property
    def window(self) -> slice:
        """At the scene's edge it moves inwards, so that all tiles share their compiled programs."""
        first = min(max(self.start - self.margin, 0), self.size - self.width)
        return slice(first, first + self.width)

    def weights(self) -> np.ndarray:
        """The tile's weight at each cell of its window."""
        centres = np.arange(self.window.start, self.window.stop) + 0.5
        before, after = (rising((centres - edge) / (2 * self.margin) + 0.5) for edge in self[:2])
        return np.ones(self.width) * (before if self.start else 1) - after * (self.stop < self.size)

    def sight(self) -> np.ndarray:
        """For each cell of the window, the distance to the nearest cell that it leaves out."""
        window, cells = self.window, np.arange(self.width)
        before = cells + (1 if window.start else np.inf)
        return np.minimum(before, (self.width if window.stop < self.size else np.inf) - cells)


class Tile(NamedTuple):
    """A span of rows and a span of columns."""

    rows: Span
    columns: Span

    @property
    def core(self) -> Window:
        """The cells of the scene that belong to this tile alone."""
        return slice(*self.rows[:2]), slice(*self.columns[:2])

    @property
    def window(self) -> Window:
        """The cells that it is filled from."""
        return self.rows.window, self.columns.window

    @property
    def is_whole(self) -> bool:
        """Whether it is the scene's only tile."""
        return all(span.width == span.size for span in self)

    def weights(self) -> np.ndarray:
        """Its weight at each cell of its window."""
        return np.outer(self.rows.weights(), self.columns.weights())

    def __str__(self) -> str:
        rows, columns = (f"{span.start:,} to {span.stop - 1:,}" for span in self)
        return f"rows {rows} and columns {columns}"


class Tiling:
    """The tiles of a scene, which depend on nothing but its shape and their side.

    Attributes:
        block: The side of the blocks of cells that the coarse pass averages.
    """

    def __init__(self, shape: tuple[int, ...], side: int) -> None:
        margin = int(np.clip(side // _TILE_OVER_MARGIN, *_MARGIN_LIMITS))
        self.shape = shape
        self.rows, self.columns = (_spans(size, side, margin) for size in shape)
        self.block = max(math.ceil(math.sqrt(math.prod(shape)) / _COARSE_SIDE), _SMALLEST_BLOCK)

    def __iter__(self) -> Iterator[Tile]:
        return itertools.starmap(Tile, itertools.product(self.rows, self.columns))

    @property
    def chunks(self) -> tuple[int, int]:
        """The shape of a core that the scene's edge does not cut short."""
        return self.rows[0].stop, self.columns[0].stop

    def around(self, tile: Tile) -> list[Tile]:
        """The tiles that have any weight in this one's core, itself among them."""
        near = (
            [other for other in spans if other.start <= span.stop and span.start <= other.stop]
            for spans, span in zip((self.rows, self.columns), tile, strict=True)
        )
        return list(itertools.starmap(Tile, itertools.product(*near)))


def _spans(size: int, side: int, margin: int) -> list[Span]:
    if size <= (width := side + 2 * margin):
        return [Span(0, size, margin, size, size)]
    starts = range(0, size, side)
    return [Span(start, min(start + side, size), margin, width, size) for start in starts]
