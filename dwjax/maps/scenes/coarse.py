"""The coarse pass: `fill` on the means of blocks, for gaps that no tile can see across."""

from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np

from dwjax._runtime.checks import withholding_warnings
from dwjax.data.field import Field
from dwjax.data.geo.labels import Labels
from dwjax.maps.fill.fill import fill
from dwjax.maps.fill.transform_choice import Automatic
from dwjax.maps.questions import Questions
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.scale import UNBOUNDED, Bounds, Option
from dwjax.maps.scenes.survey import Survey, Texture
from dwjax.maps.scenes.tiling import Tile, Tiling

_SPLINE_REACH = 2  # blocks
_ENOUGH_SUPPORT = 0.25  # of the best tile's, for a tile's texture to be lent to others


@dataclass(frozen=True)
class Filler:
    """`fill`, with the options that all the tiles of one layer share.

    Attributes:
        labels: The spacing and its units.
        num_draws: How many draws to make.
        entropy: The words of the user's key, and the layer's number.
        transform: As the user gave it.
        as_numbers: As in `fill`.
        questions: The quantiles and the exceedances that are wanted.
        bounds: Those of the whole layer.
    """

    labels: Labels
    num_draws: int
    entropy: tuple[int, ...]
    transform: Option
    as_numbers: bool
    questions: Questions
    bounds: Bounds = UNBOUNDED

    def generator(self, *place: int) -> np.random.Generator:
        """Random numbers that depend on the key and on a place, and on nothing else."""
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=place))

    def __call__(
        self, values: np.ndarray, region: np.ndarray, generator: np.random.Generator
    ) -> Prediction:
        field = Field(values, self.labels.spacing, labels=replace(self.labels, coords={}))
        key = jax.random.key(generator.integers(2**63))
        with withholding_warnings():  # The result lists them.
            found = fill(
                field,
                transform=Automatic(*self.bounds) if self.transform == "auto" else self.transform,
                as_numbers=self.as_numbers,
                key=key,
                num_draws=self.num_draws,
                region=region,
                progress=False,
            )
        return cast(Prediction, found)


def normal_errors(found: Prediction) -> np.ndarray:
    """For each draw, a map of errors that are normal and have the prediction's sd.

    After a transform they are those of the Gaussian scale, stretched to that sd.
    """
    if found.gaussian is None or found.joint is None:
        return found.draws - found.mean
    errors, cells = np.zeros_like(found.draws), found.joint.places
    centre, spread, _ = found.gaussian.where(cells)
    stretch = np.divide(found.sd[cells], spread, out=0 * spread, where=spread > 0)
    errors[:, cells] = (found.joint.gaussian_draws - centre) * stretch
    return errors


@dataclass(frozen=True)
class Coarse:
    """The coarse pass over one layer.

    Attributes:
        maps: For each block, its mean, its variance, and its error in each draw.
        block: The side of a block.
        textures: Those of the tiles that have enough data, by the first cells of their cores.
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
            [map_coordinates(own, places, mode="nearest", prefilter=False) for own in self.maps]
        )

    def texture_near(self, tile: Tile) -> Texture:
        """A tile's own, or else that of the nearest tile that has one."""
        if not self.textures:
            return Texture(0.0, np.zeros((1, 1)), 0.0)
        row, column = tile.rows.start, tile.columns.start
        return self.textures[
            min(self.textures, key=lambda at: np.hypot(at[0] - row, at[1] - column))
        ]


def coarse_pass(tiling: Tiling, filler: Filler, surveys: list[Survey]) -> Coarse:
    """From the survey of each tile, in order."""
    from scipy.ndimage import maximum_filter

    totals = np.zeros((3, *(-(-size // tiling.block) for size in tiling.shape)))
    for own in surveys:
        (row, column), (height, width) = own.corner, own.totals.shape[1:]
        totals[:, row : row + height, column : column + width] += own.totals
    sums, counts, wanted = totals
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    means = np.clip(means, *filler.bounds)  # which rounding error could pass
    maps = np.zeros((2 + filler.num_draws, *means.shape))
    if not counts.any():
        return Coarse(maps + np.nan, tiling.block, {}, ("Every cell is missing, and stays so.",))
    if len(surveys) == 1:  # The only tile sees the whole scene, and has no use for this.
        return Coarse(maps + np.nan, tiling.block, {})
    if np.isclose(np.nanmin(means), level := np.nanmax(means), rtol=1e-13, atol=0):
        maps[0] = level
        doubt = f"The data are constant (all {level:g}), so the gaps have that value and no error."
        return Coarse(maps, tiling.block, {}, (doubt,))

    region = maximum_filter(wanted > 0, 2 * _SPLINE_REACH + 1)
    found = replace(filler, as_numbers=True)(means, region, filler.generator())
    maps = np.nan_to_num([found.mean, found.sd**2, *normal_errors(found)])
    textures = {
        (tile.rows.start, tile.columns.start): own.texture
        for tile, own in zip(tiling, surveys, strict=True)
        if own.texture
    }
    least = _ENOUGH_SUPPORT * max((texture.support for texture in textures.values()), default=0)
    textures = {place: texture for place, texture in textures.items() if texture.support >= least}
    doubts = tuple(f"The coarse pass, on means of blocks: {doubt}" for doubt in found.warnings)
    return Coarse(maps, tiling.block, textures, doubts)
