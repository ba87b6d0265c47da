"""`dwjax fill` in tiles, and its output of the values alone."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.util import find_spec

import numpy as np

from dwjax._runtime.checks import withholding_warnings
from dwjax._runtime.memory import host_memory
from dwjax.cli.console import Console
from dwjax.cli.expressions import family_names_variables, read_family
from dwjax.cli.outputs import check_outputs, questions_of, strict_json
from dwjax.cli.reading import format_of, mask_of, selection
from dwjax.data.geo.coordinates import axis_step, with_absent_dates
from dwjax.data.geo.dates import is_time
from dwjax.data.grid import NUM_VARIABLES
from dwjax.data.variables import selected
from dwjax.io.atomic import replacing
from dwjax.io.checks import MAX_CELLS
from dwjax.io.formats import is_geotiff, is_netcdf, is_zarr
from dwjax.io.rasters.as_input import check_as_input, write_as_input
from dwjax.io.rasters.open_scene import open_scene
from dwjax.io.rasters.scene import Layer, Scene, Window
from dwjax.io.rasters.writing import replace_sidecars
from dwjax.maps.joint_result import Predictions, each_prediction
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.fill_scene import USUAL_TILE
from dwjax.maps.scenes.job import Job, require_dask
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.run import fill_to_file
from dwjax.maps.scenes.workers import local_cluster, usual_count

USUAL_DRAWS = 20  # as in `fill`
_LARGE = 2048**2  # cells in one map, beyond which tiles bound the memory and use every core
_BYTES_PER_CELL = 1200  # about what `fill` takes, with its draws, if a quarter are gaps
_SCENE_FORMATS = ("geotiff", "gdal", "netcdf", "netcdf variable", "zarr")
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
    "average_plot",
    "weights",
    "covariate_at",
)


def goes_in_tiles(arguments: Namespace) -> bool:
    """Whether the flags, or the format, the size or the dates of the file call for tiles.

    A large file is still filled whole if tiles cannot serve and it is within `read`'s limit.
    """
    obstacles = [
        f"--{name.replace('_', '-')}" for name in _NOT_IN_TILES if getattr(arguments, name)
    ]
    obstacles += ["--trend"] * (arguments.trend != "auto")
    obstacles += ["a --family that names a variable"] * family_names_variables(arguments.family)
    obstacles += ["--coordinates"] * (arguments.coordinates is not None)
    if not _is_asked_for(arguments):
        if (scene := _outline(arguments)) is None:
            return False
        if (cells := max(array.size for array in scene.arrays.values())) <= MAX_CELLS:
            has_format = arguments.out and (is_geotiff(arguments.out) or is_netcdf(arguments.out))
            has_dask = find_spec("dask") and find_spec("distributed")
            must = cells * _BYTES_PER_CELL > host_memory()
            suits = (
                math.prod(scene.shape) > _LARGE
                or format_of(arguments.files[0]) in ("gdal", "zarr")
                or _has_uneven_dates(scene)
                or (len(arguments.files) > 1 and is_geotiff(arguments.out or ""))
            )
            return bool(suits and has_format and not obstacles and (has_dask or must))
    if obstacles or arguments.out is None:
        raise ValueError(
            f"{arguments.files[0]} is to be filled in tiles, and that "
            + (f"does not take {', '.join(obstacles)}." if obstacles else "needs --out FILE.")
        )
    return True


def fill_in_tiles(arguments: Namespace, console: Console) -> str:
    """Run `fill_scene`'s steps on the workers that the flags ask for."""
    require_dask()
    scene, region = _open(arguments), None
    scene.checked_target(arguments.out)
    if arguments.region is not None:
        region = open_scene(*arguments.region, missing=arguments.covariate_missing)
        region.checked_target(arguments.out)
    draws = arguments.draws
    if draws is None:
        is_small = len(scene.layers) * math.prod(scene.shape) <= MAX_CELLS
        draws = USUAL_DRAWS if is_small and not _is_asked_for(arguments) else 0
    options = TileOptions.checked(
        scene,
        questions_of(arguments),
        transform=arguments.transform,
        family=read_family(arguments),
        as_numbers=arguments.as_numbers,
        num_draws=0 if arguments.values_only else draws,
        key=arguments.seed,
    )
    console.step(f"Filling {len(scene.layers):,} map(s) of {scene.shape[0]:,} × {scene.shape[1]:,}")
    with _cluster(arguments, is_worth_it=math.prod(scene.shape) > _LARGE):
        job = Job(scene, arguments.tile or USUAL_TILE, region, options)
        report = fill_to_file(job, arguments.out, arguments.values_only)
    console.step(f"Wrote {arguments.out}")
    if not arguments.json:
        return f"{report.summary}\n{report.held_out}"
    record = {"target": "observation", "filled": report.num_filled, "draws": options.num_draws}
    record |= {"sd_error": report.sd_error, "iterations": 0, "residual": 0.0}
    record |= {"warnings": console.warnings}
    record |= {"choice": {"scores": report.scores}, "tiles": report.tile_scores}
    return strict_json(record)


def fill_values_whole(
    arguments: Namespace, fill: Callable[[Namespace], Prediction | Predictions]
) -> dict[str, Prediction]:
    """--values-only for a file that fits in memory. `fill` fills the variables that flags name."""
    if arguments.out is None or arguments.at or arguments.plot or arguments.points:
        raise ValueError("--values-only needs --out FILE, and takes no --at, --plot or --points.")
    check_outputs(arguments, is_map=True)
    with withholding_warnings():  # `read` gives the same ones.
        scene = _open(arguments)
    target = scene.checked_target(arguments.out)
    check_as_input(scene, arguments.out)
    names = list(dict.fromkeys(arguments.variable))
    names = names or list(dict.fromkeys(str(x.band[1] + 1) for x in scene.layers if x.band))
    groups = [names] if len(names) <= max(NUM_VARIABLES) else [[name] for name in names]
    flags = (Namespace(**vars(arguments) | {"variable": group, "draws": 0}) for group in groups)
    predictions = [each for group in flags for each in each_prediction(fill(group))]
    with replacing(arguments.out) as draft:
        write_as_input(scene, _whole_maps(scene, predictions), scene.shape, draft, arguments.out)
        replace_sidecars(draft, target)
    return dict(zip(names or scene.arrays, predictions, strict=True))


def _whole_maps(
    scene: Scene, predictions: list[Prediction]
) -> Iterator[tuple[Layer, Window, np.ndarray]]:
    """Each layer's data, with the expected value in its gaps, from its band or its variable."""
    window = slice(0, scene.shape[0]), slice(0, scene.shape[1])
    for layer in scene.layers:
        stored, index = scene.arrays[layer.variable], list(scene.arrays).index(layer.variable)
        positions = dict(zip(map(str, stored.dims), layer.position, strict=False))
        prediction = predictions[positions.pop("band", index) if layer.band else index]
        # A `Field` has a slice for each date that the file leaves out, so dates go by value.
        place = {dim: stored[dim].values[position] for dim, position in positions.items()}
        whole = prediction.places.labelled(prediction.expected)
        whole = selected(whole.drop_vars([dim for dim in place if dim not in stored.coords]), place)
        expected = whole.transpose(*scene.labels.dims, missing_dims="ignore").values
        data = layer.cells.read()[0]
        yield layer, window, np.where(np.isnan(data), expected.reshape(scene.shape), data)


def _open(arguments: Namespace) -> Scene:
    return open_scene(
        arguments.files,
        list(dict.fromkeys(arguments.variable)) or None,
        select=selection(arguments),
        missing=arguments.missing,
        mask=mask_of(arguments),
        spacing=arguments.spacing,
    )


def _is_asked_for(arguments: Namespace) -> bool:
    flags = arguments.tile, arguments.workers, arguments.scheduler
    return any(flags) or is_zarr(arguments.out or "")


def _outline(arguments: Namespace) -> Scene | None:
    """The file as a scene, if it is one, with no value read."""
    if format_of(arguments.files[0]) not in _SCENE_FORMATS:
        return None
    # A mask that does not fit must not hide the size. What is at fault is said when it is read.
    for dropped in (("missing",), ("missing", "mask", "mask_codes", "mask_bits")):
        with suppress(ValueError, TypeError, OSError, ImportError), withholding_warnings():
            return _open(Namespace(**vars(arguments) | {flag: [] for flag in dropped}))
    return None


def _has_uneven_dates(scene: Scene) -> bool:
    """Whether the dates are on no lattice, so that they cannot be filled as one field."""
    axes = (array[dim] for array in scene.arrays.values() for dim in array.dims[:-2])
    for times in (np.sort(axis.values) for axis in axes if is_time(axis.values)):
        try:
            if not with_absent_dates(times):
                axis_step("time", times, {})
        except ValueError:
            return True
    return False


def _cluster(arguments: Namespace, is_worth_it: bool) -> AbstractContextManager:
    from distributed import Client

    if arguments.scheduler:
        return Client(arguments.scheduler)
    count = arguments.workers or (usual_count() if is_worth_it else 0)
    return local_cluster(count) if count else nullcontext()
