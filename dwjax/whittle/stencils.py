"""Autoregressive filters, which replace each cell by its error of prediction from a few neighbours.

The neighbours are the filter's stencil. They all come before the cell in raster order, which makes
the prediction errors nearly uncorrelated.
"""

import itertools
import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwjax._runtime.types import AnyArray, Shape

Offsets = tuple[tuple[int, ...], ...]

_SHORTEST_AXIS = 4  # cells; no stencil reaches along a shorter axis
_CELLS_PER_COEFFICIENT = 10  # the fewest with which a filter is fitted
_MOST_CELLS = 2**15  # a regression on more cells than this uses an evenly spaced subset
_RIDGE = 1e-10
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
        return _support(mask, self.offsets)


def footprint(shape: Shape) -> Offsets:
    """Every offset that a stencil may use: zero, and the earlier cells within two steps."""
    steps = (range(-2, 3) if size >= _SHORTEST_AXIS else (0,) for size in shape)
    near = (t for t in itertools.product(*steps) if sum(map(abs, t)) <= 2 and t <= (0,) * len(t))
    return tuple(sorted(near, key=lambda t: (sum(step**2 for step in t), t)))


def fitted_filters(residuals: np.ndarray, mask: np.ndarray) -> list[Filter]:
    """A least-squares filter for each stencil with enough data. Residuals have mean square 1."""
    filters = []
    for offsets in _stencils(mask):
        cells = np.flatnonzero(_support(mask, offsets))
        if len(cells) < _CELLS_PER_COEFFICIENT * len(offsets):
            continue
        cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MOST_CELLS)).astype(int)]
        strides = np.cumprod((1, *mask.shape[:0:-1]))[::-1]
        values = residuals.ravel()[cells + (np.array(offsets) @ strides)[:, None]]
        filters.append(Filter(offsets, *_regression(values @ values.T / len(cells))))
    return filters


def filter_for_covariance(like: Filter, covariances: np.ndarray) -> Filter:
    """The best filter on the same stencil, for covariances at every lag with zero in the middle."""
    offsets, zero = np.array(like.offsets), np.array(covariances.shape) // 2
    moments = covariances[tuple((zero + offsets[:, None] - offsets).T)]
    coefficients, variance = _regression(moments / moments[0, 0])
    return like._replace(coefficients=coefficients, variance=variance)


def unbroken_share(mask: np.ndarray) -> float:
    """The share of the observed cells whose nearest earlier neighbours are in no gap."""
    nearest = tuple(t for t in footprint(mask.shape) if np.dot(t, t) <= 1)
    beside_a_gap = np.logical_or.reduce(list(shifted(~mask, nearest)))
    return np.count_nonzero(~beside_a_gap) / np.count_nonzero(mask)


def by_variable(filters: tuple[Filter, ...]) -> list[tuple[Filter, ...]]:
    """Each variable's filters, with one for each part of the likelihood."""
    return [tuple(own) for _, own in itertools.groupby(filters, lambda each: each.variable)]


def supports_of(filters: tuple[Filter, ...], masks: np.ndarray) -> np.ndarray:
    """Where each filtered field exists, by variable and then by part, from stacked masks."""
    each = by_variable(filters)
    supports = np.array(
        [[f.support(mask) for f in own] for own, mask in zip(each, masks, strict=True)]
    )
    shared = [f.shared for f in each[0]]
    supports[:, shared] = supports[:, shared].all(axis=0)
    return supports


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


def _stencils(mask: np.ndarray) -> list[Offsets]:
    """The stencils to try, each of which holds the one before.

    In two dimensions S2 is the cells to the west and north, S4 adds those to the north-west and
    north-east, and S6 adds those two steps west and two steps north.
    """
    every = footprint(mask.shape)
    nested = [tuple(t for t in every if np.dot(t, t) <= squared) for squared in (1, 2, 4)]
    # If the gaps break even the smallest stencil, as missing rows do, try single neighbours too.
    if unbroken_share(mask) < BROKEN_SHARE:
        nested += [(every[0], neighbour) for neighbour in nested[0][1:]]
    return [offsets for offsets in dict.fromkeys(nested) if len(offsets) > 1]


def _regression(moments: np.ndarray) -> tuple[tuple[float, ...], float]:
    """A filter's coefficients and variance, from the second moments of a cell and its stencil."""
    moments = moments + _RIDGE * np.eye(len(moments))
    coefficients = np.append(1, -np.linalg.solve(moments[1:, 1:], moments[1:, 0]))
    return tuple(coefficients.tolist()), float(coefficients @ moments @ coefficients)


def _support(mask: np.ndarray, offsets: Offsets) -> np.ndarray:
    support = np.ones(mask.shape, bool)
    for neighbours in shifted(mask, offsets):
        support &= neighbours
    return support
