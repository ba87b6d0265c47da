"""Write maps a window at a time, as GeoTIFF, NetCDF or Zarr. A whole map is a single window."""

import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwjax._runtime.extras import require_extra
from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.geo.axes import geographic_role, map_direction
from dwjax.data.geo.crs import Transform
from dwjax.data.geo.labels import Labels
from dwjax.io.formats import is_geotiff, is_zarr
from dwjax.io.netcdf_output import COMPRESSION, compressed, legal_names

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetWriter

_GDAL_CACHE_BYTES = 2**28  # GDAL's own limit is a twentieth of the machine's memory.
_LARGEST_CHUNK = 1024  # cells along an axis. Reading one cell decompresses its whole chunk.
# GDAL trusts these files beside a GeoTIFF over its content, so they are removed along with it.
_SIDECARS = (".aux.xml", ".ovr", ".msk")


class MapWindow(NamedTuple):
    """A window of one map: that at `position` along the variable's axes other than y and x."""

    variable: str
    position: tuple[int, ...]
    window: tuple[slice, ...]
    values: np.ndarray


class Placement(NamedTuple):
    """Where a GeoTIFF's cells lie, and which of y and x are reversed to put them in its order."""

    transform: Transform
    crs: str | None
    reversed_axes: tuple[int, ...] = ()


def write_raster(
    outline: "xr.Dataset",
    labels: Labels,
    draft: Path,
    named: str | os.PathLike[str],
    windows: Iterable[MapWindow] | None = None,
    chunks: tuple[int, ...] = (_LARGEST_CHUNK,) * 2,
    describe: Callable[["DatasetWriter"], None] | None = None,
) -> None:
    """Write a new file, as GeoTIFF or Zarr if its name asks for that, and otherwise as NetCDF.

    Args:
        outline: The variables, with their types, coordinates and attributes.
        labels: Where they lie.
        draft: Where to write.
        named: The name that the file will have.
        windows: The values, of variables that have y and x last. By default, the outline's own.
        chunks: The shape of most windows.
        describe: Amends the names, scales and colours of a GeoTIFF's bands.
    """
    if plane := labels.plane:
        outline = outline.transpose(..., *plane.dims)
    if is_geotiff(named):
        if len(labels.dims) == 1:  # A field has no axis of length 1, and a raster needs it back.
            is_row = map_direction(labels.dims[0], labels.coord_attrs[labels.dims[0]]) == "X"
            outline = outline.expand_dims("across", axis=-2 if is_row else -1)
        _write_geotiff(outline, windows or _whole(outline), labels, draft, describe)
        return
    dataset = _as_cf(outline, labels)
    names = dict(zip(outline.data_vars, map(str, dataset.data_vars), strict=True))
    renamed = (part._replace(variable=names[part.variable]) for part in windows or _whole(outline))
    chunks = tuple(min(size, _LARGEST_CHUNK) for size in chunks)
    (_write_zarr if is_zarr(named) else _write_netcdf)(dataset, renamed, chunks, draft)


def placement(labels: Labels) -> Placement:
    """The input's own transform if it had one, and otherwise one with north up.

    It is an error if a GeoTIFF cannot be written, or cannot hold this grid in its place.
    """
    require_extra("rasterio", "Writing a GeoTIFF")
    instead = "Save it as NetCDF, with a name that ends in .nc."
    if (count := len(labels.dims)) != 2 and not (count == 1 and labels.transform):
        raise ValueError(
            f"A GeoTIFF holds maps with two axes, and this field has {count}. {instead}"
        )
    crs, plane = labels.crs, labels.plane
    if crs is None and all(geographic_role(d, labels.coord_attrs.get(d, {})) for d in labels.dims):
        crs = "EPSG:4326"  # Nothing else in the format says that these are degrees.
    if labels.transform is not None:
        return Placement(labels.transform, crs)
    if plane is None:
        return Placement((0.0, labels.spacing[1], 0.0, 0.0, 0.0, -labels.spacing[0]), None)
    if (transform := plane.north_up()) is None:
        raise ValueError(
            f"A GeoTIFF needs evenly spaced coordinates, and this field's are not. {instead}"
        )
    backwards = plane.y[0] < plane.y[-1], plane.x[0] > plane.x[-1]
    return Placement(transform, crs, tuple(np.flatnonzero(backwards).tolist()))


def replace_sidecars(draft: Path, target: Path) -> None:
    """Remove the files that GDAL keeps beside a GeoTIFF, and bring those of its successor."""
    for suffix in _SIDECARS:
        target.with_name(target.name + suffix).unlink(missing_ok=True)
    # Where GDAL keeps a CRS for which the format has no keys, such as a rotated pole.
    if (sidecar := draft.with_name(draft.name + _SIDECARS[0])).exists():
        shutil.move(sidecar, target.with_name(target.name + _SIDECARS[0]))


def _whole(dataset: "xr.Dataset") -> Iterator[MapWindow]:
    for name, array in dataset.data_vars.items():
        values, window = array.values, tuple(slice(0, size) for size in array.shape[-2:])
        for position in np.ndindex(array.shape[:-2]):
            yield MapWindow(str(name), position, window, values[position])


def _as_cf(dataset: "xr.Dataset", labels: Labels) -> "xr.Dataset":
    """The dataset as CF asks for it and GDAL needs it: with legal names, and no jump in x."""
    if plane := labels.plane:
        x = dataset[plane.dims[1]]
        if geographic_role(plane.dims[1], x.attrs) and np.abs(np.diff(plane.x - x.values)).any():
            dataset = dataset.assign_coords({x.name: (x.name, plane.x, x.attrs)})
        if plane.y[0] < plane.y[-1]:
            # Newer versions of GDAL flip such rows and still apply the transform, which mirrors
            # the map.
            dataset = dataset.copy()
            for variable in dataset.variables.values():
                variable.attrs.pop("GeoTransform", None)
    axes = legal_names(map(str, dataset.coords))
    variables = legal_names(map(str, dataset.data_vars), axes.values())
    return dataset.rename(axes | variables).assign_attrs(Conventions="CF-1.8")


def _chunks_of(array: "xr.DataArray", chunks: tuple[int, ...]) -> list[int]:
    largest = ((1,) * array.ndim + chunks)[len(chunks) :]
    return [max(min(pair), 1) for pair in zip(array.shape, largest, strict=True)]


def _write_zarr(
    dataset: "xr.Dataset", windows: Iterable[MapWindow], chunks: tuple[int, ...], path: Path
) -> None:
    import dask.array
    import zarr

    lazy = {
        name: dask.array.empty(array.shape, dtype=array.dtype, chunks=_chunks_of(array, chunks))
        for name, array in dataset.data_vars.items()
    }
    # Version 2 of the format is the one that GDAL and older programs read.
    dataset.copy(data=lazy).to_zarr(path, compute=False, zarr_format=2, consolidated=True)
    with zarr.config.set({"array.write_empty_chunks": True}):
        arrays: dict = {name: zarr.open_array(path / str(name), mode="r+") for name in lazy}
        for name, position, window, values in windows:
            arrays[name][(*position, *window)] = values


def _write_netcdf(
    dataset: "xr.Dataset", windows: Iterable[MapWindow], chunks: tuple[int, ...], path: Path
) -> None:
    """xarray writes the coordinates. It would need all the values at once, so netCDF4 adds them."""
    import netCDF4

    frame = dataset.drop_vars(dataset.data_vars).reset_coords()
    with NETCDF_LOCK:
        frame.to_netcdf(path, engine="netcdf4", encoding=compressed(frame, dataset.coords))
        with netCDF4.Dataset(path, "a") as file:
            for dim in set(dataset.dims) - set(file.dimensions):
                file.createDimension(str(dim), dataset.sizes[dim])
            for name, array in dataset.data_vars.items():
                is_mask, attrs = array.dtype == bool, dict(array.attrs)
                dtype = np.dtype("i1") if is_mask else array.dtype
                fill = attrs.pop("_FillValue", np.nan if dtype.kind == "f" else False)
                if fill is False and (dtype.kind == "u" or dtype == "i2") and dtype.itemsize > 1:
                    # With no fill value, readers take NetCDF's default, such as 65535, for a gap.
                    # They do not for a number whose sign is declared.
                    attrs["_Unsigned"] = str(dtype.kind == "u").lower()
                    dtype = np.dtype(f"i{dtype.itemsize}")
                variable = file.createVariable(
                    str(name),
                    dtype,
                    tuple(map(str, array.dims)),
                    chunksizes=_chunks_of(array, chunks),
                    fill_value=fill,
                    **COMPRESSION,
                )
                attrs |= {"dtype": "bool"} if is_mask else {}  # which is how xarray stores one
                if auxiliary := sorted(map(str, set(array.coords) - set(array.dims))):
                    attrs["coordinates"] = " ".join(auxiliary)
                variable.setncatts(attrs)
                variable.set_auto_maskandscale(False)
            for name, position, window, values in windows:
                file[name][(*position, *window)] = np.asarray(values).astype(file[name].dtype)


def _write_geotiff(
    outline: "xr.Dataset",
    windows: Iterable[MapWindow],
    labels: Labels,
    path: Path,
    describe: Callable[["DatasetWriter"], None] | None,
) -> None:
    transform, crs, flipped = placement(labels)
    import rasterio

    bands, first = _band_names(outline), next(iter(outline.data_vars.values()))
    numbers, shape = {band: number for number, band in enumerate(bands, 1)}, first.shape[-2:]
    dtype = np.result_type(*(array.dtype for array in outline.data_vars.values()))
    profile: dict[str, Any] = {"count": len(bands), "dtype": dtype, "crs": crs}
    profile |= {"height": shape[0], "width": shape[1]}
    profile |= {"transform": rasterio.Affine.from_gdal(*transform), "photometric": "minisblack"}
    profile |= {"nodata": first.attrs.get("_FillValue") if describe else np.nan}
    profile |= {"tiled": True, "interleave": "band", "bigtiff": "if_safer", "compress": "deflate"}
    profile |= {"zlevel": 1, "predictor": 3 if dtype.kind == "f" else 2}
    checksums = []
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES):
        with rasterio.open(path, "w", "GTiff", **profile) as file:
            for (name, position), number in numbers.items():
                file.set_band_description(number, bands[name, position])
                file.set_band_unit(number, outline[name].attrs.get("units", ""))
            file.update_tags(**outline.attrs)
            if describe:
                describe(file)
            for name, position, window, values in windows:
                ends = tuple(
                    (size - part.stop, size - part.start)
                    if axis in flipped
                    else (part.start, part.stop)
                    for axis, (part, size) in enumerate(zip(window, shape, strict=True))
                )
                stored = np.ascontiguousarray(np.flip(values, flipped), dtype)
                file.write(stored, numbers[name, position], window=ends)
                checksums.append((numbers[name, position], ends, zlib.crc32(stored.data)))
        # GDAL does not raise if a write from its cache fails, and reads the lost block as nodata.
        with rasterio.open(path) as file:
            for number, ends, checksum in checksums:
                if zlib.crc32(file.read(number, window=ends).data) != checksum:
                    raise OSError("it does not read back as it was written")


def _band_names(outline: "xr.Dataset") -> dict[tuple[str, tuple[int, ...]], str]:
    """A name for each map, with the draws last."""
    names = {}
    for name, array in sorted(outline.data_vars.items(), key=lambda item: item[1].ndim):
        stem = str(name).removesuffix("s") if "draw" in array.dims else str(name)
        for position in np.ndindex(array.shape[:-2]):
            names[str(name), position] = "_".join([stem, *(str(i + 1) for i in position)])
    return names
