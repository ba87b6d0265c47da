"""Maps of a kernel's parameters, from a separate fit in each of many moving windows."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.flags import option
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_data
from dwjax.data.trend import TrendLike, describe_trend, trend_columns
from dwjax.inference.advice import mixed_units
from dwjax.inference.fit import free_space
from dwjax.inference.summary import parameter_unit
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import all_parameters, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import for_variables
from dwjax.maps.windows.estimates import Estimates, Status, estimate_windows
from dwjax.maps.windows.layout import Cells, WindowLayout

if TYPE_CHECKING:
    import xarray as xr

# A window with fewer observed cells than either of these is passed over, as too noisy to map.
_LEAST_SHARE = 0.1
_CELLS_PER_PARAMETER = 10

_ADVICE = {
    Status.AT_BOUND: (
        "have a parameter at a bound of the search, which the data there do not determine. It has "
        "no sd. Use a larger {size} or a higher {trend}, or fix that parameter."
    ),
    Status.FAILED: (
        "could not be fitted, and are missing. Fix a parameter, or if the kernel is very smooth, "
        "add a small Nugget."
    ),
}


def fit_windows(
    field: Field | ArrayLike,
    kernel: Kernel,
    *,
    size: Cells = 64,
    step: Cells | None = None,
    trend: TrendLike = 0,
    key: KeyLike = 0,
) -> "xr.Dataset":
    """Maps of the parameters that `kernel` leaves out, estimated in moving windows.

    Each window gets the estimate of `fit(DebiasedWhittle(crop, prewhiten=True), kernel)`, and a
    standard deviation from the sandwich covariance G⁻¹. Those of ranges and amplitudes are steadied
    by the adjoining windows, where they agree.

    Args:
        field: A `Field`, or an array to make one from.
        kernel: Parameters that are given stay fixed.
        size: A window's side in cells: one number, or one for each axis.
        step: The cells from one window to the next, likewise. By default half of `size`.
        trend: `None` for a mean known to be zero, a polynomial degree, or covariates on the whole
            grid. Each window has its own coefficients.
        key: A JAX key or an integer, for the probes behind the standard deviations.

    Returns:
        A Dataset on the windows' centres. It has each parameter and its `<name>_sd`, in the data's
        units, and `num_observed`. Its `status` is 0 for an ordinary fit, 1 if a variance such as
        the nugget is zero, and 2 if another parameter is at a bound. There is no estimate where it
        is 3 (the fit failed), 4 (the values are constant) or 5 (too few cells).
    """
    return _as_dataset(window_maps(field, kernel, size=size, step=step, trend=trend, key=key))


class WindowMaps(NamedTuple):
    """The results of `fit_windows` as plain arrays, with a row for each window, and their model."""

    estimates: Estimates
    counts: np.ndarray
    doubts: tuple[str, ...]
    field: Field
    space: ParameterSpace
    layout: WindowLayout
    trend: int | np.ndarray | None


def window_maps(
    field: Field | ArrayLike,
    kernel: Kernel,
    *,
    size: Cells = 64,
    step: Cells | None = None,
    trend: TrendLike = 0,
    key: KeyLike = 0,
) -> WindowMaps:
    """All the work of `fit_windows` but its Dataset, so that it needs no xarray."""
    require_float64()
    require_concrete("fit_windows", field, kernel, trend, key)
    data, key = as_data(field), as_key(key)
    if not isinstance(data, Field):
        raise TypeError(
            f"fit_windows takes one variable on a grid, not {type(data).__name__}. Of several, "
            "choose one, as in `fields[name]`."
        )
    if data.errors is not None:
        raise ValueError(
            "Windows cannot use known errors. Leave them out, as `field.with_errors(None)` does, "
            "and add a Nugget, whose estimate in each window then includes them."
        )
    kernel = for_variables(require_kernel(kernel), 1, data.num_axes)
    data, space = ordered_for(data, kernel), free_space(kernel, data.grid.spacing)
    _require_free_names(data, space)
    layout = WindowLayout.of(data.grid, size, step)
    resolved = cast(int | np.ndarray | None, data.resolve_trend(trend).trend)
    fewest_cells = _fewest_cells(data, space, layout, resolved)
    status, values, sds = estimates = estimate_windows(
        data, space, layout, resolved, fewest_cells, key
    )
    counts = np.array([data.mask[layout.cells(number)].sum() for number in range(len(status))])
    tied = np.array([p.role in ("length", "amplitude") and p.lower >= 0 for p in space.parameters])
    determined, relative = status < Status.AT_BOUND, sds[:, tied] / values[:, tied]
    pooled = pooled_relative_sds(relative, determined, counts, layout)
    sds[np.ix_(determined, tied)] = values[np.ix_(determined, tied)] * pooled
    doubts = warn([*mixed_units(data.labels, kernel), *_doubts(status, fewest_cells)])
    return WindowMaps(estimates, counts, doubts, data, space, layout, resolved)


def _require_free_names(field: Field, space: ParameterSpace) -> None:
    taken = {"status", "num_observed", *(field.labels.dims if field.labels else ())}
    if clashes := set(space.names) & (taken | {f"{name}_sd" for name in space.names}):
        raise ValueError(
            f"The name {min(clashes)!r} is needed for a parameter, and for an axis or another "
            "map too. Rename the axis or the parameter."
        )


def _fewest_cells(
    field: Field, space: ParameterSpace, layout: WindowLayout, trend: int | np.ndarray | None
) -> int:
    """How many observed cells a window needs. Raise if none could have them."""
    grid = field.grid if isinstance(trend, np.ndarray) else Grid(layout.size)
    needed = len(trend_columns(grid, trend)) + _CELLS_PER_PARAMETER * len(space.names)
    if (cells := math.prod(layout.size)) < needed:
        raise ValueError(
            f"A window has {cells} cells, and this kernel and trend need at least {needed}. Give a "
            f"larger {option('size')}."
        )
    return max(needed, math.ceil(_LEAST_SHARE * cells))


def _doubts(status: np.ndarray, fewest_cells: int) -> Iterator[str]:
    for kind, advice in _ADVICE.items():
        if count := np.count_nonzero(status == kind):
            advice = advice.format(size=option("size"), trend=option("trend"))
            yield f"{count:,} of {len(status):,} windows (status {kind.value}) {advice}"
    if np.all(status >= Status.CONSTANT):
        yield (
            f"No window has {fewest_cells} observed cells whose values vary, so the maps are "
            f"empty. Try another {option('size')}."
        )


def _as_dataset(results: WindowMaps) -> "xr.Dataset":
    import xarray as xr

    (status, values, sds), counts, doubts, field, space, layout, trend = results
    blank = layout.blank_map(field)

    def as_map(flat: np.ndarray, **attrs: object) -> xr.DataArray:
        return blank.copy(data=flat.reshape(layout.shape)).assign_attrs(attrs)

    maps = {}
    for index, parameter in enumerate(space.parameters):
        units = {"units": unit} if (unit := parameter_unit(parameter, field)) else {}
        maps[parameter.name] = as_map(values[:, index], **units)
        maps[f"{parameter.name}_sd"] = as_map(sds[:, index], **units)
    maps["num_observed"] = as_map(counts)
    maps["status"] = as_map(
        status,
        flag_values=np.array(list(Status), status.dtype),
        flag_meanings=" ".join(kind.name.lower() for kind in Status),
    )
    given = {p.name: value_at(space.template, p.path) for p in all_parameters(space.template)}
    attrs = {
        "kernel": repr(space.template),
        **{f"fixed_{name}": float(value) for name, value in given.items() if value is not None},
        "trend": describe_trend(trend),
        "window_size": list(layout.size),
        "window_step": list(layout.step),
        "notes": "\n".join(field.labels.notes if field.labels else ()),
        "warnings": "\n".join(doubts),
    }
    return xr.Dataset(maps, attrs=attrs)


# Standard deviations that are steadied by the neighbouring windows.
#
# The relative sd of a range or an amplitude grows about in proportion to the range. A window that
# underestimates the range therefore also understates its own error, and the standardised errors
# lean below zero although the estimates do not. The neighbouring windows have independent errors,
# so their relative sds are free of that tie.

_AGREEMENT = 2.0  # standard errors; a wider limit pools more windows, and blurs real changes


def pooled_relative_sds(
    relative: np.ndarray, chosen: np.ndarray, counts: np.ndarray, layout: WindowLayout
) -> np.ndarray:
    """The median over a window and those that adjoin it, wherever its own sd agrees with that.

    Where it does not agree, the field has changed, and the window keeps its own.

    Args:
        relative: A row for each window, and a column for each range or amplitude.
        chosen: True for the windows that take part. The result has a row for each of those.
        counts: Each window's observed cells. An sd is taken to fall as their square root.
        layout: The windows. Those that overlap share their errors, and so are passed over.
    """
    if not (unpooled := relative[chosen]).size:
        return unpooled
    roots, apart = np.sqrt(counts[chosen, None]), -(-np.array(layout.size) // layout.step)
    maps = np.full((*(layout.shape + 2 * apart), unpooled.shape[1]), np.nan)
    places = np.argwhere(chosen.reshape(layout.shape)) + apart
    maps[*places.T] = np.log(unpooled * roots)
    moves = itertools.product((-1, 0, 1), repeat=len(apart))
    around = [maps[*(places + apart * move).T] for move in moves]
    pooled = np.exp(np.nanmedian(around, axis=0)) / roots
    # By that same proportion, the log of an sd is as uncertain as the log of the range.
    agrees = np.abs(np.log(unpooled / pooled)) < _AGREEMENT * pooled.max(axis=1, keepdims=True)
    return np.where(agrees, pooled, unpooled)
