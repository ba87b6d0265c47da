"""A filled scene as Dask arrays."""

from typing import TYPE_CHECKING

import numpy as np

from dwjax.runtime.checks import warn
from dwjax.scenes.job import Job
from dwjax.scenes.pieces import Piece, assemble
from dwjax.scenes.products import float_type, name_of, outline_of_maps
from dwjax.scenes.report import failure_of
from dwjax.scenes.survey import Patch, Survey
from dwjax.scenes.workers import Failure

if TYPE_CHECKING:
    import xarray as xr
    from dask.array import Array


def lazy_dataset(job: Job) -> "xr.Dataset":
    """`mean`, `sd` and any `draws`, with a chunk for each tile."""
    import dask.array as da

    scene, outline = job.scene, outline_of_maps(job.scene, job.num_draws)
    arrays: dict[str, Array] = {}
    for variable, stored in scene.arrays.items():
        layers = [n for n, layer in enumerate(scene.layers) if layer.variable == variable]
        maps = da.stack([_maps_of(job, layer) for layer in layers], axis=1)
        maps = maps.reshape(len(maps), *stored.shape)
        own = {"mean": maps[0], "sd": maps[1]} | ({"draws": maps[2:]} if job.num_draws else {})
        arrays |= {name_of(scene, variable, statistic): own[statistic] for statistic in own}
    return outline[list(arrays)].copy(data=arrays)


def _maps_of(job: Job, layer: int) -> "Array":
    """A stack of one layer's mean, sd and draws."""
    import dask
    import dask.array as da

    parts, dtype = job.parts_of(layer), float_type(job.scene)
    surveys = {part: job.survey(part) for part in parts}
    coarse = job.coarse(layer, list(surveys.values()))
    pieces = {part: job.piece(part, coarse) for part in parts}
    chunks = []
    for part in parts:
        around = job.around(part)
        chunk = _Chunk(
            job.patches[part], list(map(job.place_of, around)), around.index(part), dtype
        )
        task = dask.delayed(chunk, name="assemble", pure=False)
        shape = (2 + job.num_draws, *(span.stop - span.start for span in part.tile))
        chunks.append(da.from_delayed(task(surveys[part], *map(pieces.get, around)), shape, dtype))
    across = len(job.tiling.columns)
    return da.block([chunks[start : start + across] for start in range(0, len(chunks), across)])


class _Chunk:
    """Assembles a tile's core from the pieces around it, and raises or warns for them."""

    def __init__(self, patch: Patch, places: list[str], own: int, dtype: np.dtype) -> None:
        self.patch, self.places, self.own, self.dtype = patch, places, own, dtype

    def __call__(self, survey: Survey | Failure, *results: Piece | Failure) -> np.ndarray:
        named = [(self.places[self.own], survey), *zip(self.places, results, strict=True)]
        if errors := {place: each.error for place, each in named if isinstance(each, Failure)}:
            raise failure_of(errors)
        assert isinstance(survey, Survey)
        pieces = [piece for piece in results if isinstance(piece, Piece)]
        doubts = survey.doubts + pieces[self.own].doubts
        warn(f"In {self.places[self.own]}: {doubt}" for doubt in doubts)
        return assemble(self.patch, pieces)[0].astype(self.dtype)
