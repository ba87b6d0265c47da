"""Autoregressive filters, which replace each cell by its error of prediction from a few neighbours.

The neighbours are the filter's stencil. They all come before the cell in raster order, which makes
the prediction errors nearly uncorrelated.
"""

import itertools
import json
import math
import operator
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from dwjax._runtime.tracing import array_module, plain
from dwjax._runtime.types import AnyArray, Cells, Shape

Offsets = tuple[tuple[int, ...], ...]

_SHORTEST_AXIS = 4  # cells; no stencil reaches along a shorter axis
STENCIL_REACH = 2  # cells; longer stencils whiten better, and lose more cells beside gaps
_CELLS_PER_COEFFICIENT = 10  # the fewest with which a filter is fitted
_MOST_CELLS = 2**15  # a regression on more cells than this uses a subset
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_RIDGE = 1e-10  # of the variance; it keeps a regression defined where the field is perfectly smooth
# Below this `unbroken_share`, too few cells keep a stencil for filters to remove the leakage.
BROKEN_SHARE = 0.6


class Filter(NamedTuple):
    """e_s = Σ_t a_t x_(s+t), which exists where the cell and its whole stencil are observed.

    Attributes:
        offsets: The t, starting with zero.
        coefficients: The a, starting with 1.
        variance: The mean square of e, relative to that of x.
        weight: The weight of e's likelihood in the sum over the parts.
        variable: The index of the variable that it filters.
        shared: Whether e is used only at the cells where it exists for every variable.
    """

    offsets: Offsets
    coefficients: tuple[float, ...]
    variance: float
    weight: float = 1.0
    variable: int = 0
    shared: bool = False

    @classmethod
    def identity(cls, ndim: int, weight: float = 1.0) -> "Filter":
        """The filter that leaves the raw field as it is."""
        return cls(((0,) * ndim,), (1.0,), 1.0, weight)

    @property
    def name(self) -> str:
        """Such as "S4" for four neighbours. If they all lie along one axis, it names the axis."""
        if len(self.offsets) == 1:
            return "raw"
        [axes] = np.nonzero(np.any(self.offsets, axis=0))
        along = f" along axis {axes[0]}" if len(axes) == 1 < len(self.offsets[0]) else ""
        return f"S{len(self.offsets) - 1}{along}"

    def support(self, mask: np.ndarray) -> np.ndarray:
        """The cells that are observed together with their whole stencil."""
        return np.asarray(reduce(operator.and_, shifted(mask, self.offsets)))


class Filters(NamedTuple):
    """The filters of all variables and parts, as arrays whose shapes do not depend on the values.

    Attributes:
        stencils: By variable and part, True at the offsets of the `footprint` that a filter reads.
        coefficients: The a at those offsets, and zero at the others.
        variances: By variable and part, as in `Filter`.
        weights: By part, as in `Filter`.
        shared: Likewise.
    """

    stencils: AnyArray
    coefficients: AnyArray
    variances: AnyArray
    weights: AnyArray
    shared: AnyArray

    @classmethod
    def of(cls, filters: tuple[Filter, ...], shape: Shape) -> "Filters":
        """The arrays for these filters, on a grid of this shape."""
        offsets, first = footprint(shape), by_variable(filters)[0]
        by_offset = [dict(zip(f.offsets, f.coefficients, strict=True)) for f in filters]
        axes = (-1, len(first), len(offsets))
        return cls(
            np.reshape([[t in each for t in offsets] for each in by_offset], axes),
            np.reshape([[each.get(t, 0.0) for t in offsets] for each in by_offset], axes),
            np.reshape([each.variance for each in filters], axes[:2]),
            np.array([each.weight for each in first]),
            np.array([each.shared for each in first]),
        )

    def listed(self, shape: Shape) -> tuple[Filter, ...]:
        """The inverse of `of`."""
        stencils, coefficients, variances, weights, shared = map(np.asarray, self)
        return tuple(
            Filter(
                tuple(itertools.compress(footprint(shape), stencils[variable, part])),
                tuple(coefficients[variable, part][stencils[variable, part]].tolist()),
                float(variances[variable, part]),
                float(weights[part]),
                variable,
                bool(shared[part]),
            )
            for variable, part in np.ndindex(variances.shape)
        )

    def supports(self, masks: AnyArray) -> AnyArray:
        """Where each filtered field exists, by variable and then by part, from stacked masks."""
        xp, offsets = array_module(self, masks), footprint(masks.shape[1:])
        cells = (1,) * (masks.ndim - 1)
        unread = xp.moveaxis(~self.stencils, -1, 0).reshape(len(offsets), len(masks), -1, *cells)
        neighbours = shifted(masks[:, None], tuple((0, 0, *t) for t in offsets))
        supports = reduce(operator.and_, map(operator.or_, neighbours, unread))
        if len(masks) == 1:
            return supports
        return xp.where(self.shared.reshape(1, -1, *cells), supports.all(0)[None], supports)


def footprint(shape: Shape) -> Offsets:
    """Every offset that a stencil may use: zero, and the earlier cells within two steps."""
    reach = range(-STENCIL_REACH, STENCIL_REACH + 1)
    offsets = itertools.product(*(reach if size >= _SHORTEST_AXIS else (0,) for size in shape))
    near = (t for t in offsets if sum(map(abs, t)) <= STENCIL_REACH and t <= (0,) * len(t))
    return tuple(sorted(near, key=lambda t: (sum(step**2 for step in t), t)))


def candidate_stencils(shape: Shape) -> np.ndarray:
    """A row for each stencil to try, which is True at the offsets of the `footprint` that it reads.

    The cell alone comes first, and then stencils of which each holds the one before. In two
    dimensions S2 is the cells to the west and north, S4 adds those to the north-west and
    north-east, and S6 adds those two steps west and two steps north. Single neighbours come last.
    """
    squares = np.square(footprint(shape)).sum(1)
    nested = [squares <= most for most in (0, 1, 2, 4)]
    single = (squares == 0) | np.eye(len(squares), dtype=bool)[squares == 1]
    return np.array(list(dict.fromkeys(map(tuple, [*nested, *single]))))


def is_along_one_axis(shape: Shape) -> np.ndarray:
    """Which of the `candidate_stencils` are single neighbours, on a grid with several axes."""
    sizes = candidate_stencils(shape).sum(1)
    return (sizes == 2) & (np.arange(len(sizes)) > 1)


def fit_stencils(residuals: Cells, mask: Cells) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each of the `candidate_stencils`, a least-squares filter's coefficients and variance.

    The residuals have mean square 1. The last result is the share of the observed cells that each
    filter keeps. Where too few cells have a stencil, the share is zero and the filter does nothing.
    """
    xp, stencils = array_module(residuals, mask), candidate_stencils(mask.shape)
    values, present = _neighbourhoods(residuals, mask)
    kept = xp.all(present[None] | ~stencils[..., None], axis=1)
    counts = kept.sum(1)
    shares = counts / counts[0]
    enough = shares * mask.sum() + 0.5 >= _CELLS_PER_COEFFICIENT * stencils.sum(1)
    moments = (kept[:, None] * values[None]) @ values.T / xp.maximum(counts, 1)[:, None, None]
    read = stencils & enough[:, None] & (stencils.sum(1, keepdims=True) > 1)
    moments = xp.where(read[:, :, None] & read[:, None], moments, np.eye(len(values))[None])
    coefficients, variances = _regression(moments)
    return coefficients, xp.where(read[:, 0], variances, 1.0), shares * enough


def fitted_filters(residuals: np.ndarray, mask: np.ndarray) -> list[Filter]:
    """The filters that have enough data. Single neighbours are included only on a broken mask."""
    coefficients, variances, shares = fit_stencils(residuals, mask)
    ones = np.ones(len(shares))
    stencils = candidate_stencils(mask.shape)
    every = Filters(stencils[None], coefficients[None], variances[None], ones, 0 * ones)
    wanted = (shares > 0) & (~is_along_one_axis(mask.shape) | (unbroken_share(mask) < BROKEN_SHARE))
    return list(itertools.compress(every.listed(mask.shape)[1:], wanted[1:]))


def filter_for_covariance(like: Filter, covariances: np.ndarray) -> Filter:
    """The best filter on the same stencil, for covariances at every lag with zero in the middle."""
    offsets, zero = np.array(like.offsets), np.array(covariances.shape) // 2
    moments = covariances[tuple((zero + offsets[:, None] - offsets).T)]
    coefficients, variance = _regression(moments / moments[0, 0])
    return like._replace(coefficients=tuple(coefficients.tolist()), variance=float(variance))


def unbroken_share(mask: Cells) -> float:
    """The share of the observed cells whose nearest earlier neighbours are in no gap."""
    nearest = tuple(t for t in footprint(mask.shape) if np.dot(t, t) <= 1)
    beside_a_gap = reduce(operator.or_, shifted(~mask, nearest))
    return plain((~beside_a_gap).sum() / mask.sum())


def by_variable(filters: tuple[Filter, ...]) -> list[tuple[Filter, ...]]:
    """Each variable's filters, with one for each part of the likelihood."""
    return [tuple(parts) for _, parts in itertools.groupby(filters, lambda each: each.variable)]


def shifted(array: AnyArray, offsets: Offsets) -> Iterator[AnyArray]:
    """For each offset t, the array of x_(s+t), with zeros beyond the edges."""
    reach = np.abs(offsets).max(0).tolist()
    padded = array.__array_namespace__().pad(array, [(cells, cells) for cells in reach])
    for offset in offsets:
        starts = np.add(reach, offset).tolist()
        yield padded[tuple(slice(i, i + n) for i, n in zip(starts, array.shape, strict=True))]


def filters_as_text(filters: tuple[Filter, ...]) -> str:
    """JSON that keeps every digit."""
    return json.dumps([each._asdict() for each in filters])


def filters_from_text(text: str) -> tuple[Filter, ...]:
    """The inverse of `filters_as_text`."""
    return tuple(
        Filter(tuple(map(tuple, f.pop("offsets"))), tuple(f.pop("coefficients")), **f)
        for f in json.loads(text)
    )


def _neighbourhoods(residuals: Cells, mask: Cells) -> tuple[AnyArray, AnyArray]:
    """The values and the mask at each offset of the `footprint`, with a column for each cell."""
    xp, offsets = array_module(residuals, mask), footprint(mask.shape)
    cells: tuple = (...,)
    if mask.size > _MOST_CELLS:
        # These fractions are spread evenly, but with no period that a pattern of gaps could share.
        fractions = np.sort(np.arange(_MOST_CELLS) * _GOLDEN_RATIO % 1)
        ranks = xp.cumsum(mask.ravel(), dtype=np.int32)
        flat = xp.searchsorted(ranks, (fractions * ranks[-1]).astype(np.int32), side="right")
        cells = xp.unravel_index(flat, mask.shape)
    values, present = (
        xp.stack([copy[cells].ravel() for copy in shifted(xp.asarray(array), offsets)])
        for array in (residuals, mask)
    )
    return values, present


def _regression(moments: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Filters' coefficients and variances, from the second moments of a cell and its stencil."""
    xp = array_module(moments)
    moments = moments + _RIDGE * np.broadcast_to(np.eye(moments.shape[-1]), moments.shape)
    slopes = xp.linalg.solve(moments[..., 1:, 1:], moments[..., 1:, :1])[..., 0]
    coefficients = xp.concatenate([xp.ones_like(moments[..., 0, :1]), -slopes], axis=-1)
    return coefficients, xp.einsum("...i,...ij,...j->...", coefficients, moments, coefficients)
