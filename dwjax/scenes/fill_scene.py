"""`fill` for a scene of any size."""

import os
from typing import TYPE_CHECKING, Any, overload

from dwjax.prediction.questions import Numbers, Questions
from dwjax.runtime.keys import KeyLike
from dwjax.runtime.progress import showing_progress
from dwjax.scenes.job import Job, require_dask
from dwjax.scenes.lazy import lazy_dataset
from dwjax.scenes.report import SceneReport
from dwjax.scenes.run import fill_to_file
from dwjax.scenes.source import Variable, open_scene

if TYPE_CHECKING:
    import xarray as xr

USUAL_TILE = 1024


@overload
def fill_scene(source: object, out: None = None, **options: Any) -> "xr.Dataset": ...
@overload
def fill_scene(source: object, out: str | os.PathLike[str], **options: Any) -> SceneReport: ...
def fill_scene(  # type: ignore[misc]  # the options are listed once, here
    source: object,
    out: str | os.PathLike[str] | None = None,
    *,
    variable: Variable = None,
    tile: int = USUAL_TILE,
    region: object = None,
    transform: str | float | None = "auto",
    as_numbers: bool = False,
    num_draws: int = 0,
    quantiles: Numbers = (),
    thresholds: Numbers = (),
    key: KeyLike = 0,
    progress: bool | None = None,
) -> "xr.Dataset | SceneReport":
    """Fill the gaps of a scene in overlapping tiles, each with models of its own, on Dask.

    It runs in this process's threads, or on the cluster of a `distributed.Client` if there is one.
    Each date or band is filled by itself. Gaps that are too wide for a tile are filled from a
    coarse pass over the whole scene. It needs the "scenes" extra.

    Args:
        source: The path of a GeoTIFF, of NetCDF, of a Zarr store or of any raster that GDAL reads;
            or a DataArray, with any backing.
        out: A name that ends in .tif, .zarr or .nc. The file appears only when it is complete.
            Until then finished tiles are kept beside it, and the same call resumes from them.
        variable: The variable or band (counted from 1), or a list of them. By default, all the
            bands of a raster.
        tile: The side of a tile, in cells.
        region: One map that is True at the cells wanted, or the path of one. The others come back
            as NaN.
        transform: As in `fill`. With "auto" each tile chooses its own, and all keep to the bounds
            of the whole date or band.
        as_numbers: As in `fill`.
        num_draws: How many joint draws to make.
        quantiles: Probabilities, each of which adds a map with a name such as `quantile_0.95`.
        thresholds: Values, each of which adds a map with a name such as `exceedance_50`.
        key: A JAX key or an integer.
        progress: Whether to show progress bars. By default, in a terminal or notebook.

    Returns:
        With `out`, a report of the cells filled and of the scores on held-out gaps. Without, a lazy
        Dataset of `mean`, `sd`, and any `draws`, quantiles and exceedances.
    """
    require_dask()
    scene, questions = open_scene(source, variable), Questions.of(quantiles, thresholds)
    job = Job(scene, tile, region, num_draws, key, transform, as_numbers, questions)
    if out is None:
        return lazy_dataset(job)
    with showing_progress(progress):
        return fill_to_file(job, out)
