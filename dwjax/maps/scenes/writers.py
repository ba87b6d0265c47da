"""Write maps a window at a time, as a tiled GeoTIFF, as Zarr or as NetCDF."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.io.atomic import require_writable
from dwjax.io.checks import require_extra
from dwjax.io.rasters.geotiff import alpha_bands
from dwjax.io.rasters.geotiff_output import placement
from dwjax.io.write import as_cf, is_geotiff, is_netcdf
from dwjax.maps.scenes.source import Scene, is_zarr_store
from dwjax.maps.scenes.tiling import Window

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetWriter

_GDAL_CACHE_BYTES = 2**28  # GDAL's own limit is a twentieth of the machine's memory.
_LARGEST_CHUNK = 1024


class Block(NamedTuple):
    """A window of one map: that at `position` along the variable's axes other than y and x."""

    variable: str
    position: tuple[int, ...]
    window: Window
    values: np.ndarray


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Whether this is the name of a Zarr store."""
    return Path(path).suffix.lower() == ".zarr"


def checked_target(path: str | os.PathLike[str], scene: Scene) -> Path:
    """What writing to `path` would replace. This raises now for what would fail at the end."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not (is_geotiff(path) or is_netcdf(path) or is_zarr(path)):
        raise ValueError(
            f"{path} names no format for a scene. End it in .tif for GeoTIFF, .zarr for Zarr, or "
            ".nc for NetCDF."
        )
    if scene.path and target.exists() and target.samefile(scene.path):
        raise ValueError(f"{path} is the same file as the input. Give another name.")
    if is_geotiff(path):
        require_extra("rasterio", "Writing a GeoTIFF")
        placement(scene.labels.spacing, scene.labels)
    if is_zarr(path):
        require_extra("zarr", "Writing Zarr")
    require_writable(f"{target}.new" if is_zarr(path) and is_zarr_store(target) else path)
    return target


def write_blocks(
    outline: "xr.Dataset",
    blocks: Iterable[Block],
    scene: Scene,
    chunks: tuple[int, ...],
    path: Path,
    *,
    named: str | os.PathLike[str],
    like_input: bool = False,
) -> None:
    """Write a new file at `path`, in the format that the name `named` asks for.

    Args:
        outline: The variables, with their types, coordinates and attributes. Their values are
            not used.
        blocks: Their values.
        scene: Where they lie.
        chunks: The shape of most blocks.
        like_input: Whether the variables are the scene's own, packed as it was.
    """
    if is_geotiff(named):
        _write_geotiff(outline, blocks, scene, path, like_input)
        return
    dataset = as_cf(outline, scene.labels)
    names = dict(zip(outline.data_vars, dataset.data_vars, strict=True))
    blocks = (block._replace(variable=str(names[block.variable])) for block in blocks)
    chunks = tuple(min(size, _LARGEST_CHUNK) for size in chunks)
    (_write_zarr if is_zarr(named) else _write_netcdf)(dataset, blocks, chunks, path)


def _write_zarr(
    dataset: "xr.Dataset", blocks: Iterable[Block], chunks: tuple[int, ...], path: Path
) -> None:
    import dask.array
    import zarr

    lazy = {
        name: dask.array.empty(own.shape, dtype=own.dtype, chunks=(1,) * (own.ndim - 2) + chunks)
        for name, own in dataset.data_vars.items()
    }
    # Version 2 of the format is the one that GDAL and older programs read.
    dataset.copy(data=lazy).to_zarr(path, compute=False, zarr_format=2, consolidated=True)
    with zarr.config.set({"array.write_empty_chunks": True}):
        arrays: dict = {name: zarr.open_array(path / str(name), mode="r+") for name in lazy}
        for name, index, window, values in blocks:
            arrays[name][(*index, *window)] = values


def _write_netcdf(
    dataset: "xr.Dataset", blocks: Iterable[Block], chunks: tuple[int, ...], path: Path
) -> None:
    import netCDF4

    scalars = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    with NETCDF_LOCK:
        dataset.drop_vars(dataset.data_vars).reset_coords().to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset(path, "a") as file:
            for dim in set(dataset.dims) - set(file.dimensions):
                file.createDimension(str(dim), dataset.sizes[dim])
            for name, own in dataset.data_vars.items():
                is_mask, attrs = own.dtype == bool, dict(own.attrs)
                variable = file.createVariable(
                    str(name),
                    "i1" if is_mask else own.dtype,
                    tuple(map(str, own.dims)),
                    compression="zlib",
                    complevel=1,
                    fletcher32=True,
                    chunksizes=(1,) * (own.ndim - 2) + chunks,
                    fill_value=attrs.pop("_FillValue", np.nan if own.dtype.kind == "f" else None),
                )
                attrs |= {"dtype": "bool"} if is_mask else {}  # which is how xarray stores one
                variable.setncatts(attrs | ({"coordinates": scalars} if scalars else {}))
                variable.set_auto_maskandscale(False)
            for name, index, window, values in blocks:
                file[name][(*index, *window)] = values


def _write_geotiff(
    outline: "xr.Dataset", blocks: Iterable[Block], scene: Scene, path: Path, like_input: bool
) -> None:
    import rasterio

    bands = _band_names(outline)
    numbers = {band: number for number, band in enumerate(bands, 1)}
    transform, crs, reversed_axes = placement(scene.labels.spacing, scene.labels)
    flipped = [axis for axis, dim in enumerate(scene.labels.dims) if dim in reversed_axes]
    dtype = np.result_type(*(own.dtype for own in outline.data_vars.values()))
    profile: dict[str, Any] = {"count": len(bands), "dtype": dtype, "crs": crs}
    profile |= {"height": scene.shape[0], "width": scene.shape[1]}
    profile |= {"transform": rasterio.Affine.from_gdal(*transform), "photometric": "minisblack"}
    profile |= {"nodata": scene.layers[0].packing.nodata if like_input else np.nan}
    profile |= {"tiled": True, "interleave": "band", "bigtiff": "if_safer", "compress": "deflate"}
    profile |= {"zlevel": 1, "predictor": 3 if dtype.kind == "f" else 2}
    checksums = []
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        with rasterio.open(path, "w", "GTiff", **profile) as file:
            for (name, index), number in numbers.items():
                file.set_band_description(number, bands[name, index])
                file.set_band_unit(number, outline[name].attrs.get("units", ""))
            file.update_tags(**outline.attrs)
            if like_input:
                _describe_as_input(file, scene)
            for name, index, window, values in blocks:
                ends = [
                    (size - part.stop, size - part.start)
                    if axis in flipped
                    else (part.start, part.stop)
                    for axis, (part, size) in enumerate(zip(window, scene.shape, strict=True))
                ]
                stored = np.ascontiguousarray(np.flip(values, tuple(flipped)), dtype)
                file.write(stored, numbers[name, index], window=tuple(ends))
                checksums.append((numbers[name, index], tuple(ends), zlib.crc32(stored.data)))
        # GDAL does not raise if a write from its cache fails, and reads the lost block as nodata.
        with rasterio.open(path) as file:
            for number, place, checksum in checksums:
                if zlib.crc32(file.read(number, window=place).data) != checksum:
                    raise OSError("it does not read back as it was written")


def _band_names(outline: "xr.Dataset") -> dict[tuple[str, tuple[int, ...]], str]:
    """A name for each map, with the draws last, as in the GeoTIFF of a `Prediction`."""
    names = {}
    for name, own in sorted(outline.data_vars.items(), key=lambda item: item[1].ndim):
        stem = str(name).removesuffix("s") if "draw" in own.dims else str(name)
        for index in np.ndindex(own.shape[:-2]):
            names[str(name), index] = "_".join([stem, *(str(i + 1) for i in index)])
    return names


def _describe_as_input(file: "DatasetWriter", scene: Scene) -> None:
    """Give the bands the scales of the scene's, and the names, tags and colours of a raster's."""
    from dwjax.io.rasters.gdal_windows import open_raster

    spare = file.count - len(scene.layers)  # an alpha band
    file.scales = [layer.packing.scale for layer in scene.layers] + [1.0] * spare
    file.offsets = [layer.packing.offset for layer in scene.layers] + [0.0] * spare
    bands = [layer.band for layer in scene.layers if layer.band is not None]
    if not (bands and scene.path):
        return
    with open_raster(scene.path) as source:
        bands += alpha_bands(source)[:spare]
        file.update_tags(**source.tags())
        for number, band in enumerate(bands, 1):
            file.set_band_description(number, source.descriptions[band] or "")
            file.set_band_unit(number, source.units[band] or "")
            tags = source.tags(band + 1).items()
            file.update_tags(number, **{k: v for k, v in tags if not k.startswith("STATISTICS_")})
            if source.colorinterp[band].name == "palette":
                file.write_colormap(number, source.colormap(band + 1))
        file.colorinterp = [source.colorinterp[band] for band in bands]
