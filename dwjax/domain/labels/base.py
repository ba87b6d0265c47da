"""Names, units and coordinates, carried from an xarray input to the results."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dwjax.domain.grid import Grid
from dwjax.domain.labels.coordinates import KM_PER_DEGREE, as_numbers, axis_step, geographic_role
from dwjax.domain.labels.variables import choose_variable, decoded, gridded_variables

_KEPT_ATTRIBUTES = ("units", "standard_name", "long_name", "axis", "positive")
# Attributes that carry a spacing which the coordinates do not give, such as kilometres. The
# extent shows whether the axis has since been cut or thinned, which makes that spacing stale.
_SPACING, _SPACING_UNITS, _EXTENT = "dwjax_spacing", "dwjax_spacing_units", "dwjax_extent"

_Step = tuple[float, str | None]


@dataclass(frozen=True, eq=False)
class Labels:
    """What a field is called and where its cells are.

    Attributes:
        name: The variable's name.
        units: The units of its values.
        dims: The name of each axis.
        coords: The coordinates along each axis, by its name.
        axis_units: The unit of the grid's spacing along each axis, or None if it is not known.
        coord_attrs: The attributes of each coordinate. Its "units" can differ from `axis_units`:
            latitudes stay in degrees when the spacing is in kilometres.
    """

    name: str | None
    units: str | None
    dims: tuple[str, ...]
    coords: dict[str, Any]
    axis_units: tuple[str | None, ...]
    coord_attrs: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def distance_units(self) -> str | None:
        """The unit that all axes share, and so the unit of a range; None if there is none."""
        return self.axis_units[0] if len(set(self.axis_units)) == 1 else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader must know about distances on this grid to interpret a range."""
        notes = _geographic_notes(self)
        if len(set(self.axis_units)) > 1:
            axes = zip(self.dims, self.axis_units, strict=True)
            listed = ", ".join(f"{dim}: {unit or 'no unit'}" for dim, unit in axes)
            notes += (
                f"The axes have different units ({listed}), so one range for all of them has no "
                "meaning. Use Anisotropic, which gives each axis its own.",
            )
        return notes


def from_xarray(array: Any, spacing: Any, mask: Any) -> tuple[Any, Any, Any, Labels]:
    """Split a labelled array into values, spacing, mask and labels."""
    import xarray as xr

    if isinstance(array, xr.Dataset):
        array = array[choose_variable(gridded_variables(array), None, "as in dataset[name]")]
    whole = decoded(array)
    kept = [
        size != 1 or _recorded_step(whole[dim]) is not None for dim, size in whole.sizes.items()
    ]
    array = whole.squeeze([dim for dim, keep in zip(whole.dims, kept, strict=True) if not keep])
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"A field needs more than one cell, and this has shape {whole.shape}.")
    if isinstance(mask, xr.DataArray):
        mask = _aligned_mask(decoded(mask), array)
    elif mask is not None and np.shape(mask) == whole.shape:
        mask = np.reshape(mask, array.shape)
    if np.shape(spacing) == (whole.ndim,):
        spacing = np.asarray(spacing)[kept]

    steps, axis_units = zip(*_steps(array, spacing), strict=True)
    coords, coord_attrs = {}, {}
    for dim, step in zip(array.dims, steps, strict=True):
        axis = array[dim]
        coords[str(dim)] = _values(axis) if dim in array.coords else step * np.arange(axis.size)
        coord_attrs[str(dim)] = {k: v for k, v in axis.attrs.items() if k in _KEPT_ATTRIBUTES}
    name = None if array.name is None else str(array.name)
    units = str(array.attrs.get("units", "")) or None
    labels = Labels(name, units, tuple(coords), coords, axis_units, coord_attrs)
    return array.values, steps, mask, labels


def to_xarray(
    values: Any,
    grid: Grid,
    labels: Labels | None,
    *,
    leading: Sequence[str] = (),
    name: str | None = None,
) -> Any:
    """A DataArray of values on this grid, from which `Field` recovers the spacing and labels.

    Args:
        values: An array of the grid's shape, after any leading axes. It is copied.
        grid: The grid.
        labels: A field's labels. Without them the axes are "dim_0", "dim_1" and so on, and their
            coordinates count up from zero in steps of the spacing.
        leading: The names of the leading axes, such as `("draw",)`.
        name: The array's name, by default that of the labels.
    """
    import xarray as xr

    if np.shape(values)[len(leading) :] != grid.shape:
        raise ValueError(
            f"Values of shape {np.shape(values)} do not fit a grid of shape {grid.shape} after "
            f"the leading axes {tuple(leading)}."
        )
    if labels is None:
        dims = tuple(f"dim_{axis}" for axis in range(grid.ndim))
        labels = Labels(None, None, dims, {}, (None,) * grid.ndim)
    coords = {}
    axes = zip(labels.dims, grid.shape, grid.spacing, labels.axis_units, strict=True)
    for dim, size, step, unit in axes:
        positions = np.asarray(labels.coords.get(dim, float(step) * np.arange(size)))
        record = {_SPACING: float(step), _SPACING_UNITS: unit or "", _EXTENT: _extent(positions)}
        coords[dim] = (dim, positions, labels.coord_attrs.get(dim, {}) | record)
    attrs = {"units": labels.units} if labels.units else {}
    dims = (*leading, *labels.dims)
    return xr.DataArray(np.array(values), coords, dims, name or labels.name, attrs)


def _steps(array: Any, spacing: Any) -> list[_Step]:
    if spacing is None:
        recorded = [step for dim in array.dims if (step := _recorded_step(array[dim]))]
        if len(recorded) == array.ndim:
            return recorded
        return [_coordinate_step(array, dim) for dim in array.dims]
    if isinstance(spacing, str):
        if spacing != "km":
            raise ValueError(f'spacing must be a number, one per axis, or "km", not {spacing!r}.')
        return _kilometre_steps(array)
    steps = Grid(array.shape, spacing).spacing
    return [(step, _unit_of(step, array, dim)) for step, dim in zip(steps, array.dims, strict=True)]


def _unit_of(step: float, array: Any, dim: str) -> str | None:
    """A spacing given by hand is in the coordinates' unit only if it agrees with them."""
    with suppress(ValueError):
        own_step, unit = _coordinate_step(array, dim)
        if np.isclose(step, own_step, rtol=1e-3, atol=0):
            return unit
    return None


def _coordinate_step(array: Any, dim: str) -> _Step:
    if dim not in array.coords or array.sizes[dim] == 1:
        return 1.0, None
    return axis_step(str(dim), _values(array[dim]), array[dim].attrs)


def _recorded_step(axis: Any) -> _Step | None:
    if _SPACING not in axis.attrs or axis.size == 0:
        return None
    if not np.allclose(axis.attrs.get(_EXTENT, np.nan), _extent(_values(axis)), 1e-9, 0):
        return None
    return float(axis.attrs[_SPACING]), axis.attrs.get(_SPACING_UNITS) or None


def _extent(positions: np.ndarray) -> np.ndarray:
    numbers = as_numbers(positions)
    lowest = numbers.min() if positions.dtype.kind in "fiu" else 0.0
    return np.array([len(numbers), lowest, np.ptp(numbers)])


def _values(axis: Any) -> np.ndarray:
    index = axis.to_index()
    return np.array(index.to_timestamp() if hasattr(index, "to_timestamp") else axis.values)


def _kilometre_steps(array: Any) -> list[_Step]:
    """An equirectangular projection, true along the grid's central latitude."""
    roles = {geographic_role(str(dim), array[dim].attrs): dim for dim in array.dims}
    steps = {dim: _coordinate_step(array, dim) for dim in array.dims}
    scales = {dim: {"m": 1e-3, "km": 1.0}.get(unit or "") for dim, (_, unit) in steps.items()}
    if "latitude" in roles and roles["latitude"] in array.coords:
        latitudes = array[roles["latitude"]].values
        if np.abs(latitudes).max() > 90.001:
            raise ValueError('spacing="km" needs latitudes in degrees, from -90 to 90.')
        scales[roles["latitude"]] = KM_PER_DEGREE
        if "longitude" in roles and roles["longitude"] in array.coords:
            scales[roles["longitude"]] = KM_PER_DEGREE * _cosine(_centre(latitudes))
    if not any(scales.values()) or ("longitude" in roles and not scales[roles["longitude"]]):
        raise ValueError(
            'spacing="km" needs latitude and longitude coordinates, or coordinates whose "units" '
            f'are "m" or "km", and the axes here are {array.dims}. Give the spacing as numbers.'
        )
    return [
        (step * scale, "km") if (scale := scales[dim]) else (step, unit)
        for dim, (step, unit) in steps.items()
    ]


def _geographic_notes(labels: Labels) -> tuple[str, ...]:
    roles = {geographic_role(dim, labels.coord_attrs.get(dim, {})): dim for dim in labels.coords}
    if not {"latitude", "longitude"} <= set(roles):
        return ()
    unit = labels.axis_units[labels.dims.index(roles["longitude"])]
    if unit not in ("degrees", "km"):
        return ()
    latitudes = labels.coords[roles["latitude"]]
    centre = _centre(latitudes)
    place = f"{abs(centre):.3g}°{'S' if centre < 0 else 'N'}"
    widths = _cosine(latitudes)
    if unit == "degrees":
        return (
            "Distances are in degrees, and cells are not square on the ground: a degree of "
            f"longitude is {widths.min():.3f} to {widths.max():.3f} of a degree of latitude here. "
            'For kilometres, pass spacing="km" to Field or read.',
        )
    widths = widths / _cosine(centre)
    return (
        f"East-west distances are in kilometres at {place}. Across the grid the true ones are "
        f"{widths.min():.2f} to {widths.max():.2f} times as long.",
    )


def _centre(latitudes: np.ndarray) -> float:
    return (float(latitudes.min()) + float(latitudes.max())) / 2


def _cosine(degrees: Any) -> Any:
    return np.cos(np.radians(np.asarray(degrees, dtype=float)))


def _aligned_mask(mask: Any, array: Any) -> np.ndarray:
    """The mask in the array's axis order and directions, repeated along the axes that it lacks."""
    mask = mask.squeeze([dim for dim in mask.dims if dim not in array.dims and mask[dim].size == 1])
    if any(array.sizes.get(dim) != size for dim, size in mask.sizes.items()):
        raise ValueError(
            f"The mask has axes {dict(mask.sizes)} and the values have {dict(array.sizes)}. Give "
            "them the same names and sizes, or pass `mask.values` to match cells by position."
        )
    for dim in set(mask.dims) & set(mask.coords) & set(array.coords):
        ours, theirs = _values(array[dim]), _values(mask[dim])
        if _same_cells(ours, theirs):
            continue
        if not _same_cells(ours, theirs[::-1]):
            raise ValueError(
                f"The mask and the values have different coordinates along {dim!r}. Use "
                '`mask.reindex_like(values, method="nearest")`, or pass `mask.values`.'
            )
        mask = mask.isel({dim: slice(None, None, -1)})
    return mask.variable.set_dims(dict(array.sizes)).transpose(*array.dims).values


def _same_cells(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        cell = np.ptp(as_numbers(ours)) / len(ours)
        return np.allclose(ours, theirs, rtol=0, atol=0.1 * cell)
    return np.array_equal(ours, theirs)
