"""The tasks that fill a scene: a survey of each tile, a coarse pass, and a piece for each tile."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from dwjax._runtime.checks import require_count
from dwjax._runtime.keys import KeyLike, as_key
from dwjax.data.geo.labels import COLOUR_TABLE
from dwjax.io.checks import require_extra
from dwjax.maps.fill.classes import colour_table_error
from dwjax.maps.questions import Questions
from dwjax.maps.scenes.coarse import Coarse, Filler, coarse_pass
from dwjax.maps.scenes.pieces import Piece, fill_tile
from dwjax.maps.scenes.scale import Bounds, Span, checked_option, shared_bounds
from dwjax.maps.scenes.source import Scene, region_cells
from dwjax.maps.scenes.survey import Patch, Survey, survey
from dwjax.maps.scenes.tiling import SMALLEST_TILE, Tile, Tiling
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
        """One that suits a file."""
        return f"{self.layer}_{self.tile.rows.start}_{self.tile.columns.start}"


def require_dask() -> None:
    """Raise, with the command that installs it, unless Dask is there."""
    for package in ("dask", "distributed"):
        require_extra(package, "Filling a scene in tiles")


class Job:
    """A scene, and the options of `fill_scene` that decide its result."""

    def __init__(
        self,
        scene: Scene,
        tile: int,
        region: object,
        num_draws: int,
        key: KeyLike,
        transform: object,
        as_numbers: bool,
        questions: Questions,
    ) -> None:
        require_dask()
        if not as_numbers and any(COLOUR_TABLE in array.attrs for array in scene.arrays.values()):
            raise colour_table_error()
        self.transform, self.as_numbers = checked_option(transform), bool(as_numbers)
        self.questions = questions
        self.scene, self.side = scene, require_count("tile", tile, SMALLEST_TILE)
        self.num_draws = require_count("num_draws", num_draws, minimum=0)
        with jax.enable_x64(True):  # without which a large integer would give another key
            self.key = np.asarray(jax.random.key_data(as_key(key))).tolist()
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
        """In the order of the tiling."""
        return [Part(layer, tile) for tile in self.tiling]

    def around(self, part: Part) -> list[Part]:
        """The parts whose pieces make up this one's core."""
        return [Part(part.layer, tile) for tile in self.tiling.around(part.tile)]

    def place_of(self, part: Part) -> str:
        """For messages."""
        label = self.scene.layers[part.layer].label
        return f"{label}, {part.tile}" if label else str(part.tile)

    def survey(self, part: Part) -> "Delayed":
        """The task that gives a `Survey`."""
        return self.workers.task(survey, (self.patches[part], self.transform))

    def bounds(self, surveys: "list[Delayed]") -> "Delayed":
        """The task that gives `bounds_of` a layer's surveys."""
        return self.workers.task(bounds_of, (), *surveys)

    def coarse(self, layer: int, surveys: "list[Survey] | list[Delayed]") -> "Delayed":
        """The task that gives a `Coarse`, from the surveys of all a layer's tiles."""
        return self.workers.task(_coarse, (self.tiling, self._filler(layer)), *surveys)

    def piece(self, part: Part, bounds: "Bounds | Delayed", coarse: "Delayed | None") -> "Delayed":
        """The task that gives a `Piece`."""
        return self.workers.task(
            _piece, (self.patches[part], self._filler(part.layer)), bounds, coarse
        )

    def _filler(self, layer: int) -> Filler:
        return Filler(
            self.scene.labels,
            self.num_draws,
            (*self.key, layer),
            self.transform,
            self.as_numbers,
            self.questions,
        )


def bounds_of(*surveys: Survey | Failure) -> Bounds:
    """Those of a layer, as far as its tiles could be read."""
    return shared_bounds([Span(), *(own.span for own in surveys if isinstance(own, Survey))])


def _coarse(tiling: Tiling, filler: Filler, *surveys: Survey | Failure) -> Coarse:
    for tile, own in zip(tiling, surveys, strict=True):
        if isinstance(own, Failure):
            raise ValueError(f"It needs {tile}. {own.error}") from own.error
    filler = replace(filler, bounds=bounds_of(*surveys))
    return coarse_pass(tiling, filler, [own for own in surveys if isinstance(own, Survey)])


def _piece(patch: Patch, filler: Filler, bounds: Bounds, coarse: Coarse | Failure | None) -> Piece:
    """A coarse pass that failed is an error only for the tiles that turn out to need it."""

    def needed() -> Coarse:
        if coarse is None:
            raise NeedsCoarse
        if isinstance(coarse, Failure):
            raise ValueError(f"The coarse pass failed. {coarse.error}") from coarse.error
        return coarse

    return fill_tile(patch, replace(filler, bounds=bounds), needed)
