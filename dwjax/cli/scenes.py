"""`dwjax fill` in tiles, and its output of the values alone."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dwjax._runtime.checks import withholding_warnings
from dwjax._runtime.memory import device_memory
from dwjax.cli.console import Console, with_flags
from dwjax.cli.outputs import check_outputs, questions_of, strict_json
from dwjax.cli.reading import format_of, selection
from dwjax.data.grid import NUM_VARIABLES
from dwjax.data.variables import selected
from dwjax.io.atomic import replacing
from dwjax.io.checks import MAX_CELLS
from dwjax.io.rasters.geotiff_output import replace_sidecars
from dwjax.io.write import is_geotiff, is_netcdf
from dwjax.maps.joint_result import Predictions, each_prediction
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.fill_scene import USUAL_TILE
from dwjax.maps.scenes.job import Job, require_dask
from dwjax.maps.scenes.products import Filled, check_values, write_values
from dwjax.maps.scenes.run import fill_to_file
from dwjax.maps.scenes.source import Scene, is_zarr_store, open_scene
from dwjax.maps.scenes.workers import local_cluster, usual_count
from dwjax.maps.scenes.writers import checked_target, is_zarr

USUAL_DRAWS = 20
_LARGE = 2048**2  # cells in one map
_BYTES_PER_CELL = 1200  # about what `fill` takes, with its draws, if a quarter are gaps
_NOT_IN_TILES = (
    "at",
    "errors",
    "covariate",
    "plot",
    "points",
    "crs",
    "decimal",
    "encoding",
    "date_order",
    "average",
    "average_out",
)


def goes_in_tiles(arguments: Namespace) -> bool:
    """Whether the flags, the format or the size of the file call for tiles.

    A large file is still filled whole if tiles cannot serve and it is within `read`'s limit.
    """
    obstacles = [
        f"--{name.replace('_', '-')}" for name in _NOT_IN_TILES if getattr(arguments, name)
    ]
    obstacles += ["--trend"] * (arguments.trend != "auto")
    obstacles += ["--family"] * (arguments.family not in ("auto", "none"))
    obstacles += ["--coordinates"] * (arguments.coordinates is not None)
    if not (_is_asked_for(arguments) or _only_tiles_read(Path(arguments.file).expanduser())):
        cells, in_one_map = _size(arguments)
        if cells <= MAX_CELLS:
            has_format = arguments.out and (is_geotiff(arguments.out) or is_netcdf(arguments.out))
            has_dask = find_spec("dask") and find_spec("distributed")
            must = cells * _BYTES_PER_CELL > device_memory()
            return bool(in_one_map > _LARGE and has_format and not obstacles and (has_dask or must))
    if obstacles or arguments.out is None:
        raise ValueError(
            f"{arguments.file} is to be filled in tiles, and that "
            + (f"does not take {', '.join(obstacles)}." if obstacles else "needs --out FILE.")
        )
    return True


def fill_in_tiles(arguments: Namespace, console: Console) -> str:
    """Run `fill_scene`'s steps on the workers that the flags ask for."""
    require_dask()
    scene, region = _open(arguments), None
    checked_target(arguments.out, scene)
    if arguments.region is not None:
        region = open_scene(*arguments.region, missing=arguments.covariate_missing)
        checked_target(arguments.out, region)
    draws = arguments.draws
    if draws is None:
        is_small = len(scene.layers) * math.prod(scene.shape) <= MAX_CELLS
        draws = USUAL_DRAWS if is_small and not _is_asked_for(arguments) else 0
    side, questions = arguments.tile or USUAL_TILE, questions_of(arguments)
    console.step(f"Filling {len(scene.layers):,} map(s) of {scene.shape[0]:,} × {scene.shape[1]:,}")
    with _cluster(arguments, is_worth_it=math.prod(scene.shape) > _LARGE):
        options = arguments.seed, arguments.transform, arguments.as_numbers, questions
        job = Job(scene, side, region, 0 if arguments.values_only else draws, *options)
        report = fill_to_file(job, arguments.out, arguments.values_only)
    console.step(f"Wrote {arguments.out}")
    if not arguments.json:
        return f"{report.summary}\n{report.held_out}"
    record = {"target": "observation", "filled": report.num_filled, "draws": job.num_draws}
    record |= {"sd_error": report.sd_error, "iterations": 0, "residual": 0.0}
    record |= {"warnings": list(map(with_flags, console.warnings))}
    record |= {"choice": {"scores": report.scores}, "tiles": report.tile_scores}
    return strict_json(record)


def fill_values_whole(
    arguments: Namespace, fill: Callable[[Namespace], Prediction | Predictions]
) -> dict[str, Prediction]:
    """--values-only for a file that fits in memory. `fill` fills the variables that flags name."""
    if arguments.out is None or arguments.at or arguments.plot or arguments.points:
        raise ValueError("--values-only needs --out FILE, and takes no --at, --plot or --points.")
    check_outputs(arguments, is_map=True)
    scene = _open(arguments)
    target = checked_target(arguments.out, scene)
    check_values(scene, arguments.out)
    names = list(dict.fromkeys(arguments.variable))
    names = names or [str(own.band + 1) for own in scene.layers if own.band is not None]
    groups = [names] if len(names) <= max(NUM_VARIABLES) else [[name] for name in names]
    flags = (Namespace(**vars(arguments) | {"variable": group, "draws": 0}) for group in groups)
    predictions = [own for each in flags for own in each_prediction(fill(each))]
    with replacing(arguments.out) as draft:
        write_values(scene, _whole_maps(scene, predictions), scene.shape, draft, arguments.out)
        replace_sidecars(draft, target)
    return dict(zip(names or scene.arrays, predictions, strict=True))


def _whole_maps(scene: Scene, predictions: list[Prediction]) -> Iterator[Filled]:
    """Each layer's mean, from the prediction of its band or of its variable."""
    window = slice(0, scene.shape[0]), slice(0, scene.shape[1])
    for number, layer in enumerate(scene.layers):
        if layer.band is not None:
            mean = predictions[number].mean
        else:
            stored, own = scene.arrays[layer.variable], list(scene.arrays).index(layer.variable)
            # A `Field` has a slice for each date that the file leaves out, so dates go by value.
            pairs = zip(stored.dims, layer.position, strict=False)
            place = {str(dim): stored[dim].values[index] for dim, index in pairs}
            whole = predictions[own].places.labelled(predictions[own].mean)
            whole = whole.drop_vars([dim for dim in place if dim not in stored.coords])
            mean = selected(whole, place).transpose(*scene.labels.dims).values
        yield Filled(layer, window, mean[np.newaxis], layer.cells.read()[0])


def _open(arguments: Namespace) -> Scene:
    return open_scene(
        arguments.file,
        list(dict.fromkeys(arguments.variable)) or None,
        select=selection(arguments),
        missing=arguments.missing,
        spacing=arguments.spacing,
    )


def _is_asked_for(arguments: Namespace) -> bool:
    flags = arguments.tile, arguments.workers, arguments.scheduler
    return any(flags) or is_zarr(arguments.out or "")


def _only_tiles_read(path: Path) -> bool:
    """Whether this is Zarr, or a raster such as GRIB or JPEG 2000 that `read` does not open."""
    if path.is_file() and format_of(str(path)) in (None, "text"):
        with path.open("rb") as stream:
            is_binary = b"\0" in stream.read(1024)
        if is_binary or path.suffix.lower() == ".vrt":
            from dwjax.io.rasters.gdal_windows import open_raster

            with suppress(OSError, ImportError), open_raster(path):
                return True
    return is_zarr_store(path)


def _size(arguments: Namespace) -> tuple[int, int]:
    """The cells in the file's largest variable, and in one map. Zero if it is no scene."""
    if format_of(arguments.file) in ("geotiff", "netcdf"):
        # If the file is at fault, `read` will say how.
        with suppress(ValueError, TypeError, OSError, ImportError), withholding_warnings():
            scene = _open(arguments)
            return max(array.size for array in scene.arrays.values()), math.prod(scene.shape)
    return 0, 0


def _cluster(arguments: Namespace, is_worth_it: bool) -> AbstractContextManager:
    from distributed import Client

    if arguments.scheduler:
        return Client(arguments.scheduler)
    count = arguments.workers or (usual_count() if is_worth_it else 0)
    return local_cluster(count) if count else nullcontext()
