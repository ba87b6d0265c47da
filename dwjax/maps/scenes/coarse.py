"""The coarse pass: `fill` on the means of blocks, for gaps that no tile can see across."""

from dataclasses import dataclass, replace

import numpy as np

from dwjax._runtime.remedies import placed_at
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.survey import Survey
from dwjax.maps.scenes.texture import Texture
from dwjax.maps.scenes.tiling import Tile, Tiling

_SPLINE_REACH = 2  # blocks on each side of a cell that a cubic B-spline draws on
_ENOUGH_SUPPORT = 0.25  # of the best tile's, for a tile's texture to be lent to others


def normal_errors(prediction: Prediction) -> np.ndarray:
    """For each draw, a map of errors that are normal and have the prediction's sd.

    After a transform they are those of the Gaussian scale, stretched to that sd.
    """
    if prediction.gaussian is None or prediction.joint is None:
        return prediction.draws - prediction.mean
    errors, cells = np.zeros_like(prediction.draws), prediction.joint.places
    centre, spread, _ = prediction.gaussian.where(cells)
    stretch = np.divide(prediction.sd[cells], spread, out=0 * spread, where=spread > 0)
    errors[:, cells] = (prediction.joint.gaussian_draws - centre) * stretch
    return errors


@dataclass(frozen=True)
class Coarse:
    """The coarse pass over one layer.

    Attributes:
        maps: For each block, its mean, its variance, and its error in each draw.
        block: The side of a block.
        textures: The texture of each tile that has enough data, by the first cell of its core.
        doubts: Reasons to doubt it.
    """

    maps: np.ndarray
    block: int
    textures: dict[tuple[int, int], Texture]
    doubts: tuple[str, ...] = ()

    def at(self, tile: Tile, cells: np.ndarray) -> np.ndarray:
        """The maps at some cells of a tile's window, through a cubic B-spline."""
        from scipy.ndimage import map_coordinates

        corner = [[part.start] for part in tile.window]
        places = (np.array(np.nonzero(cells)) + corner + 0.5) / self.block - 0.5
        return np.array(
            [
                map_coordinates(blocks, places, mode="nearest", prefilter=False)
                for blocks in self.maps
            ]
        )

    def texture_near(self, tile: Tile) -> Texture:
        """A tile's survey, or else that of the nearest tile that has one."""
        if not self.textures:
            return Texture(0.0, np.zeros((1, 1)), 0.0)
        row, column = tile.rows.start, tile.columns.start
        return self.textures[
            min(self.textures, key=lambda at: np.hypot(at[0] - row, at[1] - column))
        ]


def coarse_pass(tiling: Tiling, options: TileOptions, surveys: list[Survey]) -> Coarse:
    """The coarse pass over a layer, from the survey of each of its tiles, in order."""
    from scipy.ndimage import maximum_filter

    totals = np.zeros((3, *(-(-size // tiling.block) for size in tiling.shape)))
    for survey in surveys:
        (row, column), (height, width) = survey.corner, survey.totals.shape[1:]
        totals[:, row : row + height, column : column + width] += survey.totals
    sums, counts, wanted = totals
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    means = np.clip(means, *options.layer_range.bounds)  # which rounding error could pass
    maps = np.zeros((2 + options.num_draws, *means.shape))
    if not counts.any():
        return Coarse(maps + np.nan, tiling.block, {}, ("Every cell is missing, and stays so.",))
    if len(surveys) == 1:  # The only tile sees the whole scene, and has no use for this.
        return Coarse(maps + np.nan, tiling.block, {})
    if np.isclose(np.nanmin(means), level := np.nanmax(means), rtol=1e-13, atol=0):
        maps[0] = level
        doubt = f"The data are constant (all {level:g}), so the gaps have that value and no error."
        return Coarse(maps, tiling.block, {}, (doubt,))

    region = maximum_filter(wanted > 0, 2 * _SPLINE_REACH + 1)
    # Means of counts are not counts, so no family with a link applies to them.
    options = replace(options, as_numbers=True, family=None if options.has_link else options.family)
    with placed_at((tiling.block // 2,) * 2, tiling.block):
        prediction = options.fill(means, region, options.generator(), is_whole=False)
    maps = np.nan_to_num([prediction.mean, prediction.sd**2, *normal_errors(prediction)])
    textures = {
        (tile.rows.start, tile.columns.start): survey.texture
        for tile, survey in zip(tiling, surveys, strict=True)
        if survey.texture
    }
    least = _ENOUGH_SUPPORT * max((texture.support for texture in textures.values()), default=0)
    textures = {place: texture for place, texture in textures.items() if texture.support >= least}
    doubts = tuple(f"The coarse pass, on means of blocks: {doubt}" for doubt in prediction.warnings)
    return Coarse(maps, tiling.block, textures, doubts)
