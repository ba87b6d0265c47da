"""The first look at a tile: what the coarse pass needs of it, and how far it can fill by itself."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.encoding import fill_value_warnings, missing_advice, zero_warnings
from dwjax.io.rasters.scene import Cells
from dwjax.maps.fill.filling import MOST_VALUES
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.scale import ValueRange
from dwjax.maps.scenes.texture import Texture, measure_texture
from dwjax.maps.scenes.tiling import Tile, rising

_LEAST_REACH = 4  # blocks, because nearer to the data the coarse pass cannot follow them
# Two tiles are alike if each of these traits differs by no more than this. Tighter limits make more
# tiles choose for themselves. `benchmarks.maps.scenes uneven blue_marble` scores them.
_LIKE_SMOOTHNESS = 0.2  # the log of the mean step over four cells, less that over one
_LIKE_GRAIN = math.log(1.5)  # the log of the ratio of the mean steps down and across
_LIKE_STEPS = math.log(4)  # the log of the mean step, to which a blend is rescaled in any case
_LIKE_DEPTHS = math.log(3)  # the log of the gaps' mean distance from the data
_LIKE_PILES = 0.15  # the root of the share of the values that are the lowest or the highest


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
                f"as missing, {missing_advice().format(remedy('np.inf', shell='inf'))}."
            )
        if self.region is None:
            return values, np.ones(values.shape, bool), doubts
        return values, np.nan_to_num(self.region.read()[0]) != 0, doubts

    def wanted(self, values: np.ndarray, region: np.ndarray, options: TileOptions) -> np.ndarray:
        """The cells of the window that the tile predicts."""
        return (np.isnan(values) | (not options.keeps_data)) & region & (self.tile.weights() > 0)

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
        digest: A hash of its values and its region, by which a resumed run knows them.
        corner: The row and the column of the first block that its core touches.
        totals: For each of those blocks, the sum of the core's observed values, their number, and
            the number of its cells that are in the region.
        num_gaps: The cells of its core that are to be filled.
        needs_coarse: Whether the coarse pass has any weight in it.
        texture: The texture of its data, if it has any.
        doubts: Reasons to doubt its values.
        value_range: Their extremes and their bounds.
        traits: As `traits_of` gives them, if the tile has a part in a larger scene to fill.
    """

    digest: str
    corner: tuple[int, ...]
    totals: np.ndarray
    num_gaps: int
    needs_coarse: bool
    texture: Texture | None
    doubts: list[str]
    value_range: ValueRange
    traits: np.ndarray | None


def traits_of(values: np.ndarray) -> np.ndarray | None:
    """Numbers that differ by at most 1 between like tiles. Few or constant values have none."""
    from scipy.ndimage import distance_transform_cdt

    short, long = _mean_steps(values, 1), _mean_steps(values, 4)
    if not (short.all() and long.all()):
        return None
    gaps, step = np.isnan(values), np.log(short.mean())
    smoothness, grain = np.log(long.mean()) - step, np.log(short[0] / short[1])
    observed = values[~gaps]
    depth = distance_transform_cdt(gaps)[gaps].mean() if gaps.any() else 1.0
    # The square root keeps apart a small pile and none, as `fill` does, and lets large ones differ.
    pile = np.sqrt(np.mean((observed == observed.min()) | (observed == observed.max())))
    traits = smoothness, grain, step, np.log(depth), pile
    return np.divide(
        traits, (_LIKE_SMOOTHNESS, _LIKE_GRAIN, _LIKE_STEPS, _LIKE_DEPTHS, _LIKE_PILES)
    )


def _mean_steps(values: np.ndarray, lag: int) -> np.ndarray:
    """The mean absolute difference at this lag, down and across. It is 0 where pairs are few."""
    means = []
    for turned in (values, values.T):
        pairs = np.abs(turned[lag:] - turned[:-lag])
        pairs = pairs[~np.isnan(pairs)]
        means.append(pairs.mean() if len(pairs) > MOST_VALUES else 0.0)
    return np.array(means)


def survey(patch: Patch, options: TileOptions) -> Survey:
    """Read a tile's window, and summarise it."""
    values, region, doubts = patch.read()
    gaps, block = np.isnan(values), patch.block
    digest = hashlib.sha256(np.where(gaps, np.inf, values).tobytes() + region.tobytes())
    core, rates = values[patch.core], values / options.units_per_value
    totals = np.stack([np.nan_to_num(rates[patch.core]), ~np.isnan(core), region[patch.core]])
    for axis, span in enumerate(patch.tile, 1):
        firsts = np.unique(np.arange(span.start, span.stop) // block, return_index=True)[1]
        totals = np.add.reduceat(totals, firsts, axis)
    wanted = patch.wanted(values, region, options)
    shares = patch.coarse_share(values)[wanted] if wanted.any() else np.empty(0)
    return Survey(
        digest.hexdigest(),
        tuple(span.start // block for span in patch.tile),
        totals,
        int(np.count_nonzero((wanted & gaps)[patch.core])),
        bool(shares.any()),
        None if patch.tile.is_whole else measure_texture(rates, block),
        doubts
        + fill_value_warnings(core, missing_advice())
        + zero_warnings(core, patch.cells.variable),
        options.range_of(values),
        traits_of(values) if np.any(shares < 1) and not patch.tile.is_whole else None,
    )
