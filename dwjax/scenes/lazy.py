"""A filled scene as Dask arrays."""

from typing import TYPE_CHECKING

import numpy as np

from dwjax.prediction.questions import Questions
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
    """`mean`, `sd`, and any `draws` and further maps, with a chunk for each tile."""
    import dask.array as da

    scene, further, end = job.scene, job.questions.names, 2 + job.num_draws
    outline = outline_of_maps(scene, job.num_draws, further)
    arrays: dict[str, Array] = {}
    for variable, stored in scene.arrays.items():
        layers = [n for n, layer in enumerate(scene.layers) if layer.variable == variable]
        maps = da.stack([_maps_of(job, layer) for layer in layers], axis=1)
        maps = maps.reshape(len(maps), *stored.shape)
        own = {"mean": maps[0], "sd": maps[1]} | ({"draws": maps[2:end]} if job.num_draws else {})
        own |= {statistic: maps[index] for index, statistic in enumerate(further, end)}
        arrays |= {name_of(scene, variable, statistic): own[statistic] for statistic in own}
    return outline[list(arrays)].copy(data=arrays)


def _maps_of(job: Job, layer: int) -> "Array":
    """A stack of one layer's mean, sd, draws and further maps."""
    import dask
    import dask.array as da

    parts, dtype = job.parts_of(layer), float_type(job.scene)
    surveys = {part: job.survey(part) for part in parts}
    coarse = job.coarse(layer, list(surveys.values()))
    bounds, count = job.bounds(list(surveys.values())), job.num_draws + len(job.questions.names)
    pieces = {part: job.piece(part, bounds, coarse) for part in parts}
    chunks = []
    for part in parts:
        around = job.around(part)
        chunk = _Chunk(
            job.patches[part],
            list(map(job.place_of, around)),
            around.index(part),
            dtype,
            job.questions,
        )
        task = dask.delayed(chunk, name="assemble", pure=False)
        shape = (2 + count, *(span.stop - span.start for span in part.tile))
        chunks.append(da.from_delayed(task(surveys[part], *map(pieces.get, around)), shape, dtype))
    across = len(job.tiling.columns)
    return da.block([chunks[start : start + across] for start in range(0, len(chunks), across)])


class _Chunk:
    """Assembles a tile's core from the pieces around it, and raises or warns for them."""

    def __init__(
        self, patch: Patch, places: list[str], own: int, dtype: np.dtype, questions: Questions
    ) -> None:
        self.patch, self.places, self.own, self.dtype = patch, places, own, dtype
        self.questions = questions

    def __call__(self, survey: Survey | Failure, *results: Piece | Failure) -> np.ndarray:
        named = [(self.places[self.own], survey), *zip(self.places, results, strict=True)]
        if errors := {place: each.error for place, each in named if isinstance(each, Failure)}:
            raise failure_of(errors)
        assert isinstance(survey, Survey)
        pieces = [piece for piece in results if isinstance(piece, Piece)]
        doubts = survey.doubts + pieces[self.own].doubts
        warn(f"In {self.places[self.own]}: {doubt}" for doubt in doubts)
        return assemble(self.patch, pieces, self.questions)[0].astype(self.dtype)
