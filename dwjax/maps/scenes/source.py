"""A scene: maps on one grid, from a file or an array, of which no value has been read yet."""

import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.data.encoding import decoded, decoded_axis, without_values
from dwjax.data.field import Field
from dwjax.data.geo.alignment import aligned
from dwjax.data.geo.axes import geographic_role, map_axes
from dwjax.data.geo.coordinates import as_text, order_across_the_seam
from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.geo.labels import Labels, from_xarray, is_xarray, to_xarray
from dwjax.data.geo.spacing import Spacing
from dwjax.data.grid import Grid
from dwjax.data.saved_errors import errors_as_coordinates, errors_coordinate
from dwjax.data.variables import choose_variable, gridded_variables, selected
from dwjax.io.checks import existing_file, require_extra
from dwjax.io.rasters.geotiff import alpha_bands, band_index
from dwjax.io.rasters.netcdf import open_netcdf
from dwjax.maps.scenes.tiling import Window

if TYPE_CHECKING:
    import xarray as xr
    from rasterio.io import DatasetReader

# How a file stores its values, so that filled ones can be stored in the same way.


class Packing(NamedTuple):
    """A value is its stored number times `scale`, plus `offset`. `nodata` marks a gap."""

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None

    @classmethod
    def of_band(cls, source: "DatasetReader", band: int) -> "Packing":
        """That of a raster's band, counted from 0."""
        numbers = source.scales[band], source.offsets[band], source.nodatavals[band]
        return cls(np.dtype(source.dtypes[band]), *numbers)

    @classmethod
    def of_array(cls, array: "xr.DataArray") -> "Packing":
        """That which CF's attributes declare, whether or not xarray has applied them."""
        record = array.encoding | array.attrs
        dtype = np.dtype(array.encoding.get("dtype", array.dtype)).newbyteorder("=")
        marks = [np.ravel(record.get(key, ())) for key in ("_FillValue", "missing_value")]
        nodata = next((mark[0] for mark in marks if mark.size and mark.dtype.kind in "fiu"), None)
        if dtype.kind == "i" and str(record.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
            nodata = None if nodata is None else nodata.astype(dtype)
        scale, offset = record.get("scale_factor", 1), record.get("add_offset", 0)
        nodata = None if nodata is None else nodata.item()
        return cls(dtype, float(np.ravel(scale)[0]), float(np.ravel(offset)[0]), nodata)

    def with_nodata(self, missing: Sequence[float]) -> "Packing":
        """If the file declares no mark for a gap, the user's first serves, if the type holds it."""
        if self.nodata is not None or not len(missing):
            return self
        stored = self.pack(np.array(missing[:1])).item()
        fits = np.isclose(stored * self.scale + self.offset, missing[0], rtol=1e-6, atol=0)
        return self._replace(nodata=stored) if fits else self

    @property
    def exact_float(self) -> np.dtype:
        """The smaller of the two usual floating types that holds every value exactly."""
        is_scaled = (self.scale, self.offset) != (1, 0)
        return np.result_type(self.dtype, np.float64 if is_scaled else np.float32)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers that the type holds. Only NaN becomes `nodata`."""
        numbers, gaps = (values - self.offset) / self.scale, np.isnan(values)
        if self.dtype.kind == "f":
            return np.where(gaps & (self.nodata is not None), self.nodata or 0, numbers).astype(
                self.dtype
            )
        limits = np.iinfo(self.dtype)
        least, most = (limits.min + (self.nodata == limits.min), limits.max)
        rounded = np.clip(np.rint(numbers), least, most - (self.nodata == most))
        if self.nodata is not None:
            beside = self.nodata + np.where(numbers < self.nodata, -1, 1)
            rounded = np.where(rounded == self.nodata, beside, rounded)
        return np.where(gaps, self.nodata or 0, rounded).astype(self.dtype)


# A scene: maps on one grid, from a file or an array, of which no value has been read yet.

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
        band: Its band in a raster that GDAL reads, counted from 0.
    """

    variable: str
    position: tuple[int, ...]
    label: str
    cells: Cells
    packing: Packing
    band: int | None


class _Extent(NamedTuple):
    """What `to_xarray` needs of a `Grid`, whose mask would take a byte for each cell."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    ndim: int = 2


@dataclass(frozen=True)
class Scene:
    """Variables whose last two axes are the same y and x.

    Attributes:
        arrays: The variables by name, as they are stored.
        layers: Each of their maps, in order.
        labels: Those of y and x.
        path: The file, if there is one.
    """

    arrays: dict[str, "xr.DataArray"]
    layers: list[Layer]
    labels: Labels
    path: Path | None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one map."""
        return self.layers[0].cells.variable.shape

    def places(self) -> "xr.DataArray":
        """An array that takes no memory, with the coordinates and the CRS that results carry."""
        extent = cast(Grid, _Extent(self.shape, self.labels.spacing))
        empty = to_xarray(np.empty((0, *self.shape)), extent, self.labels, leading=["none"])
        nothing = np.broadcast_to(False, self.shape)
        return type(empty)(nothing, empty.coords, self.labels.dims, attrs=empty.attrs)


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
    path = Path(source).expanduser().absolute() if isinstance(source, str | os.PathLike) else None
    arrays, layers, labels = {}, list[Layer](), []
    try:
        for each in several:
            name, array, packings = _open(path or source, each)
            if errors_coordinate(array):
                raise ValueError(
                    "These values have known errors, which tiles cannot use. Fill them whole with "
                    "`fill`, or drop the errors, as `field.with_errors(None)` does."
                )
            array = _with_the_map_last(selected(array, select or {}))
            if name in arrays:
                raise ValueError(f"The variable {name!r} is asked for twice.")
            arrays[name] = array
            labels.append(_labels_of(array, spacing))
            layers += _layers(name, array, packings, missing, named=len(several) > 1)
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
                f"`region` has shape {np.shape(cast(Any, values))}, and the scene's maps have "
                f"{scene.shape}. Give one map, which is True at the cells to fill."
            )
        return Cells(xr.Variable(scene.labels.dims, values))
    if len(region.layers) > 1:
        raise ValueError("`region` has several dates or bands. Give one map, which serves for all.")
    ours, theirs, crs = scene.places(), region.places(), (region.labels.crs, scene.labels.crs)
    counted = {
        dim
        for dim, own in zip(scene.labels.dims, region.labels.dims, strict=True)
        if dim not in scene.labels.coords or own not in region.labels.coords
    }
    cells, order = region.layers[0].cells, {}
    if not scene.labels.plane and set(ours.dims) == set(theirs.dims):
        theirs = theirs.transpose(*ours.dims)
    # One axis at a time, because to match both at once would take the memory of a whole map.
    for dim, own, across in zip(ours.dims, theirs.dims, ours.dims[::-1], strict=True):
        numbers = theirs[own].reset_coords(drop=True).copy(data=np.arange(theirs.sizes[own]))
        strip = ours.isel({across: [0, -1]})
        found = aligned(numbers.rename({own: dim}), strip, "`region`", crs, counted)
        order[own] = found.take(0, axis=strip.get_axis_num(across))
    return Cells(cells.variable.isel(order).transpose(*theirs.dims), cells.missing)


def _open(source: object, variable: object) -> tuple[str, "xr.DataArray", dict[int, Packing]]:
    """A variable's name, its values, and for a raster that GDAL reads the packing of each band."""
    import xarray as xr

    name = None if variable is None else str(variable)
    if isinstance(source, Field):
        source = source.to_xarray()
    if isinstance(source, Path):
        group, _, inside = (name or "").rpartition("/")
        if is_zarr_store(source):
            require_extra("zarr", f"Reading {source}")
            options: dict[str, Any] = {"decode_cf": False, "consolidated": False}
            source = xr.open_dataset(source, engine="zarr", group=group or None, **options)
        elif _is_netcdf_file(source):
            with NETCDF_LOCK, open_netcdf(source, group) as source:
                pass  # xarray opens the file again when a window is read
        else:
            return _open_raster(source, name)
        name = inside or None
    if isinstance(source, xr.Dataset):
        source = errors_as_coordinates(source)
        source = with_grid_mapping(source, choose_variable(gridded_variables(source), name))
    elif not isinstance(source, xr.DataArray):
        raise TypeError(
            f"A scene is a path or an xarray.DataArray, not a {type(source).__name__}. Wrap an "
            'array as in xarray.DataArray(values, dims=("y", "x")).'
        )
    elif name is not None:
        choose_variable([source.name], name)
    if source.dtype.kind not in "fiub":
        raise ValueError(f"A field holds real numbers, and these have type {source.dtype}.")
    return str(source.name or "values"), source, {}


def is_zarr_store(path: Path) -> bool:
    """Whether this is a folder that holds a group of Zarr arrays."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _is_netcdf_file(path: Path) -> bool:
    with existing_file(path).open("rb") as stream:
        return stream.read(4).startswith((b"CDF", b"\x89HDF"))


def _open_raster(
    path: Path, variable: str | None
) -> tuple[str, "xr.DataArray", dict[int, Packing]]:
    from dwjax.io.rasters.gdal_windows import lazy_bands, open_raster

    with open_raster(path) as source:
        if variable is None:
            bands = sorted(set(range(source.count)) - set(alpha_bands(source)))
        else:
            bands = [band_index(source, variable)]
        if not bands:
            raise ValueError("The file has no band of values.")
        array, doubts = lazy_bands(path, source, bands)
        name = source.descriptions[bands[0]] or f"band_{bands[0] + 1}"
        packings = {band: Packing.of_band(source, band) for band in bands}
    warn(f"{path}: {doubt}" for doubt in doubts)
    return name if len(bands) == 1 else "values", array, packings


def _with_the_map_last(array: "xr.DataArray") -> "xr.DataArray":
    """The array with decoded coordinates, no axis of length 1, and y and x at the end."""
    auxiliary = [name for name, at in array.coords.items() if at.ndim and name not in array.dims]
    axes = {dim: decoded_axis(array[dim]).variable for dim in array.dims if dim in array.coords}
    array = array.drop_vars(auxiliary).assign_coords(axes).squeeze()
    if array.ndim < 2 or array.size == 0:
        raise ValueError(
            f"A scene has at least two axes, and this has shape {array.shape}. Use `fill`."
        )
    if len(found := map_axes({str(dim): array[dim].attrs for dim in array.dims})) == 2:
        array = array.transpose(..., found["Y"], found["X"])
    x = array[array.dims[-1]]
    is_longitude = geographic_role(str(x.name), x.attrs) == "longitude"
    if is_longitude and (order := order_across_the_seam(x.values)) is not None:
        array = array.isel({x.name: order})
    return array


def _labels_of(array: "xr.DataArray", spacing: Spacing) -> Labels:
    first = array.isel(dict.fromkeys(array.dims[:-2], 0), drop=True)
    kept = {key: value for key, value in first.attrs.items() if isinstance(value, str)}
    stand_in = type(first)(
        np.broadcast_to(False, first.shape), first.coords, first.dims, None, kept
    )
    if "grid_mapping" in first.encoding:
        stand_in.attrs["grid_mapping"] = first.encoding["grid_mapping"]
    values, _, _, labels = from_xarray(stand_in, spacing, None)
    if values.shape != first.shape:
        raise ValueError("Dates are missing along one of the last two axes. Put time first.")
    return labels


def _layers(
    name: str,
    array: "xr.DataArray",
    packings: dict[int, Packing],
    missing: Sequence[float],
    named: bool,
) -> list[Layer]:
    layers, dims = [], array.dims[:-2]
    for index in itertools.product(*map(range, array.shape[:-2])):
        words = [
            f"{dim} {as_text(array[dim].values[i])}" for dim, i in zip(dims, index, strict=True)
        ]
        band = int(array["band"].values[index]) - 1 if packings else None
        packing = Packing.of_array(array) if band is None else packings[band]
        cells = Cells(array.variable[index], missing)
        label = ", ".join([name] * named + words)
        layers.append(Layer(name, index, label, cells, packing.with_nodata(missing), band))
    return layers
