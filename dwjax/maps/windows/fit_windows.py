"""Maps of a kernel's parameters, from a separate fit in each of many moving windows."""

import contextvars
import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import require_float64, warn
from dwjax._runtime.devices import home_device, job_devices
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.field import Field
from dwjax.data.geo.labels import Labels
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_data
from dwjax.data.trend import ResolvedTrend, TrendLike, describe_trend, trend_columns
from dwjax.inference.advice import mixed_units
from dwjax.inference.fit import free_space
from dwjax.inference.start import plan_search
from dwjax.inference.summary import parameter_unit
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import all_parameters, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import for_variables
from dwjax.maps.windows.estimates import Estimate, Problem, Status, estimate_each
from dwjax.maps.windows.layout import Cells, WindowLayout
from dwjax.whittle.likelihood import DebiasedWhittle

if TYPE_CHECKING:
    import xarray as xr

# A window is fitted if it has this share of its cells, and this many for each parameter.
_LEAST_SHARE, _CELLS_PER_PARAMETER = 0.1, 10
# Windows are prepared in groups of about this many cells. Only a few are in memory at a time.
_GROUP_CELLS, _LARGEST_GROUP = 2**17, 32
_MOST_THREADS = 4  # more would only wait for Python's interpreter lock

_ADVICE = {
    Status.AT_BOUND: (
        "have a parameter at a bound of the search, which the data there do not determine. It has "
        "no sd. Use a larger `size` or a higher `trend`, or fix that parameter."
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
    require_float64()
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
    windows = _Windows.of(data, space, WindowLayout.of(data.grid, size, step), trend)

    count = math.prod(windows.layout.shape)
    status = np.empty(count, np.int8)
    values, sds = np.empty((2, count, len(space.names)))
    with progress_bar("fitting windows", count) as bar, one_blas_thread():
        for number, estimate in _estimates(windows, count, key):
            status[number], values[number], sds[number] = estimate
            bar.update()
    counts = np.array(list(map(windows.num_observed, range(count))))
    tied = np.array([p.role in ("length", "amplitude") and p.lower >= 0 for p in space.parameters])
    determined, relative = status < Status.AT_BOUND, sds[:, tied] / values[:, tied]
    pooled = pooled_relative_sds(relative, determined, counts, windows.layout)
    sds[np.ix_(determined, tied)] = values[np.ix_(determined, tied)] * pooled
    doubts = warn([*mixed_units(data.labels, kernel), *_doubts(status, windows.fewest_cells)])
    return _as_dataset(windows, status, counts, values, sds, doubts)


class _Windows(NamedTuple):
    """A field cut into windows, and the model that each of them gets."""

    field: Field
    space: ParameterSpace
    layout: WindowLayout
    trend: ResolvedTrend
    fewest_cells: int

    @classmethod
    def of(
        cls, field: Field, space: ParameterSpace, layout: WindowLayout, trend: TrendLike
    ) -> "_Windows":
        """Raise for a model that no window could take, so that it is not mistaken for a failure."""
        taken = {"status", "num_observed", *(field.labels.dims if field.labels else ())}
        if clashes := set(space.names) & (taken | {f"{name}_sd" for name in space.names}):
            raise ValueError(
                f"The name {min(clashes)!r} is needed for a parameter, and for an axis or another "
                "map too. Rename the axis or the parameter."
            )
        resolved, cells = field.resolve_trend(trend), math.prod(layout.size)
        columns = len(
            trend_columns(field.grid if resolved.names else Grid(layout.size), resolved.trend)
        )
        needed = columns + _CELLS_PER_PARAMETER * len(space.names)
        if cells < needed:
            raise ValueError(
                f"A window has {cells} cells, and this kernel and trend need at least {needed}. "
                "Give a larger `size`."
            )
        return cls(field, space, layout, resolved, max(needed, math.ceil(_LEAST_SHARE * cells)))

    def num_observed(self, number: int) -> int:
        return int(np.count_nonzero(self.field.mask[self.layout.cells(number)]))

    def problem(self, number: int) -> Problem | Status:
        """One window's likelihood and search, or the reason that it has none."""
        if self.num_observed(number) < self.fewest_cells:
            return Status.TOO_FEW_CELLS
        cells, (trend, names) = self.layout.cells(number), self.trend
        values = self.field.values[cells]
        if np.nanmin(values) == np.nanmax(values):
            return Status.CONSTANT
        # With labels, the crop is not searched for fill values again.
        crop = Field(values, self.field.grid.spacing, labels=Labels.of_a_bare_array(values.ndim))
        if isinstance(trend, np.ndarray):
            trend = trend[cells]
        try:
            likelihood = DebiasedWhittle(crop, trend=ResolvedTrend(trend, names), prewhiten=True)
        except ValueError:  # as when the values equal their trend
            return Status.FAILED
        return Problem(number, likelihood.terms, plan_search(likelihood, self.space))


def _estimates(windows: _Windows, count: int, key: Array) -> Iterator[tuple[int, Estimate]]:
    """The number and the estimate of every window."""
    for group in _prepared_groups(windows, count):
        # A covariate that is constant in a window is dropped there, which changes the shapes.
        by_shapes = defaultdict(list)
        for number, problem in group:
            if isinstance(problem, Status):
                yield number, Estimate(problem)
            else:
                by_shapes[tuple(map(np.shape, jax.tree.leaves(problem)))].append(problem)
        for problems in by_shapes.values():
            numbers = [problem.number for problem in problems]
            yield from zip(numbers, estimate_each(problems, windows.space, key), strict=True)


def _prepared_groups(
    windows: _Windows, count: int
) -> Iterator[Iterable[tuple[int, Problem | Status]]]:
    """Groups of numbered windows. Threads prepare the next while the caller fits the present one.

    Choosing a window's filters is done in NumPy, and takes longer than all the rest.
    """
    device, context = home_device(), contextvars.copy_context()

    def prepare(number: int) -> tuple[int, Problem | Status]:
        with jax.enable_x64(True), jax.default_device(device):  # each thread has its own settings
            return number, context.copy().run(windows.problem, number)

    size = min(_GROUP_CELLS // math.prod(windows.layout.size), _LARGEST_GROUP)
    size = max(size, len(job_devices()))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS), "dwjax-windows")
    try:
        group: Iterable[tuple[int, Problem | Status]] = ()
        for start in range(0, count, size):
            numbers = range(start, min(start + size, count))
            try:
                following = pool.map(prepare, numbers)
            except RuntimeError:  # a pool takes no more work once the main thread has ended
                following = map(prepare, numbers)
            yield group
            group = following
        yield group
    finally:
        pool.shutdown(cancel_futures=True)


def _doubts(status: np.ndarray, fewest_cells: int) -> Iterator[str]:
    for kind, advice in _ADVICE.items():
        if count := np.count_nonzero(status == kind):
            yield f"{count:,} of {len(status):,} windows (status {kind.value}) {advice}"
    if np.all(status >= Status.CONSTANT):
        yield (
            f"No window has {fewest_cells} observed cells whose values vary, so the maps are "
            "empty. Try another `size`."
        )


def _as_dataset(
    windows: _Windows,
    status: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    sds: np.ndarray,
    doubts: tuple[str, ...],
) -> "xr.Dataset":
    import xarray as xr

    field, space, layout = windows.field, windows.space, windows.layout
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
        "trend": describe_trend(windows.trend.trend),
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

_AGREEMENT = 2.0  # standard errors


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
    if not (own := relative[chosen]).size:
        return own
    roots, apart = np.sqrt(counts[chosen, None]), -(-np.array(layout.size) // layout.step)
    maps = np.full((*(layout.shape + 2 * apart), own.shape[1]), np.nan)
    places = np.argwhere(chosen.reshape(layout.shape)) + apart
    maps[*places.T] = np.log(own * roots)
    moves = itertools.product((-1, 0, 1), repeat=len(apart))
    around = [maps[*(places + apart * move).T] for move in moves]
    pooled = np.exp(np.nanmedian(around, axis=0)) / roots
    # By that same proportion, the log of an sd is as uncertain as the log of the range.
    agrees = np.abs(np.log(own / pooled)) < _AGREEMENT * pooled.max(axis=1, keepdims=True)
    return np.where(agrees, pooled, own)
