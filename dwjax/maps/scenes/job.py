"""The tasks that fill a scene: surveys, a choice of models, a coarse pass, and pieces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from dwjax._runtime.checks import require_count
from dwjax._runtime.extras import require_extra
from dwjax.io.rasters.open_scene import region_cells
from dwjax.io.rasters.scene import Scene
from dwjax.maps.scenes.coarse import Coarse, coarse_pass
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.pieces import Piece, fill_tile
from dwjax.maps.scenes.scale import ValueRange, joint_range
from dwjax.maps.scenes.survey import Patch, Survey, survey
from dwjax.maps.scenes.tiling import SMALLEST_TILE, Tile, Tiling
from dwjax.maps.scenes.typical import Guidance, choose_for_layer
from dwjax.maps.scenes.workers import Failure, Workers

if TYPE_CHECKING:
    from dask.delayed import Delayed


class NeedsCoarse(Exception):
    """A tile's own models failed, and it was not given the coarse pass to fall back on."""


class Part(NamedTuple):
    """A tile of the layer with this number."""

    layer: int
    tile: Tile

    @property
    def name(self) -> str:
        """A name that suits a file."""
        return f"{self.layer}_{self.tile.rows.start}_{self.tile.columns.start}"


def require_dask() -> None:
    """Raise, with the command that installs it, unless Dask is there."""
    for package in ("dask", "distributed"):
        require_extra(package, "Filling a scene in tiles")


class Job:
    """A scene, and the options of `fill_scene` that decide its result."""

    def __init__(self, scene: Scene, tile: int, region: object, options: TileOptions) -> None:
        self.scene, self.side = scene, require_count("tile", tile, SMALLEST_TILE)
        self.options = options
        self.tiling, self.workers = Tiling(scene.shape, self.side), Workers()
        wanted = region_cells(region, scene)
        regions = {tile: wanted and wanted[tile.window] for tile in self.tiling}
        self.patches = {
            Part(number, tile): Patch(
                tile, self.tiling.block, layer.cells[tile.window], regions[tile]
            )
            for tile in self.tiling
            for number, layer in enumerate(scene.layers)
        }

    def parts_of(self, layer: int) -> list[Part]:
        """A layer's parts, in the order of the tiling."""
        return [Part(layer, tile) for tile in self.tiling]

    def around(self, part: Part) -> list[Part]:
        """The parts whose pieces make up this one's core."""
        return [Part(part.layer, tile) for tile in self.tiling.around(part.tile)]

    def place_of(self, part: Part) -> str:
        """Where a part is, for messages."""
        label = self.scene.layers[part.layer].label
        return f"{label}, {part.tile}" if label else str(part.tile)

    def survey(self, part: Part) -> "Delayed":
        """The task that gives a `Survey`."""
        return self.workers.task(survey, (self.patches[part], self.options))

    def layer_range(self, surveys: "list[Delayed]") -> "Delayed":
        """The task that gives `range_of` a layer's surveys."""
        return self.workers.task(range_of, (), *surveys)

    def coarse(self, layer: int, surveys: "list[Survey] | list[Delayed]") -> "Delayed":
        """The task that gives a `Coarse`, from the surveys of all a layer's tiles."""
        options = replace(self.options, layer=layer)
        return self.workers.task(_coarse, (self.tiling, options), *surveys)

    def guidance(self, layer: int, surveys: "Sequence[Survey | Delayed | None]") -> "Delayed":
        """The task that gives a `Guidance`, from each of a layer's surveys, or `None` for one."""
        patches = {part.tile: self.patches[part] for part in self.parts_of(layer)}
        return self.workers.task(_guidance, (patches, replace(self.options, layer=layer)), *surveys)

    def piece(
        self,
        part: Part,
        layer_range: "ValueRange | Delayed",
        guidance: "Delayed",
        coarse: "Delayed | None",
    ) -> "Delayed":
        """The task that gives a `Piece`."""
        options = replace(self.options, layer=part.layer)
        return self.workers.task(
            _piece, (self.patches[part], options), layer_range, guidance, coarse
        )


def range_of(*surveys: Survey | Failure) -> ValueRange:
    """The range and the bounds of a layer, as far as its tiles could be read."""
    return joint_range([each.value_range for each in surveys if isinstance(each, Survey)])


def _coarse(tiling: Tiling, options: TileOptions, *surveys: Survey | Failure) -> Coarse:
    for tile, result in zip(tiling, surveys, strict=True):
        if isinstance(result, Failure):
            raise ValueError(f"It needs {tile}. {result.error}") from result.error
    options = replace(options, layer_range=range_of(*surveys))
    return coarse_pass(tiling, options, [each for each in surveys if isinstance(each, Survey)])


def _guidance(
    patches: dict[Tile, Patch], options: TileOptions, *surveys: Survey | Failure | None
) -> Guidance:
    read = {tile: x for tile, x in zip(patches, surveys, strict=True) if isinstance(x, Survey)}
    return choose_for_layer(patches, read, replace(options, layer_range=range_of(*read.values())))


def _piece(
    patch: Patch,
    options: TileOptions,
    layer_range: ValueRange,
    guidance: Guidance | Failure,
    coarse: Coarse | Failure | None,
) -> Piece:
    """A coarse pass that failed is an error only for the tiles that turn out to need it."""

    def needed() -> Coarse:
        if coarse is None:
            raise NeedsCoarse
        if isinstance(coarse, Failure):
            raise ValueError(f"The coarse pass failed. {coarse.error}") from coarse.error
        return coarse

    if isinstance(guidance, Failure):
        raise guidance.error
    return fill_tile(patch, replace(options, layer_range=layer_range), guidance, needed)
