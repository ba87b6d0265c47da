"""Write filled values as their input stored them: in its own bands, type, scale and colours."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.io.formats import is_geotiff
from dwjax.io.rasters.gdal import alpha_bands, open_raster
from dwjax.io.rasters.scene import Layer, Scene, Window
from dwjax.io.rasters.writing import MapWindow, write_raster

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

_ALPHA = "alpha band"


def write_as_input(
    scene: Scene,
    filled: Iterable[tuple[Layer, Window, np.ndarray]],
    chunks: tuple[int, ...],
    draft: Path,
    named: str | os.PathLike[str],
) -> None:
    """Write the input again with these values. The layers of a window must come together."""
    import xarray as xr

    arrays = {}
    for layer in scene.layers:
        packing = layer.packing
        array = arrays[layer.variable] = scene.outline(layer.variable, packing.dtype)
        stored = scene.arrays[layer.variable].attrs
        array.attrs |= {key: stored[key] for key in ("long_name", "standard_name") if key in stored}
        if packing.is_scaled:
            array.attrs |= {"scale_factor": packing.scale, "add_offset": packing.offset}
        if packing.nodata is not None:
            array.attrs["_FillValue"] = packing.dtype.type(packing.nodata)
    if has_alpha := is_geotiff(named) and _has_alpha(scene):
        # It has as many axes as any variable, so that it becomes the last band.
        axes = [f"{_ALPHA} {axis}" for axis in range(max(x.ndim for x in arrays.values()) - 2)]
        nothing = np.broadcast_to(packing.dtype.type(0), scene.shape)
        arrays[_ALPHA] = scene.places().copy(data=nothing).expand_dims(axes)

    def packed() -> Iterator[MapWindow]:
        for layer, window, values in filled:
            known, dtype = ~np.isnan(values), layer.packing.dtype
            can_mark_gaps = has_alpha or layer.packing.nodata is not None or dtype.kind == "f"
            if not (known.all() or can_mark_gaps):
                raise ValueError(
                    "Some cells stay missing, and the input has no nodata value to mark them with. "
                    f"Name one with {option('missing')}."
                )
            yield MapWindow(layer.variable, layer.position, window, layer.packing.pack(values))
            if has_alpha and layer is scene.layers[-1]:
                opaque = np.iinfo(dtype).max if dtype.kind in "iu" else 255
                yield MapWindow(_ALPHA, (0,) * len(axes), window, opaque * known)

    describe = partial(_describe_as_input, scene)
    write_raster(xr.Dataset(arrays), scene.labels, draft, named, packed(), chunks, describe)


def check_as_input(scene: Scene, named: str | os.PathLike[str]) -> None:
    """Raise if the format that a name asks for cannot store the layers as the input does."""
    if is_geotiff(named):
        if len({(layer.packing.dtype, str(layer.packing.nodata)) for layer in scene.layers}) > 1:
            raise ValueError(
                "A GeoTIFF has one type and one nodata value, and these variables have several. "
                "Fill one at a time, or end the name in .nc."
            )
    elif len({(layer.variable, str(layer.packing)) for layer in scene.layers}) > len(scene.arrays):
        raise ValueError(
            "The bands or the files have different scales, so end the output's name in .tif."
        )


def _has_alpha(scene: Scene) -> bool:
    if (band := scene.layers[0].band) is None:
        return False
    with open_raster(band[0]) as source:
        return bool(alpha_bands(source))


def _describe_as_input(scene: Scene, file: "DatasetWriter") -> None:
    """Give the bands the scales of the scene's, and the names, tags and colours of a raster's."""
    spare = file.count - len(scene.layers)  # an alpha band
    file.scales = [layer.packing.scale for layer in scene.layers] + [1.0] * spare
    file.offsets = [layer.packing.offset for layer in scene.layers] + [0.0] * spare
    if not (origins := [layer.band for layer in scene.layers if layer.band]):
        return
    with open_raster(origins[0][0]) as source:
        bands = [band for _, band in origins] + alpha_bands(source)[:spare]
        file.update_tags(**source.tags())
        for number, band in enumerate(bands, 1):
            file.set_band_description(number, source.descriptions[band] or "")
            file.set_band_unit(number, source.units[band] or "")
            tags = source.tags(band + 1).items()
            file.update_tags(number, **{k: v for k, v in tags if not k.startswith("STATISTICS_")})
            if source.colorinterp[band].name == "palette":
                file.write_colormap(number, source.colormap(band + 1))
        file.colorinterp = [source.colorinterp[band] for band in bands]
