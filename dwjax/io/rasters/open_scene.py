"""Open a file, a list of files or an array as a scene, and match a mask or a region to it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax.data.encoding import codes_among, decoded_axis
from dwjax.data.field import Field
from dwjax.data.geo.alignment import aligned
from dwjax.data.geo.axes import geographic_role, map_axes
from dwjax.data.geo.coordinates import as_text, order_across_the_seam
from dwjax.data.geo.crs import declared_transform
from dwjax.data.geo.labels import Labels, from_xarray, is_xarray
from dwjax.data.geo.spacing import Spacing, step_record
from dwjax.data.saved_errors import errors_coordinate
from dwjax.data.variables import choose_variable, selected
from dwjax.io.rasters.dates import TIME, stacked_dates
from dwjax.io.rasters.gdal import BAND
from dwjax.io.rasters.masks import Mask, subdivided
from dwjax.io.rasters.opening import (
    Source,
    about,
    existing_sources,
    file_behind,
    naming,
    open_stored,
    variable_of,
)
from dwjax.io.rasters.packing import Packing
from dwjax.io.rasters.scene import Cells, Layer, Scene

if TYPE_CHECKING:
    import xarray as xr

Variable = str | int | Sequence[str | int] | None

_GIVEN_AXES = (
    "dwjax_given_axes"  # In an outline's encoding: its axes, in the order that they came in.
)
_CELLS_AT_A_TIME = 2**22  # in the search for the user's codes, which bounds its memory


def open_scene(
    source: object,
    variable: Variable = None,
    *,
    select: Mapping[str, object] | None = None,
    missing: float | Sequence[float] = (),
    mask: object = None,
    spacing: Spacing = None,
) -> Scene:
    """The scene in a file, a list of files or an xarray object. The options are those of `read`."""
    meaning = Mask() if mask is None else Mask.of(mask)
    opener = _Opener(source, select or {}, meaning.besides, missing)
    with naming(*opener.paths):
        scene = opener.scene(variable, spacing)
        codes, doubts = codes_among(missing, _strips(scene))
        warn(about(opener.paths, doubt) for doubt in doubts)
        masks, files = [None] * len(scene.layers), scene.files
        if mask is not None:
            maps, more_files = _mask_cells(meaning, source, scene, select or {})
            masks = [(cells, meaning._replace(source=None)) for cells in maps]  # type: ignore[misc]
            files += more_files
    layers = [
        layer._replace(
            cells=Cells(layer.cells.variable, codes, layer_mask),
            packing=layer.packing.with_nodata(codes),
        )
        for layer, layer_mask in zip(scene.layers, masks, strict=True)
    ]
    return replace(scene, layers=layers, files=files)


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
        if (values := _plain(region)).shape != scene.shape:
            raise ValueError(
                f"{option('region')} has shape {values.shape}, and the scene's maps have "
                f"{scene.shape}. Give one map, which is True at the cells to fill."
            )
        return Cells(xr.Variable(scene.labels.dims, values))
    if len(region.layers) > 1:
        raise ValueError(
            f"{option('region')} has several dates or bands. Give one map, which serves for all."
        )
    return _on_the_cells_of(scene, region, option("region"))[0]


def _mask_cells(
    mask: Mask, source: object, scene: Scene, select: Mapping[str, object]
) -> tuple[list[Cells], tuple[Path, ...]]:
    """The mask of each of the scene's layers, and the files that they are in."""
    import xarray as xr

    if not (mask.is_in_files or is_xarray(mask.source)):
        values, array = _plain(mask.source), next(iter(scene.arrays.values()))
        axes = array.encoding[_GIVEN_AXES]
        if values.ndim != 2:
            values = values.squeeze()
        axes = [dim for dim in axes if values.ndim > 2 or dim in scene.labels.dims]
        if values.shape != (shape := tuple(array.sizes[dim] for dim in axes)):
            raise ValueError(
                f"The mask has shape {values.shape}, and the scene has {shape}. Give one map, or a "
                "value for each cell."
            )
        ordered = xr.Variable(axes, values).transpose(*array.dims, missing_dims="ignore")
        positions = (layer.position[: ordered.ndim - 2] for layer in scene.layers)
        return [Cells(ordered[position]) for position in positions], ()
    opener = _Opener(source if mask.source is None else mask.source, select, is_mask=True)
    masks = opener.scene(mask.variable, spacing=1.0)  # which lets uneven coordinates through
    maps, [outline] = _on_the_cells_of(scene, masks, "The mask"), masks.arrays.values()
    numbers = _leading(outline).copy(data=np.arange(len(maps)).reshape(outline.shape[:-2]))
    each = (aligned(numbers, _leading(x), "The mask", (None, None)) for x in scene.arrays.values())
    return [maps[int(number)] for matched in each for number in matched.ravel()], masks.files


def _leading(outline: "xr.DataArray") -> "xr.DataArray":
    """An array along the axes other than y and x."""
    return outline.isel(dict.fromkeys(outline.dims[-2:], 0)).reset_coords(drop=True)


def _plain(values: Any) -> Any:
    return values if hasattr(values, "dask") else np.ma.filled(np.ma.asarray(values), 0)


def _on_the_cells_of(scene: Scene, other: Scene, name: str) -> list[Cells]:
    """The maps of another scene, with their cells in the order of this one's."""
    ours, theirs, crs = scene.places(), other.places(), (other.labels.crs, scene.labels.crs)
    counted = {
        dim
        for dim, paired in zip(scene.labels.dims, other.labels.dims, strict=True)
        if dim not in scene.labels.coords or paired not in other.labels.coords
    }
    if not scene.labels.plane and set(ours.dims) == set(theirs.dims):
        theirs = theirs.transpose(*ours.dims)
    order = {}
    # One axis at a time, because to match both at once would take the memory of a whole map.
    for dim, paired, across in zip(ours.dims, theirs.dims, ours.dims[::-1], strict=True):
        numbers = theirs[paired].reset_coords(drop=True).copy(data=np.arange(theirs.sizes[paired]))
        numbers = subdivided(numbers, paired, ours.sizes[dim])
        strip = ours.isel({across: [0, -1]})
        matched = aligned(numbers.rename({paired: dim}), strip, name, crs, counted)
        order[paired] = matched.take(0, axis=strip.get_axis_num(across))
    return [
        replace(layer.cells, variable=layer.cells.variable.isel(order).transpose(*theirs.dims))
        for layer in other.layers
    ]


def _strips(scene: Scene) -> Iterator["xr.Variable"]:
    """All the stored numbers, a few rows at a time."""
    height = max(_CELLS_AT_A_TIME // scene.shape[1], 1)
    for layer in scene.layers:
        for start in range(0, scene.shape[0], height):
            yield layer.cells[slice(start, start + height), slice(None)].stored()


class _Opener:
    """Opens the variables of one source. A mask takes only the selections for axes that it has."""

    def __init__(
        self,
        source: object,
        select: Mapping[str, object],
        besides: str | int | None = None,
        missing: float | Sequence[float] = (),
        is_mask: bool = False,
    ) -> None:
        self.source = source.to_xarray() if isinstance(source, Field) else source
        is_in_files = isinstance(source, str | os.PathLike | list | tuple)
        self.paths = existing_sources(source) if is_in_files else []
        self.select, self.besides, self.missing, self.is_mask = select, besides, missing, is_mask

    def scene(self, variable: Variable, spacing: Spacing) -> Scene:
        is_one = isinstance(variable, str | int | np.integer | None)
        several: list = [variable] if is_one else list(variable)  # type: ignore[arg-type]
        arrays, layers, labels = {}, list[Layer](), []
        for each in several:
            array, maps = (
                self._dates(each) if len(self.paths) > 1 else self._open(each, *self.paths)
            )
            if (name := str(array.name)) in arrays:
                raise ValueError(f"The variable {name!r} is asked for twice.")
            arrays[name] = array
            labels.append(_labels_of(array, spacing))
            layers += _layers(array, maps, named=len(several) > 1)
        if len({(array.dims[-2:], array.shape[-2:]) for array in arrays.values()}) != 1:
            raise ValueError("Give one variable, or several that are on the same grid.")
        return Scene(arrays, layers, labels[0], tuple(map(file_behind, self.paths)))

    def _dates(self, variable: str | int | None) -> tuple["xr.DataArray", list["xr.Variable"]]:
        outlines, maps = [], []
        for path in self.paths:
            with naming(path):
                outline, more = self._open(variable, path)
            outlines.append(outline)
            maps += more
        [first, *_], times = stacked_dates(self.paths, outlines)
        stack = first.expand_dims({TIME: len(outlines)}).assign_coords(times)
        stack.encoding = outlines[0].encoding | {
            _GIVEN_AXES: (TIME, *outline.encoding[_GIVEN_AXES])
        }
        return stack, maps

    def _open(
        self, variable: str | int | None, path: Source | None = None
    ) -> tuple["xr.DataArray", list["xr.Variable"]]:
        """A variable's axes and attributes, and each of its maps."""
        import xarray as xr

        name, select = None if variable is None else str(variable), self.select
        if path is not None:
            arrays, doubts = open_stored(
                path, variable, every_band=True, besides=self.besides, missing=self.missing
            )
            warn(f"{path}: {doubt}" for doubt in doubts)
        elif isinstance(self.source, xr.Dataset):
            arrays = [variable_of(self.source, name, self.besides)[0]]
        elif isinstance(self.source, xr.DataArray):
            choose_variable([self.source.name], name)
            arrays = [self.source]
        else:
            raise TypeError(
                f"A scene is a path or an xarray.DataArray, not a {type(self.source).__name__}. "
                'Wrap an array as in xarray.DataArray(values, dims=("y", "x")).'
            )
        if self.is_mask:
            select = {dim: value for dim, value in select.items() if dim in arrays[0].dims}
        bands = [array.encoding[BAND][1] + 1 for array in arrays if BAND in array.encoding]
        if bands and "band" in select:
            index = int(selected(xr.DataArray(np.arange(len(bands)), {"band": bands}), select))
            arrays, bands, select = [arrays[index]], [bands[index]], {}
        given, arrays = arrays[0].dims, [_with_the_map_last(selected(x, select)) for x in arrays]
        first = arrays[0]
        if first.dtype.kind not in "fiub":
            raise ValueError(f"A field holds real numbers, and these have type {first.dtype}.")
        if errors_coordinate(first):
            raise ValueError(
                "These values have known errors, which tiles cannot use. Fill them whole with "
                "`fill`, or drop the errors, as `field.with_errors(None)` does."
            )
        maps = [array.variable[index] for array in arrays for index in np.ndindex(array.shape[:-2])]
        outline = first.copy(data=np.broadcast_to(False, first.shape))
        outline.name = first.name or (f"band_{bands[0]}" if bands else "values")
        if len(arrays) > 1:
            outline.attrs = {key: value for array in arrays for key, value in array.attrs.items()}
            if len({array.attrs.get("units") for array in arrays}) > 1:
                del outline.attrs["units"]
            outline, given = outline.expand_dims(band=bands).rename("values"), ("band", *given)
        outline.encoding = first.encoding | {_GIVEN_AXES: [x for x in given if x in outline.dims]}
        return outline, maps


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


def _layers(array: "xr.DataArray", maps: list["xr.Variable"], named: bool) -> list[Layer]:
    layers, name = [], str(array.name)
    for position, stored in zip(np.ndindex(array.shape[:-2]), maps, strict=True):
        pairs = zip(array.dims[:-2], position, strict=True)
        words = [name] * named + [f"{dim} {as_text(array[dim].values[i])}" for dim, i in pairs]
        layers.append(Layer(name, position, ", ".join(words), Cells(stored), Packing.of(stored)))
    return layers
