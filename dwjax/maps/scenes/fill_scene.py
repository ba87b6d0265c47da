"""`fill` for a scene of any size, into a file or as Dask arrays."""

import os
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.keys import KeyLike
from dwjax._runtime.progress import showing_progress
from dwjax.io.rasters.open_scene import Variable, open_scene
from dwjax.maps.questions import Numbers, Questions
from dwjax.maps.scenes.job import Job, require_dask
from dwjax.maps.scenes.options import TileOptions, refuse_in_tiles
from dwjax.maps.scenes.pieces import Piece, assemble
from dwjax.maps.scenes.products import float_type, name_of, outline_of_maps
from dwjax.maps.scenes.report import SceneReport, failure_of
from dwjax.maps.scenes.run import fill_to_file
from dwjax.maps.scenes.survey import Patch, Survey
from dwjax.maps.scenes.workers import Failure
from dwjax.response.family import Family

if TYPE_CHECKING:
    import xarray as xr
    from dask.array import Array

USUAL_TILE = 1024  # cells. Larger tiles lose less to their margins; this size needs under 3 GiB.


@overload
def fill_scene(source: object, out: None = None, **options: Any) -> "xr.Dataset": ...
@overload
def fill_scene(source: object, out: str | os.PathLike[str], **options: Any) -> SceneReport: ...
def fill_scene(  # type: ignore[misc]  # the options are listed once, here
    source: object,
    out: str | os.PathLike[str] | None = None,
    *,
    variable: Variable = None,
    mask: object = None,
    missing: Numbers = (),
    tile: int = USUAL_TILE,
    region: object = None,
    transform: str | float | None = "auto",
    family: Family | str | None = "auto",
    as_numbers: bool = False,
    num_draws: int = 0,
    quantiles: Numbers = (),
    thresholds: Numbers = (),
    key: KeyLike = 0,
    progress: bool | None = None,
    at: None = None,
    trend: str = "auto",
    trend_at: None = None,
    target: str = "observation",
) -> "xr.Dataset | SceneReport":
    """Fill the gaps of a scene in overlapping tiles, on Dask.

    It runs in this process's threads, or on the cluster of a `distributed.Client` if there is one.
    Each date or band is filled by itself, with models that a few typical tiles choose. A tile that
    is like none of those chooses its own. Gaps that are too wide for a tile are filled from a
    coarse pass over the whole scene. It needs the "scenes" extra.

    Args:
        source: The path of a GeoTIFF, of NetCDF, of a Zarr store or of any raster that GDAL reads;
            a list of paths, with one for each date; or a DataArray, with any backing.
        out: A name that ends in .tif, .zarr or .nc. The file appears only when it is complete.
            Until then finished tiles are kept beside it, and the same call resumes from them.
        variable: The variable or band (counted from 1), or a list of them. By default, all the
            bands of a raster.
        mask: True where a cell is good, as in `read`. One map serves all the dates and bands.
        missing: Codes that mark a missing cell, as in `read`.
        tile: The side of a tile, in cells.
        region: One map that is True at the cells wanted, or the path of one. The others come back
            as NaN.
        transform: As in `fill`. With "auto" tiles may differ, but all keep to the bounds of
            the whole date or band.
        family: As in `fill`, with one exposure, number of trials or limit for the whole scene.
        as_numbers: As in `fill`.
        num_draws: How many joint draws to make.
        quantiles: Probabilities, each of which adds a map with a name such as `quantile_0.95`.
        thresholds: Values, each of which adds a map with a name such as `exceedance_50`.
        key: A JAX key or an integer.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
        at: Tiles cannot take this, `trend`, `trend_at` or `target`. The error says why.

    Returns:
        With `out`, a report of the cells filled and of the scores on held-out gaps. Without, a lazy
        Dataset of `mean`, `sd`, and any `draws`, quantiles and exceedances.
    """
    require_dask()
    refuse_in_tiles(at=at, trend=trend, trend_at=trend_at, target=target)
    scene = open_scene(source, variable, mask=mask, missing=missing)
    options = TileOptions.checked(
        scene,
        Questions.of(quantiles, thresholds),
        transform=transform,
        family=family,
        as_numbers=as_numbers,
        num_draws=num_draws,
        key=key,
    )
    job = Job(scene, tile, region, options)
    if out is None:
        return lazy_dataset(job)
    with showing_progress(progress):
        return fill_to_file(job, out)


# A filled scene as Dask arrays.


def lazy_dataset(job: Job) -> "xr.Dataset":
    """`mean`, `sd`, and any `draws` and further maps, with a chunk for each tile."""
    import dask.array as da

    scene, further, end = job.scene, job.options.questions.names, 2 + job.options.num_draws
    outline = outline_of_maps(scene, job.options)
    arrays: dict[str, Array] = {}
    for variable, stored in scene.arrays.items():
        layers = [n for n, layer in enumerate(scene.layers) if layer.variable == variable]
        maps = da.stack([_maps_of(job, layer) for layer in layers], axis=1)
        maps = maps.reshape(len(maps), *stored.shape)
        named = {"mean": maps[0], "sd": maps[1]} | ({"draws": maps[2:end]} if end > 2 else {})
        named |= {statistic: maps[index] for index, statistic in enumerate(further, end)}
        arrays |= {name_of(scene, variable, statistic): named[statistic] for statistic in named}
    return outline[list(arrays)].copy(data=arrays)


def _maps_of(job: Job, layer: int) -> "Array":
    """A stack of one layer's mean, sd, draws and further maps."""
    import dask
    import dask.array as da

    parts, dtype = job.parts_of(layer), float_type(job.scene)
    surveys = {part: job.survey(part) for part in parts}
    coarse = job.coarse(layer, list(surveys.values()))
    layer_range = job.layer_range(list(surveys.values()))
    count = job.options.num_draws + len(job.options.questions.names)
    guidance = job.guidance(layer, list(surveys.values()))
    pieces = {part: job.piece(part, layer_range, guidance, coarse) for part in parts}
    chunks = []
    for part in parts:
        around = job.around(part)
        chunk = _Chunk(
            job.patches[part],
            list(map(job.place_of, around)),
            around.index(part),
            dtype,
            job.options,
        )
        task = dask.delayed(chunk, name="assemble", pure=False)
        shape = (2 + count, *(span.stop - span.start for span in part.tile))
        chunks.append(da.from_delayed(task(surveys[part], *map(pieces.get, around)), shape, dtype))
    across = len(job.tiling.columns)
    return da.block([chunks[start : start + across] for start in range(0, len(chunks), across)])


class _Chunk:
    """Assembles a tile's core from the pieces around it, and raises or warns for them."""

    def __init__(
        self, patch: Patch, places: list[str], centre: int, dtype: np.dtype, options: TileOptions
    ) -> None:
        self.patch, self.places, self.centre, self.dtype = patch, places, centre, dtype
        self.options = options

    def __call__(self, survey: Survey | Failure, *results: Piece | Failure) -> np.ndarray:
        named = [(self.places[self.centre], survey), *zip(self.places, results, strict=True)]
        if errors := {place: each.error for place, each in named if isinstance(each, Failure)}:
            raise failure_of(errors)
        assert isinstance(survey, Survey)
        pieces = [piece for piece in results if isinstance(piece, Piece)]
        doubts = survey.doubts + pieces[self.centre].doubts
        warn(f"In {self.places[self.centre]}: {doubt}" for doubt in doubts)
        return assemble(self.patch, pieces, self.options)[0].astype(self.dtype)
