"""A scene: maps on one grid, from a file or an array, of which no value has been read yet."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.encoding import decoded, decoded_axis, without_values
from dwjax.data.field import Field
from dwjax.data.geo.alignment import aligned
from dwjax.data.geo.axes import geographic_role, map_axes, with_cf_attributes
from dwjax.data.geo.coordinates import as_text, order_across_the_seam
from dwjax.data.geo.crs import declared_transform
from dwjax.data.geo.labels import Labels, from_xarray, is_xarray, to_xarray
from dwjax.data.geo.spacing import Spacing, step_record
from dwjax.data.grid import Grid
from dwjax.data.saved_errors import errors_coordinate
from dwjax.data.variables import choose_variable, selected
from dwjax.io.atomic import require_writable
from dwjax.io.checks import require_extra
from dwjax.io.formats import is_geotiff, is_netcdf, is_zarr, is_zarr_store
from dwjax.io.rasters.gdal import BAND
from dwjax.io.rasters.opening import existing_source, open_stored, variable_of
from dwjax.io.rasters.packing import Packing
from dwjax.io.rasters.writing import placement

if TYPE_CHECKING:
    import xarray as xr

Window = tuple[slice, slice]
Variable = str | int | Sequence[str | int] | None


class Cells:
    """One map, or a window of it, that is read when it is needed. It can be sent to a worker."""

    def __init__(self, variable: "xr.Variable", missing: Sequence[float] = ()) -> None:
        self.variable, self.missing = variable, missing

    def __getitem__(self, window: Window) -> "Cells":
        part = self.variable[window]
        if self._has_own_tasks:  # A worker needs only those behind this window.
            import dask

            part = part.copy(data=dask.optimize(part.data)[0])
        return Cells(part, self.missing)

    def read(self) -> tuple[np.ndarray, list[str]]:
        """The values as floats, with NaN in the gaps, and any reasons to doubt them."""
        import xarray as xr

        scheduler = {"scheduler": "synchronous"} if self._has_own_tasks else {}
        # A task that waits for a cluster's chunks must hold no lock that other tasks need.
        with NETCDF_LOCK if self.variable.chunks is None else nullcontext():
            loaded = self.variable.compute(**scheduler)
        array, doubts = decoded(xr.DataArray(loaded))
        return without_values(np.array(array.values, float, order="C"), self.missing), doubts

    @property
    def _has_own_tasks(self) -> bool:
        """Whether it has Dask chunks, none of which is held in the memory of a cluster."""
        if self.variable.chunks is None:
            return False
        from distributed import futures_of

        return not futures_of(self.variable.data)


class Layer(NamedTuple):
    """One date or band of one variable.

    Attributes:
        variable: The name of its variable.
        position: Its place along the variable's axes other than y and x.
        label: That place in words, such as "band 2". It is empty if the scene is one map.
        cells: Its values.
        packing: How its file stores them.
    """

    variable: str
    position: tuple[int, ...]
    label: str
    cells: Cells
    packing: Packing

    @property
    def band(self) -> tuple[Path, int] | None:
        """The raster and the band from 0 that it is, if GDAL reads it."""
        return self.cells.variable.encoding.get(BAND)


class _Extent(NamedTuple):
    """What `to_xarray` needs of a `Grid`, whose mask would take a byte for each cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    ndim: int = 2


@dataclass(frozen=True)
class Scene:
    """Variables whose last two axes are the same y and x.

    Attributes:
        arrays: The axes and the attributes of each variable, by its name. They hold no values.
        layers: Each of their maps, in order.
        labels: The labels of y and x.
        path: The file, if there is one.
    """

    arrays: dict[str, "xr.DataArray"]
    layers: list[Layer]
    labels: Labels
    path: Path | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map."""
        return self.layers[0].cells.variable.shape

    def places(self) -> "xr.DataArray":
        """An array that takes no memory, with the coordinates and the CRS that results carry."""
        extent = cast(Grid, _Extent(self.shape, self.labels.spacing))
        empty = to_xarray(np.empty((0, *self.shape)), extent, self.labels, leading=["none"])
        nothing = np.broadcast_to(False, self.shape)
        return type(empty)(nothing, empty.coords, self.labels.dims, attrs=empty.attrs)

    def outline(self, variable: str, dtype: np.dtype) -> "xr.DataArray":
        """An array that takes no memory, with a variable's axes, coordinates, CRS and units."""
        import xarray as xr

        stored, places = self.arrays[variable], self.places()
        leading = {
            dim: (dim, stored[dim].values, with_cf_attributes(str(dim), stored[dim].attrs))
            for dim in stored.dims[:-2]
            if dim in stored.coords
        }
        units = {"units": stored.attrs["units"]} if stored.attrs.get("units") else {}
        nothing, coords = np.broadcast_to(dtype.type(0), stored.shape), {**leading, **places.coords}
        return xr.DataArray(nothing, coords, stored.dims, attrs=places.attrs | units)

    def checked_target(self, path: str | os.PathLike[str]) -> Path:
        """What writing to `path` would replace. This raises now for what would fail at the end."""
        target = Path(os.path.realpath(Path(path).expanduser()))
        if not (is_geotiff(path) or is_netcdf(path) or is_zarr(path)):
            raise ValueError(
                f"{path} names no format for a scene. End it in .tif for GeoTIFF, .zarr for Zarr, "
                "or .nc for NetCDF."
            )
        if self.path and target.exists() and target.samefile(self.path):
            raise ValueError(f"{path} is the same file as the input. Give another name.")
        if is_geotiff(path):
            placement(self.labels)
        if is_zarr(path):
            require_extra("zarr", "Writing Zarr")
        require_writable(f"{target}.new" if is_zarr(path) and is_zarr_store(target) else path)
        return target


def open_scene(
    source: object,
    variable: Variable = None,
    *,
    select: Mapping[str, object] | None = None,
    missing: Sequence[float] = (),
    spacing: Spacing = None,
) -> Scene:
    """The scene in a file or an xarray object. The options are those of `read`."""
    several = [variable] if isinstance(variable, str | int | np.integer | None) else list(variable)
    path = existing_source(source).absolute() if isinstance(source, str | os.PathLike) else None
    arrays, layers, labels = {}, list[Layer](), []
    try:
        for each in several:
            array, maps = _open(path or source, each, select or {})
            if (name := str(array.name)) in arrays:
                raise ValueError(f"The variable {name!r} is asked for twice.")
            arrays[name] = array
            labels.append(_labels_of(array, spacing))
            layers += _layers(array, maps, missing, named=len(several) > 1)
        if len({(array.dims[-2:], array.shape[-2:]) for array in arrays.values()}) != 1:
            raise ValueError("Give one variable, or several that are on the same grid.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}" if path else str(error)) from error
    return Scene(arrays, layers, labels[0], path)


def region_cells(region: object, scene: Scene) -> Cells | None:
    """A region as a map in the order of the scene's cells. It is matched by any coordinates."""
    import xarray as xr

    if region is None:
        return None
    if isinstance(region, Field):
        region = region.labelled(region.values) if region.labels else region.values
    if is_xarray(region) or isinstance(region, str | os.PathLike):
        region = open_scene(region)
    if not isinstance(region, Scene):
        values = region if hasattr(region, "dask") else np.ma.filled(cast(Any, region), 0)
        if np.shape(cast(Any, values)) != scene.shape:
            raise ValueError(
                f"{option('region')} has shape {np.shape(cast(Any, values))}, and the scene's "
                f"maps have {scene.shape}. Give one map, which is True at the cells to fill."
            )
        return Cells(xr.Variable(scene.labels.dims, values))
    if len(region.layers) > 1:
        raise ValueError(
            f"{option('region')} has several dates or bands. Give one map, which serves for all."
        )
    ours, theirs, crs = scene.places(), region.places(), (region.labels.crs, scene.labels.crs)
    counted = {
        dim
        for dim, other in zip(scene.labels.dims, region.labels.dims, strict=True)
        if dim not in scene.labels.coords or other not in region.labels.coords
    }
    cells, order = region.layers[0].cells, {}
    if not scene.labels.plane and set(ours.dims) == set(theirs.dims):
        theirs = theirs.transpose(*ours.dims)
    # One axis at a time, because to match both at once would take the memory of a whole map.
    for dim, other, across in zip(ours.dims, theirs.dims, ours.dims[::-1], strict=True):
        numbers = theirs[other].reset_coords(drop=True).copy(data=np.arange(theirs.sizes[other]))
        strip = ours.isel({across: [0, -1]})
        matched = aligned(numbers.rename({other: dim}), strip, option("region"), crs, counted)
        order[other] = matched.take(0, axis=strip.get_axis_num(across))
    return Cells(cells.variable.isel(order).transpose(*theirs.dims), cells.missing)


def _open(
    source: object, variable: str | int | None, select: Mapping[str, object]
) -> tuple["xr.DataArray", list["xr.Variable"]]:
    """A variable's axes and attributes, and each of its maps."""
    import xarray as xr

    name = None if variable is None else str(variable)
    if isinstance(source, Field):
        source = source.to_xarray()
    if isinstance(source, Path):
        arrays, doubts = open_stored(source, variable, every_band=True)
        warn(f"{source}: {doubt}" for doubt in doubts)
    elif isinstance(source, xr.Dataset):
        arrays = [variable_of(source, name)[0]]
    elif isinstance(source, xr.DataArray):
        choose_variable([source.name], name)
        arrays = [source]
    else:
        raise TypeError(
            f"A scene is a path or an xarray.DataArray, not a {type(source).__name__}. Wrap an "
            'array as in xarray.DataArray(values, dims=("y", "x")).'
        )
    bands = [array.encoding[BAND][1] + 1 for array in arrays if BAND in array.encoding]
    if bands and "band" in select:
        index = int(selected(xr.DataArray(np.arange(len(bands)), {"band": bands}), select))
        arrays, bands, select = [arrays[index]], [bands[index]], {}
    arrays = [_with_the_map_last(selected(array, select)) for array in arrays]
    first = arrays[0]
    if first.dtype.kind not in "fiub":
        raise ValueError(f"A field holds real numbers, and these have type {first.dtype}.")
    if errors_coordinate(first):
        raise ValueError(
            "These values have known errors, which tiles cannot use. Fill them whole with `fill`, "
            "or drop the errors, as `field.with_errors(None)` does."
        )
    maps = [array.variable[index] for array in arrays for index in np.ndindex(array.shape[:-2])]
    outline = first.copy(data=np.broadcast_to(False, first.shape))
    if len(arrays) == 1:
        return outline.rename(first.name or (f"band_{bands[0]}" if bands else "values")), maps
    outline.attrs = {key: value for array in arrays for key, value in array.attrs.items()}
    if len({array.attrs.get("units") for array in arrays}) > 1:
        del outline.attrs["units"]
    return outline.expand_dims(band=bands).rename("values"), maps


def _with_the_map_last(array: "xr.DataArray") -> "xr.DataArray":
    """The array with decoded coordinates, y and x at the end, and no other axis of length 1."""
    auxiliary = {name for name, at in array.coords.items() if at.ndim and name not in array.dims}
    axes = {dim: decoded_axis(array[dim]).variable for dim in array.dims if dim in array.coords}
    array = array.drop_vars(auxiliary - {errors_coordinate(array)}).assign_coords(axes)
    # A raster of one row is still a map.
    array = array if array.ndim == 2 and declared_transform(array) else array.squeeze()
    if array.ndim < 2 or array.size == 0:
        raise ValueError(
            f"A scene has at least two axes, and this has shape {array.shape}. Use `fill`."
        )
    if len(plane := map_axes({str(dim): array[dim].attrs for dim in array.dims})) == 2:
        array = array.transpose(..., plane["Y"], plane["X"])
    x = array[array.dims[-1]]
    is_longitude = geographic_role(str(x.name), x.attrs) == "longitude"
    if is_longitude and (order := order_across_the_seam(x.values)) is not None:
        array = array.isel({x.name: order})
    return array


def _labels_of(array: "xr.DataArray", spacing: Spacing) -> Labels:
    first = array.isel(dict.fromkeys(array.dims[:-2], 0), drop=True)
    first.attrs = {key: value for key, value in first.attrs.items() if isinstance(value, str)}
    first.encoding = {key: x for key, x in first.encoding.items() if key == "grid_mapping"}
    for axis, dim in enumerate(first.dims):
        if first.sizes[dim] == 1 and (transform := declared_transform(first)):
            record = step_record(first[dim].values, abs(transform[1 if axis else 5]), None)
            first = first.assign_coords({dim: first[dim].assign_attrs(record)})
    values, _, _, labels = from_xarray(first, spacing, None)
    if values.shape != first.shape:
        raise ValueError("Dates are missing along one of the last two axes. Put time first.")
    return labels


def _layers(
    array: "xr.DataArray", maps: list["xr.Variable"], missing: Sequence[float], named: bool
) -> list[Layer]:
    layers, name = [], str(array.name)
    for position, stored in zip(np.ndindex(array.shape[:-2]), maps, strict=True):
        pairs = zip(array.dims[:-2], position, strict=True)
        words = [name] * named + [f"{dim} {as_text(array[dim].values[i])}" for dim, i in pairs]
        packing = Packing.of(stored).with_nodata(missing)
        layers.append(Layer(name, position, ", ".join(words), Cells(stored, missing), packing))
    return layers
