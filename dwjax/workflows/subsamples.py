"""Samples of large data that are enough to fit a kernel for a map, at a bounded cost."""

import itertools
import math

import numpy as np

from dwjax.domain.data import Data
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.linalg.layouts import layout_of

_MOST_CELLS, _MOST_POINTS = 2**17, 2**12
_PLACES_PER_AXIS, _FULL_ENOUGH = 6, 0.8
_CLUSTER = 64


def typical_window(data: Field | Fields) -> Field | Fields:
    """A sample that keeps the finest scale: a window of a grid.

    Of the windows that are nearly as full as any, it is the one whose roughness is most like the
    whole field's.
    """
    shape = list(data.shape)
    while math.prod(shape) * len(data.variables) > _MOST_CELLS:
        shape[int(np.argmax(shape))] = int(0.95 * max(shape))
    if tuple(shape) == data.shape:
        return data
    values = data.values.reshape(-1, *data.shape)
    starts = (
        np.linspace(0, n - m, _PLACES_PER_AXIS) for n, m in zip(data.shape, shape, strict=True)
    )
    windows: list[tuple] = [
        (..., *(slice(start, start + size) for start, size in zip(corner, shape, strict=True)))
        for corner in itertools.product(*(np.unique(own.astype(int)) for own in starts))
    ]
    present, steps = ~np.isnan(values), np.abs(np.diff(values[0], axis=int(np.argmax(shape))))
    counts = np.array([min(map(np.count_nonzero, present[window])) for window in windows])
    paired, steps = ~np.isnan(steps), np.nan_to_num(steps)

    def misfit(window: tuple) -> float:
        return abs(steps[window].sum() / max(paired[window].sum(), 1) - overall)

    overall = steps.sum() / max(paired.sum(), 1)
    chosen = min(itertools.compress(windows, counts >= _FULL_ENOUGH * counts.max()), key=misfit)
    return _part(data, chosen, data.grid.spacing)


def every_few_cells(data: Field | Fields) -> Field | Fields:
    """A sample that keeps the largest scale: a coarser grid over the whole field."""
    strides = np.ones(data.num_axes, int)
    while np.prod(sizes := -(-np.array(data.shape) // strides)) * len(data.variables) > _MOST_CELLS:
        strides[np.argmax(sizes)] += 1
    if np.all(strides == 1):
        return data
    return _part(data, tuple(np.s_[::n] for n in strides), tuple(strides * data.grid.spacing))


def _part(data: Field | Fields, cells: tuple, spacing: tuple[float, ...]) -> Field | Fields:
    each = [
        Field(own.values[cells], spacing, errors=None if own.errors is None else own.errors[cells])
        for own in data.variables
    ]
    return each[0] if len(each) == 1 else Fields({str(i): own for i, own in enumerate(each)})


def some_values(points: Data, clustered: bool) -> Data:
    """A sample of points, or of a broken grid's cells. The others are marked as missing.

    Clusters keep the finest scale. They are runs along the Z-order curve.
    """
    observed, layout = np.flatnonzero(points.mask), layout_of(points)
    cluster = _CLUSTER if clustered else 1
    if len(observed) <= _MOST_POINTS:
        return points
    codes = layout.z_order(observed, np.diag(1 / np.array(layout.steps))).codes
    runs = np.random.default_rng(0).permutation(len(observed) // cluster)[: _MOST_POINTS // cluster]
    chosen = observed[np.argsort(codes)][np.isin(np.arange(len(observed)) // cluster, runs)]
    values = np.full(points.shape, np.nan)
    values.flat[chosen] = points.values.flat[chosen]
    return points.with_values(values)
