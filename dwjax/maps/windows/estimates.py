"""`fit` and its sandwich, as one compiled function that is mapped over a field's windows."""

import os
from collections import deque
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.batching import map_items
from dwjax._runtime.devices import hardware, job_devices
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.threads import in_background
from dwjax._runtime.types import AnyArray, Spacing
from dwjax.data.field import Field
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.inference.fit import fit_in_space
from dwjax.kernels.space import ParameterSpace
from dwjax.maps.windows.layout import WindowLayout
from dwjax.whittle.likelihood import DebiasedWhittle

# Both of these trade time for digits that a map would not show.
_DISTANCE = 0.005  # how far from the maximum a search may stop, in standard deviations from H
_ERROR_OF_J = 0.07  # probes are added until J's entries have this relative error: 5 to 7% in an sd
_USELESS_ERROR_OF_J = 0.4  # if they leave it larger than this, no sd is reported
_BATCHES_PER_CALL = 8  # more would save calls, but share the work less evenly between the cores
_BYTES_PER_CELL = 1024  # about the working memory of a window, for each cell and parameter


class Status(IntEnum):
    """What came of one window. The first three have an estimate."""

    FITTED = 0
    ZERO_VARIANCE = 1
    AT_BOUND = 2
    FAILED = 3
    CONSTANT = 4
    TOO_FEW_CELLS = 5


class Estimates(NamedTuple):
    """Each window's `Status`, and its parameters and their sds, in the data's units."""

    status: np.ndarray
    values: np.ndarray
    sds: np.ndarray


class _Crop(NamedTuple):
    """One window's data. Its number selects its random probes."""

    number: AnyArray
    values: AnyArray
    covariates: AnyArray | None


class _SharedModel(eqx.Module):
    """What all the windows have in common. The degree is the trend's, if it has no covariates."""

    space: ParameterSpace
    spacing: Spacing
    degree: int | None = eqx.field(static=True)


def estimate_windows(
    field: Field,
    space: ParameterSpace,
    layout: WindowLayout,
    trend: int | np.ndarray | None,
    fewest_cells: int,
    key: Array,
) -> Estimates:
    """A row for each window, in the order of a flattened map.

    `trend` is a degree, or covariates on the whole grid along a last axis.
    """
    status = _statuses_without_a_fit(field, layout, fewest_cells)
    estimates = Estimates(status, *np.full((2, len(status), len(space.names)), np.nan))
    covariates = trend if isinstance(trend, np.ndarray) else None
    model = _SharedModel(
        space, field.grid.spacing, None if isinstance(trend, np.ndarray) else trend
    )
    batch = (hardware().batch_items or 1) * len(job_devices())
    steps = _BATCHES_PER_CALL if hardware().batches_in_a_loop else 1

    def estimate_group(numbers: np.ndarray) -> int:
        def cropped(array: np.ndarray) -> np.ndarray:
            return np.stack([array[layout.cells(number)] for number in numbers])

        crops = _Crop(numbers, *jax.tree.map(cropped, (field.values, covariates)))
        rows = map_items(
            estimate_crop,
            crops,
            model,
            key,
            item_bytes=_BYTES_PER_CELL * crops.values[0].size * len(space.names),
            max_batch=batch,
            steps=steps,
            usual_count=10 * len(status),  # a search and its probes pass over a window many times
        )
        for whole, part in zip(estimates, rows, strict=True):
            whole[numbers] = part
        return len(numbers)

    # A window is too small for XLA to spread over a CPU's cores, so each core takes its own group.
    pending, running = np.flatnonzero(status == Status.FITTED), deque()  # type: ignore[var-annotated]
    num_threads = (os.cpu_count() or 1) if batch == 1 else 1
    with progress_bar("fitting windows", len(pending)) as bar:
        for start in range(0, len(pending), batch * steps):
            group = pending[start : start + batch * steps]
            running.append(in_background(partial(estimate_group, group)))
            if len(running) > num_threads:
                bar.update(running.popleft().result())
        for last in running:
            bar.update(last.result())
    return estimates


def estimate_crop(crop: _Crop, model: _SharedModel, key: Array) -> tuple[Array, Array, Array]:
    """One row of `Estimates`."""
    space, trend = model.space, model.degree if crop.covariates is None else crop.covariates
    likelihood = DebiasedWhittle(Field(crop.values, model.spacing), trend=trend, prewhiten=True)
    fit = fit_in_space(likelihood, space, distance=_DISTANCE)
    measured = Meter(likelihood, space, jax.random.fold_in(key, crop.number))(
        fit.vector, _ERROR_OF_J, alone=True
    )
    # The delta method takes the sds from the unconstrained scale to the parameters' own.
    values, slopes = (
        jnp.stack([named[name] for name in space.names])
        for named in jax.jvp(space.constrain, (fit.vector,), (jnp.ones_like(fit.vector),))
    )
    variances = jnp.diag(measured.covariance)
    known = (variances > 0) & (measured.estimate.error <= _USELESS_ERROR_OF_J)

    zero = fit.at_bound & space.variances & (fit.vector < fit.search.upper)
    bounded = fit.at_bound & ~zero
    status = jnp.select(
        [bounded.any(), ~known.all(), zero.any()],
        [Status.AT_BOUND.value, Status.FAILED.value, Status.ZERO_VARIANCE.value],
        Status.FITTED.value,
    )
    failed = status == Status.FAILED.value
    sds = jnp.where(known & ~bounded & ~failed, slopes * jnp.sqrt(variances), jnp.nan)
    return status, jnp.where(failed, jnp.nan, values), sds


def _statuses_without_a_fit(field: Field, layout: WindowLayout, fewest_cells: int) -> np.ndarray:
    """Which windows have too few cells or constant values. The others are marked as fitted."""
    status = np.full(np.prod(layout.shape), Status.FITTED, np.int8)
    for number in range(len(status)):
        cells = layout.cells(number)
        observed = field.values[cells][field.mask[cells]]
        if len(observed) < fewest_cells:
            status[number] = Status.TOO_FEW_CELLS
        elif observed.min() == observed.max():
            status[number] = Status.CONSTANT
    return status
