"""The few models that `fill` tries, and their fits to a bounded sample of the data."""

import itertools
import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from dwjax.data.errors import WASTEFUL_LOSS, pooling_loss
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.kinds import Data, as_gridded
from dwjax.inference.fit import Fit, fit_quietly
from dwjax.inference.infer import Pipeline
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Exponential, Matern, Nugget
from dwjax.kernels.multivariate import Coregional
from dwjax.spatial.layouts import layout_of
from dwjax.spatial.likelihood import Likelihood
from dwjax.spatial.vecchia.likelihood import Vecchia
from dwjax.whittle.likelihood import DebiasedWhittle

# Samples of large data that are enough to fit a kernel for a map, at a bounded cost.

_MOST_CELLS = 2**15  # in a Whittle fit: more give a more precise kernel, and take longer
_MOST_POINTS = 2**12  # likewise in Vecchia's, which costs far more for each value
_PLACES_PER_AXIS = 6  # at which a window is tried
_FULL_ENOUGH = 0.8  # the least share of the fullest window's values that another must have
_CLUSTER = 64  # values in a run: longer runs show the finest scale better, and are fewer
_SMALL_CLUSTER = 16  # likewise, where half of the sample is scattered


def typical_window(data: Field | Fields) -> Field | Fields:
    """A sample that keeps the finest scale: a window of a grid.

    Of the windows that are nearly as full as any, it is the one whose roughness is most like the
    whole field's.
    """
    shape = list(data.shape)
    while math.prod(shape) > _most_sites(data):
        shape[int(np.argmax(shape))] = int(0.95 * max(shape))
    if tuple(shape) == data.shape:
        return data
    values = data.values.reshape(-1, *data.shape)
    starts = (
        np.linspace(0, n - m, _PLACES_PER_AXIS) for n, m in zip(data.shape, shape, strict=True)
    )
    windows: list[tuple] = [
        (..., *(slice(start, start + size) for start, size in zip(corner, shape, strict=True)))
        for corner in itertools.product(*(np.unique(along.astype(int)) for along in starts))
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
    while np.prod(sizes := -(-np.array(data.shape) // strides)) > _most_sites(data):
        strides[np.argmax(sizes)] += 1
    if np.all(strides == 1):
        return data
    return _part(data, tuple(np.s_[::n] for n in strides), tuple(strides * data.grid.spacing))


def _most_sites(data: Field | Fields) -> int:
    """Several variables share twice the cells of one, since their kernel has more parameters."""
    return _MOST_CELLS * min(len(data.variables), 2) // len(data.variables)


def _part(data: Field | Fields, cells: tuple, spacing: tuple[float, ...]) -> Field | Fields:
    parts = [
        Field(x.values[cells], spacing, errors=None if x.errors is None else x.errors[cells])
        for x in data.variables
    ]
    return parts[0] if len(parts) == 1 else Fields({str(i): part for i, part in enumerate(parts)})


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


NEAR_ENOUGH = 1.0  # standard deviations from the maximum, which is closer than a map can show
_NEIGHBOURS = 12  # Vecchia's, at a quarter of the cost of the usual 20
_LEAST_NUGGET = 1e-7  # of the variance, which keeps kriging clear of rounding error


class KernelModel(NamedTuple):
    """A kernel to estimate.

    Attributes:
        name: What `fill`'s result calls it.
        kernel: With its parameters left out.
        large_scales: Whether the fit should heed the large scales most, and not the finest.
    """

    name: str
    kernel: Kernel
    large_scales: bool = False

    def likelihood(self, residuals: Data) -> Likelihood:
        """The likelihood of a sample of the residuals from a trend."""
        # Prewhitening would damp the large scales.
        if self.large_scales and residuals.gridded and _suits_a_periodogram(residuals):
            return DebiasedWhittle(every_few_cells(as_gridded(residuals)))
        if Pipeline(self.kernel, None).likelihood_for(residuals, "auto") == "whittle":
            return DebiasedWhittle(typical_window(as_gridded(residuals)), prewhiten=True)
        sample = some_values(residuals, clustered=not self.large_scales)
        return Vecchia(sample, num_neighbours=_NEIGHBOURS)

    def fitted(self, likelihood: Likelihood) -> Kernel:
        """Roughly, and with no warnings, because held-out values are the judge."""
        return _with_least_nugget(fit_quietly(likelihood, self.kernel, None, NEAR_ENOUGH))


def models_for(data: Data) -> list[KernelModel]:
    """From the plainest up."""
    ndim, count = data.num_axes, len(data.variables)

    def plain(kernel: Kernel) -> Kernel:
        return kernel if axes_are_alike(data) else Anisotropic(kernel, (None,) * ndim, 0)

    def turned(kernel: Kernel) -> Kernel:
        return Anisotropic(kernel) if turns else plain(kernel)

    def with_noise(*parts: Kernel) -> Kernel:
        if count > 1:
            parts = tuple(Coregional(part, (None,) * count) for part in parts)
        return reduce(operator.add, (*parts, Nugget()))

    # Each variable multiplies the cost, and a second one tells more than an angle does.
    turns = ndim == 2 and not data.geographic and count == 1
    return [
        KernelModel("anisotropic Matérn" if turns else "Matérn", with_noise(turned(Matern()))),
        KernelModel("exponential for the large scales", with_noise(plain(Exponential())), True),
        KernelModel("two scales", with_noise(turned(Matern(nu=1.5)), turned(Exponential()))),
    ]


def axes_are_alike(data: Data) -> bool:
    """Whether one range can serve every axis, as it cannot for time or for different units."""
    return data.num_axes < 3 and (data.labels is None or len(set(data.labels.axis_units)) == 1)


def _suits_a_periodogram(data: Data) -> bool:
    """Several variables have no other likelihood, however unequal their errors are."""
    return len(data.variables) > 1 or pooling_loss(data) < WASTEFUL_LOSS


def _with_least_nugget(fit: Fit) -> Kernel:
    params, parameters = fit.params, fit.space.parameters
    for nugget in (p for p in parameters if p.role == "variance"):
        amplitudes = (p for p in parameters if p.role == "amplitude")
        variance = sum(params[p.name] ** 2 for p in amplitudes if p.variables == nugget.variables)
        params[nugget.name] = max(params[nugget.name], _LEAST_NUGGET * float(variance))
    return fit.space.with_params(params)
