"""Several variables on one grid."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import is_concrete
from dwjax.data.field import Field
from dwjax.data.geo.alignment import with_names_of
from dwjax.data.geo.crs import with_grid_mapping
from dwjax.data.geo.labels import Labels, is_xarray
from dwjax.data.geo.spacing import Spacing
from dwjax.data.grid import NUM_VARIABLES, Grid, JointGrid, require_same_lattice
from dwjax.data.gridded import Gridded
from dwjax.data.matching import values_at
from dwjax.data.saved_errors import errors_as_variables, name_for, with_saved_errors
from dwjax.data.trend import JointTrend, ResolvedTrend, TrendLike, for_each_variable
from dwjax.data.variables import gridded_variables

if TYPE_CHECKING:
    import xarray as xr


class Fields(Gridded):
    """Two to four variables on one grid, each with its own gaps, units and known errors.

    `fields[name]` is a `Field`. Kernels and results number the variables from 0, in this order.

    Args:
        variables: A mapping from names to fields or arrays, or an xarray `Dataset`. Those with
            coordinates are matched by them, and the others by position.
        spacing: As for `Field`, for the variables that are not fields already.

    Attributes:
        names: The variables' names.
        errors: Stacked as `values` is, with zeros for a variable that has none; `None` if none has.
        grid: The lattice, whose `mask` has a first axis over the variables.
    """

    each: tuple[Field, ...]
    grid: JointGrid
    names: tuple[str, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        variables: "Mapping[str, Field | ArrayLike] | xr.Dataset | Fields",
        spacing: Spacing = None,
    ) -> None:
        given = _by_name(variables)
        fields = {name: _as_member(name, values, spacing) for name, values in given.items()}
        placed = [name for name, x in given.items() if isinstance(x, Field) or is_xarray(x)]
        leader = max(placed or fields, key=lambda name: _how_well_placed(fields[name]))
        self.names = tuple(fields)
        shared = _shared_scalars(list(fields.values()))
        self.each = tuple(
            _on_the_grid_of(fields[leader], leader, field, name, shared, has_spacing=name in placed)
            for name, field in fields.items()
        )
        self.grid = JointGrid([field.grid for field in self.each])
        self.labels = replace(cast(Labels, self.each[0].labels), name=None, units=None)

    @property
    def values(self) -> np.ndarray:
        """The variables stacked along a first axis, with NaN in the gaps."""
        arrays = [field.values for field in self.each]
        return cast(np.ndarray, (np if is_concrete(arrays) else jnp).stack(arrays))

    @property
    def errors(self) -> np.ndarray | None:
        if all(field.errors is None for field in self.each):
            return None
        arrays = [0 * abs(f.values) if f.errors is None else f.errors for f in self.each]
        return cast(np.ndarray, (np if is_concrete(arrays) else jnp).stack(arrays))

    @property
    def variables(self) -> tuple[Field, ...]:
        return self.each

    def resolve_trend(self, trend: object) -> ResolvedTrend:
        """A mapping from the names gives each variable its own trend. Any other serves for all."""
        if isinstance(trend, ResolvedTrend) and isinstance(trend.trend, JointTrend):
            trend = trend.trend
        if isinstance(trend, JointTrend):
            trends = list(map(ResolvedTrend._make, zip(trend.each, trend.names, strict=True)))
        else:
            trends = by_variable(trend, self.names, "trend") or for_each_variable(
                cast(TrendLike, trend), len(self)
            )
        resolved = [
            field.resolve_trend(given) for field, given in zip(self.each, trends, strict=True)
        ]
        joint = JointTrend(*zip(*resolved, strict=True))
        covariates = dict.fromkeys(name for names in joint.names for name in names)
        return ResolvedTrend(joint, tuple(covariates))

    def about_variable(self, index: int, messages: list[str]) -> list[str]:
        return [f"Variable {self.names[index]!r}: {message}" for message in messages]

    def __getitem__(self, name: str) -> Field:
        if name not in self.names:
            raise KeyError(f"There is no variable {name!r}. The variables are {self.names}.")
        return self.each[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        """The names, so that `dict(fields)` works."""
        return self.names

    def items(self) -> list[tuple[str, Field]]:
        """Each name with its field."""
        return list(zip(self.names, self.each, strict=True))

    def with_values(self, values: ArrayLike) -> "Fields":
        """Other values, stacked as `values` is, with these labels, errors and gaps, or more."""
        return Fields(
            {
                name: field.with_values(new)
                for (name, field), new in zip(self.items(), np.asarray(values), strict=True)
            }
        )

    def with_errors(self, errors: object) -> "Fields":
        """The same variables with other errors: stacked as `values` is, by name, or one for all."""
        per_variable = by_variable(errors, self.names, "errors")
        if per_variable is None:
            is_stacked = getattr(errors, "shape", None) == self.mask.shape
            per_variable = list(cast(np.ndarray, errors)) if is_stacked else [errors] * len(self)
        pairs = zip(self.items(), per_variable, strict=True)
        return Fields({name: field.with_errors(sds) for (name, field), sds in pairs})

    def to_xarray(self) -> "xr.Dataset":
        """The variables as a Dataset, from which `Fields` recovers the spacing, labels and CRS."""
        import xarray as xr

        return xr.Dataset(
            {
                name: with_saved_errors(field.labelled(field.values), field.errors, name_for(name))
                for name, field in self.items()
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), or a GeoTIFF (.tif) with a band for each variable."""
        from dwjax.io.write import is_netcdf, write_maps

        dataset = self.to_xarray()
        write_maps(dataset if is_netcdf(path) else errors_as_variables(dataset), self, path)

    def __repr__(self) -> str:
        names = (name + " with errors" * (field.errors is not None) for name, field in self.items())
        return f"Fields({', '.join(names)} on {repr(self.grid).removeprefix('Grid(')}"


def by_variable(option: object, names: tuple[str, ...], what: str) -> list | None:
    """The values of a mapping from the variables' names, in their order; otherwise `None`."""
    if not isinstance(option, Mapping) or not (keys := set(map(str, option))) & set(names):
        return None
    if keys != set(names):
        raise ValueError(
            f"`{what}` has entries for {', '.join(map(str, option))}. Give one for each variable, "
            f"and no other: {', '.join(names)}."
        )
    by_name = {str(key): value for key, value in option.items()}
    return [by_name[name] for name in names]


def _by_name(variables: object) -> dict[str, object]:
    if is_xarray(variables) and isinstance(variables, Mapping):
        dataset = cast("xr.Dataset", variables)
        variables = {name: with_grid_mapping(dataset, name) for name in gridded_variables(dataset)}
    if not isinstance(variables, Mapping | Fields):
        raise TypeError(
            'Fields takes a Dataset, or names with their values as in {"red": red, "green": green}'
            f", not {type(variables).__name__}."
        )
    named = {str(name): value for name, value in variables.items()}
    if len(named) != len(variables) or len(named) not in NUM_VARIABLES:
        raise ValueError(
            f"Fields holds two to four variables with distinct names, and got {list(variables)}. "
            "Choose among them, or for one variable use Field."
        )
    return named


def _as_member(name: str, values: object, spacing: Spacing) -> Field:
    if isinstance(values, Field):
        if spacing is not None:
            raise ValueError(f"{name!r} is a Field, with its own spacing. Leave `spacing` out.")
        return values
    try:
        return Field(cast(ArrayLike, values), spacing)
    except (TypeError, ValueError) as error:
        raise type(error)(f"Variable {name!r}: {error}") from error


def _shared_scalars(fields: list[Field]) -> dict:
    """The scalar coordinates that all the fields agree on. They may be maps of different dates."""
    first, *others = (field.labels.scalars if field.labels else {} for field in fields)
    return {
        name: scalar
        for name, scalar in first.items()
        if all(name in scalars and str(scalars[name][0]) == str(scalar[0]) for scalars in others)
    }


def _how_well_placed(field: Field) -> tuple[bool, int]:
    """A key by which the variable with a CRS, or else with the most coordinates, leads the rest."""
    labels = field.labels
    return bool(labels and labels.crs), len(labels.coords) if labels else -1


def _on_the_grid_of(
    leader: Field, leader_name: str, field: Field, name: str, scalars: dict, *, has_spacing: bool
) -> Field:
    """The field in the leader's order of axes and cells, and with its coordinates."""
    values, errors, grid, spacing = field.values, field.errors, field.grid, leader.grid.spacing
    names = f"Variable {name!r}", repr(leader_name)
    has_axes = all(each.labels and each.labels.has_axes for each in (field, leader))
    if field is not leader and leader.labels and has_axes and grid.ndim == leader.grid.ndim:
        values = values_at(field, leader, f"`{name}`")
        if errors is not None:
            errors = values_at(field.with_values(errors), leader, f"`{name}`")
        dims = with_names_of(leader.to_xarray(), field.to_xarray()).dims
        steps = dict(zip(dims, grid.spacing, strict=True))
        in_order = [steps.get(d, h) for d, h in zip(leader.labels.dims, grid.spacing, strict=True)]
        grid = Grid(values.shape, in_order)
    elif not has_spacing and grid.ndim == leader.grid.ndim:
        grid = Grid(grid.shape, spacing)
    require_same_lattice(grid, leader.grid, *names)
    units = field.labels.units if field.labels else None
    labels = leader.labels or Labels.of_a_bare_array(grid.ndim)
    labels = replace(labels, name=name, units=units, scalars=scalars)
    labels = replace(labels, has_colour_table=bool(field.labels and field.labels.has_colour_table))
    return Field(values, spacing, errors=errors, labels=labels)
