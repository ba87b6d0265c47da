"""Independent fields that share a kernel, stacked along one axis of an array."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import withholding_warnings
from dwjax._runtime.flags import option
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.geo.coordinates import axis_values
from dwjax.data.geo.labels import Labels, is_xarray
from dwjax.data.geo.spacing import step_record
from dwjax.data.grid import Grid
from dwjax.data.gridded import Gridded
from dwjax.data.observations import Observations
from dwjax.data.trend import ResolvedTrend
from dwjax.data.variables import only_variable

if TYPE_CHECKING:
    import xarray as xr

Axis = str | int
Result = TypeVar("Result")


class Replicates(Gridded):
    """A stack of independent fields on one lattice, each with its own gaps.

    `values`, `mask`, `errors` and covariates are those of the whole stack. `grid`, `shape` and
    `labels` are those of one replicate, which is what a kernel describes.

    Attributes:
        whole: The stack, as it was given.
        axis: The axis along which the replicates lie.
        each: The replicates that have any values.
        rows: Their indices along that axis.
    """

    whole: Field
    axis: int = eqx.field(static=True)
    each: tuple[Field, ...]
    rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, stack: object, axis: Axis) -> None:
        require_concrete("A stack of replicates", stack)
        self.whole, self.axis = whole, axis = _field_and_axis(stack, axis)
        self.rows = tuple(row for row, mask in enumerate(self.split(whole.mask)) if mask.any())
        spacing = _without(whole.grid.spacing, axis)
        labels = whole.labels and _labels_without(whole.labels, axis)
        values = self.split(whole.values)
        errors = [None] * len(values) if whole.errors is None else self.split(whole.errors)
        with withholding_warnings():  # the whole stack has raised the same ones
            self.each = tuple(
                Field(values[row], spacing, errors=errors[row], labels=labels) for row in self.rows
            )

    @property
    def values(self) -> np.ndarray:
        return self.whole.values

    @property
    def mask(self) -> np.ndarray:
        return self.whole.mask

    @property
    def errors(self) -> np.ndarray | None:
        return self.whole.errors

    @property
    def labels(self) -> Labels | None:
        return self.each[0].labels

    @property
    def grid(self) -> Grid:
        """The lattice, with the cells that are observed in any replicate."""
        return self.each[0].grid.with_mask(np.asarray(self.mask.any(self.axis)))

    @property
    def count(self) -> int:
        """How many replicates there are, those with no values included."""
        return self.values.shape[self.axis]

    @property
    def axis_name(self) -> Axis:
        """The name of the replicates' axis, or its number if the stack's axes have no names."""
        labels = self.whole.labels
        return labels.dims[self.axis] if labels and labels.has_axes else self.axis

    @property
    def fullest(self) -> int:
        """The place in `each` of the replicate with the most values."""
        return int(np.argmax([field.grid.num_observed for field in self.each]))

    def split(self, array: np.ndarray) -> np.ndarray:
        """An array of the stack's shape, with the replicates' axis first."""
        return np.moveaxis(array, self.axis, 0)

    def side_by_side(self, arrays: Sequence[np.ndarray], gap: int) -> np.ndarray:
        """One array for each replicate, joined along their longest axis with zeros between them.

        A filter that reaches no farther than the `gap` then never mixes two replicates.
        """
        axis = int(np.argmax(self.shape))
        margins = [(0, gap * (each == axis)) for each in range(self.num_axes)]
        return np.concatenate([np.pad(array, margins) for array in arrays], axis)

    def map(self, function: Callable[..., Result], *arguments: Sequence) -> tuple[Result, ...]:
        """`function(field, ...)` for `each`, with the replicate named in any error."""
        results = []
        for row, *given in zip(self.rows, self.each, *arguments, strict=True):
            try:
                results.append(function(*given))
            except ValueError as error:
                raise ValueError(f"Replicate {row}: {error}") from error
        return tuple(results)

    def with_values(self, values: ArrayLike) -> Self:
        return type(self)(self.whole.with_values(values), self.axis)

    def with_errors(self, errors: object) -> Self:
        return type(self)(self.whole.with_errors(errors), self.axis)

    def resolve_trend(self, trend: object) -> ResolvedTrend:
        """Covariates have either the stack's shape or, to serve them all, one replicate's."""
        if self.has_their_axis(trend):
            return self.whole.resolve_trend(trend)
        shared, names = self._where_any_is_observed().resolve_trend(trend)
        if isinstance(shared, np.ndarray):
            shape = (*self.values.shape, len(names))
            shared = np.broadcast_to(np.expand_dims(shared, self.axis), shape)
        return ResolvedTrend(shared, names)

    def each_trend(self, trend: object) -> list[ResolvedTrend]:
        """The trend of each replicate in `each`."""
        resolved = self.resolve_trend(trend)
        if not isinstance(resolved.trend, np.ndarray):
            return [resolved] * len(self.rows)
        return [resolved._replace(trend=self.split(resolved.trend)[row]) for row in self.rows]

    def _where_any_is_observed(self) -> Field:
        """One replicate's cells, with a value wherever any has one, so that all share classes."""
        values = np.where(self.whole.mask.any(axis=self.axis), 0.0, np.nan)
        return self.each[0].with_errors(None).with_values(values)

    def has_their_axis(self, trend: object) -> bool:
        """Whether any of these covariates differs from one replicate to the next."""
        if isinstance(trend, ResolvedTrend):
            return np.ndim(trend.trend) > self.values.ndim  # type: ignore[arg-type]
        for leaf in jax.tree.leaves(trend, is_leaf=lambda node: isinstance(node, Observations)):
            shape = getattr(leaf, "shape", ())
            dims = getattr(getattr(leaf, "labels", leaf), "dims", ())
            if self.values.shape in (shape, shape[:-1], shape[1:]) or self.axis_name in dims:
                return True
        return False

    def __repr__(self) -> str:
        lattice = repr(self.grid).removeprefix("Grid(").rpartition(", ")[0]
        observed = f"{np.count_nonzero(self.mask):,} of {self.mask.size:,} observed"
        return f"Replicates({len(self.each)} replicates of {lattice}, {observed})"


def each_replicate(data: Any) -> tuple[Any, ...]:
    """The independent parts of any data. Unless they are replicates, that is just these data."""
    return data.each if isinstance(data, Replicates) else (data,)


def _field_and_axis(stack: Any, axis: Axis) -> tuple[Field, int]:
    if isinstance(stack, Replicates):
        stack = stack.whole
    if is_xarray(stack):
        array = only_variable(stack)
        axis = str(array.dims[_axis_number(axis, array.dims, array.ndim)])
        stack = _labelled_stack(array, axis)
    elif not isinstance(stack, Observations):
        stack = Field(stack)
    if not isinstance(stack, Field):
        raise TypeError(
            f"{option('replicates')} takes a stack of grids of one variable, and not "
            f"{type(stack).__name__}."
        )
    return stack, _axis_number(axis, stack.labels.dims if stack.labels else (), stack.num_axes)


def _axis_number(axis: object, dims: Sequence, ndim: int) -> int:
    if ndim < 2:
        raise ValueError("Replicates need an axis of their own, and these data have only one.")
    if isinstance(axis, str) and axis in dims:
        return list(dims).index(axis)
    if isinstance(axis, int | np.integer) and not isinstance(axis, bool) and -ndim <= axis < ndim:
        return int(axis) % ndim
    names = f", or one of {', '.join(map(str, dims))}" if dims else ""
    raise ValueError(
        f"{option('replicates')} is the axis along which the fields are stacked: a number from 0 "
        f"to {ndim - 1}{names}, and not {axis!r}."
    )


def _labelled_stack(array: "xr.DataArray", dim: str) -> Field:
    """The stack as a field. Its replicates may have any labels, such as names or uneven dates."""
    field = Field(numbered(array, dim))
    if field.labels is None:
        return field
    labels = relabelled(field.labels, array, dim)
    return Field(field.values, field.grid.spacing, errors=field.errors, labels=labels)


def numbered(array: "xr.DataArray", dim: str) -> "xr.DataArray":
    """The array with its replicates labelled 0, 1, 2 and so on, which gives that axis a spacing."""
    indices = np.arange(array.sizes[dim])
    bare = array.reset_index(dim, drop=True) if dim in array.indexes else array
    return bare.assign_coords({dim: (dim, indices, step_record(indices, 1.0, None))})


def relabelled(labels: Labels, array: "xr.DataArray", dim: str) -> Labels:
    """The labels of a `numbered` array, with the replicates' own put back."""
    if array.get_index(dim).nlevels > 1:
        return labels
    return replace(labels, coords=labels.coords | {dim: axis_values(array[dim])})


def _labels_without(labels: Labels, axis: int) -> Labels:
    dims = _without(labels.dims, axis)
    return replace(
        labels,
        dims=dims,
        coords={dim: labels.coords[dim] for dim in dims if dim in labels.coords},
        coord_attrs={dim: labels.coord_attrs[dim] for dim in dims if dim in labels.coord_attrs},
        axis_units=_without(labels.axis_units, axis),
        spacing=_without(labels.spacing, axis),
    )


def _without(items: tuple, index: int) -> tuple:
    return items[:index] + items[index + 1 :]
