"""The maps of a filled scene: their names, their types and their values."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dwjax.io.rasters.scene import Layer, Scene, Window
from dwjax.io.rasters.writing import MapWindow
from dwjax.maps.questions import has_units
from dwjax.maps.scenes.options import TileOptions

if TYPE_CHECKING:
    import xarray as xr


class Filled(NamedTuple):
    """A window of one layer: the mean, the sd, the draws and further maps, and the data."""

    layer: Layer
    window: Window
    maps: np.ndarray
    data: np.ndarray


def name_of(scene: Scene, variable: str, statistic: str) -> str:
    """Several variables have names such as `red_mean`, as they do in `Predictions`."""
    return f"{variable}_{statistic}" if len(scene.arrays) > 1 else statistic


def float_type(scene: Scene) -> np.dtype:
    """float32 if that holds the data exactly, and otherwise float64."""
    return np.result_type(*(layer.packing.exact_float for layer in scene.layers))


def outline_of_maps(scene: Scene, options: TileOptions) -> "xr.Dataset":
    """`mean`, `sd`, `observed`, the further maps and any `draws`, as arrays that take no memory."""
    import xarray as xr

    arrays: dict[str, xr.DataArray] = {}
    for variable in scene.arrays:
        for statistic in ("mean", "sd", "observed", *options.questions.names, "draws"):
            dtype = np.dtype(bool) if statistic == "observed" else float_type(scene)
            array = scene.outline(variable, dtype)
            if options.has_link or not has_units(statistic):
                array.attrs.pop("units", None)
            if statistic == "draws":
                array = array.expand_dims(draw=options.num_draws)
            if array.size:
                arrays[name_of(scene, variable, statistic)] = array
    return xr.Dataset(arrays)


def windows_of_maps(
    scene: Scene, filled: Iterable[Filled], options: TileOptions
) -> Iterator[MapWindow]:
    """The values for `outline_of_maps`."""
    for layer, window, maps, data in filled:
        draws, answers = np.split(maps[2:], [options.num_draws])
        named = {"mean": maps[0], "sd": maps[1], "observed": ~np.isnan(data)}
        named |= zip(options.questions.names, answers, strict=True)
        for statistic, values in named.items():
            name = name_of(scene, layer.variable, statistic)
            yield MapWindow(name, layer.position, window, values)
        for draw, values in enumerate(draws):
            name = name_of(scene, layer.variable, "draws")
            yield MapWindow(name, (draw, *layer.position), window, values)


def windows_of_values(
    filled: Iterable[Filled], options: TileOptions
) -> Iterator[tuple[Layer, Window, np.ndarray]]:
    """The data, with the expected value in their gaps."""
    for layer, window, maps, data in filled:
        yield layer, window, np.where(np.isnan(data), options.units_per_value * maps[0], data)
