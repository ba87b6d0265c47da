"""The first look at a tile: what the coarse pass needs of it, and how far it can fill by itself."""

import hashlib
from dataclasses import dataclass

import numpy as np

from dwjax.domain.labels.fill_values import fill_value_warnings
from dwjax.runtime.remedies import remedy
from dwjax.scenes.scale import Option, Span, span_of
from dwjax.scenes.source import Cells
from dwjax.scenes.texture import Texture, measure_texture
from dwjax.scenes.tiling import Tile, rising
from dwjax.workflows.fill_by_posterior import MOST_VALUES

_LEAST_REACH = 4  # blocks, because nearer to the data the coarse pass cannot follow them


@dataclass(frozen=True)
class Patch:
    """A tile of one layer, with the windows of the data and of the region that it reads."""

    tile: Tile
    block: int
    cells: Cells
    region: Cells | None

    def read(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The values, the cells that the result covers, and any reasons to doubt the values."""
        values, doubts = self.cells.read()
        if (infinite := np.isinf(values)).any():
            row, column = np.argwhere(infinite)[0] + [part.start for part in self.tile.window]
            raise ValueError(
                f"The cell in row {row:,} and column {column:,} is infinite. To treat such cells "
                + remedy("as missing, set them to NaN.", shell="as missing, pass --missing=inf.")
            )
        if self.region is None:
            return values, np.ones(values.shape, bool), doubts
        return values, np.nan_to_num(self.region.read()[0]) != 0, doubts

    @property
    def core(self) -> tuple[slice, ...]:
        """The tile's core, as a part of its window."""
        return tuple(
            slice(span.start - span.window.start, span.stop - span.window.start)
            for span in self.tile
        )

    def coarse_share(self, values: np.ndarray) -> np.ndarray:
        """For each cell of the window, the weight of the coarse pass against the tile's own fill.

        A tile can fill a cell if the nearest data are much closer than its reach: the distance to
        the data that its window leaves out, or if less, the width of the data that it has.
        """
        from scipy.ndimage import distance_transform_edt, uniform_filter

        gaps = np.isnan(values)
        count = values.size - np.count_nonzero(gaps)
        if self.tile.is_whole:
            return np.full(values.shape, float(count == 0))
        if count <= MOST_VALUES or np.nanmin(values) == np.nanmax(values):
            return np.ones(values.shape)
        sight = np.minimum.outer(*(span.sight() for span in self.tile))
        reach = np.minimum(np.maximum(sight, self.tile.rows.margin), np.sqrt(count))
        reach = np.maximum(reach, _LEAST_REACH * self.block)
        fraction = np.clip(distance_transform_edt(gaps) / reach - 0.5, 0, 1)
        if not fraction.any():
            return fraction
        for _ in range(2):  # A distance has kinks, which would show as lines in the map.
            fraction = uniform_filter(fraction, int(reach.min()) // 4 * 2 - 1, mode="nearest")
        return rising(fraction).round(12)


@dataclass(frozen=True)
class Survey:
    """What a tile holds.

    Attributes:
        digest: That of its values and its region, by which a resumed run knows them.
        corner: The row and the column of the first block that its core touches.
        totals: For each of those blocks, the sum of the core's observed values, their number, and
            the number of its cells that are in the region.
        num_gaps: The cells of its core that are to be filled.
        needs_coarse: Whether the coarse pass has any weight in it.
        texture: That of its data, if it has any.
        doubts: Reasons to doubt its values.
        span: Their extremes and their bounds.
    """

    digest: str
    corner: tuple[int, ...]
    totals: np.ndarray
    num_gaps: int
    needs_coarse: bool
    texture: Texture | None
    doubts: list[str]
    span: Span


def survey(patch: Patch, transform: Option) -> Survey:
    """Read a tile's window, and summarise it."""
    values, region, doubts = patch.read()
    gaps, block = np.isnan(values), patch.block
    digest = hashlib.sha256(np.where(gaps, np.inf, values).tobytes() + region.tobytes())
    core = values[patch.core]
    totals = np.stack([np.nan_to_num(core), ~np.isnan(core), region[patch.core]])
    for axis, span in enumerate(patch.tile, 1):
        firsts = np.unique(np.arange(span.start, span.stop) // block, return_index=True)[1]
        totals = np.add.reduceat(totals, firsts, axis)
    wanted = gaps & region & (patch.tile.weights() > 0)
    advice = remedy("set it to NaN", shell="pass missing={}")
    return Survey(
        digest.hexdigest(),
        tuple(span.start // block for span in patch.tile),
        totals,
        int(np.count_nonzero(wanted[patch.core])),
        bool(wanted.any() and patch.coarse_share(values)[wanted].any()),
        None if patch.tile.is_whole else measure_texture(values, block),
        doubts + fill_value_warnings(core, advice),
        span_of(values, transform),
    )
