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
_CLUSTER, _SMALL_CLUSTER = 64, 16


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
    return _runs_of(points, _CLUSTER if clustered else 1)


def at_two_scales(data: Data) -> Data:
    """Likewise, with half of the sample in small clusters and half of it scattered."""
    return _runs_of(data, _SMALL_CLUSTER, 1)


def _runs_of(data: Data, *lengths: int) -> Data:
    observed, layout = np.flatnonzero(data.mask), layout_of(data)
    if len(observed) <= _MOST_POINTS:
        return data
    codes = layout.z_order(observed, np.diag(1 / np.array(layout.steps))).codes
    values, generator = np.full(data.shape, np.nan), np.random.default_rng(0)
    for length in lengths:
        runs = generator.permutation(len(observed) // length)[
            : _MOST_POINTS // len(lengths) // length
        ]
        chosen = observed[np.argsort(codes)][np.isin(np.arange(len(observed)) // length, runs)]
        values.flat[chosen] = data.values.flat[chosen]
    return data.with_values(values)
