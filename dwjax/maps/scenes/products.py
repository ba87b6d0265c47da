"""What is written of a filled scene: all its maps, or just its values as the input stored them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dwjax.data.geo.axes import with_cf_attributes
from dwjax.io.rasters.geotiff import alpha_bands
from dwjax.io.write import is_geotiff
from dwjax.maps.questions import has_units
from dwjax.maps.scenes.source import Layer, Scene
from dwjax.maps.scenes.tiling import Window
from dwjax.maps.scenes.writers import Block, write_blocks

if TYPE_CHECKING:
    import xarray as xr

_ALPHA = "alpha band"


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


def outline_of_maps(scene: Scene, num_draws: int, further: list[str]) -> "xr.Dataset":
    """`mean`, `sd`, `observed`, the further maps and any `draws`, as arrays that take no memory."""
    import xarray as xr

    arrays: dict[str, xr.DataArray] = {}
    for variable in scene.arrays:
        values = _stand_in(scene, variable, float_type(scene))
        own = {"mean": values, "sd": values, "observed": _stand_in(scene, variable, np.dtype(bool))}
        own |= {statistic: values.copy(deep=False) for statistic in further}
        for statistic in (name for name in own if not has_units(name)):
            own[statistic].attrs.pop("units", None)
        own |= {"draws": values.expand_dims(draw=num_draws)} if num_draws else {}
        arrays |= {name_of(scene, variable, statistic): own[statistic] for statistic in own}
    return xr.Dataset(arrays)


def blocks_of_maps(scene: Scene, windows: Iterable[Filled], further: list[str]) -> Iterator[Block]:
    """The values for `outline_of_maps`."""
    for layer, window, maps, data in windows:
        draws, answers = np.split(maps[2:], [len(maps) - 2 - len(further)])
        own = {"mean": maps[0], "sd": maps[1], "observed": ~np.isnan(data)}
        for statistic, values in (own | dict(zip(further, answers, strict=True))).items():
            yield Block(name_of(scene, layer.variable, statistic), layer.position, window, values)
        for draw, values in enumerate(draws):
            yield Block(
                name_of(scene, layer.variable, "draws"), (draw, *layer.position), window, values
            )


def write_values(
    scene: Scene, windows: Iterable[Filled], chunks: tuple[int, ...], path: Path, named: str | Path
) -> None:
    """Write the input again, with the mean in its gaps. The layers of a window come together."""
    import xarray as xr

    check_values(scene, named)
    arrays = {}
    for layer in scene.layers:
        dtype, scale, offset, nodata = layer.packing
        array = arrays[layer.variable] = _stand_in(scene, layer.variable, dtype)
        stored = scene.arrays[layer.variable].attrs
        array.attrs |= {key: stored[key] for key in ("long_name", "standard_name") if key in stored}
        if (scale, offset) != (1, 0):
            array.attrs |= {"scale_factor": scale, "add_offset": offset}
        if nodata is not None:
            array.attrs["_FillValue"] = dtype.type(nodata)
    if has_alpha := is_geotiff(named) and _has_alpha(scene):
        # It has as many axes as any variable, so that it becomes the last band.
        axes = [f"{_ALPHA} {axis}" for axis in range(max(own.ndim for own in arrays.values()) - 2)]
        arrays[_ALPHA] = scene.places().copy(data=np.broadcast_to(dtype.type(0), scene.shape))
        arrays[_ALPHA] = arrays[_ALPHA].expand_dims(axes)

    def blocks() -> Iterator[Block]:
        for layer, window, maps, data in windows:
            values = np.where(np.isnan(data), maps[0], data)
            known, packing = ~np.isnan(values), layer.packing
            if not (
                known.all() or has_alpha or packing.nodata is not None or packing.dtype.kind == "f"
            ):
                raise ValueError(
                    "Some cells stay missing, and the input has no nodata value to mark them with. "
                    "Name one with `missing`."
                )
            yield Block(layer.variable, layer.position, window, packing.pack(values))
            if has_alpha and layer is scene.layers[-1]:
                opaque = np.iinfo(dtype).max if dtype.kind in "iu" else 255
                yield Block(_ALPHA, (0,) * len(axes), window, opaque * known)

    write_blocks(xr.Dataset(arrays), blocks(), scene, chunks, path, named=named, like_input=True)


def check_values(scene: Scene, named: str | Path) -> None:
    """Raise if the format that a name asks for cannot store the layers as the input does."""
    if is_geotiff(named):
        kinds = {(layer.packing.dtype, str(layer.packing.nodata)) for layer in scene.layers}
        if len(kinds) > 1:
            raise ValueError(
                "A GeoTIFF has one type and one nodata value, and these variables have several. "
                "Fill one at a time, or end the name in .nc."
            )
    elif len({(layer.variable, str(layer.packing)) for layer in scene.layers}) > len(scene.arrays):
        raise ValueError("The bands have different scales, so end the output's name in .tif.")


def _has_alpha(scene: Scene) -> bool:
    from dwjax.io.rasters.gdal_windows import open_raster

    if scene.path is None or scene.layers[0].band is None:
        return False
    with open_raster(scene.path) as source:
        return bool(alpha_bands(source))


def _stand_in(scene: Scene, variable: str, dtype: np.dtype) -> "xr.DataArray":
    """An array with a variable's axes, coordinates, CRS and units."""
    import xarray as xr

    stored, places = scene.arrays[variable], scene.places()
    leading = {
        dim: (dim, stored[dim].values, with_cf_attributes(str(dim), stored[dim].attrs))
        for dim in stored.dims[:-2]
        if dim in stored.coords
    }
    attrs = places.attrs | ({"units": stored.attrs["units"]} if stored.attrs.get("units") else {})
    nothing = np.broadcast_to(dtype.type(0), stored.shape)
    return xr.DataArray(nothing, {**leading, **places.coords}, stored.dims, attrs=attrs)
